"""The same as `diffsignal train`."""

import sys

from diffsignal.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
