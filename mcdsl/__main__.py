"""`python -m mcdsl` is the `mcdsl` command."""

from mcdsl._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
