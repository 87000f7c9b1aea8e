"""Each recipe against an answer that is worked out here, or published."""

import ast
import contextlib
import functools
import io
import math
import runpy
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats
from scipy.special import ndtr

from mcdsl import Model, Simulate, Sobol
from mcdsl._cli.recipes.expected import entry_for, truth_of
from mcdsl._cli.recipes.loading import open_recipe
from tests.support import (
    FALSE_ALARM,
    Z_LIMIT,
    assert_agrees,
    black_scholes,
    codes,
    covers,
    doubts_allowed,
    over_seeds,
)

FOLDER = Path(__file__).parents[2] / "recipes"
NAMES = sorted(path.stem for path in FOLDER.glob("*.py"))


@functools.cache
def opened(name, **settings):
    with contextlib.redirect_stdout(io.StringIO()), open_recipe(FOLDER / f"{name}.py") as recipe:
        return recipe.pipelines(settings), recipe.expected(settings), recipe.module


@functools.cache
def runs(name, n=None, **settings):
    with doubts_allowed():
        return {key: each.run(n, seed=1) for key, each in opened(name, **settings)[0].items()}


def half_width(estimate):
    return np.ptp(estimate.ci()) / 2


def lottery_mean():
    ways = Counter({(0, 0): 1})
    for ball in range(1, 13):
        ways += Counter({(size + 1, score + ball): k for (size, score), k in ways.items()})
    total = sum(
        k * math.comb(24, 12 - size) * math.floor(10 * math.exp((score - 39) / 8))
        for (size, score), k in ways.items()
        if score >= 39
    )
    return total / math.comb(36, 12)


def plant_probability():
    nodes, weights = np.polynomial.legendre.leggauss(40)
    grid = np.stack(np.meshgrid(*[3 * (nodes + 1)] * 3), axis=-1)
    law = stats.multivariate_normal([-3, -4, -5], [[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]])
    return 27 * law.pdf(grid) @ weights @ weights @ weights


def flood_indices():
    """By Gauss's rule. H is a product, so Q, Ks, L and B enter through two moments each."""
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def rule(pdf, *edges):
        halves = np.diff(edges)[:, None] / 2
        x = (np.array(edges[:-1])[:, None] + halves * (nodes + 1)).ravel()
        mass = (halves * weights).ravel() * pdf(x)
        return x, mass / mass.sum()

    def triangle(low, high):
        return rule(stats.triang(0.5, low, high - low).pdf, low, (low + high) / 2, high)

    def moments(x, mass, power):
        return mass @ x**power, mass @ x ** (2 * power)

    factors = {
        0: moments(*rule(stats.gumbel_r(1013, 558).pdf, 500, 3000), 0.6),
        1: moments(*rule(stats.norm(30, 8).pdf, 15, 40, 100), -0.6),
        6: moments(*triangle(4990, 5010), 0.3),
        7: moments(*triangle(295, 305), -0.6),
    }
    (zv, p), (zm, q) = triangle(49, 51), triangle(54, 56)
    fall, bed = (zm - zv[:, None]) ** -0.3, np.repeat(zv[:, None] - 50, len(zm), axis=1)

    def variance_given(known):
        parts = np.array([fall, bed])
        parts = parts if 2 in known else np.broadcast_to((p @ parts)[:, None], parts.shape)
        slope, level = parts if 3 in known else np.broadcast_to((parts @ q)[..., None], parts.shape)
        mean = math.prod(each[0] for each in factors.values())
        square = math.prod(b if k in known else a * a for k, (a, b) in factors.items())
        second = p @ (square * slope**2 + 2 * mean * slope * level + level**2) @ q
        return second - (mean * p @ fall @ q) ** 2 + (4 in known) / 3 + (5 in known) / 24

    everything = set(range(8))
    first = [variance_given({k}) / variance_given(everything) for k in range(8)]
    total = [1 - variance_given(everything - {k}) / variance_given(everything) for k in range(8)]
    return first + total


def basket_price():
    spread = np.array([0.11, 0.16]) * 0.5**0.5
    centre = np.log([100, 105]) + (0.05 - np.array([0.06, 0.09])) * 0.5 - spread**2 / 2
    law = stats.multivariate_normal([0, 0], [[1, 0.63], [0.63, 1]])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    levels = 98 + 75 * (nodes + 1)
    above = 1 - law.cdf((np.log(levels)[:, None] - centre) / spread)
    return math.exp(-0.025) * 75 * above @ weights


