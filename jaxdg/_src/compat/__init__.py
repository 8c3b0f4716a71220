"""All that exists only for the files and the pickles of an earlier release."""
