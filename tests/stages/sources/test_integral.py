import cmath
import math

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    ControlVariate,
    Delta,
    Exponential,
    FunctionError,
    Importance,
    InverseCDF,
    LatinHypercube,
    Map,
    MultivariateNormal,
    Normal,
    Poisson,
    Sample,
    Sobol,
    Stratify,
    Transformed,
    Uniform,
    integral,
)
from tests.support import assert_agrees, assert_calibrated, codes, doubts_allowed, over_seeds

x, y, a, r, theta = sympy.symbols("x y a r theta")
INF = np.inf
LINE = (-INF, INF)


def keister(points):
    radius = np.linalg.norm(points, axis=-1)
    return np.cos(radius) * np.exp(-(radius**2))


def improper(x):
    return np.sin(x) / (x * (1 + x**2))


def peak(points):
    return 1013.2118364 * np.exp(-100 * ((points - 0.5) ** 2).sum(axis=-1))


TRIANGLE = [(0, 1), (0, lambda x: 1 - x)]
IMPROPER = math.pi * (1 - 1 / math.e) / 2
CASES = {
    "interval": (integral(np.sin, (0, np.pi)), 2),
    "a list as the pair": (integral(np.sin, [0, np.pi]), 2),
    "one pair in a list": (integral(lambda p: p[:, 0], [(0, 2)]), 2),
    "reversed": (integral(np.sin, (np.pi, 0)), -2),
    "reversed twice": (integral(lambda x, y: x * y, [(1, 0), (2, 0)]), 1),
    "reversed half-line": (integral(lambda x: np.exp(-x), (INF, 0)), -1),
    "box": (integral(lambda p: p[:, 0] * p[:, 1] ** 2, np.array([(0, 1), (0, 3)])), 4.5),
    "separate arguments": (integral(lambda x, y: x * y**2, [(0, 1), (0, 3)]), 4.5),
    "a ufunc of two": (integral(np.multiply, [(0, 1), (0, 2)]), 1),
    "one number at a time": (integral(lambda x, y: math.sin(x) * y, [(0, np.pi), (0, 1)]), 1),
    "one point at a time": (integral(lambda p: p[0] * p[1], [(0, 2)] * 2, vectorized=False), 4),
    "an indicator": (integral(lambda x, y: x**2 + y**2 < 1, [(-1, 1)] * 2), math.pi),
    "a constant": (integral(lambda x: 3, (1, 5)), 12),
    "a vector": (integral(lambda x: np.exp(-x[:, None] * [1, 2]), (0, INF)), np.array([1, 0.5])),
    "upper half-line": (integral(improper, (0, INF)), IMPROPER),
    "lower half-line": (integral(np.exp, (-INF, -1)), 1 / math.e),
    "a power tail": (integral(lambda x: x**-3, (2, INF)), 1 / 8),
    "a distant end": (integral(stats.norm.pdf, (-1e9, INF)), 1),
    "the line": (integral(lambda x: 1 / (1 + x**2), LINE), math.pi),
    "mixed ends": (integral(lambda x, y: x * np.exp(-y), [(0, 2), (0, INF)]), 2),
    "keister 3": (integral(keister, [LINE] * 3), 2.1683091),
    "keister 9": (integral(keister, [LINE] * 9), -71.633234),
    "overflow far out": (integral(lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, LINE), 1),
    "overflow in math": (integral(lambda x: x**3 / math.expm1(x), (0, INF)), math.pi**4 / 15),
    "overflow in a plane": (
        integral(lambda x, y: np.exp(x + y) * np.exp(-(x**2) - y**2), [LINE] * 2),
        math.pi * math.exp(0.5),
    ),
    "sympy": (integral(sympy.sin(x), (0, sympy.pi)), 2),
    "sympy infinite": (integral(sympy.exp(-x), (0, sympy.oo)), 1),
    "sympy box": (integral(x * y**2, [(0, 1), (0, 3)]), 4.5),
    "sympy lambda": (integral(sympy.Lambda((y, x), x * y**2), [(0, 1), (0, 3)]), 1.5),
    "sympy limits": (integral(r, [(theta, 0, 2 * sympy.pi), (r, 0, 1)]), math.pi),
    "bound symbols": (integral(a * x, (0, a)).bind(a=2), 4),
    "bound limits": (integral(sympy.exp(-a * x), (x, 0, sympy.oo)).bind(a=2), 0.5),
    "using scipy": (integral(improper, (0, INF), using=stats.lomax(1)), IMPROPER),
    "using a quantile": (integral(improper, (0, INF), InverseCDF(lambda u: u / (1 - u))), IMPROPER),
    "using one law for all": (integral(keister, [LINE] * 9, Normal(0, 0.5**0.5)), -71.633234),
    "using a vector": (integral(keister, [LINE] * 3, MultivariateNormal(0, np.eye(3))), 2.1683091),
    "using a list": (
        integral(lambda x, y: x * np.exp(-y), [(0, 2), (0, INF)], [Uniform(0, 2), stats.lomax(1)]),
        2,
    ),
    "using a wider law": (integral(np.sqrt, (0, 1), using=Normal()), 2 / 3),
    "undefined outside": (integral(math.log, (1, 2), using=Normal()), 2 * math.log(2) - 1),
    "using a shifted law": (
        integral(stats.norm.pdf, (4, INF), using=4 + Exponential(4)),
        stats.norm.sf(4),
    ),
    "a peak": (integral(peak, [(-1, 1)] + [(0, 1)] * 3, using=Normal(0.5, 0.1)), 1),
    "x[0]": (integral(lambda p: p[0] * p[1] ** 2, [(0, 1), (0, 3)]), 4.5),
    "a sum with no axis": (integral(lambda p: np.exp(-np.sum(p**2)), [LINE] * 2), math.pi),
    "an if": (integral(lambda p: 1 if p @ p < 1 else 0, [(-1, 1)] * 2), math.pi),
    "x[0], untraced": (integral(lambda p: math.fsum(p), [(0, 1), (0, 2)]), 3),
    "x[0], bound": (integral(lambda p, a: p[0] * p[1] ** a, [(0, 1), (0, 3)]).bind(a=2), 4.5),
    "a triangle": (integral(lambda x, y: x * y, TRIANGLE), 1 / 24),
    "a triangle, x[0]": (integral(lambda p: p[0] * p[1], TRIANGLE) >> Sobol(), 1 / 24),
    "a disc": (
        integral(
            lambda x, y: 1,
            [(-1, 1), (lambda x: -math.sqrt(1 - x * x), lambda x: (1 - x * x) ** 0.5)],
        ),
        math.pi,
    ),
    "a simplex": (integral(lambda x, y, z: z, [*TRIANGLE, (0, lambda x, y: 1 - x - y)]), 1 / 24),
    "a simplex of vectors": (
        integral(lambda p: p[:, 3], [(0, 1)] + [(0, lambda p: 1 - np.sum(p))] * 3),
        1 / 120,
    ),
    "limits by name": (
        integral(lambda x, y, z: x, [(0, 2), (0, 1), (lambda y: y, lambda y, x: x + 2 * y)]),
        11 / 3,
    ),
    "limits that cross": (integral(lambda x, y: 1, [(0, 3), (1, lambda x: x)]), 1.5),
    "limits that meet": (
        integral(lambda x, y: np.log(y), [(-1, 1), (0, lambda x: np.maximum(x, 0))]),
        -3 / 4,
    ),
    "from x to infinity": (integral(lambda x, y: np.exp(-y), [(0, INF), (lambda x: x, INF)]), 1),
    "from infinity to x": (integral(lambda x, y: y**-3, [(1, 2), (INF, lambda x: x)]), -1 / 4),
    "up to x": (integral(lambda x, y: np.exp(y), [(0, 1), (-INF, lambda x: x)]), math.e - 1),
    "a bound limit": (integral(lambda x, y: 1, [(0, a), (0, lambda x, a: a - x)]).bind(a=2), 2),
    "a sympy triangle": (integral(x * y, [(x, 0, 1), (y, 0, 1 - x)]) >> Antithetic(), 1 / 24),
    "a limit that bind fixes": (integral(y, [(x, 0, 1), (y, 0, 2 + a * x)]).bind(a=0), 2),
    "a complex part": (integral(lambda x: np.exp(1j * x), (0, np.pi)) >> Map(np.imag), 2),
    "mirrored": (integral(lambda x: np.exp(-x), (0, INF)) >> Antithetic(), 1),
    "sobol": (integral(keister, [LINE] * 3) >> Sobol(), 2.1683091),
    "hypercube": (integral(keister, [LINE] * 3) >> LatinHypercube(), 2.1683091),
    "stratified": (integral(improper, (0, INF)) >> Stratify(), IMPROPER),
    "learned": (integral(peak, [(-1, 1)] + [(0, 1)] * 3) >> Importance(), 1),
    "a wider proposal": (integral(np.sqrt, (0, 1)) >> Importance(Normal(0.5, 0.5)), 2 / 3),
    "controlled": (integral(np.exp, (0, 2)) >> ControlVariate(lambda x: x, mean=1), math.e**2 - 1),
}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", CASES)
def test_value(name):
    pipeline, truth = CASES[name]
    with doubts_allowed():
        estimate = pipeline.run(n=40_000, seed=1)
    assert_agrees(estimate, truth)
    assert np.all(estimate.stderr < 0.05 * np.abs(truth))


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", ["upper half-line", "the line", "using a wider law"])
def test_the_stderr_is_honest(name):
    pipeline, truth = CASES[name]
    assert_calibrated(over_seeds(pipeline, 60, n=2000), truth)


