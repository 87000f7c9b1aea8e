"""Carrying on from an earlier estimate."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    ControlVariate,
    Data,
    Importance,
    Map,
    SavedRunError,
    Sobol,
    Stratify,
    load,
    merge,
)
from mcdsl._run import resuming
from tests.kinds import CALL, KINDS, PRICE, ROWS, Counted, Z, bits, terminal
from tests.support import assert_agrees, assert_calibrated, codes, doubts_allowed


@pytest.mark.mostly_sweep
def test_every_kind_goes_on_from_its_moments_alike_from_memory_and_from_a_file(kind, path):
    pipeline, truth = kind
    first = pipeline.run(n=2**15, seed=1)
    first.save(path)
    second = pipeline.run(n=2**17, resume=first)
    assert bits(second) == bits(pipeline.run(n=2**17, resume=load(path)))
    assert len(second._history.parts) == 1
    assert first.n < second.n <= 2**17
    assert np.all(second.stderr < first.stderr)
    assert second.seed == 1
    assert_agrees(second, np.array(truth))


@pytest.mark.mostly_sweep
def test_every_kind_goes_on_validly_under_other_streams(kind, monkeypatch):
    pipeline, truth = kind
    first = pipeline.run(n=2**15, seed=1)
    monkeypatch.setattr(resuming, "STREAM_VERSION", -1)
    second = pipeline.run(n=2**17, resume=first)
    assert second._history.laps == ({(1, 1)} if first._history.observed else {(1, 0), (1, 1)})
    assert first.n < second.n <= 2**17
    assert_agrees(second, np.array(truth))


@pytest.mark.parametrize(
    "techniques",
    [(), (ControlVariate(terminal, coefficient="pilot"),), (Stratify(8, allocation="neyman"),)],
)
def test_only_the_difference_is_evaluated_and_no_pilot_is_repeated(techniques):
    function = Counted()
    pipeline = Z >> Map(function)
    for technique in techniques:
        pipeline >>= technique
    first = pipeline.run(n=200_000, seed=1, workers=1)
    function.draws = 0
    assert pipeline.run(n=500_000, resume=first, workers=1).n == 500_000
    # The audit computes about 16·√n draws again, and up to 300 specimens.
    assert 300_000 <= function.draws < 301_300 + 16 * math.sqrt(300_000)


@pytest.mark.sweep
@pytest.mark.parametrize("seed_step", [0, 1000])
def test_the_new_draws_are_independent_of_the_old(seed_step):
    def twice(seed):
        return Z.run(n=400, seed=seed + seed_step, resume=Z.run(n=200, seed=seed))

    with doubts_allowed():
        assert_calibrated([twice(seed) for seed in range(400)], 0.0, tolerance=1.0)


def test_sobol_points_go_on_along_the_same_sequences():
    pipeline = CALL >> Sobol()
    resumed = pipeline.run(n=2**18, resume=pipeline.run(n=2**12, seed=3))
    assert resumed.value == pytest.approx(pipeline.run(n=2**18, seed=3).value, rel=1e-13)


def test_a_tolerance_counts_the_earlier_work():
    pooled = merge(CALL.run(n=100_000, seed=1), CALL.run(n=100_000, seed=2))
    needed = (1.96 * 14.72 / 0.05) ** 2
    for earlier in (pooled, CALL.run(n=200_000, seed=1)):
        estimate = CALL.run(abs_tol=0.05, resume=earlier)
        assert estimate.ci()[1] - estimate.value <= 0.05
        assert estimate.n < 1.1 * needed
        assert bits(CALL.run(abs_tol=0.5, resume=earlier)) == bits(earlier)
        assert bits(CALL.run(n=earlier.n, resume=earlier)) == bits(earlier)


def test_resuming_leaves_the_earlier_estimate_as_it_was():
    first = CALL.run(n=10_000, seed=1)
    once = CALL.run(n=30_000, resume=first)
    assert bits(CALL.run(n=30_000, resume=pickle.loads(pickle.dumps(first)))) == bits(once)
    assert once.seconds > first.seconds


def test_an_edited_control_is_pooled_and_not_mixed_into_the_old_moments():
    first = (CALL >> ControlVariate(terminal)).run(n=50_000, seed=1)
    second = (CALL >> ControlVariate(lambda z: z)).run(n=100_000, resume=first)
    assert len(second._history.parts) == 2
    assert_agrees(second, PRICE)


def test_the_order_of_techniques_does_not_matter():
    first = (CALL >> Antithetic() >> Sobol()).run(n=2**13, seed=1)
    assert len((CALL >> Sobol() >> Antithetic()).run(n=2**14, resume=first)._history.parts) == 1


def test_the_pipeline_that_auto_chose_can_carry_on_its_run():
    pipeline, truth = KINDS["auto"]
    first = pipeline.run(n=2**15, seed=1)
    assert_agrees(first.pipeline.run(n=2**17, resume=first), truth)


@pytest.mark.parametrize("name", ["sobol", "multilevel", "delta"])
def test_a_merged_run_is_carried_on_to_a_tolerance(name):
    pipeline, truth = KINDS[name]
    pooled = merge(pipeline.run(n=2**15, seed=seed) for seed in (1, 2))
    tolerance = (pooled.ci()[1] - pooled.value) / 3
    estimate = pipeline.run(abs_tol=tolerance, resume=pooled)
    assert estimate.ci()[1] - estimate.value <= tolerance
    assert estimate.n < 30 * pooled.n
    assert_agrees(estimate, truth)


def test_data_goes_on_to_its_last_row():
    estimate = Data(ROWS).run(resume=Data(ROWS).run(n=1000, seed=1), seed=2)
    assert estimate.n == len(ROWS)
    assert estimate.value == pytest.approx(ROWS.mean(), rel=1e-13)
    assert estimate.stderr == pytest.approx(stats.sem(ROWS), rel=1e-10)


def test_the_warnings_of_the_earlier_run_are_judged_again():
    rare = Z >> Map(lambda z: z > 3.5)
    with doubts_allowed():
        first = rare.run(n=10, abs_tol=1e-4, seed=1)
    assert codes(first) == {"no-hits", "tolerance-not-met"}
    assert not rare.run(n=10**6, resume=first).warnings


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"n": 500}, ArgumentError, "n=1500"),
        ({}, ArgumentError, "say how far"),
        ({"n": 2000, "resume": "run.json"}, ArgumentError, r"load\(path\)"),
    ],
)
def test_a_bad_request_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        Z.run(**{"resume": Z.run(n=1000, seed=1), **options})


@pytest.mark.parametrize(
    ("before", "after"),
    [(Stratify(4), Sobol()), (Stratify(4), Stratify(5)), (Importance(), Antithetic())],
)
def test_other_techniques_are_refused_with_a_pointer_to_merge(before, after):
    with doubts_allowed():
        first = (CALL >> before).run(n=20_000, seed=1)
    with pytest.raises(SavedRunError, match=r"other techniques.*merge"):
        (CALL >> after).run(n=40_000, resume=first)


def test_one_output_cannot_be_resumed():
    pipeline = Z >> Map(lambda z: {"a": z, "b": z**2})
    with pytest.raises(SavedRunError, match="only some outputs"):
        pipeline.run(n=2000, resume=pipeline.run(n=1000, seed=1)["a"])
