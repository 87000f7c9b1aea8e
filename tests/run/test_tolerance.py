"""Stopping at a tolerance or a time limit."""

import math
import time

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    ControlVariate,
    Data,
    Delta,
    LatinHypercube,
    Map,
    Normal,
    PostStratify,
    ReliabilityWarning,
    Sample,
    Sobol,
    Uniform,
)
from mcdsl._run.stopping import tolerance as rule
from tests.kinds import CALL, PRICE, Z, bits
from tests.support import FALSE_ALARM, assert_agrees, codes, covers, doubts_allowed, over_seeds

DISC = Sample(Uniform(size=2)) >> Map(lambda u: (u**2).sum(axis=-1) < 1)
TAIL, BEYOND_3 = Z >> Map(lambda z: z > 3), stats.norm.sf(3)

PROBLEMS = {
    "European call": (CALL, PRICE, {"abs_tol": 0.2}),
    "exp(Z)": (Z >> Map(np.exp), math.exp(0.5), {"rel_tol": 0.02}),
    "Z > 3": (TAIL, BEYOND_3, {"rel_tol": 0.3}),
    "Z > 3, antithetic": (TAIL >> Antithetic(), BEYOND_3, {"rel_tol": 0.5}),
    "(Z - 3)⁺": (
        Z >> Map(lambda z: np.maximum(z - 3, 0)),
        stats.norm.pdf(3) - 3 * BEYOND_3,
        {"abs_tol": 2e-4},
    ),
    "European call, Sobol": (CALL >> Sobol(), PRICE, {"abs_tol": 0.005}),
    "exp(Z), Sobol": (Z >> Map(np.exp) >> Sobol(), math.exp(0.5), {"abs_tol": 0.004}),
    "quarter disc, Sobol": (DISC >> Sobol(), math.pi / 4, {"abs_tol": 1e-3}),
    "sum of 4 normals > 6, Sobol": (
        Sample(Normal(size=4)) >> Map(lambda z: z.sum(axis=-1) > 6) >> Sobol(),
        BEYOND_3,
        {"rel_tol": 0.4},
    ),
    "quarter disc, Latin hypercube": (DISC >> LatinHypercube(), math.pi / 4, {"abs_tol": 5e-3}),
}


def half_width(estimate, level=0.95):
    low, high = estimate.ci(level)
    return np.maximum(high - estimate.value, estimate.value - low)


@pytest.mark.sweep
@pytest.mark.parametrize(("pipeline", "truth", "tolerance"), PROBLEMS.values(), ids=PROBLEMS)
def test_stopping_keeps_the_coverage(pipeline, truth, tolerance):
    """Fails with probability FALSE_ALARM if the true coverage is 95%."""
    held = sum(covers(each, truth) for each in over_seeds(pipeline, 1000, workers=1, **tolerance))
    assert held >= stats.binom.ppf(FALSE_ALARM, 1000, 0.95)


@pytest.mark.sweep
def test_every_kind_meets_a_tolerance_with_the_same_bits_on_any_threads(kind, small_blocks):
    pipeline, truth = kind
    tolerance = float(np.max(half_width(pipeline.run(n=2**16, seed=2))))
    estimate = pipeline.run(abs_tol=tolerance, seed=1, workers=1)
    assert np.all(half_width(estimate) <= tolerance)
    assert bits(pipeline.run(abs_tol=tolerance, seed=1, workers=3)) == bits(estimate)
    assert_agrees(estimate, np.array(truth))


@pytest.mark.parametrize("level", [0.8, 0.999])
@pytest.mark.parametrize("tolerance", [{"abs_tol": 0.01}, {"rel_tol": 0.001}])
def test_the_work_is_close_to_what_is_needed(tolerance, level):
    needed = (stats.norm.isf((1 - level) / 2) * 3 / 0.01) ** 2
    estimate = Sample(Normal(10, 3)).run(seed=1, level=level, **tolerance)
    assert 0.97 * needed < estimate.n < 1.05 * needed


def test_either_tolerance_suffices_and_every_output_must_meet_one():
    estimate = (Z >> Map(lambda z: (z, 100 + 10 * z))).run(abs_tol=0.02, rel_tol=5e-4, seed=1)
    assert half_width(estimate)[1] == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize("techniques", [None, Antithetic(), Sobol()])
@pytest.mark.parametrize("tolerance", [{"rel_tol": 0.5}, {"abs_tol": 1e-5}])
def test_a_run_does_not_stop_before_it_has_seen_a_rare_event(techniques, tolerance):
    pipeline = Z >> Map(lambda z: z > 4.3)
    with doubts_allowed():
        estimate = (pipeline >> techniques if techniques else pipeline).run(seed=1, **tolerance)
    assert estimate.n > 300_000
    assert_agrees(estimate, stats.norm.sf(4.3))


