"""``python -m fjlt`` is the ``fjlt`` command."""

import sys

from fjlt.cli import main

if __name__ == "__main__":
    sys.exit(main())
