"""Statistics, tables and figures of a sweep."""
