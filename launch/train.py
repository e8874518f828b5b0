"""The same as `distdiff train`, as a script."""

import sys

from distdiff.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
