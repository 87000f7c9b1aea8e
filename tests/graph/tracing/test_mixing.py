import numpy as np
import pytest

from mcdsl import GBM, FunctionError, Map, Normal, Sample
from tests.graph.tracing.support import captured, hidden

PATHS = GBM(100, 0.05, 0.2, T=1, steps=16)


def call(s):
    return np.maximum(s[:, -1] - 100, 0)


def after_a_guard(s):
    assert s.max() < 1e9
    return call(s) * (s.min() > 1e-9)


def branches(s):
    return call(s) if s.min() > 55 else 0 * call(s)


def in_large_batches(s):
    s = hidden(s)
    low = s[:, 0] < 100
    return call(s) - (s[low, -1].mean() if low.sum() > 1000 else 0)


@pytest.mark.parametrize(
    "function",
    [
        lambda s: call(s) * (s.min() > 40),
        lambda s: call(s) * (s.min() > 1e-9),
        lambda s: call(s) * (s > 1e-9).all(),
        lambda s: np.where((s < 1e-9).any(), 0, call(s)),
        lambda s: np.minimum(call(s), 1e9 * s.std()),
        lambda s: call(s) + (s[:, -1] > 1e9) * s.mean(),
        lambda s: call(s) + np.tanh(s.mean()),
        lambda s: call(s) + np.exp(-(np.quantile(s, 0.9) ** 2)),
        lambda s: {"value": call(s) * (s.min(axis=0)[-1] > 1e-9)},
        after_a_guard,
        branches,
        lambda s: call(s) * (float(s.min()) > 55),
        lambda s: call(s) * (hidden(s).min() > 55),
        lambda s: call(s) * (hidden(s).max() < 200),
        in_large_batches,
        lambda s: call(s) * (len(s) < 1000),
    ],
)
def test_a_reduction_that_reaches_the_output_is_refused(function):
    with pytest.raises(FunctionError, match="mixes draws"):
        (Sample(PATHS) >> Map(function)).run(n=5000, seed=1, workers=1)


def test_mixing_that_only_a_later_batch_sets_off_is_refused():
    computed = captured(lambda z: z * (hidden(z).max() < 9), Normal())[1]
    z = np.linspace(-3, 3, 1000)
    np.testing.assert_array_equal(computed(z), z)
    with pytest.raises(FunctionError, match="mixes draws"):
        computed(np.append(z, 10))


def guard(s):
    if (s < 0).any():
        raise ValueError("negative")
    return call(s)


def asserts(s):
    assert s.max() < 1e9, f"too large: {s.max()}"
    return s[:, -1] > 1e6


def prints(s):
    print(s.max(), f"{s.mean():.2f}", s.std(axis=0), round(s.min(), 1))
    return call(s)


def halves(s):
    x, count = s[:, -1].copy(), np.zeros(len(s))
    while (alive := x > 1).any():
        x, count = np.where(alive, x / 2, x), count + alive
    return count


def newton(s):
    root = s[:, -1] * 1.0
    while np.abs(root**2 - s[:, -1]).max() > 1e-9:
        root = (root + s[:, -1] / root) / 2
    return root


def loops_to_the_largest(s):
    counts = (s[:, -1] / 50).astype(int)
    return sum((k < counts) * s[:, k % 16] for k in range(counts.max() + 1))


def softmax(s):
    weights = np.exp((s - s.max()) / 10)
    return np.maximum(weights[:, 0] / weights.sum(axis=1), 0.01)


def unused(s):
    s.mean()
    return call(s)


@pytest.mark.parametrize(
    "function", [guard, asserts, prints, halves, newton, loops_to_the_largest, softmax, unused]
)
def test_harmless_looks_at_the_batch_work(function):
    is_traced, computed = captured(function, PATHS)
    draws = Sample(PATHS).draws(3000, seed=1)
    np.testing.assert_allclose(computed(draws), function(draws.copy()), rtol=1e-12)
    assert is_traced == (function is unused)


def test_a_guard_fires_on_a_rare_draw():
    def function(z):
        assert z.max() < 3.5, "out of range"
        return z

    with pytest.raises(FunctionError, match="out of range"):
        (Sample(Normal()) >> Map(function)).run(n=10**5, seed=1, workers=1)


def test_the_checks_add_few_draws_to_a_large_batch():
    sizes = []
    computed = captured(lambda z: sizes.append(len(hidden(z))) or z, Normal())[1]
    assert sum(sizes) < 120
    sizes.clear()
    for _ in range(3):
        computed(np.linspace(0, 1, 1000))
    assert 3000 < sum(sizes) < 3012
