"""A seeded grammar of problems, each with a truth that owes nothing to mcdsl.

A problem is a *curve* of some *statistics* of the inputs. A statistic has a law that scipy knows,
so the curve's mean is a sum, or a quadrature in one dimension that is told where the curve breaks.

There are two sets, drawn from separate streams. Constants may be tuned on TUNING. HELD_OUT is for
the figures that the docs publish, and nothing may be tuned on it.
"""

import functools
import math

import numpy as np
from attrs import frozen
from scipy import integrate, stats

import mcdsl as mc

TUNING, HELD_OUT = "tuning", "held out"
KINDS = ("smooth", "kinked", "jump", "rare", "dependent")
ORDINARY = ("smooth", "kinked", "jump", "dependent")

STACKS = {
    "plain": lambda problem: [],
    "mirror": lambda problem: [mc.Antithetic()],
    "control": lambda problem: [problem.control],
    "mirror, control": lambda problem: [mc.Antithetic(), problem.control],
    "strata": lambda problem: [mc.Stratify()],
    "fine strata": lambda problem: [mc.Stratify(250)],
    "neyman": lambda problem: [mc.Stratify(16, allocation="neyman")],
    "strata, mirror, control": lambda problem: [mc.Stratify(), mc.Antithetic(), problem.control],
    "latin": lambda problem: [mc.LatinHypercube()],
    "latin, mirror": lambda problem: [mc.LatinHypercube(), mc.Antithetic()],
    "sobol": lambda problem: [mc.Sobol()],
    "sobol, mirror": lambda problem: [mc.Sobol(), mc.Antithetic()],
    "sobol, control": lambda problem: [mc.Sobol(), problem.control],
}
LEARNED_STACKS = {
    "importance": lambda problem: [mc.Importance()],
    "importance, sobol": lambda problem: [mc.Importance(), mc.Sobol()],
    "auto": lambda problem: [mc.Auto()],
}


@frozen(eq=False)
class Problem:
    """`function` takes one argument for each law. `control` is a stage with its mean given."""

    name: str
    kind: str
    dimensions: int
    laws: tuple
    function: object
    control: object
    truth: float

    def pipeline(self, stack="plain", opaque=False):
        function = _hidden(self.function) if opaque else self.function
        pipeline = mc.Sample(*self.laws) >> mc.Map(function)
        for stage in {**STACKS, **LEARNED_STACKS}[stack](self):
            pipeline >>= stage
        return pipeline