def rod_probability():
    def given_area(z):
        stress = 146.14 / (0.0104 + 0.00156 * z)
        return stats.norm.pdf(z) * stats.norm.cdf(stress, 78064, 11710)

    no_area = -0.0104 / 0.00156
    return stats.norm.cdf(no_area) + integrate.quad(given_area, no_area, 8, epsabs=0)[0]


def queue_overtime():
    """Each customer who is there at closing takes five more minutes on average."""
    rates = np.diag([10.0] * 120, 1) + np.diag([12.0] * 120, -1)
    return 5 * linalg.expm(2 * (rates - np.diag(rates.sum(axis=1))))[0] @ np.arange(121)


def ruin_probability(capital):
    """The closed form for exponential claims, on a clock that makes the premium 1."""
    rate, horizon = 2 / 2.4, 24
    root = math.sqrt(rate)

    def term(angle):
        gap, turn = 1 + rate - 2 * root * math.cos(angle), capital * root * math.sin(angle)
        decay = math.exp(capital * (root * math.cos(angle) - 1) - gap * horizon)
        return decay * (math.cos(turn) - math.cos(turn + 2 * angle)) / gap

    return rate * (math.exp((rate - 1) * capital) - integrate.quad(term, 0, math.pi)[0] / math.pi)


def portfolio_risk():
    """Given two of the returns, the loss beyond a point is a put on the third share."""
    spread = np.array([0.25, 0.35, 0.2]) / 5
    root = spread[:, None] * np.linalg.cholesky([[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]])
    nodes, weights = np.polynomial.legendre.leggauss(150)
    kink = math.log(0.95) / spread[0]
    halves = np.array([[kink + 8], [8 - kink]]) / 2
    first, second = (halves * (nodes + 1) + [[-8], [kink]]).reshape(-1, 1), 8 * nodes
    mass = (halves * weights).reshape(-1, 1) * 8 * weights * stats.norm.pdf(first)
    mass *= stats.norm.pdf(second)
    one, two, three = (np.exp(row[0] * first + row[1] * second) for row in root)
    rest, width = 1000 - 500 * one - 300 * two + 800 * np.maximum(0.95 - one, 0), root[2, 2]

    def beyond(x):
        strike = np.maximum(rest - x, 1e-9)
        d = np.log(strike / (200 * three)) / width
        put = strike * ndtr(d) - 200 * three * math.exp(width**2 / 2) * ndtr(d - width)
        return (mass * ndtr(d)).sum(), (mass * put).sum()

    quantile = optimize.brentq(lambda x: beyond(x)[0] - 0.01, 50, 300)
    return [quantile, quantile + beyond(quantile)[1] / 0.01]


def calibrated_mass():
    """Given the three densities, the departure is normal. It is all but symmetric."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    air, own, other = np.meshgrid(0.1 * nodes, 8000 + 1000 * nodes, 8000 + 50 * nodes)
    mass, factor = np.einsum("i,j,k", *[weights / 2] * 3), 1 + air * (1 / own - 1 / other)
    centre, width = 100_001.234 * factor - 100_000, math.hypot(0.05, 0.02) * factor
    quantiles = [
        optimize.brentq(lambda x, p=p: (mass * ndtr((x - centre) / width)).sum() - p, 1, 1.5)
        for p in (0.025, 0.25, 0.5, 0.75, 0.975)
    ]
    return [1.234, math.sqrt((mass * (width**2 + (centre - 1.234) ** 2)).sum()), *quantiles]


def pipe_probability():
    """For a given head, Colebrook's equation gives the flow with no solver."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    bore, roughness = 0.2 + 0.003 * nodes[:, None], 2e-4 * np.exp(0.4 * nodes)
    shear = np.sqrt(2 * 9.81 * bore * 75 / 2000)
    speed = -2 * shear * np.log10(roughness / (3.7 * bore) + 2.51e-6 / (bore * shear))
    above = stats.lognorm(0.1, scale=0.05).sf(speed * math.pi * bore**2 / 4)
    return above @ weights @ weights / (2 * math.pi)


def moments(law):
    return [law.moment(1), law.moment(2)]


