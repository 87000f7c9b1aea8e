"""Pooling independent runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    ControlVariate,
    Data,
    Delta,
    Importance,
    Map,
    ReliabilityWarning,
    Sample,
    SavedRunError,
    Sobol,
    Stratify,
    Uniform,
    load,
    merge,
)
from tests.kinds import CALL, PRICE, Z, bits, terminal
from tests.support import assert_agrees, assert_calibrated, codes, doubts_allowed


@pytest.mark.sweep
def test_every_kind_pools_by_n_alike_from_memory_and_from_a_file(kind, path):
    pipeline, truth = kind
    a, b = pipeline.run(n=2**15, seed=1), pipeline.run(n=2**16, seed=2)
    if a._history.observed:
        with pytest.raises(SavedRunError, match="same rows"):
            merge(a, b)
        return
    a.save(path)
    pooled = merge(a, b)
    assert bits(merge(load(path), b)) == bits(pooled)
    assert pooled.n == a.n + b.n
    assert pooled.value == pytest.approx((a.n * a.value + b.n * b.value) / pooled.n, rel=1e-12)
    expected = np.hypot(a.n * a.stderr, b.n * b.stderr) / pooled.n
    assert pooled.stderr == pytest.approx(expected, rel=1e-3)
    assert_agrees(pipeline.run(n=2**18, resume=pooled), np.array(truth))


@settings(max_examples=25)
@given(st.lists(st.integers(1, 300), min_size=2, max_size=4), st.sampled_from([1e-200, 1, 1e200]))
def test_plain_runs_pool_to_one_pass_over_their_draws(sizes, scale):
    batches = []

    def recorded(u):
        batches.append(np.array(u))
        return scale * np.asanyarray(u)

    runs, draws = [], []
    with doubts_allowed():
        for seed, n in enumerate(sizes):
            batches.clear()
            runs.append((Sample(Uniform()) >> Map(recorded)).run(n=n, seed=seed))
            mean = runs[-1].value / scale
            draws += next(
                b for b in batches if len(b) == n and np.isclose(b.mean(), mean, 1e-12, 0)
            ).tolist()
        pooled = merge(runs)
    expected = stats.t.interval(0.95, len(draws) - 1, np.mean(draws), stats.sem(draws))
    assert np.array(pooled.ci()) / scale == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_indicators_keep_the_exact_binomial_interval():
    rare = Z >> Map(lambda z: z > 3)
    with doubts_allowed():
        runs = [rare.run(n=500, seed=seed) for seed in range(12)]
        pooled = merge(runs)
    hits = [round(each.value * 500) for each in runs]
    assert min(hits) == 0 < max(hits)
    assert pooled.ci() == pytest.approx(stats.binomtest(sum(hits), 6000).proportion_ci())


@pytest.mark.parametrize(
    "pipeline",
    [
        Z >> Map(lambda z: z > 7),
        Z >> Map(lambda z: np.maximum(z - 7, 0)),
        Z >> Map(lambda z: z > 7) >> Antithetic(),
    ],
)
def test_runs_with_no_hits_give_the_bound_of_one_long_run(pipeline):
    with doubts_allowed():
        pooled = merge(pipeline.run(n=1000, seed=1), pipeline.run(n=3000, seed=2))
        whole = pipeline.run(n=4000, seed=3)
    assert pooled.ci() == pytest.approx(whole.ci(), rel=1e-12, abs=0)
    assert codes(pooled) == {"no-hits"}


def test_a_run_with_no_hits_widens_a_sharp_one():
    event = Z >> Map(lambda z: z > 5)
    with doubts_allowed():
        pooled = merge(event.run(n=50_000, seed=1), (event >> Importance()).run(n=50_000, seed=2))
    assert pooled.ci()[0] < stats.norm.sf(5) < pooled.ci()[1]


def test_a_constant_stays_exact():
    constant = Z >> Map(lambda z: 0.1)
    pooled = merge(constant.run(n=n, seed=n) for n in (100, 70, 33))
    assert (pooled.value, pooled.stderr, pooled.ci()) == (0.1, 0, (0.1, 0.1))


@pytest.mark.sweep
def test_the_error_of_a_pool_of_different_techniques_matches_its_spread():
    pipelines = [CALL >> each for each in (Sobol(), Stratify(8), ControlVariate(terminal))]
    with doubts_allowed():
        pools = [
            merge(p.run(n=1024, seed=3 * seed + i) for i, p in enumerate(pipelines))
            for seed in range(120)
        ]
    assert_calibrated(pools, PRICE)
    assert pools[0].plan == "Sobol() | Stratify(8) | ControlVariate(terminal)"


def test_the_bounded_interval_is_that_of_all_the_draws():
    pooled = merge(Sample(Uniform()).run(n=5000, seed=seed) for seed in (1, 2))
    width = np.ptp(Sample(Uniform()).run(n=10_000, seed=3).ci(bounds=(0, 1)))
    assert np.ptp(pooled.ci(bounds=(0, 1))) == pytest.approx(width, rel=0.03)


def test_the_grouping_of_merges_does_not_matter():
    a, b, c = ((CALL >> Antithetic()).run(n=4000, seed=seed) for seed in (1, 2, 3))
    assert bits(merge(merge(a, b), c)) == bits(merge(a, merge(b, c))) == bits(merge([a, b, c]))


def test_shared_draws_are_refused():
    a, b, c = (Z.run(n=1000, seed=seed) for seed in (1, 2, 3))
    for pair in [
        (a, a),
        (a, (Z >> Stratify(4)).run(n=2000, seed=1)),
        (a, Z.run(n=2000, resume=a)),
        (a, Z.run(n=2000, resume=a, seed=9)),
        (b, Z.run(n=2000, resume=a, seed=2)),
        (merge(a, b), merge(c, b)),
    ]:
        with pytest.raises(SavedRunError, match="share draws"):
            merge(*pair)
    with doubts_allowed(), pytest.raises(SavedRunError, match="share draws"):
        merge(Data([1, 2, 3]).run(seed=1), Data([1, 2, 3]).run(seed=2))


def test_one_output_merges_only_with_the_same_output():
    pipeline = Z >> Map(lambda z: {"a": z, "b": z**2})
    first, second = pipeline.run(n=1000, seed=1), pipeline.run(n=1000, seed=2)
    assert merge(first["b"], second["b"]).ci() == merge(first, second)["b"].ci()
    with pytest.raises(SavedRunError, match="different outputs"):
        merge(first["a"], second["b"])


def test_many_short_runs_through_delta_warn_of_their_bias():
    inverse = Sample(Uniform()) >> Delta(lambda mean: 1 / mean)
    with pytest.warns(ReliabilityWarning, match="small-parts"):
        merge(inverse.run(n=200, seed=seed) for seed in range(20))


@pytest.mark.parametrize("arguments", [(), ([],), ("run.json",), (1.0, 2.0)])
def test_merge_needs_estimates(arguments):
    with pytest.raises(ArgumentError, match="merge needs"):
        merge(*arguments)
