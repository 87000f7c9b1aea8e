"""Loading and merging runs."""

from mcdsl._runs.loading import load
from mcdsl._runs.merging import merge

__all__ = ["load", "merge"]
