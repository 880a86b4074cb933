"""`python -m fespde`."""

import sys

from fespde.cli import main

sys.exit(main())
