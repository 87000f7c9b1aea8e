"""Where a tie or a shared array decides a rare draw, a function gives just what numpy gives."""

import copy

import numpy as np
import pytest

from mcdsl import Normal
from tests.graph.tracing.support import captured

WEIGHTS = np.array([0.1, 0.1, 0.2, 0.05, 0.05, 0.1, 0.1, 0.1, 0.1, 0.1])
DRAWS = np.random.default_rng(0).standard_normal((20_000, 10))


def filled_by_rows(x):
    path = np.zeros((11, len(x)))
    for step in range(10):
        path[step + 1] = path[step] + 0.1 * np.round(x[:, step])
    return path.mean(axis=0) >= 0.5


def changes_a_copy(x):
    first, other = x[:, 0], copy.copy(x)
    other[:, 0] = np.minimum(first, 3.2)
    return first


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.average(np.round(x), axis=1, weights=WEIGHTS) >= 0.8,
        lambda x: np.average(x > 2.5, axis=1, weights=WEIGHTS > 0.07),
        lambda x: np.einsum("ij,j->i", np.round(x), WEIGHTS) >= 0.8,
        lambda x: np.sum([0.1 * np.round(x[:, i]) for i in range(10)], axis=0) >= 0.8,
        lambda x: np.add.reduce(np.stack([0.1 * np.round(x[:, i]) for i in range(10)])) >= 0.8,
        filled_by_rows,
        changes_a_copy,
    ],
)
def test_every_draw_is_numpys(function):
    _, computed = captured(function, Normal(size=10))
    np.testing.assert_array_equal(computed(DRAWS.copy()), function(DRAWS.copy()))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.maximum(np.einsum("ij,j->i", x, WEIGHTS), 0),
        lambda x: np.maximum(x.T.mean(axis=0), 0),
        lambda x: (x.T > 0).sum(axis=0) > 7,
    ],
)
def test_a_sum_that_cannot_tip_a_tie_is_traced(function):
    assert captured(function, Normal(size=10))[0]
