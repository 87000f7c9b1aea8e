"""Whether two calls of a function gave the same values, and what is said when they did not."""

from collections.abc import Sequence

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._types import Array

AXIS_ADVICE = (
    "The first axis counts draws: write s.mean(axis=-1) for s.mean() and s[..., -1] for s[-1], "
    "or use Map(f, vectorized=False) to get one draw at a time."
)


def agree(first: Sequence[Array], second: Sequence[Array], tolerance: float = 1e-10) -> bool:
    if len(first) != len(second):
        return False
    for a, b in zip(first, second, strict=True):
        if a.shape != b.shape and a.ndim and b.ndim:
            return False
        if (a == b).all():
            continue
        if a.dtype.kind not in "biufc" or b.dtype.kind not in "biufc":
            return False
        a, b = a * 1.0, b * 1.0
        scale = np.median(np.abs(np.nan_to_num(a, posinf=0, neginf=0)), axis=0 if a.ndim else None)
        if not np.isclose(a, b, rtol=tolerance, atol=tolerance * scale, equal_nan=True).all():
            return False
    return True


def rows_of(parts: Sequence[Array], rows: Array | slice) -> list[Array]:
    """Some draws of each part, where a lone number is the same for all."""
    return [part[rows] if part.ndim else part for part in parts]


def extreme_rows(parts: Sequence[Array]) -> list[int]:
    """The draws that hold the least and the greatest value of each part."""
    numbers = [part for part in parts if part.ndim and part.size and part.dtype.kind in "biuf"]
    places = [(part, find(part)) for part in numbers for find in (np.argmin, np.argmax)]
    return list(dict.fromkeys(int(place) // part[0].size for part, place in places))


def mixing(label: str, cause: str | None = None) -> FunctionError:
    cause = cause or "its value for one draw depends on the other draws in the batch"
    return FunctionError(
        f"{label} mixes draws, or draws its own random numbers: {cause}. {AXIS_ADVICE}"
    )


def unrepeatable(label: str) -> FunctionError:
    return FunctionError(
        f"{label} is not repeatable: it gave different values for the same draws, as a function "
        "that draws its own random numbers does. Make that randomness an input of Sample."
    )
