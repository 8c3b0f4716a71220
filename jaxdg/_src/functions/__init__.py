"""Set functions as pytrees, one family a file."""

from jaxdg._src.functions import access as access  # Teaches `base.code` about functions.
