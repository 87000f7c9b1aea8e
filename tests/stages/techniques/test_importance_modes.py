"""Mass that lies where a proposal hardly goes: found, or else doubted."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from mcdsl import (
    Antithetic,
    Auto,
    Bernoulli,
    Exponential,
    Importance,
    LogNormal,
    Map,
    Normal,
    Poisson,
    Sample,
    Sobol,
    Uniform,
    integral,
    load,
)
from mcdsl._stages.techniques.importance.mixture import Gaussian, Mixture
from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._stages.techniques.importance.product import Product
from tests.problems import normals, opaque
from tests.stages.techniques.test_importance_problems import FAMILIES, HELD_OUT, TUNING, case
from tests.support import FALSE_ALARM, Z_LIMIT, assert_agrees, codes, covers, doubts_allowed

TRACED_OR_NOT = pytest.mark.parametrize("wrap", [lambda f: f, opaque], ids=["traced", "opaque"])
TWO_OF_TEN = Sample(Bernoulli(1e-4, size=10)) >> Map(lambda down: down.sum(axis=-1) >= 2)


def run(pipeline, n=2**15, seed=1):
    with doubts_allowed():
        return pipeline.run(n=n, seed=seed, workers=1)


def is_doubted(estimate):
    return any(note.doubt for note in estimate.warnings)


def lognormal_sum(sigma, limit, cells=3000):
    """Six lognormals passing `limit`, and the chance of that by convolution on a grid."""
    tails = stats.lognorm(sigma).sf(np.append(0, np.arange(cells + 1) + 0.5) * limit / cells)
    below = np.ones(1)
    for _ in range(6):
        below = np.convolve(below, -np.diff(tails))[: cells + 1]
    event = Sample(LogNormal(0, sigma, size=6)) >> Map(lambda x: x.sum(axis=-1) > limit)
    return event, 1 - below.sum() + below[-1] / 2


@pytest.mark.parametrize(("sigma", "limit"), [(1, 100), (0.25, 10)])
def test_every_way_for_a_sum_to_pass_its_limit_is_drawn(sigma, limit):
    pipeline, truth = lognormal_sum(sigma, limit)
    for seed in range(3):
        estimate = run(pipeline >> Importance(), 2**14, seed)
        assert_agrees(estimate, truth)
        assert not is_doubted(estimate)


def test_a_narrow_term_of_an_integral_over_the_plane_is_found():
    def bell(v, centre, width):
        return np.exp(-((v - centre) ** 2).sum(axis=-1) / (2 * width**2)) / (2 * np.pi * width**2)

    both = integral(
        lambda v: bell(v, 0, 3) + bell(v, np.array([8, -5]), 0.2), [(-np.inf, np.inf)] * 2
    )
    estimate = run(both >> Importance(), 2**14)
    assert_agrees(estimate, 2)
    assert estimate.stderr < 0.05


def test_a_scattered_event_that_plain_draws_reach_is_left_to_them():
    weekly, chance = Sample(Uniform(0, 8760)) >> Map(lambda t: t % 168 < 2), 106 / 8760
    estimate = run(weekly >> Importance(), 2**14)
    assert_agrees(estimate, chance)
    assert estimate.stderr < 1.5 * (chance / 2**14) ** 0.5
    assert not is_doubted(estimate)


@pytest.mark.parametrize("more", [Importance(), Importance() >> Sobol() >> Antithetic()])
def test_no_cut_set_is_lost(more):
    estimate = run(TWO_OF_TEN >> more)
    assert_agrees(estimate, stats.binom.sf(1, 10, 1e-4))
    assert estimate.stderr < 0.02 * estimate.value


@TRACED_OR_NOT
def test_nor_among_a_thousand_cut_sets_of_lifetimes(wrap):
    failed = wrap(lambda life: (life < 1e-3).sum(axis=-1) >= 3)
    estimate = run(Sample(Exponential(size=20)) >> Map(failed) >> Importance())
    assert_agrees(estimate, stats.binom.sf(2, 20, -np.expm1(-1e-3)))
    assert estimate.stderr < 0.05 * estimate.value


@pytest.mark.parametrize("technique", [Importance(), Auto()])
def test_no_octant_of_a_wide_bell_is_lost(technique):
    def bell(v):
        return np.exp(-(v * v).sum(axis=-1) / (2 * 300**2)) / (2 * np.pi * 300**2) ** 1.5

    estimate = run(integral(bell, [(-np.inf, np.inf)] * 3) >> technique)
    assert_agrees(estimate, 1)
    assert estimate.stderr < 0.02


@TRACED_OR_NOT
@pytest.mark.parametrize("technique", [Importance(), Auto()])
def test_a_rarer_and_costlier_mode_is_found(technique, wrap):
    loss = wrap(lambda z: (z[:, 0] > 1) + 1e6 * (z[:, 1] > 5.2))
    estimate = run(normals(20) >> Map(loss) >> technique)
    assert_agrees(estimate, ndtr(-1) + 1e6 * ndtr(-5.2))
    assert not is_doubted(estimate)


@pytest.mark.mostly_sweep
@TRACED_OR_NOT
@pytest.mark.parametrize("size", [2, 16, 100])
def test_a_given_proposal_that_misses_a_side_is_doubted(size, wrap):
    shifted = Importance(Normal(4 * np.eye(size)[0], 1))
    both, one = wrap(lambda z: np.abs(z[:, 0]) > 4), wrap(lambda z: z[:, 0] > 4)
    assert "regions-missed" in codes(run(normals(size) >> Map(both) >> shifted))
    assert not codes(run(normals(size) >> Map(one) >> shifted))


def test_an_oblique_mode_is_found_behind_a_smooth_opaque_function():
    along, across = np.ones(30) / 30**0.5, np.repeat([1, -1], 15) / 30**0.5
    loss = opaque(lambda z: np.exp(z @ along / 2) + 1e7 * (z @ across > 5.3))
    assert_agrees(run(normals(30) >> Map(loss) >> Importance()), np.exp(1 / 8) + 1e7 * ndtr(-5.3))


def test_a_missed_region_is_weighed_against_the_error():
    event = normals(2) >> Map(lambda z: (z[:, 0] > 4) | (z[:, 1] > 5.4))
    shifted = event >> Importance(Normal([4, 0], 1))
    assert not codes(run(shifted, n=2**12))
    assert "regions-missed" in codes(run(shifted >> Sobol(), n=2**18))


def test_a_run_with_independent_tilts_resumes_from_a_file(tmp_path):
    pipeline = TWO_OF_TEN >> Importance()
    first = run(pipeline, 2**14)
    assert "tilted" in first.explain()
    first.save(tmp_path / "run.json")
    again = [
        pipeline.run(n=2**15, resume=each, workers=1)
        for each in (first, load(tmp_path / "run.json"))
    ]
    assert again[0].value == again[1].value
    assert again[0]._summary.units - first._summary.units == 2**14


@pytest.mark.parametrize("n", [20, 200, 2000])
@pytest.mark.parametrize("size", [1, 100])
def test_searches_keep_within_a_small_n(n, size):
    event = opaque(lambda z: (z > 3).sum(axis=1) >= min(size, 3))
    estimate = run(normals(size) >> Map(event) >> Importance(), n)
    assert estimate.n == n
    assert estimate._summary.units >= n / 8


@pytest.mark.parametrize("laws", [[Normal(size=3)], [Bernoulli(0.01), Poisson(2), Normal()]])
def test_independent_tilts_draw_by_the_density_that_they_claim(laws):
    rng, plateaus = np.random.default_rng(1), Plateaus.of(laws)
    product = Product.fitted(rng.normal(1.5, 1.5, (3, 500)), np.full(500, 1 / 500), plateaus)
    mixture = Mixture([Gaussian.at(np.zeros(3))], [0.2, 0.8], plateaus, [product])
    mixture = Mixture.from_json(mixture.to_json(), plateaus)
    points = mixture.sample(rng, 10**5)
    weights = np.exp(mixture.log_weight(points))
    terms = np.vstack([weights, weights * (points > 2.6)])
    errors = terms.mean(axis=1) - [1, *[ndtr(-2.6)] * 3]
    assert (np.abs(errors) < Z_LIMIT * terms.std(axis=1) / 10**2.5).all()
    assert (points > 2.6).mean() > 0.1


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("family", FAMILIES)
def test_generated_problems_come_out_right(family):
    problem = case(TUNING, family, 2)
    assert_agrees(run(problem.plain >> Importance()), problem.truth)


@pytest.mark.sweep
@pytest.mark.parametrize("technique", [Importance(), Auto()], ids=repr)
def test_held_out_problems_are_covered_or_doubted(technique):
    silent, count = 0, 20 if technique == Importance() else 8
    for family in FAMILIES:
        problems = [case(HELD_OUT, family, number) for number in range(count)]
        pairs = [
            (run(p.plain >> technique, 2**16, seed), p.truth) for seed, p in enumerate(problems)
        ]
        errors = [
            abs(e.value - t) / e.stderr for e, t in pairs if not is_doubted(e) and not covers(e, t)
        ]
        silent += len(errors)
        print(
            f"{family.__name__}: {sum(is_doubted(e) for e, _ in pairs)} of {count} doubted, "
            f"{len(errors)} silent misses, {sum(each > 4 for each in errors)} by over 4 errors, "
            f"median relative error {np.median([e.stderr / t for e, t in pairs]):.2g}"
        )
    assert stats.binom.sf(silent - 1, count * len(FAMILIES), 0.05) > FALSE_ALARM


@pytest.mark.sweep
def test_a_sum_of_lognormals_is_covered_and_seldom_doubted():
    sums = [(1.5, 400), (0.8, 45), (0.35, 11), (0.6, 25), (1, 50)]
    doubted, missed, runs = 0, 0, 50
    for sigma, limit in sums:
        pipeline, truth = lognormal_sum(sigma, limit)
        estimates = [run(pipeline >> Importance(), 2**14, 1000 + seed) for seed in range(runs)]
        doubted += sum(map(is_doubted, estimates))
        missed += sum(not covers(each, truth) for each in estimates)
    print(f"{doubted} doubted and {missed} missed of {runs * len(sums)}")
    assert stats.binom.sf(doubted - 1, runs * len(sums), 0.01) > FALSE_ALARM
    assert stats.binom.sf(missed - 1, runs * len(sums), 0.05) > FALSE_ALARM
