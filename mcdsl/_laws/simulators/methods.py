"""The methods of `numpy.random.Generator` that draw number by number, as formulas.

Each takes `draw`, and then numpy's arguments up to `size`. `draw(standard, *parameters)` gives
independent values of a standard law, in the shape of the call. The formulas work alike on numbers,
on arrays and on their stand-ins.
"""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._graph.tracing.state import StandIn
from mcdsl._laws.parameters import NON_NEGATIVE, POSITIVE, PROBABILITY, Rule
from mcdsl._laws.simulators.standards import (
    BETA,
    BINOMIAL,
    EXPONENTIAL,
    GAMMA,
    NORMAL,
    POISSON,
    STUDENT,
    UNIFORM,
)
from mcdsl._types import Function

# Over a wider range, one uniform would not make all integers equally likely to nine digits.
_WIDEST_RANGE = 2**22

NUMBERS = frozenset({float, int, bool, np.float64, np.int64, np.bool_})

RULES: dict[str, Rule] = {
    **dict.fromkeys(("scale", "sigma", "shape", "lam", "n"), NON_NEGATIVE),
    **dict.fromkeys(("a", "b", "df", "dfnum", "dfden"), POSITIVE),
    "p": PROBABILITY,
}
"""What numpy asks of a parameter, by its name."""


class NoFormulaError(Exception):
    """No formula covers these arguments, so the call is left to numpy."""


def _as_integers(values: Any) -> Any:
    return values.astype(np.int64) if hasattr(values, "astype") else int(values)


def _integers(
    draw: Function, low: Any, high: Any = None, *, dtype: Any = np.int64, endpoint: bool = False
) -> Any:
    low, high = (0, low) if high is None else (low, high)
    if not (type(low) is type(high) is int):
        if any(np.result_type(getattr(e, "dtype", e)) != np.int64 for e in (low, high)):
            raise NoFormulaError
        if not isinstance(high - low, StandIn) and np.max(high * 1.0 - low) > _WIDEST_RANGE:
            raise NoFormulaError
    elif high - low > _WIDEST_RANGE:
        raise NoFormulaError
    if dtype is not np.int64 and np.dtype(dtype) != np.int64:
        raise NoFormulaError
    count = high - low + bool(endpoint)
    place = _as_integers(draw(UNIFORM) * count)
    # The bounds let a graph prove that the result may index a table.
    return low + (place if type(place) is int else np.clip(place, 0, count - 1))


def _geometric(draw: Function, p: Any) -> Any:
    trials = np.ceil(draw(EXPONENTIAL) / -np.log1p(-1.0 * p))
    return _as_integers(np.clip(trials, 1, 2.0**62))


def _laplace(draw: Function, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    level = draw(UNIFORM)
    return loc + scale * np.where(level < 0.5, np.log(2 * level), -np.log(2 - 2 * level))


def _logistic(draw: Function, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    level = draw(UNIFORM)
    return loc + scale * np.log(level / (1 - level))


def _triangular(draw: Function, left: Any, mode: Any, right: Any) -> Any:
    level, width = draw(UNIFORM), right - left
    return np.where(
        level * width < mode - left,
        left + np.sqrt(level * width * (mode - left)),
        right - np.sqrt((1 - level) * width * (right - mode)),
    )


_FORMULAS: dict[str, Function] = {
    "random": lambda draw: draw(UNIFORM),
    "uniform": lambda draw, low=0.0, high=1.0: low + (high - low) * draw(UNIFORM),
    "integers": _integers,
    "standard_normal": lambda draw: draw(NORMAL),
    "normal": lambda draw, loc=0.0, scale=1.0: loc + scale * draw(NORMAL),
    "lognormal": lambda draw, mean=0.0, sigma=1.0: np.exp(mean + sigma * draw(NORMAL)),
    "standard_exponential": lambda draw: draw(EXPONENTIAL),
    "exponential": lambda draw, scale=1.0: scale * draw(EXPONENTIAL),
    "weibull": lambda draw, a: draw(EXPONENTIAL) ** (1 / a),
    "pareto": lambda draw, a: np.expm1(draw(EXPONENTIAL) / a),
    "rayleigh": lambda draw, scale=1.0: scale * np.sqrt(2 * draw(EXPONENTIAL)),
    "gumbel": lambda draw, loc=0.0, scale=1.0: loc - scale * np.log(draw(EXPONENTIAL)),
    "power": lambda draw, a: draw(UNIFORM) ** (1 / a),
    "standard_cauchy": lambda draw: np.tan(np.pi * (draw(UNIFORM) - 0.5)),
    "laplace": _laplace,
    "logistic": _logistic,
    "triangular": _triangular,
    "standard_gamma": lambda draw, shape: draw(GAMMA, shape),
    "gamma": lambda draw, shape, scale=1.0: scale * draw(GAMMA, shape),
    "chisquare": lambda draw, df: 2 * draw(GAMMA, df / 2),
    "f": lambda draw, dfnum, dfden: draw(GAMMA, dfnum / 2) / draw(GAMMA, dfden / 2) * dfden / dfnum,
    "beta": lambda draw, a, b: draw(BETA, a, b),
    "standard_t": lambda draw, df: draw(STUDENT, df),
    "poisson": lambda draw, lam=1.0: draw(POISSON, lam),
    "binomial": lambda draw, n, p: draw(BINOMIAL, n, p),
    "geometric": _geometric,
    "negative_binomial": lambda draw, n, p: draw(POISSON, draw(GAMMA, n) * (1 - p) / p),
}


@frozen(eq=False)
class Method:
    """A formula, with the names of its `parameters`, and of the `settings` that follow `size`."""

    name: str
    formula: Function
    parameters: tuple[str, ...]
    settings: tuple[str, ...]

    @classmethod
    def of(cls, name: str, formula: Function) -> "Method":
        _, *own = inspect.signature(formula).parameters.values()
        settings = tuple(each.name for each in own if each.kind is each.KEYWORD_ONLY)
        return cls(name, formula, tuple(e.name for e in own if e.name not in settings), settings)

    def arguments(self, args: Sequence[Any], options: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """The arguments of a call by name, and its size."""
        names = (*self.parameters, "size", *self.settings)
        given = dict(zip(names, args, strict=False), **options)
        if len(given) < len(args) + len(options) or not given.keys() <= {*names}:
            raise NoFormulaError
        size = given.pop("size", None)
        return given, size


METHODS = tuple(Method.of(name, formula) for name, formula in _FORMULAS.items())