def test_it_is_made_of_ordinary_stages():
    source, integrand = integral(np.sin, (0, 3)).stages
    assert source == Sample(Uniform(0, 3))
    assert isinstance(integrand, Map)
    assert repr(source >> integrand >> Sobol()) == "integral(np.sin, (0, 3)) >> Sobol()"
    assert integral(np.sin, (0, 3)) == integral(np.sin, [0, 3])


def test_named_outputs():
    moments = integral(lambda x: {"mass": np.exp(-x), "mean": x * np.exp(-2 * x)}, (0, INF))
    assert_agrees(moments.run(n=20_000, seed=1)["mean"], 0.25)


@pytest.mark.parametrize(
    "f", [lambda x: np.exp(1j * x), lambda x: cmath.exp(1j * x), sympy.exp(sympy.I * x)]
)
def test_complex_values_give_two_outputs(f):
    estimate = integral(f, (0, 1)).run(n=4000, seed=1)
    assert_agrees(estimate["real"], math.sin(1))
    assert_agrees(estimate["imag"], 1 - math.cos(1))


def test_complex_values_beside_others():
    wave = integral(lambda x: {"mass": np.exp(-x), "wave": np.exp((2j - 1) * x)}, (0, INF))
    size = wave >> Delta(lambda wave_real, wave_imag, mass: np.hypot(wave_real, wave_imag) / mass)
    assert_agrees(size.run(n=20_000, seed=1), 5**-0.5)
    pair = integral(lambda x: ((1 + 2j) * x, (3 + 4j) * x), (0, 2)).run(n=4000, seed=1)
    assert_agrees(pair["real"], np.array([2, 6]))
    assert_agrees(pair["imag"], np.array([4, 8]))


