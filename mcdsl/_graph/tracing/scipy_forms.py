"""Functions, distributions and interpolators of scipy, in forms that take stand-ins.

Each gives NotImplemented where no stand-in is involved. Nothing here imports a part of scipy that
the user has not.
"""

import functools
import math
import sys
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from mcdsl._graph.tracing.rearranging import at
from mcdsl._graph.tracing.selection import Masked
from mcdsl._graph.tracing.stand_in import Traced, inner_axes
from mcdsl._graph.tracing.state import StandIn, UntraceableError, in_another_order
from mcdsl._graph.tracing.transposed import Transposed
from mcdsl._types import Function

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# A graph compares with every knot, and beyond this many scipy's own search is faster.
_MOST_KNOTS = 32
_METHODS = frozenset({"cdf", "sf", "logcdf", "logsf", "pdf", "logpdf", "ppf", "isf"})
DISTRIBUTIONS = (
    *("norm", "lognorm", "expon", "uniform", "gamma", "chi2", "beta", "t", "weibull_min"),
    *("gumbel_r", "logistic", "pareto", "rayleigh"),
)


def is_distribution(thing: Any) -> bool:
    """Whether it is one of `DISTRIBUTIONS`, frozen or not."""
    family = thing.dist if type(thing).__name__ == "rv_continuous_frozen" else thing
    name = type(family).__name__.removesuffix("_gen")
    stats = sys.modules.get("scipy.stats")
    return name in DISTRIBUTIONS and type(family) is type(getattr(stats, name, None))


def substitute_for(thing: Any) -> Function | None:
    kind = type(thing)
    if kind is MethodType:
        is_known = is_distribution(thing.__self__) and thing.__name__ in _METHODS
        return functools.partial(_distribution, thing) if is_known else None
    named = thing if kind is FunctionType else kind
    if not str(named.__module__).startswith(
        ("scipy.special", "scipy.integrate", "scipy.stats", "scipy.interpolate")
    ):
        return None
    if kind is FunctionType:
        form = _FUNCTIONS.get(thing.__name__)
    elif form := _INTERPOLATORS.get(kind.__name__):
        form = functools.partial(form, thing)
    return form and functools.partial(_if_of_draws, form)


def _if_of_draws(form: Function, *args: Any, **options: Any) -> Any:
    if not args or not isinstance(args[0], Traced):
        return NotImplemented
    if args[0].dtype != np.float64:
        raise UntraceableError("scipy's functions are traced in double precision only")
    try:
        return form(*args, **options)
    except TypeError as error:
        raise UntraceableError("this form of a function of scipy is not traced") from error


def _distribution(method: Any, x: Any = None, *args: Any, **options: Any) -> Any:
    family = method.__self__
    if hasattr(family, "dist"):
        family, args, options = family.dist, family.args, family.kwds
    given = (x, *args, *options.values())
    if x is None or not any(isinstance(each, Traced | Transposed | Masked) for each in given):
        return NotImplemented
    shapes, loc, scale = family._parse_args(*args, **options)
    if any(getattr(each, "dtype", np.dtype(float)).char in "efgFDG" for each in given):
        raise UntraceableError("scipy.stats is traced in double precision only")
    if type(family).__name__ == "norm_gen":
        result = _normal(method.__name__, x, loc, scale)
    else:
        result = _within_support(family, method.__name__, x * 1.0, shapes, loc, scale)
    if isinstance(scale, StandIn) or not np.all(np.greater(scale, 0)):
        return np.where(np.greater(scale, 0), result, np.nan)
    return result


def _normal(method: str, x: Any, loc: Any, scale: Any) -> Any:
    from scipy import special

    if method in ("ppf", "isf"):
        z = special.ndtri(x * 1.0)
        return (z if method == "ppf" else -z) * scale + loc
    is_standard = type(loc) is type(scale) is int and (loc, scale) == (0, 1)
    z = x if is_standard and x.dtype == np.float64 else (x * 1.0 - loc) / scale
    if method == "pdf":
        return np.exp(-(z**2) / 2.0) / _ROOT_TWO_PI / scale
    if method == "logpdf":
        return -(z**2) / 2.0 - math.log(_ROOT_TWO_PI) - np.log(scale)
    tail = special.log_ndtr if method.startswith("log") else special.ndtr
    return tail(z if method.endswith("cdf") else -z)


