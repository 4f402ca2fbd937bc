"""`python -m jaxwage` is the `jaxwage` command."""

import sys

from jaxwage.cli import main

if __name__ == "__main__":
    sys.exit(main())
