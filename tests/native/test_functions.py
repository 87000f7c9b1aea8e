"""Each vector function against mpmath, and at the edges against numpy."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from mcdsl._graph.backends.native.ufuncs import ROUNDED
from tests.native.harness import natively

EDGES = [
    0.0,
    5e-324,
    1e-310,
    2.0**-1022,
    1e-200,
    1e-17,
    0.5,
    1.0,
    2.0,
    3.0,
    2.5,
    40.0,
    709.7,
    710.4,
]
EDGES += [711.0, 745.0, 746.0, 1023.0, 1075.0, 2.0**53, 1e22, 1e200, np.finfo(float).max, math.inf]
EDGES = np.array([*EDGES, *np.negative(EDGES), math.nan])


def between(low, high):
    return lambda rng, n: rng.uniform(low, high, n)


def sizes(low, high, signed=True, around=0.0):
    """Even in the logarithm, between these powers of ten."""
    return lambda rng, n: (
        around + 10 ** rng.uniform(low, high, n) * rng.choice([-signed or 1, 1], n)
    )


def quantile(p):
    """A step of Newton's doubles the digits of scipy's."""
    tail = min(p, 1 - p)
    size = mp.mpf(-special.ndtri(float(tail)))
    size += (mp.ncdf(-size) - tail) / mp.npdf(size)
    return size if p > 0.5 else -size


def log_ndtr(x):
    return mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(mp.ncdf(x))


def quarter_turns(rng, n):
    return rng.integers(1, 10 ** rng.integers(1, 9, n) + 1) * (np.pi / 2)


ANY, POSITIVE = sizes(-323, 308), sizes(-323, 308, signed=False)
SMALL, MODERATE, NEAR_ONE = sizes(-20, 0), between(-6, 6), sizes(-16, -0.3, around=1.0)
UNIT = [between(-1, 1), SMALL, lambda rng, n: 1 - 10 ** rng.uniform(-16, 0, n)]
CHANCES = [between(0, 1), sizes(-323, 0, False), sizes(-6, 0, False), UNIT[2]]
EXPONENTS = [between(-750, 712), MODERATE, SMALL]
LOGARITHMS = [POSITIVE, between(0, 4), NEAR_ONE]
ANGLES = [MODERATE, sizes(-10, 10), ANY, quarter_turns]

# The truth, the most ulp, and where to try it.
FUNCTIONS = {
    "exp": (mp.exp, 1.5, EXPONENTS),
    "exp2": (lambda x: 2**x, 1.5, [between(-1080, 1025), MODERATE]),
    "expm1": (mp.expm1, 2.5, EXPONENTS),
    "sinh": (mp.sinh, 3, EXPONENTS),
    "cosh": (mp.cosh, 3, EXPONENTS),
    "tanh": (mp.tanh, 3.5, [MODERATE, ANY, SMALL]),
    "expit": (lambda x: 1 / (1 + mp.exp(-x)), 3, [between(-708, 50), MODERATE]),
    "log": (mp.log, 2, LOGARITHMS),
    "log2": (lambda x: mp.log(x, 2), 2.5, LOGARITHMS),
    "log10": (mp.log10, 2.5, LOGARITHMS),
    "log1p": (mp.log1p, 2.5, [POSITIVE, between(-1, 3), SMALL, sizes(-16, 0, False, -1.0)]),
    "arcsinh": (mp.asinh, 3, [ANY, MODERATE]),
    "arccosh": (mp.acosh, 3, [sizes(-16, 308, False, 1.0), between(1, 3)]),
    "arctanh": (mp.atanh, 3, UNIT),
    "logit": (lambda p: mp.log(p / (1 - p)), 3, CHANCES),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), 2, [ANY, MODERATE]),
    "sin": (mp.sin, 2, ANGLES),
    "cos": (mp.cos, 2, ANGLES),
    "tan": (mp.tan, 4, ANGLES),
    "arcsin": (mp.asin, 3.5, UNIT),
    "arccos": (mp.acos, 3.5, UNIT),
    "arctan": (mp.atan, 2.5, [ANY, MODERATE]),
    "erf": (mp.erf, 2.5, [MODERATE, sizes(-323, 2)]),
    "erfc": (mp.erfc, 5, [between(-6, 28), MODERATE, SMALL]),
    "ndtr": (mp.ncdf, 5, [between(-39, 9), MODERATE, SMALL]),
    "log_ndtr": (
        log_ndtr,
        6,
        [between(-50, 39), MODERATE, lambda rng, n: -(10 ** rng.uniform(0, 9, n))],
    ),
    "ndtri": (quantile, 4, [*CHANCES, sizes(-15, -1, around=0.5)]),
}
PAIRS = {
    "power": (
        mp.power,
        2,
        [
            (POSITIVE, between(-1, 1)),
            (between(0, 4), between(-500, 500)),
            (between(0.7, 0.72), between(-2100, 2100)),
            (NEAR_ONE, sizes(0, 17)),
            (between(-9, 0), lambda rng, n: rng.integers(-99, 99, n) * 1.0),
        ],
    ),
    "hypot": (mp.hypot, 1.5, [(ANY, ANY), (MODERATE, MODERATE), (sizes(-323, -300),) * 2]),
    "arctan2": (mp.atan2, 2.5, [(ANY, ANY), (MODERATE, MODERATE)]),
    "logaddexp": (lambda x, y: mp.log(mp.exp(x) + mp.exp(y)), 3, [(between(0, 900),) * 2]),
    "xlogy": (lambda x, y: x * mp.log(y), 3, [(MODERATE, POSITIVE)]),
    "xlog1py": (lambda x, y: x * mp.log1p(y), 3.5, [(MODERATE, SMALL)]),
}
PAIRS["float_power"] = PAIRS["power"]
CASES = {
    name: (*case[:2], [(each,) for each in case[2]]) for name, case in FUNCTIONS.items()
} | PAIRS


def ufunc(name):
    return getattr(np, name, None) or getattr(special, name)


@mp.workdps(40)
def worst_ulps(name, points):
    truth, _, regions = CASES[name]
    rng = np.random.default_rng(1)
    args = np.hstack([[draw(rng, points) for draw in region] for region in regions])
    (values,) = natively(ufunc(name), *args)
    worst = (0.0, ())
    for value, given in zip(values.tolist(), args.T.tolist(), strict=True):
        exact = truth(*map(mp.mpf, given))
        if value != (nearest := float(exact)):
            error = float(abs(value - exact) / math.ulp(nearest))
            worst = max(worst, (math.inf if math.isnan(error) else error, given))
    return worst


def test_every_function_is_listed():
    assert set(CASES) == set(ROUNDED)


@pytest.mark.parametrize("points", [30, pytest.param(2000, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("name", CASES)
def test_a_function_is_right_to_a_few_ulp(name, points):
    error, where = worst_ulps(name, points)
    assert error <= CASES[name][1], where


@pytest.mark.parametrize("name", CASES)
def test_a_function_has_numpys_edges(name):
    args = np.array(list(itertools.product(EDGES, repeat=ufunc(name).nin))).T
    (values,) = natively(ufunc(name), *args)
    with np.errstate(all="ignore"):
        expected = ufunc(name)(*args)
    np.testing.assert_allclose(values, expected, rtol=1e-14, atol=1e-323)
    zeros = (expected == 0) & (values == 0)
    np.testing.assert_array_equal(np.signbit(values[zeros]), np.signbit(expected[zeros]))
