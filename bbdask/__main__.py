"""`python -m bbdask` is the `bbdask` command."""

import sys

from bbdask.cli import main

if __name__ == "__main__":
    sys.exit(main())
