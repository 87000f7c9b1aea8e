"""scipy.stats distributions of one number, frozen or of the newer classes, as laws."""

import functools
import io
import math
import pickle
import re
from collections.abc import Callable
from typing import Any, Self

import cloudpickle
import numpy as np
from scipy import stats

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.distribution import Distribution, Formula
from mcdsl._laws.adapters.foreign import foreign_law
from mcdsl._laws.adapters.from_scipy_vectors import vector_law
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.builtin.closed_form import Exponential, LogNormal, Pareto, Weibull
from mcdsl._laws.builtin.counts import Bernoulli, Binomial, Poisson
from mcdsl._laws.builtin.gamma_family import Beta, Gamma, StudentT
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.parameters import NUMBER, POSITIVE, numeric
from mcdsl._laws.scalar import Affine, ScalarLaw
from mcdsl._types import Array, Shape
from mcdsl._values import snapshot, spell, value_class

SAME_PARAMETERS: dict[str, type[ScalarLaw]] = {
    "gamma": Gamma,
    "erlang": Gamma,
    "beta": Beta,
    "weibull_min": Weibull,
    "pareto": Pareto,
    "t": StudentT,
    "bernoulli": Bernoulli,
    "binom": Binomial,
    "poisson": Poisson,
}
_BUILT_IN: dict[str, Callable[..., ScalarLaw]] = {
    **SAME_PARAMETERS,
    "expon": Exponential,
    "lognorm": lambda s: LogNormal(0, s),
    "chi2": lambda df: Gamma(np.divide(df, 2), 2),
}
_METHODS = {
    "log_pdf": ("_pdf", "_logpdf", "_pmf", "_logpmf"),
    "cdf": ("_cdf",),
    "quantile": ("_ppf",),
    "upper_quantile": ("_isf",),
    "sample": ("_rvs",),
}
_PASSED_OVER: dict[str, set[str]] = {
    # Each value of these densities is a numerical integral, too slow and rough to tabulate.
    "levy_stable": {"log_pdf", "cdf"},
    "studentized_range": {"log_pdf", "cdf"},
    # Their quantile formulas take milliseconds for each value.
    "ksone": {"quantile", "upper_quantile"},
    "kstwo": {"quantile", "upper_quantile"},
    "norminvgauss": {"upper_quantile"},
    # Theirs give up in the tails, with a warning.
    "invgauss": {"quantile", "upper_quantile"},
    "wald": {"quantile", "upper_quantile"},
    # Its sampler wraps around at ±π whatever `loc` and `scale` are.
    "vonmises_line": {"sample"},
}


def scipy_law(given: Any, label: str) -> Law | None:
    """The law of a scipy.stats object, or None if it is no distribution."""
    families = stats.rv_continuous | stats.rv_discrete
    if isinstance(given, families):
        if given.numargs:
            raise ArgumentError(
                f"{label} needs a distribution with its parameters. "
                f"Write scipy.stats.{given.name}({given.shapes})."
            )
        return frozen_law(given, (), {})
    if isinstance(getattr(given, "dist", None), families):
        return frozen_law(given.dist, given.args, given.kwds)
    if hasattr(given, "icdf") and hasattr(given, "sample") and not isinstance(given, type):
        return _new_style_law(given)
    return vector_law(given, label)


