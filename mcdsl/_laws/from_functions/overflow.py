"""Formulas that overflow far beyond where they have died away, as exp(x)·exp(-x²) does at 800."""

import functools
import inspect
import math
from typing import Any

import numpy as np

from mcdsl._types import Array
from mcdsl._values import Filled

_NEGLIGIBLE = 1e-16
_QUIET_ROWS = 8


def overflow_as_nan(function: Any) -> Any:
    """`function`, giving NaN as numpy would where Python's own arithmetic raises."""
    if not inspect.isfunction(function.function if isinstance(function, Filled) else function):
        return function

    @functools.wraps(function)
    def guarded(*args: Any) -> Any:
        try:
            return function(*args)
        except OverflowError:
            return math.nan

    # A graph overflows as numpy does.
    vars(guarded)["when_traced"] = function
    return guarded


@np.errstate(all="ignore")
def quiet_before_nan(sizes: Array) -> int | None:
    """For rows that lead outwards, the one from which all is negligible up to the first NaN.

    A NaN beyond that row stands for 0. None if there is no NaN, or no such stretch before it.
    """
    first = int(np.isnan(sizes).any(axis=1).argmax())
    if not first or not np.isfinite(sizes[:first]).all():
        return None
    loud = np.flatnonzero((sizes[:first] > _NEGLIGIBLE * sizes[:first].max(axis=0)).any(axis=1))
    return int(loud[-1]) + 1 if len(loud) and loud[-1] + _QUIET_ROWS < first else None
