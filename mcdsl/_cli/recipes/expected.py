"""A recipe's `expected`, matched to the outputs of one estimate."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._cli.recipes.errors import RecipeError
from mcdsl._errors import suggest
from mcdsl._estimate.estimate import Estimate
from mcdsl._types import Array, Shape


@frozen(eq=False)
class Truth:
    """The true value of each flat output, NaN where unknown, and that value's own stderr."""

    value: Array
    stderr: Array


def entry_for(expected: Any, name: str, names: Collection[str]) -> Any:
    """The part of `expected` that is about the pipeline `name`; None if there is none."""
    if not isinstance(expected, Mapping) or not any(str(key) in names for key in expected):
        return expected
    entries = {str(key): each for key, each in expected.items()}
    for key in entries:
        if key not in names:
            raise RecipeError(f"`expected` names no pipeline {key!r}. {suggest(key, names)}")
    return entries.get(name)


def truth_of(entry: Any, estimate: Estimate) -> Truth:
    if not isinstance(entry, Mapping):
        return _read(entry, np.shape(estimate.value))
    names = estimate.names or ()
    for key in entry:
        if key not in names:
            advice = suggest(key, names) if names else "Key it by the names in `recipe`."
            raise RecipeError(f"`expected` names no pipeline or output {key!r}. {advice}")
    parts = [_read(entry.get(name), np.shape(estimate[name].value)) for name in names]
    if not parts:
        return _read(None, np.shape(estimate.value))
    return Truth(np.hstack([p.value for p in parts]), np.hstack([p.stderr for p in parts]))


def _read(entry: Any, shape: Shape) -> Truth:
    is_pair = isinstance(entry, tuple if shape else tuple | list) and len(entry) == 2
    if is_pair and shape == (2,) and not np.ndim(entry[0]):
        raise RecipeError(
            f"`expected` is {entry!r}, which may be (value, stderr) or the two outputs' values. "
            "Write the values as a list, or ([values], [stderrs])."
        )
    try:
        value, stderr = (
            np.broadcast_to(np.asarray(each, dtype=float), shape).ravel()
            for each in (entry if is_pair else (np.nan if entry is None else entry, 0.0))
        )
    except (TypeError, ValueError):
        wanted = f"numbers of shape {shape}" if shape else "a number"
        raise RecipeError(
            f"`expected` must be {wanted}, or (value, stderr); not {entry!r}."
        ) from None
    if not np.all(stderr >= 0):
        raise RecipeError(f"`expected` is {entry!r}, whose stderr is not a number of at least 0.")
    return Truth(value, stderr)
