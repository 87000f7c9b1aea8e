"""numpy functions that treat some values apart, traced as the `where`s that they come to."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcdsl._graph.node import constant
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.tracing.state import UntraceableError
from mcdsl._types import Function

_MOST_MEMBERS = 64


def _piecewise(x: Traced, condlist: Any, funclist: Sequence[Any], *args: Any, **named: Any) -> Any:
    conditions = [condlist] if isinstance(condlist, Traced) else list(condlist)
    if not all(isinstance(each, Traced) and each.shape == x.shape for each in conditions):
        raise UntraceableError("only conditions of the shape of x are traced in np.piecewise")
    conditions = [each.astype(bool) for each in conditions]
    if len(funclist) == len(conditions) + 1:
        conditions.append(~functools.reduce(np.logical_or, conditions))
    y = np.zeros_like(x)
    for condition, piece in zip(conditions, funclist, strict=True):
        y[condition] = piece(x[condition], *args, **named) if callable(piece) else piece
    return y


def _nan_to_num(x: Traced, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    _require_double(x, "nan_to_num")
    most = np.finfo(float).max
    ends = np.where(x > 0, most if posinf is None else posinf, -most if neginf is None else neginf)
    return np.where(np.isnan(x), nan, np.where(np.isinf(x), ends, x))


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    b = np.multiply(b, 1.0)
    return ((np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b)) | (a == b)


def _isin(element: Traced, test_elements: Any, *, invert: bool = False) -> Any:
    members = np.asarray(test_elements).ravel()
    if not 0 < len(members) <= _MOST_MEMBERS or members.dtype.kind not in "biuf":
        raise UntraceableError(f"np.isin is traced among up to {_MOST_MEMBERS} numbers")
    found = (element[..., None] == members).any(axis=-1)
    return ~found if invert else found


def _interp(x: Traced, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots = np.asarray(xp)
    y: Any = Traced(make("interp", x.node, constant(xp), constant(fp)))
    y = y if left is None else np.where(x < knots[0], left, y)
    return y if right is None else np.where(x > knots[-1], right, y)


def _without_nan(function: Function, neutral: float, a: Traced, axis: Any, **options: Any) -> Any:
    _require_double(a, f"nan{function.__name__}")
    missing = np.isnan(a)
    reduce = np.sum if function is np.mean else function
    result = reduce(np.where(missing, neutral, a), axis, **options)
    if function is np.mean:
        return result / (~missing).sum(axis, **options)
    return result if function is np.sum else np.where(missing.all(axis, **options), np.nan, result)


def _require_double(x: Traced, name: str) -> None:
    if x.dtype != np.float64:
        raise UntraceableError(f"np.{name} is traced in double precision only")


BY_CASES: dict[Function, Function] = {
    np.piecewise: _piecewise,
    np.nan_to_num: _nan_to_num,
    np.isclose: _isclose,
    np.isin: _isin,
    np.interp: _interp,
    np.nansum: functools.partial(_without_nan, np.sum, 0.0),
    np.nanmean: functools.partial(_without_nan, np.mean, 0.0),
    np.nanmax: functools.partial(_without_nan, np.max, -np.inf),
    np.nanmin: functools.partial(_without_nan, np.min, np.inf),
}
