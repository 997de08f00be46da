"""`python -m pdereg`."""

import sys

from pdereg.cli import main

if __name__ == "__main__":
    sys.exit(main())