def test_a_function_of_one_point_is_traced():
    assert not codes(integral(lambda p: math.sin(p[0]) * p[1], TRIANGLE).run(n=2000, seed=1))


def test_a_slow_function_is_noted():
    assert "slow-function" in codes(integral(math.sin, (0, 1)).run(n=100, seed=1))


@pytest.mark.parametrize("bounds", [(2, 2), (INF, INF), [(0, 1), (3, 3)]])
def test_empty_bounds_give_zero(bounds):
    estimate = integral(lambda x: x, bounds).run(n=100, seed=1)
    assert np.all(estimate.value == 0) and np.all(estimate.stderr == 0)
    assert "empty-domain" in codes(estimate)


GAPPED = stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    ("bounds", "using", "message"),
    [
        (1, None, "must be a pair"),
        ([], None, "must be a pair"),
        ((0, 1, 2), None, "must be a pair"),
        ([(0, 1), 2], None, "must be a pair"),
        ((0, np.nan), None, "a number or an infinity"),
        ((0, "1"), None, "must be a number"),
        ([(0, np.sqrt), (0, 1)], None, "only on the variables of earlier pairs"),
        ([(0, 1), (0, np.sqrt)], Normal(), "limits that do not vary"),
        ([(0, 0), (1, 1)], None, r"Did you mean \[\(0, 1\), \(0, 1\)\]"),
        ((0, a), None, "a is unbound"),
        ((0, 2), Uniform(), "misses part"),
        ((0, 1.001), Uniform(), "misses part"),
        (LINE, Exponential(), "misses part"),
        ((0, INF), InverseCDF(lambda u: 50 * u), "misses part"),
        ((0, 3), GAPPED, "has no density at"),
        ((0, 1), Poisson(1), "discrete"),
        ((0, 1), Transformed(Normal(), np.abs), "no known density"),
        ((0, 1), Normal(size=2), "one coordinate for each pair"),
        ([(0, 1)] * 3, [Normal(), Normal()], "one coordinate for each pair"),
        ([(0, 1)] * 3, stats.dirichlet([1, 1, 1]), "has no density at"),
        ((0, 1), 3, "needs a law"),
    ],
)
def test_bad_bounds_and_laws(bounds, using, message):
    with pytest.raises(ArgumentError, match=message):
        integral(np.cos, bounds, using).run(n=100)


@pytest.mark.parametrize(
    ("f", "bounds", "message"),
    [
        (lambda p: p[:, 0] * p[:, 1].mean(), [(0, 1)] * 2, "mixes draws"),
        (lambda p: math.log(-p[0]), [(0, 1)] * 2, "domain|positive"),
        (lambda y, x: x, [(0, 1), (0, lambda x: 1 - x)], "not an earlier variable"),
        (lambda x, y: x, [(0, 1), (0, lambda x: INF)], "write np.inf itself"),
        (lambda p: 1, [(0, 1), (0, 1), (0, lambda p: 1 - p)], "one real number"),
        (lambda x, y: x, [(0, 1), (0, lambda x, a: a - x)], r"bind\(a="),
        (r * theta, [(0, 1), (0, 2)], "which pair"),
        (a * x * y, [(0, 1)] * 2, "which pair"),
        (np.sqrt, (-1, 1), "NaN"),
        (lambda x: np.sqrt(50 - x) / (1 + x**2), (0, INF), "NaN"),
    ],
)
def test_bad_functions(f, bounds, message):
    with pytest.raises(FunctionError, match=message):
        integral(f, bounds).run(n=10_000, seed=1)


def test_a_limit_may_not_give_one_of_the_names_of_f_to_another_variable():
    region = [(0, 2), (0, 1), (0, lambda y, w: y + 2 * w)]
    with pytest.raises(FunctionError, match="another variable for y"):
        integral(lambda x, y, z: z, region).run(n=100)