POLL = np.array([(96, 69, 144), (39, 9, 52), (304, 39, 87), (16, 18, 151)])
LEADS = POLL[:, 0] - POLL[:, 2]
# A value, (value, stderr), or a dict of either for each pipeline.
ANSWERS = {
    "asian_call": lambda: (5.836846, 1.3e-6),
    "basket_call": basket_price,
    "championship": lambda: {
        "team 3": (0.10925, 7e-5),
        "team 16": (0.003510, 1.3e-5),
        "team 16, fair coins": (0.003510, 1.3e-5),
    },
    "dimension_and_quadrature": lambda: 1.0,
    "douady_rabbit": lambda: (1.30741, 1.2e-4),
    "euler_call": black_scholes,
    "european_call": black_scholes,
    "flood_sensitivity": flood_indices,
    "generators": lambda: {
        "exponential": moments(stats.expon(scale=0.5)),
        "weibull": moments(stats.weibull_min(2)),
        "binomial": moments(stats.binom(10, 0.3)),
        "box-muller": moments(stats.norm()),
        "cholesky": [0.6, 4.0],
        "half-normal": moments(stats.halfnorm()),
    },
    "heston_call": lambda: 16.070155,
    "improper_integral": lambda: math.pi * (1 - math.exp(-1)) / 2,
    "insurer_ruin": lambda: {
        **dict.fromkeys(("plain", "Sobol"), ruin_probability(10)),
        "capital for 1%": optimize.brentq(lambda u: ruin_probability(u) - 0.01, 5, 30),
    },
    "lottery": lottery_mean,
    "mass_calibration": calibrated_mass,
    "pi_quarter_circle": lambda: math.pi,
    "pipe_flow": pipe_probability,
    "plant_failure": plant_probability,
    "poisson_delta": lambda: 2.0,
    "queue_overtime": queue_overtime,
    "random_walk_maximum": lambda: 5.623506,
    "referendum": lambda: {
        "raw": LEADS.sum() / POLL.sum(),
        "post-stratified": LEADS / POLL.sum(axis=1) @ [0.3, 0.1, 0.4, 0.2],
    },
    "structural_reliability": rod_probability,
    "value_at_risk": portfolio_risk,
    "variance_estimators": lambda: [5 / 6, 1.0, 1.0],
}
NO_HITS = {("pipe_flow", "plain"), ("plant_failure", "plain"), ("structural_reliability", "plain")}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", NAMES)
def test_every_pipeline_agrees_with_the_known_answer_and_so_does_expected(name):
    answers, (pipelines, expected, _) = ANSWERS[name](), opened(name)
    for key, estimate in runs(name).items():
        answer = answers[key] if isinstance(answers, dict) else answers
        value, stderr = answer if isinstance(answer, tuple) else (np.array(answer), 0.0)
        assert_agrees(estimate, value, stderr)
        doubts = {note.code for note in estimate.warnings if note.doubt}
        assert doubts == ({"no-hits"} if (name, key) in NO_HITS else set()), key
        assert "slow-function" not in codes(estimate)
        stated = truth_of(entry_for(expected, key, pipelines), estimate)
        np.testing.assert_allclose(stated.value, value, rtol=2e-6)


@pytest.mark.parametrize("name", NAMES)
def test_recipes_are_short_explained_and_use_only_public_names(name):
    source = (FOLDER / f"{name}.py").read_text("utf-8")
    tree = ast.parse(source)
    assert len(source.splitlines()) <= 60
    assert "\n\n" in ast.get_docstring(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert "._" not in node.module
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))


def test_the_european_call_follows_its_parameters():
    terms = {"spot": 90.0, "strike": 110.0, "rate": 0.02, "volatility": 0.4, "maturity": 2.0}
    for estimate in runs("european_call", **terms).values():
        assert_agrees(estimate, black_scholes(**terms))


# Each tolerance on a spread below is more than Z_LIMIT times that spread's own sampling error.
def test_the_variance_ratios_for_pi():
    found = runs("pi_quarter_circle", 2**20)
    ratios = {key: 0.79706 / each.variance for key, each in found.items()}
    known = {"plain": 1, "antithetic": 3.632, "control": 6.620, "stratified": 32.92}
    assert 0.9 * 71.05 < ratios.pop("neyman") < 1.05 * 71.05
    assert ratios == pytest.approx(known, rel=0.05)
    assert found["control"].controls[0].coefficient == pytest.approx(-2.8496, rel=0.01)


