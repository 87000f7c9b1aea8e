"""The times at which a path is seen."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError
from mcdsl._graph.parameters import as_number
from mcdsl._laws.parameters import NON_NEGATIVE, POSITIVE, numeric
from mcdsl._limits import check_limit
from mcdsl._types import Array
from mcdsl._values import is_sympy, spell, whole_number

_EVEN = 1e-11


@frozen(eq=False)
class Grid:
    """Steps from time 0.

    Attributes:
        ends: the time at the end of each step.
        shows_start: whether a path also holds its value at time 0.
    """

    ends: Array
    shows_start: bool

    @classmethod
    def of(cls, label: str, horizon: Any, steps: Any, times: Any) -> "Grid":
        if times is not None and horizon is None and steps is None:
            return cls._listed(label, times)
        if times is not None or horizon is None or steps is None:
            raise ArgumentError(
                f"{label} needs either both T= and steps=, as in T=1, steps=252, or times= alone."
            )
        horizon = one_number(horizon, f"{label}: T", POSITIVE)
        steps = whole_number(float(steps) if is_sympy(steps) else steps, f"{label}: steps")
        check_limit("values in one draw", steps, label, "Use fewer time steps.")
        return cls(np.arange(1, steps + 1) / steps * horizon, False)

    @classmethod
    def _listed(cls, label: str, given: Any) -> "Grid":
        times = numeric(given, f"{label}: times", NON_NEGATIVE)
        if np.ndim(times) != 1 or not times.any():
            raise ArgumentError(
                f"{label}: times must be a list that holds a time after 0, not {spell(given)}."
            )
        if (backward := np.flatnonzero(np.diff(times) <= 0)).size:
            place = backward[0] + 1
            raise ArgumentError(
                f"{label}: times must be increasing, but times[{place}] = {times[place]:g} comes "
                f"after {times[place - 1]:g}. Put them in order with no repeats, as np.unique does."
            )
        return cls(times[times > 0], bool(times[0] == 0))

    @property
    def steps(self) -> int:
        return len(self.ends)

    @property
    def times(self) -> Array:
        return np.append(0.0, self.ends) if self.shows_start else self.ends

    @property
    def starts(self) -> Array:
        return np.append(0.0, self.ends[:-1])

    @property
    def widths(self) -> Array:
        return np.broadcast_to(self.width, self.steps)

    @property
    def width(self) -> Any:
        """The length of each step: one float if they are equal but for rounding."""
        widths, even = self.ends - self.starts, as_number(self.ends[-1] / self.steps)
        rounding = _EVEN * even + 4 * np.spacing(self.ends[-1])
        return even if np.abs(widths - even).max() <= rounding else widths

    def subdivided(self, parts: int) -> "Grid":
        """This grid with each step cut into equal parts."""
        remaining = np.arange(parts - 1, -1, -1) / parts
        ends = self.ends[:, None] - self.widths[:, None] * remaining
        return Grid(ends.ravel(), self.shows_start)


def one_number(given: Any, label: str, *rule: Any) -> Any:
    number = numeric(given, label, *rule)
    if np.ndim(number):
        raise ArgumentError(f"{label} must be one number, not {spell(given)}.")
    return as_number(number)
