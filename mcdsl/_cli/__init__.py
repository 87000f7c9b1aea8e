"""The `mcdsl` command."""

from mcdsl._cli.entry import main

__all__ = ["main"]