def test_the_half_widths_and_derived_means_for_the_walk():
    found = runs("random_walk_maximum")
    widths = [half_width(each) * math.sqrt(each.n / 1e5) for each in found.values()]
    assert widths == pytest.approx([0.0289, 0.0163, 0.0143, 0.0140, 0.0101], rel=0.05)
    for k, control in zip((20, 40, 60), found["three controls"].controls, strict=True):
        assert control.mean.method == "symbolic"
        assert control.mean.value == pytest.approx(math.sqrt(k / (2 * math.pi)), rel=1e-12)


def test_importance_narrows_the_rare_events():
    assert half_width(runs("plant_failure", 200_000)["centred"]) == pytest.approx(1.5e-11, rel=0.15)
    seasons = runs("championship", 70_000)
    assert half_width(seasons["team 16"]) == pytest.approx(4.4e-4, rel=0.2)
    assert half_width(seasons["team 16, fair coins"]) == pytest.approx(1.9e-4, rel=0.3)


@pytest.mark.sweep
def test_the_lottery_conditions_on_the_first_eleven_balls(capsys):
    pipelines, _, module = opened("lottery")
    for drawn in pipelines["plain"].draws(50, seed=1):
        endings = np.array([[*drawn[:11], last] for last in set(range(1, 37)) - set(drawn[:11])])
        assert module.given_eleven(drawn) == pytest.approx(module.winnings(endings).mean())
    runpy.run_path(str(FOLDER / "lottery.py"), run_name="__main__")
    bound = float(capsys.readouterr().out.split()[-1].rstrip("."))
    assert abs(bound - lottery_mean()) < (Z_LIMIT + 2.6) * 10.653 / 1000


def test_the_poll():
    found = runs("referendum").values()
    assert [each.value for each in found] == pytest.approx([0.020508, -0.003687], abs=1e-6)
    assert [each.stderr for each in found] == pytest.approx([0.0291, 0.0252], abs=1e-4)


@pytest.mark.parametrize("rate", [0.5, 100.0])
def test_the_square_root_stabilises_the_poisson_variance(rate):
    (estimate,) = runs("poisson_delta", rate=rate).values()
    assert_agrees(estimate, math.sqrt(rate))
    assert estimate.variance == pytest.approx(1 / 4, rel=0.05)


def test_the_best_bound_for_the_half_normal():
    law, best = opened("generators")[2].half_normal, math.sqrt(2 * math.e / math.pi)
    assert (law.bound, law.acceptance_rate) == pytest.approx((best, 1 / best), rel=1e-3)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_halving_the_grid_shows_the_orders_of_quadrature(d):
    errors = opened("dimension_and_quadrature")[2].errors
    with doubts_allowed():
        coarse, fine = (errors(d, side**d + 1)[:2] for side in (33, 65))
    assert np.log2(np.divide(coarse, fine)) == pytest.approx([2, 4], abs=0.05)


def test_the_orders_of_monte_carlo_and_sobol():
    errors = opened("dimension_and_quadrature")[2].errors
    plain, sobol = np.log2(np.divide(errors(3, 2**12)[2:], errors(3, 2**18)[2:])) / 6
    assert plain == pytest.approx(0.5, abs=0.03)
    assert sobol > 0.75


def test_the_bias_of_euler_steps_falls_as_one_over_steps():
    # Sobol points find each bias to about 1%.
    coarse, fine = (
        (opened("euler_call", steps=steps)[0]["plain"] >> Sobol()).run(2**20, seed=1).value
        - black_scholes()
        for steps in (4, 8)
    )
    assert coarse / fine == pytest.approx(2, abs=0.3)


@pytest.mark.sweep
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"referendum"}))
def test_the_intervals_of_every_recipe_hold_over_seeds(name):
    seeds, (pipelines, expected, _) = 40, opened(name)
    for key, pipeline in pipelines.items():
        kinds = set(map(type, pipeline.stages))
        # These call Python for each draw.
        n = 200 if Model in kinds else 2**11 if Simulate in kinds else 2**15
        estimates = over_seeds(pipeline, seeds, n=n)
        truth = truth_of(entry_for(expected, key, pipelines), estimates[0])
        hits = np.sum([covers(each, truth.value) for each in estimates], axis=0)
        assert np.all(hits >= stats.binom.ppf(FALSE_ALARM, seeds, 0.95)), key
