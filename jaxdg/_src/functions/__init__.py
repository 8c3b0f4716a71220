"""Set functions as pytrees, one family a file."""