def test_a_constant_stops_at_once():
    estimate = (Z >> Map(lambda z: 2.0)).run(rel_tol=1e-12, seed=1)
    assert (estimate.value, estimate.stderr, estimate.n) == (2, 0, 4096)


@pytest.mark.parametrize(
    "pipeline",
    [
        Z >> Map(lambda z: z > 4) >> Delta(np.log),
        Data([0, 1] * 100_000 + [2, 2]) >> PostStratify(abs, {0: 0.4, 1: 0.4, 2: 0.2}),
    ],
)
def test_a_reading_that_is_undefined_at_first_does_not_end_the_run(pipeline, path):
    with doubts_allowed():
        estimate = pipeline.run(abs_tol=0.3, seed=1, checkpoint=path, progress=True)
    assert half_width(estimate) <= 0.3


def test_the_cap_gives_what_there_is_with_a_warning():
    with pytest.warns(ReliabilityWarning, match="tolerance-not-met") as caught:
        estimate = CALL.run(n=50_000, abs_tol=1e-3, seed=1)
    assert caught[0].filename == __file__
    assert estimate.n == 50_000
    assert_agrees(estimate, PRICE)


@pytest.mark.parametrize(
    ("pipeline", "tolerance", "advice"),
    [
        (Z, {"rel_tol": 1e-3}, "Give abs_tol"),
        (Z >> Map(lambda z: z > 9), {"rel_tol": 0.1}, "Importance"),
        (Z, {"abs_tol": 1e-12}, r"about 4e\+24 evaluations"),
        (Z >> Sobol(), {"abs_tol": 1e-300}, "Loosen"),
        (Data(np.arange(100.0)), {"abs_tol": 1e-3}, "more rows"),
    ],
)
def test_a_tolerance_out_of_reach_ends_with_advice(pipeline, tolerance, advice, monkeypatch):
    monkeypatch.setattr(rule, "_PATIENCE_WITH_DOUBT", 2**17)
    monkeypatch.setattr(rule, "_PATIENCE_WITHOUT_SCALE", 2**18)
    with pytest.warns(ReliabilityWarning) as caught:
        estimate = pipeline.run(seed=1, **tolerance)
    assert "tolerance-not-met" in codes(estimate)
    with pytest.raises(ReliabilityWarning, match=advice):
        raise caught[-1].message


@pytest.mark.sweep
def test_every_kind_can_be_read_wherever_the_clock_stops_it(kind, small_blocks):
    pipeline, truth = kind
    with doubts_allowed():
        estimate = pipeline.run(n=2**22, max_seconds=1e-9, seed=1)
    assert "time-limit" in codes(estimate)
    assert estimate.n < 2**22
    with doubts_allowed():
        assert_agrees(pipeline.run(n=estimate.n + 2**16, resume=estimate), np.array(truth))


def test_the_clock_waits_a_little_for_a_group_that_is_still_empty():
    """One first round in six has an empty group, and one in a million is so after 64 draws."""
    pipeline = CALL >> PostStratify(lambda z: z > stats.norm.isf(0.2), {True: 0.2, False: 0.8})
    with doubts_allowed():
        sizes = [pipeline.run(n=2**22, max_seconds=1e-9, seed=seed).n for seed in range(70)]
    assert min(sizes) < max(sizes) <= 64


def test_a_time_limit_that_is_far_off_changes_nothing():
    assert bits(CALL.run(n=300_000, max_seconds=1000, seed=1)) == bits(CALL.run(300_000, seed=1))


@pytest.mark.parametrize("goal", [{}, {"n": 10**6}, {"abs_tol": 1e-4}])
@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("techniques", [Antithetic(), ControlVariate(abs, coefficient="pilot")])
def test_a_slow_function_keeps_to_the_time_limit(goal, vectorized, techniques, monkeypatch):
    """On a made-up clock, which each evaluation moves on by 10 ms."""
    clock = [0.0]

    def slow(z):
        clock[0] += 0.01 * np.asanyarray(z).size
        return np.exp(z)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    with doubts_allowed():
        estimate = (Z >> Map(slow, vectorized) >> techniques).run(
            max_seconds=20, seed=1, workers=1, **goal
        )
    assert 19.5 < clock[0] <= 20.2
    assert estimate.n > 1400


@pytest.mark.parametrize(
    "option",
    [
        {"abs_tol": 0},
        {"rel_tol": -1},
        {"abs_tol": math.nan},
        {"max_seconds": "5"},
        {"level": 95},
        {"workers": 0},
        {"progress": "yes"},
        {"executor": "threads"},
        {"checkpoint": True},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ArgumentError, match=next(iter(option))):
        Z.run(**option)
