"""The classes, instances and fixtures that tests in several folders share."""