def _within_support(family: Any, method: str, x: Any, shapes: Any, loc: Any, scale: Any) -> Any:
    """scipy's own formula inside the support, and the limits outside it."""
    if any(isinstance(each, StandIn) or np.ndim(each) for each in shapes):
        raise UntraceableError("a distribution is traced for fixed shape parameters only")
    if np.isnan(ends := family.support(*shapes)).any():
        raise UntraceableError("a distribution's shape parameter is out of range")
    low, high = map(float, ends)

    def formula(values: Any) -> Any:
        return getattr(family, f"_{method}")(values, *(each * 1.0 for each in shapes))

    if method in ("ppf", "isf"):
        first, last = (low, high) if method == "ppf" else (high, low)
        edge = np.where(x == 0, first, np.where(x == 1, last, np.nan))
        return np.where((x > 0) & (x < 1), formula(x), edge) * scale + loc
    z = (x - loc) / scale
    none, whole = (-np.inf, 0.0) if method.startswith("log") else (0.0, 1.0)
    if method.endswith("pdf"):
        density = formula(z) / scale if method == "pdf" else formula(z) - np.log(scale)
        result = np.where(family._support_mask(z, *shapes), density, none)
    else:
        below, above = (none, whole) if method.endswith("cdf") else (whole, none)
        result = np.where(z <= low, below, np.where(z >= high, above, formula(z)))
    return np.where(np.isnan(z), np.nan, result)


def _softmax(x: Traced, axis: Any = None) -> Any:
    inner_axes(x, axis, "softmax()")
    raised = np.exp(x - x.max(axis, keepdims=True))
    return raised / raised.sum(axis, keepdims=True)


def _logsumexp(a: Traced, axis: Any = None, *, keepdims: bool = False) -> Any:
    axis = inner_axes(a, axis, "logsumexp()")
    top = a.max(axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    total = in_another_order(np.log(np.exp(a - top).sum(axis, keepdims=True)) + top)
    return total if keepdims else np.squeeze(total, axis)


def _cumulative_trapezoid(
    y: Traced, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    axis = inner_axes(y, axis, "cumulative_trapezoid()")
    if x is not None and (isinstance(x, StandIn) or np.ndim(x) != 1):
        raise UntraceableError("only one fixed grid is traced in cumulative_trapezoid")
    widths = dx if x is None else np.diff(x).reshape(-1, *[1] * (y.ndim - axis - 1))
    areas = np.cumsum(widths * (at(y, axis, slice(1, None)) + at(y, axis, slice(-1))) / 2.0, axis)
    return areas if initial is None else np.insert(areas, 0, 0.0, axis)


def _piece(knots: Any, x: Traced, side: Any) -> Any:
    if len(knots) > _MOST_KNOTS:
        raise UntraceableError(f"a spline is traced with up to {_MOST_KNOTS} knots")
    return np.searchsorted(knots[1:-1], x, side=side)


def _piecewise_polynomial(curve: Any, x: Traced) -> Any:
    if curve.c.ndim != 2 or curve.c.dtype != np.float64 or curve.extrapolate == "periodic":
        raise UntraceableError("only a spline of real numbers that is not periodic is traced")
    piece = _piece(curve.x, x, "right")
    offset = x - piece.look_up(curve.x[:-1])
    # From the lowest power, as scipy adds them.
    total, power = piece.look_up(curve.c[-1]), 1.0
    for coefficients in curve.c[-2::-1]:
        power = power * offset
        total = total + piece.look_up(coefficients) * power
    is_outside = np.isnan(x) if curve.extrapolate else ~((x >= curve.x[0]) & (x <= curve.x[-1]))
    return np.where(is_outside, np.nan, in_another_order(total))


def _interp1d(curve: Any, x: Traced) -> Any:
    if getattr(curve, "_kind", None) != "linear" or curve.y.ndim != 1 or curve.bounds_error:
        raise UntraceableError("interp1d is traced where it is linear, with bounds_error=False")
    knots, values = curve.x, curve.y
    if isinstance(fill := curve.fill_value, str):
        piece = _piece(knots, x, "left")
        slopes, starts = piece.look_up(np.diff(values) / np.diff(knots)), piece.look_up(knots[:-1])
        return slopes * (x - starts) + piece.look_up(values[:-1])
    below, above = fill if isinstance(fill, tuple) else (fill, fill)
    return np.interp(x, knots, values, float(np.ravel(below)[0]), float(np.ravel(above)[0]))


_FUNCTIONS: dict[str, Function] = {
    "softmax": _softmax,
    "logsumexp": _logsumexp,
    "gmean": lambda a, axis=0: np.exp(np.log(a).mean(axis)),
    "trapezoid": np.trapezoid,
    "cumulative_trapezoid": _cumulative_trapezoid,
}
_INTERPOLATORS: dict[str, Function] = {
    **dict.fromkeys(
        ("CubicSpline", "PchipInterpolator", "Akima1DInterpolator"), _piecewise_polynomial
    ),
    "interp1d": _interp1d,
}
