"""Even designs can leave all the units of a cell on one side of a jump."""

import math

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    Bernoulli,
    ControlVariate,
    Delta,
    Importance,
    LatinHypercube,
    Map,
    Normal,
    Sample,
    Sobol,
    Stratify,
    Uniform,
    load,
)
from tests.support import FALSE_ALARM, assert_agrees, codes, covers, over_seeds

U, N = Sample(Uniform()), 2**14
# Each replicate's cell at this edge is split 97 to 3, so most runs see one side only.
EDGE = (700 + 0.03) / 1024
TRUTH = 1.5 - EDGE


def step(u):
    return u + (u > EDGE)


STEP = U >> Map(step)
HIDDEN = {
    "Sobol": (STEP >> Sobol(), TRUTH),
    "Latin": (STEP >> LatinHypercube(), TRUTH),
    "strata": (STEP >> Stratify(1024), TRUTH),
    "opaque": (U >> Map(lambda u: step(np.asanyarray(u))) >> Sobol(), TRUTH),
    "mirror": (STEP >> Antithetic() >> Stratify(1024), TRUTH),
    "control": (STEP >> ControlVariate(np.square, mean=1 / 3) >> Sobol(), TRUTH),
    "a jump in the control": (U >> ControlVariate(step, TRUTH, coefficient=1) >> Sobol(), 0.5),
    "weights": (
        Sample(Normal())
        >> Map(lambda z: z > 1 + stats.norm.ppf(EDGE))
        >> Importance(Normal(1))
        >> Sobol(),
        stats.norm.sf(1 + stats.norm.ppf(EDGE)),
    ),
    "ratio": (
        U >> Map(lambda u: (step(u), u)) >> Delta(lambda a, b: a / b) >> Sobol(),
        2 * TRUTH,
    ),
    "a steep ramp": (
        U >> Map(lambda u: u + np.clip((u - EDGE) * 1e6 + 0.5, 0, 1)) >> Sobol(),
        TRUTH,
    ),
    "a small jump among twelve inputs": (
        Sample(Uniform(size=12))
        >> Map(lambda u: np.asanyarray(u).sum(axis=-1) - 0.5 * (u[:, 7] > EDGE))
        >> LatinHypercube(),
        6 - 0.5 * (1 - EDGE),
    ),
    "a narrow window": (
        U >> Map(lambda u: u + (np.abs(u - 0.3) < 1e-5)) >> Sobol(),
        0.5 + 2e-5,
    ),
    "a drop that the last stratum does not meet": (
        U >> Map(lambda u: u - 0.5 * (u > 1 - 2e-5)) >> Stratify(1000),
        0.5 - 1e-5,
    ),
    "an opaque loss that the first stratum does not meet": (
        U >> Map(lambda u: u + 50 * (np.asanyarray(u) < 2e-5)) >> Stratify(100),
        0.5 + 1e-3,
    ),
    "thirty counts that every replicate rounds up": (
        Sample(Bernoulli(0.9995 / 1024, size=30))
        >> Map(lambda down: down @ np.arange(1.0, 31))
        >> LatinHypercube(),
        465 * 0.9995 / 1024,
    ),
    "a corner": (
        Sample(Uniform(), Uniform()) >> Map(lambda u, v: u + (u > EDGE) * (v > 0.75)) >> Sobol(),
        0.5 + (1 - EDGE) / 4,
    ),
    "a rare loss": (
        Sample(Bernoulli(0.001), Normal()) >> Map(lambda b, z: 100 * b + z) >> Sobol(),
        0.1,
    ),
}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("runs", [12, pytest.param(100, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_jump_is_allowed_for(name, runs):
    pipeline, truth = HIDDEN[name]
    estimates = over_seeds(pipeline, runs, n=N, workers=1)
    misses = sum(not covers(each, truth) for each in estimates)
    assert stats.binom.sf(misses - 1, runs, 0.05) > FALSE_ALARM
    assert not any("mean-contradicted" in codes(each) for each in estimates)


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (np.exp, math.e - 1),
        (lambda u: np.exp(np.asanyarray(u)), math.e - 1),
        (lambda u: np.abs(u - EDGE), EDGE**2 - EDGE + 0.5),
        (lambda u: u + (u > 0.25), 1.25),
    ],
    ids=["smooth", "opaque", "kinked", "on the edge of a cell"],
)
def test_nothing_is_allowed_where_nothing_hides(function, truth):
    estimate = (U >> Map(function) >> Sobol()).run(n=N, seed=1, workers=1)
    # A slope s leaves s/√12 of a cell's width in each unit.
    assert np.ptp(estimate.ci()) / 2 < 2 * 2.13 * math.e / math.sqrt(12) / 1024 / math.sqrt(N)
    assert abs(estimate.value - truth) < 7 * estimate.stderr


def test_a_jump_that_whole_strata_flank_raises_no_doubt():
    estimate = (U >> Map(lambda u: u > 0.3337) >> Stratify(1000)).run(n=10**4, seed=1, workers=1)
    assert not codes(estimate)
    assert 3e-4 < np.ptp(estimate.ci()) / 2 < 5e-4


def test_a_jump_within_a_stratum_is_no_heavy_tail():
    asset = Sample(Normal()) >> Map(lambda z: np.exp(0.2 * np.asanyarray(z)) * (z > 0.33))
    estimates = over_seeds(asset >> Stratify(), 5, n=2**13, workers=1)
    assert not any(codes(each) for each in estimates)
    assert_agrees(estimates[0], math.exp(0.02) * stats.norm.sf(0.13))


def test_a_pole_within_a_stratum_is_no_mere_jump():
    pole = U >> Map(lambda u: (np.asanyarray(u) > 0.31) * np.abs(u - 0.31) ** -0.6)
    estimates = over_seeds(pole >> Stratify(256), 5, n=2**13, workers=1)
    assert all(codes(each) & {"heavy-tails", "few-hits"} for each in estimates)


def test_the_allowance_is_saved_and_survives_a_tolerance(tmp_path):
    estimate = (STEP >> Sobol()).run(abs_tol=1e-4, seed=1, workers=1)
    assert_agrees(estimate, TRUTH)
    estimate.save(tmp_path / "run.json")
    assert load(tmp_path / "run.json").ci() == estimate.ci()


@pytest.mark.parametrize(("n", "most"), [(128, 64), (1024, 128), (N, 700)])
@pytest.mark.parametrize("mirrors", [(), (Antithetic(),)], ids=["alone", "mirrored"])
def test_an_opaque_function_is_searched_with_a_share_of_n(n, most, mirrors):
    sizes = []

    def model(u):
        sizes.append(len(u))
        return np.abs(np.asanyarray(u) - 0.5) + (u > 0.9)

    def calls(*stages):
        sizes.clear()
        pipeline = U >> Map(model)
        for stage in stages:
            pipeline >>= stage
        over_seeds(pipeline, 1, n=n, workers=1)
        return sum(sizes)

    assert 0 < calls(*mirrors, Sobol()) - calls(*mirrors) <= most * (1 + len(mirrors) * (n == N))


def test_a_short_search_still_finds_a_jump():
    edge = (11 + 0.03) / 16
    pipeline = U >> Map(lambda u: 0.1 * np.asanyarray(u) + (u > edge)) >> Sobol()
    estimates = over_seeds(pipeline, 20, n=256, workers=1)
    misses = sum(not covers(each, 1.05 - edge) for each in estimates)
    assert stats.binom.sf(misses - 1, 20, 0.05) > FALSE_ALARM
