"""`python -m spatialdp`."""

import sys

from spatialdp.cli import main

if __name__ == "__main__":
    sys.exit(main())