def problems(which, count, kinds=KINDS):
    """The first `count` problems of a set that are of these kinds, which take turns."""
    return [problem(which, kinds[i % len(kinds)], i // len(kinds)) for i in range(count)]


def cases(which, count, kinds=KINDS, stacks=tuple(STACKS)):
    """Triples of a problem, the name of a stack, and whether to hide the function from tracing."""
    rng = np.random.default_rng([(TUNING, HELD_OUT).index(which), len(KINDS)])
    return [
        (each, stacks[rng.integers(len(stacks))], bool(rng.random() < 0.25))
        for each in problems(which, count, kinds)
    ]


@functools.cache
def problem(which, kind, index):
    rng = np.random.default_rng([(TUNING, HELD_OUT).index(which), KINDS.index(kind), index])
    if kind == "dependent":
        parts = [_pick(rng, _correlated, _spread_and_level)(rng)]
        shapes = [_pick(rng, "smooth", "kinked", "jump")]
    else:
        count = 1 if kind == "rare" else _pick(rng, 1, 1, 1, 2, 2, 3)
        parts = [_pick(rng, *_STATISTICS)(rng) for _ in range(count)]
        shapes = [kind, *(_pick(rng, "smooth", kind) for _ in parts[1:])]
    curves = [_curve(rng, shape, part.law) for shape, part in zip(shapes, parts, strict=True)]
    means = [_mean(curve, part.law) for curve, part in zip(curves, parts, strict=True)]
    combine, sign = _pick(rng, (sum, " + "), (math.prod, " * "))

    def function(*draws):
        triples = zip(curves, parts, draws, strict=True)
        return combine(curve.function(part.function(draw)) for curve, part, draw in triples)

    def control(*draws):
        return parts[0].function(draws[0])

    names = [f"{curve.name}({part.name})" for curve, part in zip(curves, parts, strict=True)]
    return Problem(
        f"{kind} {index}: {sign.join(names)}",
        kind,
        sum(math.prod(part.source.draw_shape) for part in parts),
        tuple(part.source for part in parts),
        _with_arity(function, len(parts)),
        mc.ControlVariate(_with_arity(control, len(parts)), mean=float(parts[0].law.mean())),
        combine(means),
    )


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _with_arity(f, count):
    return (lambda a: f(a), lambda a, b: f(a, b), lambda a, b, c: f(a, b, c))[count - 1]


def _hidden(function):
    def on_real_arrays(*draws):
        return function(*map(np.asanyarray, draws))

    return _with_arity(on_real_arrays, function.__code__.co_argcount)


@frozen(eq=False)
class _Statistic:
    """A number made from one draw of `source`, and its law in scipy's terms."""

    name: str
    source: object
    function: object
    law: object


def _continuous(rng):
    a, b = rng.uniform(1.2, 4, 2).tolist()
    source, law = _pick(
        rng,
        (mc.Normal(a, b), stats.norm(a, b)),
        (mc.Normal(), stats.norm()),
        (mc.Uniform(-a, b), stats.uniform(-a, a + b)),
        (mc.Exponential(a), stats.expon(scale=1 / a)),
        (mc.LogNormal(b / 4, a / 10), stats.lognorm(a / 10, scale=math.exp(b / 4))),
        (mc.Gamma(a), stats.gamma(a)),
        (mc.Beta(a, b), stats.beta(a, b)),
        (mc.Weibull(a), stats.weibull_min(a)),
    )
    return _Statistic(type(source).__name__, source, lambda x: x, law)


def _count(rng):
    rate, trials, chance = rng.uniform(2, 30), int(rng.integers(20, 60)), rng.uniform(0.1, 0.5)
    source, law = _pick(
        rng,
        (mc.Poisson(rate), stats.poisson(rate)),
        (mc.Binomial(trials, chance), stats.binom(trials, chance)),
    )
    return _Statistic(type(source).__name__, source, lambda k: k, law)


def _ridge(rng):
    size = int(rng.integers(2, 21))
    weights = rng.uniform(0.5, 1.5, size) * rng.uniform(0.3, 1) ** np.arange(size)
    law = stats.norm(0, np.linalg.norm(weights))
    return _Statistic(f"ridge of {size}", mc.Normal(size=size), lambda z: z @ weights, law)


def _total(rng):
    size = int(rng.integers(2, 9))
    source = mc.Exponential(1.0, size=size)
    return _Statistic(f"sum of {size}", source, lambda x: x.sum(axis=-1), stats.gamma(size))


def _largest(rng):
    size = int(rng.integers(2, 7))
    source = mc.Uniform(size=size)
    return _Statistic(f"largest of {size}", source, lambda u: u.max(axis=-1), stats.beta(size, 1))


def _radius(rng):
    size = int(rng.integers(2, 7))
    source = mc.Normal(size=size)
    return _Statistic(f"radius of {size}", source, lambda z: (z * z).sum(axis=-1), stats.chi2(size))


def _correlated(rng):
    size = int(rng.integers(2, 13))
    loadings, weights = rng.normal(0.5, 0.5, (size, 2)), rng.uniform(0.2, 1, size)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.05, 1, size))
    centre = rng.normal(size=size)
    law = stats.norm(centre @ weights, math.sqrt(weights @ covariance @ weights))
    source = mc.MultivariateNormal(centre, covariance)
    return _Statistic(f"basket of {size}", source, lambda x: x @ weights, law)


