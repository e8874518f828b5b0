"""The same as `distdiff tune`, as a script."""

import sys

from distdiff.cli import main

if __name__ == "__main__":
    main(["tune", *sys.argv[1:]])
