"""Code for one draw traces to what it computes, on every branch, or does not trace."""

import math

import numpy as np
import pytest

from mcdsl._graph.node import evaluate, leaf
from mcdsl._graph.tracing.one_draw.lifting import over_draws, twin_for_one_draw
from mcdsl._graph.tracing.traced import UntraceableError, trace

A = np.arange(9.0).reshape(3, 3) - 2
X = leaf("x", (3,))
DRAWS = np.random.default_rng(0).normal(size=(60, 3))


def filled(x):
    path = np.zeros(4, dtype=float)
    path[0] = first = x[0]
    for t in range(3):
        first += 1
        path[t + 1] = max(path[t] + x[t], 0) * math.exp(x[t])
    path[path > 2] = 2
    x[0] = 7
    return path + first


def branching(x):
    a, b, c = x
    if a > 0 and b > 0:
        return 1
    return (c if c > a else -c) if a > 0 or c < -1 else float(b < 0)


def guarded(x):
    try:
        return math.log(x[0] + 9)
    except ValueError:
        return 0.0


def endless(x):
    total = x[0]
    while total < 1:
        total = total + 1
    return total


@pytest.mark.parametrize(
    "function",
    [
        filled,
        branching,
        lambda x: A @ x + x @ A + x @ x + x.dot(A[0]),
        lambda x: A @ np.outer(x, x[::-1]) @ np.outer(A[0], x).T,
        lambda x: [np.sum(x), x.prod(), np.max([x[0], 0.1]), np.linalg.norm(x), 1.0, min(x)],
        lambda x: np.array([[x[0], 0], [x[1], x[2]]]).sum(axis=0) * np.outer(x, x).max(),
        lambda x: np.concatenate([[0], np.cumsum(x), np.diff(np.sort(x)), np.append(x, x[0])]),
        lambda x: np.vstack([x, A]) * np.column_stack([x, x]).std() + np.hstack([x[:2], 1]),
        lambda x: np.where(x > 0, A, x[0]).clip(-1, x[1]).reshape(-1)[2:5],
        lambda x: x[np.argmax(x)] + A[0][1] + np.percentile(x, 30) + int(3 * x[0]),
        lambda x: np.maximum.accumulate(x) + np.interp(x, [0, 1], [2, 5]) + np.full(3, x[1]),
        lambda x: sum(each > 0 for each in x) + len(x) + np.zeros_like(x),
    ],
)
def test_the_graph_equals_the_function(function):
    result = trace(over_draws(twin_for_one_draw(function)), X, draws=13)
    expected = [function(row.copy()) for row in DRAWS]
    np.testing.assert_allclose(evaluate([result.node], {X: DRAWS})[0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (guarded, "may catch"),
        (endless, "loops"),
        (lambda x: (x[0] > 0) + (x[1] > 0), "booleans"),
        (lambda x: 2 ** (x > 0).sum(), "random power"),
        (lambda x: x if x[0] > 9 else x[0], "different outputs"),
        (lambda x: x[x > 0].sum(), "indexes"),
    ],
)
def test_what_a_graph_would_get_wrong_is_not_traced(function, reason):
    with pytest.raises(UntraceableError, match=reason):
        trace(over_draws(twin_for_one_draw(function)), X, draws=13)
