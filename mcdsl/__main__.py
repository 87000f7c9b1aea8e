"""`python -m mcdsl` is the `mcdsl` command."""

import os
import sys

if __name__ == "__main__":
    # -m puts the working directory first, where a recipe named queue.py would hide Python's own.
    if sys.path[:1] == [os.getcwd()]:
        sys.path.append(sys.path.pop(0))

    from mcdsl._cli import main

    raise SystemExit(main())
