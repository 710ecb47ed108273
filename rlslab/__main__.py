"""`python -m rlslab`."""

import sys

from rlslab.cli.main import entry_point

if __name__ == "__main__":
    sys.exit(entry_point())
