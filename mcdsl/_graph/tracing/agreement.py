"""Whether two calls of a function gave the same values, and what is said when they did not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._types import Array


@frozen
class Advice:
    """What to tell the user of a refused function, within the options that its stage has.

    Attributes:
        axes: if it does not work on a batch.
        chance: if it draws its own random numbers.
    """

    axes: str = (
        "The first axis counts draws: write s.mean(axis=-1) for s.mean() and s[..., -1] for s[-1]."
    )
    chance: str = "Its value must follow from its arguments alone."


PLAIN_ADVICE = Advice()

# An iteration that runs until the whole batch has converged differs within its tolerance. In
# another batch a value may move by so much of its size, or by so much of the outputs' spread.
REPEATS_WITHIN, SHARE_OF_SPREAD = 1e-6, 1e-3


def agree(
    first: Sequence[Array],
    second: Sequence[Array],
    tolerance: float = 1e-10,
    among: Sequence[Array] | None = None,
) -> bool:
    """With `among`, the batch that `first` is taken from, a share of its spread is allowed too."""
    if len(first) != len(second):
        return False
    for place, (a, b) in enumerate(zip(first, second, strict=True)):
        if a.shape != b.shape and a.ndim and b.ndim:
            return False
        if (a == b).all():
            continue
        if a.dtype.kind not in "biufc" or b.dtype.kind not in "biufc":
            return False
        a, b = a * 1.0, b * 1.0
        slack = tolerance * _typical(np.abs(a))
        if among is not None and (whole := among[place]).dtype.kind == "f":
            slack = slack + SHARE_OF_SPREAD * _typical(np.abs(whole - _typical(whole)))
        if not np.isclose(a, b, rtol=tolerance, atol=slack, equal_nan=True).all():
            return False
    return True


def _typical(values: Array) -> Any:
    return np.median(np.nan_to_num(values, posinf=0, neginf=0), axis=0 if values.ndim else None)


def rows_of(parts: Sequence[Array], rows: Array | slice) -> list[Array]:
    """Some draws of each part, where a lone number is the same for all."""
    return [part[rows] if part.ndim else part for part in parts]


def extreme_rows(parts: Sequence[Array]) -> list[int]:
    """The draws that hold the least and the greatest value of each part."""
    numbers = [part for part in parts if part.ndim and part.size and part.dtype.kind in "biuf"]
    places = [(part, find(part)) for part in numbers for find in (np.argmin, np.argmax)]
    return list(dict.fromkeys(int(place) // part[0].size for part, place in places))


def mixing(label: str, cause: str | None = None, advice: Advice = PLAIN_ADVICE) -> FunctionError:
    cause = cause or (
        "its value for one draw depends on the other draws in the batch (if it iterates until the "
        "whole batch has converged, tighten its tolerance)"
    )
    return FunctionError(
        f"{label} mixes draws, or draws its own random numbers: {cause}. {advice.axes}"
    )


def unrepeatable(label: str, advice: Advice) -> FunctionError:
    return FunctionError(
        f"{label} is not repeatable: it gave different values for the same draws, as a function "
        f"that draws its own random numbers does. {advice.chance}"
    )