def _spread_and_level(rng):
    """Two terms that read the same coordinates: (x + y)² + (x - y)² is twice a chi-square."""
    scale = rng.uniform(0.5, 2)

    def function(z):
        return (z[:, 0] + z[:, 1]) ** 2 + (z[:, 0] - z[:, 1]) ** 2

    law = stats.chi2(2, scale=2 * scale**2)
    return _Statistic("shared squares", mc.Normal(0, scale, size=2), function, law)


_STATISTICS = (_continuous, _continuous, _continuous, _count, _ridge, _total, _largest, _radius)


@frozen(eq=False)
class _Curve:
    name: str
    function: object
    breaks: tuple


def _curve(rng, shape, law):
    centre, spread = float(law.mean()), float(law.std())
    slope, height = rng.uniform(0.3, 1.5), 10 ** rng.uniform(-0.5, 1)
    tail = 10 ** rng.uniform(-6, -2.5) if shape == "rare" else rng.uniform(0.05, 0.7)
    # Half a step keeps the edge off a count's own values.
    edge = float(law.isf(tail)) - 0.5 * _is_discrete(law)
    inner = edge - spread * rng.uniform(1, 2)

    def t(x):
        return (x - centre) / spread

    options = {
        "smooth": {
            "wave": lambda x: np.sin(slope * t(x) + height),
            "bell": lambda x: np.exp(-slope * (t(x) - 0.3) ** 2),
            "growth": lambda x: np.exp(0.12 * slope * t(x)),
            "logistic": lambda x: height * np.tanh(slope * t(x) + 0.5),
            "hyperbola": lambda x: np.sqrt(height + t(x) ** 2),
        },
        "kinked": {
            "call": lambda x: height * np.maximum(x - edge, 0),
            "put": lambda x: np.maximum(edge - x, 0),
            "distance": lambda x: np.abs(x - edge),
            "layer": lambda x: np.clip(x, inner, edge),
        },
        "jump": {
            "indicator": lambda x: x > edge,
            "all or nothing": lambda x: np.where(x > edge, height + t(x), 0),
            "step on a slope": lambda x: slope * t(x) + height * (x > edge),
            "step on a wave": lambda x: np.cos(slope * t(x)) - height * (x > edge),
            "window": lambda x: np.where((x > inner) & (x < edge), 2 + np.tanh(t(x)), 0.5),
        },
        "rare": {
            "failure": lambda x: x > edge,
            "excess": lambda x: np.maximum(x - edge, 0),
            "loss": lambda x: np.where(x > edge, height + t(x), 0),
            "loss on a slope": lambda x: t(x) + 30 * height * (x > edge),
        },
    }[shape]
    name = _pick(rng, *options)
    return _Curve(name, options[name], (inner, edge))


def _is_discrete(law):
    return isinstance(law.dist, stats.rv_discrete)


def _mean(curve, law):
    if _is_discrete(law):
        values = np.arange(400)
        return float(law.pmf(values) @ curve.function(values))
    # Beyond these quantiles the curves add less than 1e-20.
    low, high = law.ppf(1e-40), law.isf(1e-40)
    cuts = [low, high, *curve.breaks, law.median(), *law.isf([1e-3, 1e-8, 1e-16])]
    cuts = np.unique(np.clip(cuts, low, high))
    apart = ~np.isclose(cuts[:-1], cuts[1:], rtol=1e-14, atol=0)
    starts, stops = cuts[:-1][apart], cuts[1:][apart]
    pieces = integrate.tanhsinh(
        lambda x: curve.function(x) * law.pdf(x), starts, stops, minlevel=5, rtol=1e-14, atol=1e-22
    )
    if not pieces.error.sum() <= 1e-11 * np.abs(pieces.integral).sum() + 1e-20:
        raise ArithmeticError(f"The truth of {curve.name} did not converge.")
    return float(pieces.integral.sum())
