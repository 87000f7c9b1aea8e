"""Random programs of views, copies and writes: their graphs must equal numpy to the bit."""

import numpy as np
import pytest

from mcdsl._graph.node import evaluate, leaf
from mcdsl._graph.tracing.traced import trace

DRAWS = np.random.default_rng(0).normal(size=(9, 4, 3))


def random_key(rng, shape):
    def part(length):
        low, high = sorted(rng.choice(length + 1, 2, replace=False))
        forms = [int(rng.integers(-length, length)), slice(low, high), slice(None, None, -1)]
        return [*forms, slice(None), slice(None, None, 2)][rng.integers(5)]

    key = [part(length) for length in shape[1 : 1 + rng.integers(len(shape))]]
    if len(key) == 1 and rng.random() < 0.3:
        key = [rng.integers(shape[1], size=2).tolist()]
    return (slice(None), *key)


def program(seed, x):
    rng, arrays = np.random.default_rng(seed), [x, np.zeros_like(x, dtype=int)]
    for _ in range(12):
        a, b = (arrays[rng.integers(len(arrays))] for _ in range(2))
        key, number = random_key(rng, a.shape), b[(slice(None), *[-1] * (b.ndim - 1))] * 3
        spread = number[(..., *[None] * (a[key].ndim - 1))]
        match rng.integers(8):
            case 0 | 1:
                arrays.append(a[key])
            case 2:
                arrays.append(a.copy())
            case 3:
                a[key] = spread
            case 4:
                a[key] += spread.astype(a.dtype)
            case 5:
                a[key] = np.arange(a[key].shape[-1]) if a[key].ndim > 1 else 2.5
            case 6:
                a[a > 0.5] -= 1
            case 7:
                a[number > 0] = 2 * a[number > 0]
    return arrays


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_views_copies_and_writes_equal_numpy(first):
    x = leaf("x", DRAWS.shape[1:])
    for seed in range(first, first + 25):
        nodes = [each.node for each in trace(program, seed, x, draws=13)]
        expected = program(seed, DRAWS.copy())
        for ours, theirs in zip(evaluate(nodes, {x: DRAWS}), expected, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True, err_msg=f"seed {seed}")
