"""`python -m rlslab`."""

import sys

from rlslab.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
