"""NaN that decides a comparison on its way to the output is a doubt, with its count."""

import numpy as np
import pytest
from scipy import stats

from mcdsl import Antithetic, Data, Importance, Map, Normal, Sample, Sobol, Uniform, load, merge
from mcdsl._graph.hidden_nan import decided_by_nan
from mcdsl._graph.node import evaluate, leaf
from mcdsl._graph.tracing.traced import build
from tests.support import assert_agrees, codes, doubts_allowed, over_seeds

X = np.array([[1.0, 4], [-1, 4], [0.25, -1], [-1, -1]])
FIRST, EITHER, NONE = [0, 1, 0, 1], [0, 1, 1, 1], [0, 0, 0, 0]
root = np.sqrt


@pytest.mark.parametrize(
    ("function", "decided"),
    [
        (lambda x: root(x) < 1, EITHER),
        (lambda x: (root(x) < 1)[:, 0] * 2.0 + 1, FIRST),
        (lambda x: np.where(root(x[:, 0]) > 1, 3, 4), FIRST),
        (lambda x: root(x).argmax(axis=1), EITHER),
        (lambda x: np.sort(root(x))[:, 0], EITHER),
        (lambda x: np.cumsum(root(x) > 1, axis=1)[:, 0], FIRST),
        (lambda x: np.stack([x[:, 0] > 0, root(x[:, 1]) > 1], axis=1)[:, 0], NONE),
        (lambda x: (root(x) > 1).any(axis=1), [0, 0, 1, 1]),
        (lambda x: (root(x) > 1).all(axis=1), FIRST),
        (lambda x: (root(x) > 1) @ np.ones(2), EITHER),
        (lambda x: np.where(x > 0, root(x) > 1, False), NONE),
        (lambda x: np.where(x > 0, root(x), 0) > 1, NONE),
        (lambda x: (x > 0) & (root(x) > 1), NONE),
        (lambda x: (x < 0) | (root(x) > 1), NONE),
        (lambda x: (root(x) > 1) * np.maximum(x, 0), NONE),
        (lambda x: np.where(np.isnan(root(x)), 0, root(x) > 1), NONE),
        (lambda x: root(x) != root(x), NONE),
    ],
)
def test_which_draws_it_decided(function, decided):
    x = leaf("x", (2,), role="noise")
    flag = decided_by_nan([build(function, x)])
    assert (NONE if flag is None else evaluate([flag], {x: X})[0].tolist()) == decided


def test_what_cannot_be_nan_is_not_watched():
    assert "isnan" not in (Sample(Normal()) >> Map(lambda z: 100 * np.exp(z / 5) > 110)).source()


MARGIN = Sample(Normal(4, 2)) >> Map(lambda r: np.sqrt(r) - 1)


def test_the_count_is_kept_by_resuming_saving_and_merging(path):
    failure = MARGIN >> Map(lambda g: g < 0)
    with pytest.warns(match="hidden-nan"):
        failure.run(n=50_000, seed=1, checkpoint=path)
    with doubts_allowed():
        resumed = failure.run(n=100_000, resume=load(path))
        undefined = (Sample(Normal(4, 2)) >> Map(lambda r: r < 0)).run(n=100_000, seed=1)
        assert "hidden-nan" in codes(merge(resumed, failure.run(n=10, seed=2)))
    assert f"in {round(undefined.value * 1e5):,} of 100,000 draws" in str(resumed.warnings)


@pytest.mark.parametrize(
    "pipeline",
    [
        MARGIN >> Map(lambda g: g < 0) >> Antithetic() >> Sobol(),
        MARGIN >> Map(lambda g: 1.0 if g < 0 else 0.0),
        Data(np.array([1.0, -1, 9] * 50)) >> Map(lambda x: np.sqrt(x) > 2),
    ],
)
def test_it_is_a_doubt(pipeline):
    with doubts_allowed():
        assert "hidden-nan" in codes(pipeline.run(n=4096, seed=1))


def test_no_doubt_where_it_is_handled_or_has_no_weight():
    handled = MARGIN >> Map(lambda g: 0.0 if np.isnan(g) else float(g < 0))
    assert_agrees(handled.run(n=4096, seed=1), stats.norm.cdf(-1.5) - stats.norm.cdf(-2))
    wider = Sample(Uniform()) >> Map(lambda u: np.sqrt(u) < 0.5) >> Importance(Normal(0.2, 0.5))
    assert_agrees(wider.run(n=4096, seed=1), 0.25)


def test_within_a_function_that_is_called_as_it_is(path):
    def fails(r):
        return np.sqrt(np.array(r.tolist())) < 1

    def guarded(r):
        r = np.array(r.tolist())
        return np.where(r > 0, np.sqrt(r), 0) < 1

    strength = Sample(Normal(4, 1))
    with pytest.warns(match="hidden-nan.*test_hidden_nan.py, line"):
        (strength >> Map(fails)).run(n=2**19, seed=1, checkpoint=path)
    with doubts_allowed():
        # About 16 draws of each run are negative, and most are in no block that is audited.
        assert all("hidden-nan" in codes(e) for e in over_seeds(strength >> Map(fails), 4, n=2**19))
        resumed = (strength >> Map(fails)).run(n=2**19 + 10, resume=load(path))
        assert "hidden-nan" in codes(resumed)
        merged = merge(load(path), (strength >> Map(fails)).run(n=50, seed=2))
    assert "hidden-nan" in codes(merged)
    assert_agrees((strength >> Map(guarded)).run(n=2**19, seed=1), stats.norm.cdf(-3))
