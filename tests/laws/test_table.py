"""The checks that every law in the table passes."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
import sympy
from scipy import special, stats

import mcdsl._laws
from mcdsl import Importance, Map, Sample
from mcdsl._laws.base import draw_noise
from mcdsl._laws.scalar import ScalarLaw
from tests.laws.table import ROWS, fits, is_discrete
from tests.support import assert_agrees

LAWS = {name: row.law for name, row in ROWS.items()}
PLAIN = [name for name, row in ROWS.items() if row.statistic is None]
SCALAR = [name for name in PLAIN if isinstance(LAWS[name], ScalarLaw)]
LEVELS = np.linspace(0.013, 0.989, 25)


def reflected(law, rng, n):
    noise = draw_noise(law.noise, rng, n)
    return law.transform(-noise if law.noise.kind == "normal" else 1 - noise)


ROUTES = {
    "sample": lambda law, rng, n: law.sample(rng, n),
    "transform": lambda law, rng, n: law.transform(draw_noise(law.noise, rng, n)),
    "from_normal": lambda law, rng, n: law.from_normal(rng.standard_normal((n, *law.noise.shape))),
    "reflected": reflected,
}
CASES = [
    (name, route)
    for name, law in LAWS.items()
    for route in ROUTES
    if law.noise or route == "sample"
]


def check_fit(name, route, values):
    row, law = ROWS[name], LAWS[name]
    n = values // max(np.prod(law.draw_shape, dtype=int), 4)
    draws = ROUTES[route](law, np.random.default_rng(CASES.index((name, route))), n)
    assert draws.shape == (n, *law.draw_shape)
    assert draws.dtype in (np.float64, np.int64) or draws.dtype.kind == "U"
    assert fits(row.statistic(draws) if row.statistic else draws, row.truth)


def test_every_public_law_has_a_row():
    assert set(mcdsl._laws.__all__) <= {type(row.given).__name__ for row in ROWS.values()}


def test_the_fit_test_rejects_a_law_that_is_slightly_off():
    rng = np.random.default_rng(0)
    assert not fits(rng.normal(0.1, 1, 10_000), stats.norm())
    assert not fits(rng.poisson(3.7, 10_000), stats.poisson(3.5))


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(("name", "route"), CASES)
def test_draws_fit(name, route):
    check_fit(name, route, 40_000)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "route"), CASES)
def test_many_draws_fit(name, route):
    check_fit(name, route, 600_000)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", ROWS)
def test_a_compiled_run_sees_the_law(name):
    row = ROWS[name]
    cut = row.truth.ppf(0.19)
    statistic = row.statistic or (lambda draws: draws)
    below = Sample(row.given) >> Map(lambda draws: statistic(draws) <= cut)
    assert_agrees(below.run(n=4000, seed=1), row.truth.cdf(cut))


@pytest.mark.parametrize("name", ["gamma", "weibull", "student", "poisson", "scipy", "sympy"])
def test_a_learned_proposal_reaches_a_rare_tail(name):
    row = ROWS[name]
    cut = row.truth.isf(1e-12)
    rare = Sample(row.given) >> Map(lambda draws: draws > cut) >> Importance()
    estimate = rare.run(n=50_000, seed=1)
    assert_agrees(estimate, row.truth.sf(cut))
    assert estimate.stderr < 0.05 * estimate.value


@pytest.mark.parametrize("name", [*PLAIN, *(name for name, row in ROWS.items() if row.joint)])
def test_density(name):
    row, law = ROWS[name], LAWS[name]
    draws = law.sample(np.random.default_rng(1), 50)
    truth = row.joint or (row.truth.logpmf if is_discrete(row.truth) else row.truth.logpdf)
    np.testing.assert_allclose(law.log_density(draws), truth(draws), atol=2e-6)


@pytest.mark.parametrize("name", PLAIN)
def test_nothing_lies_outside_the_support(name):
    law, truth = LAWS[name], ROWS[name].truth
    low, high = truth.support()
    assert law.discrete == is_discrete(truth)
    assert law.support == pytest.approx((low, high))
    outside = [low - 1, high + 1, -np.inf, np.inf, *[truth.ppf(0.5) + 0.5] * law.discrete]
    assert np.all(law.log_density(np.array(outside)) == -np.inf)


@pytest.mark.parametrize("name", SCALAR)
def test_quantiles_and_cdf(name):
    law, truth = LAWS[name], ROWS[name].truth
    points = truth.ppf(LEVELS)
    np.testing.assert_allclose(law.quantile(LEVELS), points, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(law.upper_quantile(1 - LEVELS), points, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(law.cdf(points), truth.cdf(points), rtol=1e-8)
    assert law.quantile(0.4) == pytest.approx(truth.ppf(0.4))


@pytest.mark.parametrize(
    "name", [name for name in PLAIN if LAWS[name].noise and not LAWS[name].discrete]
)
def test_to_noise_undoes_the_transform(name):
    law = LAWS[name]
    noise = special.ndtri(LEVELS) if law.noise.kind == "normal" else LEVELS
    np.testing.assert_allclose(law.to_noise(law.transform(noise)), noise, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in PLAIN if LAWS[name].noise])
def test_far_normals_give_finite_draws_in_order(name):
    draws = LAWS[name].from_normal(np.linspace(-24, 24, 193))
    low, high = LAWS[name].support
    assert np.all(np.isfinite(draws) & (draws >= low) & (draws <= high))
    steps = np.diff(draws) * np.sign(draws[-1] - draws[0])
    assert np.all(steps >= -1e-14 * np.abs(draws[1:]))


@pytest.mark.parametrize(
    "name", [name for name in SCALAR if name not in ("scipy with a density only", "scipy mixture")]
)
@pytest.mark.parametrize("score", [-8.0, 6.0, 8.0, 12.0])
def test_far_tails_have_the_right_probability(name, score):
    law, truth, tail = LAWS[name], ROWS[name].truth, special.ndtr(-abs(score))
    rising = np.diff(law.from_normal(np.array([-3.0, 3.0])))[0] > 0
    (x,) = law.from_normal(np.array([score if rising else -score]))
    step = 1 if law.discrete else 1e-13 * max(abs(x), 100 * (x in law.support), 1e-300)
    ends = np.array([x - step, x + (0 if law.discrete else step)])
    with np.errstate(all="ignore"):
        first, second = truth.cdf(ends) if score < 0 else truth.sf(ends)[::-1]
    # Some of scipy's own tails are 1 minus a number near 1.
    slack = 1e-5 * tail + 4e-16 * (first * 2**53 % 1 == 0)
    assert first - slack <= tail <= second + slack


@pytest.mark.parametrize(
    "name", [name for name in SCALAR if not re.search("scipy|wide|narrow", name)]
)
def test_symbolic_density(name):
    law, truth, x = LAWS[name], ROWS[name].truth, sympy.Symbol("x")
    point = truth.ppf(0.6)
    exact = law.symbolic_density(x).subs(x, sympy.Rational(point))
    expected = truth.pmf(point) if law.discrete else truth.pdf(point)
    assert float(exact) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ROWS)
def test_same_bits_after_pickling_and_on_threads(name):
    def draws(law):
        return law.sample(np.random.default_rng(2), 100)

    expected = draws(LAWS[name])
    copy = pickle.loads(cloudpickle.dumps(LAWS[name]))
    with ThreadPoolExecutor(3) as pool:
        for each in pool.map(draws, [copy] * 3):
            np.testing.assert_array_equal(each, expected)
    assert draws(copy)[:1].shape == LAWS[name].sample(np.random.default_rng(2), 1).shape


@pytest.mark.parametrize("name", ROWS)
def test_laws_are_values(name):
    law = LAWS[name]
    assert ROWS[name].law in {law}
    assert " at 0x" not in repr(law)
    assert "\n" not in repr(law)
