"""The targets of the distribution under tolerances, resuming, merging, saving and executors."""

import json
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    CDF,
    Importance,
    Normal,
    Poisson,
    Quantile,
    Sample,
    SavedRunError,
    Shortfall,
    Std,
    load,
    merge,
)
from tests.run.scripts import local_client
from tests.stages.targets.problems import GROWTH, LAW, TARGETS, TRUTH, UNITS, lognormal_shortfall
from tests.support import FALSE_ALARM, assert_agrees, codes, doubts_allowed, over_seeds

KINDS = ["plain", "stack", "uneven strata", "sobol"]


@pytest.fixture(autouse=True)
def only_the_numbers_matter():
    with doubts_allowed():
        yield


def assert_same(one, other):
    assert np.array_equal(
        [one.value, one.stderr, *one.ci()], [other.value, other.stderr, *other.ci()]
    )


@pytest.mark.parametrize("unit", [*KINDS, "auto"])
def test_a_tolerance_is_met(unit):
    estimate = (UNITS[unit] >> TARGETS).run(abs_tol=0.015, seed=1)
    assert np.abs(np.array(estimate.ci()) - estimate.value).max() <= 0.015
    assert_agrees(estimate, TRUTH)


def test_a_tolerance_on_counts_ends_on_one_value():
    assert (Sample(Poisson(4)) >> Quantile(0.9)).run(abs_tol=0.5, seed=1).ci() == (7, 7)


@pytest.mark.parametrize("unit", KINDS)
def test_a_checkpoint_opens_and_resumes(unit, path):
    pipeline = UNITS[unit] >> TARGETS
    first = pipeline.run(2**14, seed=1, checkpoint=path)
    assert_same(load(path), first)
    longer = pipeline.run(2**16, resume=load(path))
    assert_same(longer, pipeline.run(2**16, resume=first))
    assert_agrees(longer, TRUTH)
    assert np.log(longer.stderr / first.stderr).mean() < -0.3


@pytest.mark.usefixtures("small_blocks")
def test_workers_change_no_bit():
    pipeline = UNITS["stack"] >> TARGETS
    alone = pipeline.run(2**17, seed=1, workers=1)
    assert_same(pipeline.run(2**17, seed=1, workers=3), alone)
    with ProcessPoolExecutor(1) as executor:
        assert_same(pipeline.run(2**17, seed=1, executor=executor), alone)


@pytest.mark.sweep
@pytest.mark.usefixtures("small_blocks")
def test_a_cluster_changes_no_bit():
    pipeline = UNITS["stack"] >> TARGETS
    with local_client(1) as client:
        assert_same(pipeline.run(2**17, seed=1, executor=client), pipeline.run(2**17, seed=1))


def test_what_is_kept_does_not_grow_with_n(path):
    sizes = []
    for n in (2**19, 2**23):
        (Sample(Normal()) >> Quantile([0.5, 0.99])).run(n, seed=1).save(path)
        sizes.append(path.stat().st_size)
    assert max(sizes) < 3e6


def test_short_runs_merge_to_the_quantile_of_all_their_draws(path):
    runs = over_seeds(GROWTH >> Quantile(0.98) >> Shortfall(0.98) >> Std(), 25, n=40)
    pooled = merge(runs)
    truth = [LAW.ppf(0.98), lognormal_shortfall(0.98, 0.5), LAW.std()]
    assert_agrees(pooled, truth)
    draws = np.hstack([run._summary.distribution.samples[0].table[0] for run in runs])
    assert pooled.value[0] == np.quantile(draws, 0.98, method="inverted_cdf")
    assert merge(merge(runs[:10]), merge(runs[10:])).value[:2] == pytest.approx(pooled.value[:2])
    pooled.save(path)
    assert_same(load(path), pooled)


def test_runs_of_different_techniques_merge_and_resume():
    runs = [(UNITS[unit] >> TARGETS).run(2**14, seed=seed) for seed, unit in enumerate(KINDS)]
    assert_agrees(merge(runs), TRUTH)
    assert_agrees(merge(run["shortfall"] for run in runs), TRUTH[2])
    assert_agrees((GROWTH >> TARGETS).run(2**17, resume=merge(runs)), TRUTH)


@pytest.mark.parametrize("astray", [None, Normal(-1, 1)])
def test_a_run_that_never_reached_the_level_widens_the_pool(astray):
    far = Sample(Normal()) >> Quantile(1 - 1e-10) >> Shortfall(1 - 1e-10)
    blind = far if astray is None else far >> Importance(astray)
    aimed = far >> Importance(Normal(6.4, 1))
    pooled = merge(aimed.run(2**14, seed=1), blind.run(2**14, seed=2))
    quantile = stats.norm.isf(1e-10)
    truth = np.array([quantile, stats.norm.pdf(quantile) / 1e-10])
    low, high = pooled.ci(1 - FALSE_ALARM)
    assert np.all((low <= truth) & (truth <= high))
    assert "few-beyond" in codes(pooled)


@pytest.mark.parametrize("other", [GROWTH, GROWTH >> Quantile(0.8), GROWTH >> CDF(0.9)])
def test_runs_of_different_targets_do_not_merge(other):
    with pytest.raises(SavedRunError, match="different things"):
        merge((GROWTH >> Quantile(0.9)).run(500, seed=1), other.run(500, seed=2))


def test_a_file_whose_draws_do_not_fit_is_refused(path):
    (Sample(Normal()) >> Quantile(stats.norm.cdf(1))).run(500, seed=1).save(path)
    saved = json.loads(path.read_text())
    del saved["parts"][0]["distribution"]["sizes"]
    path.write_text(json.dumps(saved))
    with pytest.raises(SavedRunError):
        load(path)
