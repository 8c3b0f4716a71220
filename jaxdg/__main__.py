"""`python -m jaxdg`."""

import sys

from jaxdg._src.cli.main import main

sys.exit(main())