def frozen_law(family: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Law:
    stock = getattr(stats, str(family.name), None)
    is_stock = type(stock) is type(family) and (stock.a, stock.b) == (family.a, family.b)  # type: ignore[union-attr]
    name = family.name if is_stock else None
    names = re.findall(r"\w+", family.shapes or "")
    given = {"loc": 0, "scale": 1, **dict(zip([*names, "loc", "scale"], args, strict=False))}
    given = {key: _plain(each) for key, each in (given | keywords).items()}
    spelled = [spell(_plain(each)) for each in args]
    spelled += [f"{key}={spell(given[key])}" for key in keywords]
    text = f"{family_name(family)}({', '.join(spelled)})"
    loc, scale, shapes = given["loc"], given["scale"], tuple(given[each] for each in names)
    numeric(loc, f"{text}: loc")
    numeric(scale, f"{text}: scale", POSITIVE)
    for key in names:
        numeric(given[key], f"{text}: {key}", NUMBER)
    if name == "norm":
        return Normal(loc, scale)
    if name == "uniform":
        return Uniform(loc, _plain(np.add(loc, scale)))
    if hasattr(family, "xk") and not np.ndim(loc):
        return Choice(family.xk + loc, family.pk)
    if name == "levy_stable":
        # Its `loc` and `scale` are no plain shift and stretch, and it has settings of its own.
        is_stock, shapes, loc, scale = False, (*shapes, loc, scale), 0, 1
    # scipy's vonmises repeats its density along the whole line. One period is a law.
    family = stats.vonmises_line if name == "vonmises" else stock if is_stock else family
    source = Frozen(family, shapes)
    if np.isnan(source.support).any():
        raise ArgumentError(f"{text}: scipy does not allow these parameters.")
    try:
        standard = _BUILT_IN[name or ""](*shapes)
    except (KeyError, ArgumentError):
        standard = foreign_law(source)
    unmoved = not np.ndim(loc) and not np.ndim(scale) and (loc, scale) == (0, 1)
    return standard if unmoved else Affine(standard, scale, loc, text)


def _plain(given: Any) -> Any:
    array = np.asarray(given)
    return snapshot(array) if array.ndim else array.item()


def family_name(family: Any) -> str:
    stock = type(getattr(stats, str(family.name), None)) is type(family)
    return f"scipy.stats.{family.name}" if stock else type(family).__name__


@value_class
class Frozen(Distribution):
    """An `rv_continuous` or `rv_discrete` with its shape parameters, before `loc` and `scale`."""

    family: Any
    shapes: tuple[Any, ...]

    def __repr__(self) -> str:
        return f"{family_name(self.family)}({', '.join(map(spell, self.shapes))})"

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return isinstance(self.family, stats.rv_discrete)

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            low, high = np.broadcast_arrays(*self.family.support(*self.shapes))
        return _plain(low), _plain(high)

    @property
    def _takes_a_list(self) -> bool:
        return bool(self.family.name == "poisson_binom")

    @property
    def shape(self) -> Shape:
        shape = np.broadcast_shapes(*map(np.shape, self.shapes))
        return shape[:-1] if self._takes_a_list else shape

    @property
    def parameters(self) -> tuple[Any, ...] | None:
        return super().parameters if self._takes_a_list else self.shapes

    def picked(self, shape: Shape, index: tuple[int, ...]) -> Self:
        if self._takes_a_list:
            return super().picked(shape, index)
        shapes = (np.broadcast_to(each, shape)[index].item() for each in self.shapes)
        return type(self)(self.family, tuple(shapes))

    def has(self, formula: Formula) -> bool:
        general = stats.rv_discrete if self.discrete else stats.rv_continuous
        return formula not in _PASSED_OVER.get(self.family.name, ()) and any(
            getattr(type(self.family), method, None) is not getattr(general, method, None)
            for method in _METHODS[formula]
        )

    def hints(self) -> list[float]:
        if self.has("quantile"):
            return [float(self.inverse(0.5, upper=False)), 0.0]
        if self.has("sample"):
            return [float(np.median(self.sample(np.random.default_rng(0), (15,)))), 0.0]
        return [0.0, *(float(each) for each in self.shapes if not np.ndim(each))]

    def log_pdf(self, x: Any) -> Any:
        if not (self.has("log_pdf") or self.has("cdf") or self.family.name in _PASSED_OVER):
            raise NotImplementedError
        method = self.family.logpmf if self.discrete else self.family.logpdf
        try:
            return method(x, *self.shapes)
        except (TypeError, ValueError):
            # scipy lets a subclass get by with a density written for one number.
            return np.vectorize(method, otypes=[float])(x, *self.shapes)

    def tail(self, x: Any, upper: bool) -> Any:
        return (self.family.sf if upper else self.family.cdf)(x, *self.shapes)

    def inverse(self, tail: Any, upper: bool) -> Any:
        return (self.family.isf if upper else self.family.ppf)(tail, *self.shapes)

    def sample(self, rng: np.random.Generator, shape: Shape) -> Array:
        return np.asarray(self.family.rvs(*self.shapes, size=shape, random_state=rng))


def _new_style_law(given: Any) -> Law:
    source = NewStyle(given)
    if np.isnan(source.support).any():
        raise ArgumentError(f"{source!r}: scipy does not allow these parameters.")
    if isinstance(given, stats.Normal):
        return Normal(_plain(given.mean()), _plain(given.standard_deviation()))
    if type(given) is stats.Uniform:
        return Uniform(*source.support)
    if type(given) is getattr(stats, "Binomial", None):
        return Binomial(_plain(given.n), _plain(given.p))
    return foreign_law(source)


class _FaithfulPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Plain pickling makes every `scipy.stats.Normal` a standard one, through its `__new__`."""

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is stats.Normal:
            return object.__new__, (stats.Normal,), vars(thing)
        return super().reducer_override(thing)


def _unpickled(data: bytes) -> "NewStyle":
    return NewStyle(pickle.loads(data))


@value_class
class NewStyle(Distribution):
    """One of the random variables that scipy has had since 1.15."""

    variable: Any

    def __reduce__(self) -> Any:
        stream = io.BytesIO()
        _FaithfulPickler(stream).dump(self.variable)
        return _unpickled, (stream.getvalue(),)

    def __repr__(self) -> str:
        text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", " ".join(repr(self.variable).split()))
        return text.replace("( ", "(").replace("[ ", "[").replace(", ]", "]").replace(", )", ")")

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return any(each.__name__ == "DiscreteDistribution" for each in type(self.variable).__mro__)

    @functools.cached_property
    def support(self) -> tuple[Any, Any]:
        low, high = np.broadcast_arrays(*self.variable.support())
        return _plain(low), _plain(high)

    @property
    def shape(self) -> Shape:
        return tuple(np.shape(self.support[0]))

    @functools.cached_property
    def _formulas(self) -> set[str]:
        found = {"log_pdf"}
        for formula, method in (("quantile", "icdf"), ("upper_quantile", "iccdf"), ("cdf", "cdf")):
            try:
                inside = self._median if formula == "cdf" else 0.5
                getattr(self.variable, method)(inside, method="formula")
                found.add(formula)
            except NotImplementedError:
                pass
        # With array parameters there is no table, and scipy's own root finder is the quickest way.
        return found | {"quantile", "upper_quantile", "cdf"} if self.shape else found

    @functools.cached_property
    def _median(self) -> Any:
        return self.variable.median()

    def has(self, formula: Formula) -> bool:
        is_mixture = isinstance(self.variable, stats.Mixture)
        return formula in self._formulas or formula == "sample" or (formula == "cdf" and is_mixture)

    def hints(self) -> list[float]:
        parts = getattr(self.variable, "components", ())
        places = [self._median, 0.0, *(part.median() for part in parts)]
        return [float(each) for each in places if math.isfinite(each)]

    def log_pdf(self, x: Any) -> Any:
        return (self.variable.logpmf if self.discrete else self.variable.logpdf)(x)

    def tail(self, x: Any, upper: bool) -> Any:
        return (self.variable.ccdf if upper else self.variable.cdf)(x)

    def inverse(self, tail: Any, upper: bool) -> Any:
        return (self.variable.iccdf if upper else self.variable.icdf)(tail)

    def sample(self, rng: np.random.Generator, shape: Shape) -> Array:
        if shape[len(shape) - len(self.shape) :] != self.shape:
            return np.asarray(self.inverse(rng.random(shape), upper=False))
        return np.asarray(self.variable.sample(shape[: len(shape) - len(self.shape)], rng=rng))
