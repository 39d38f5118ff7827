"""`python -m eegnl` is the `eegnl` command."""

import sys

from eegnl.cli import main

if __name__ == "__main__":
    sys.exit(main())
