"""An estimate keeps the covariance of its outputs, and the back end of each part."""

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    ControlVariate,
    Delta,
    Importance,
    Map,
    Multilevel,
    Normal,
    Sample,
    Sobol,
    Stratify,
    load,
    merge,
)
from tests.kinds import KINDS, OU, Z
from tests.store.make_version_1 import FOLDER
from tests.support import FALSE_ALARM

pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")


def three(z):
    a, b = z[:, 0], z[:, 1]
    return a + np.abs(b), np.abs(a) + 0.5 * np.abs(b) + b, -a - np.abs(a)


THREE = Sample(Normal(size=2)) >> Map(three)
PATHS = Sample(OU) >> Map(lambda x: (x[:, -1], x[:, -1] ** 2, -x.mean(axis=-1)))


def running(pipeline, n=1024):
    return lambda seed: pipeline.run(n=n, seed=seed, workers=1)


def mixed(seed):
    return merge(running(THREE, 400)(seed), running(THREE >> Antithetic(), 1200)(seed + 10**6))


WAYS = {
    "merged": mixed,
    "plain": running(THREE),
    "controlled": running(THREE >> ControlVariate(lambda z: z[:, 0], mean=0)),
    "weighted": running(THREE >> Importance(Normal(0.3, 1.5, size=2))),
    "strata": running(THREE >> Stratify(4)),
    "sobol": running(THREE >> Sobol()),
    "delta": running(THREE >> Delta(lambda a, b, c: (a / b, a * c, c))),
    "multilevel": running(PATHS >> Multilevel(), 20_000),
    "resumed": lambda seed: THREE.run(n=3000, resume=THREE.run(n=2000, resume=mixed(seed))),
}


@pytest.mark.parametrize(
    "way",
    [name if name == "plain" else pytest.param(name, marks=pytest.mark.sweep) for name in WAYS],
)
def test_the_correlation_is_that_of_the_values_over_seeds(way):
    """By Fisher's transform, with FALSE_ALARM shared among the three pairs."""
    runs = 60 if way == "plain" else 200
    estimates = [WAYS[way](seed) for seed in range(runs)]
    claimed, pairs = (
        np.mean([each._covariance for each in estimates], axis=0),
        np.triu_indices(3, 1),
    )
    claimed /= np.sqrt(np.outer(np.diag(claimed), np.diag(claimed)))
    real = np.corrcoef([each.value for each in estimates], rowvar=False)
    limit = stats.norm.isf(FALSE_ALARM / 6) / np.sqrt(runs - 3)
    assert np.abs(np.arctanh(claimed[pairs]) - np.arctanh(real[pairs])).max() < limit


def test_plain_runs_pool_to_the_covariance_of_one_pass():
    batches = []

    def watched(z):
        batches.append(np.column_stack(outputs := three(np.asanyarray(z))))
        return outputs

    pipeline, lengths = Sample(Normal(size=2)) >> Map(watched), (13, 41, 307)
    runs = [pipeline.run(n=n, seed=n, workers=1) for n in lengths]
    draws = np.vstack(
        [
            next(b for b in batches if len(b) == run.n and np.allclose(b.mean(axis=0), run.value))
            for run in runs
        ]
    )
    expected = np.cov(draws, rowvar=False) / sum(lengths)
    np.testing.assert_allclose(merge(runs)._covariance, expected, rtol=1e-10)
    np.testing.assert_allclose(merge(merge(runs[:2]), runs[2])._covariance, expected, rtol=1e-10)


def test_it_survives_picking_saving_and_resuming(path):
    estimate = THREE.run(n=2000, resume=mixed(1))
    whole = estimate._covariance
    np.testing.assert_allclose(np.diag(whole), estimate.stderr**2)
    estimate.save(path)
    np.testing.assert_allclose(load(path)._covariance, whole, rtol=1e-14)
    further = [THREE.run(n=3000, resume=each)._covariance for each in (estimate, load(path))]
    np.testing.assert_allclose(*further, rtol=1e-14)
    estimate[[2, 0]].save(path)
    np.testing.assert_allclose(load(path)._covariance, whole[np.ix_([2, 0], [2, 0])], rtol=1e-14)


@pytest.mark.sweep
def test_the_most_outputs_fit_in_a_file_however_many_runs_are_merged(path):
    pipeline = Sample(Normal(size=2000)) >> Map(lambda z: z + z[:, :1])
    merge(pipeline.run(n=200, seed=seed, workers=1) for seed in range(4)).save(path)
    assert path.stat().st_size < 30e6
    # Each pair shares one unit of variance, and the mean of 800 draws has 1/800 of it.
    assert 800 * load(path)._covariance[1:1000, 1000:].mean() == pytest.approx(1, abs=0.25)


def test_it_is_unknown_for_a_version_1_file_and_for_what_is_pooled_with_one(path):
    saved, pipeline = load(FOLDER / "named.json"), KINDS["named"][0]
    pooled = merge(pipeline.run(n=1000, seed=2), saved)
    pooled.save(path)
    for each in (saved, saved["both"], load(path), pipeline.run(n=20_000, resume=pooled)):
        assert each._covariance is None
        assert each.backend == "numpy"


def test_a_constant_or_a_single_draw_gives_no_nan():
    pipeline = Z >> Map(lambda z: (z, 2.0, z > 9))
    for n in (1, 100):
        estimate = merge(pipeline.run(n=n, seed=1), pipeline.run(n=n, seed=2))
        assert not np.isnan(estimate._covariance).any()
