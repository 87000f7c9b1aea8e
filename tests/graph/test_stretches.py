"""Paths that are computed a few steps at a time have the bits of whole ones."""

import operator
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdsl import GBM, SDE, FunctionError, Heston, Map, Sample
from mcdsl._graph.backends import numpy_stretches
from mcdsl._graph.backends.numpy_code import generate
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import leaf
from mcdsl._graph.tracing.traced import build
from tests.graph.test_compiler import programs, run_steps

STEPS, DRAWS = 19, 130
DATES = np.linspace(0.1, 1, STEPS)
SEASONAL = SDE(lambda t, x: np.sin(6 * t) - x, lambda t, x: np.cos(x), 1, times=DATES**2)
GROWTH = SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 1, T=1, steps=STEPS)
HESTON = Heston(1, 0, 0.04, 4, 0.25, 1, -0.5, T=1, steps=STEPS)
UNARY = [
    np.sin,
    lambda a: a * DATES,
    lambda a: np.maximum(a, 0.0),
    lambda a: np.round(a, 1),
    lambda a: np.cumsum(a, axis=1),
    lambda a: np.cumsum(a > 0, axis=1) / 3,
    lambda a: np.cumprod(np.cos(a), axis=1),
    lambda a: np.maximum.accumulate(a, axis=1),
    lambda a: np.minimum.accumulate(a, axis=1),
    lambda a: SEASONAL.transform(np.tanh(a)),
    lambda a: GROWTH.transform(np.tanh(a)),
    lambda a: a * a[:, :1],
    lambda a: a - a.mean(axis=1, keepdims=True),
]
BINARY = [operator.add, operator.mul, lambda a, b: np.where(a > b, a, 0.5)]
REDUCTIONS = [
    *(operator.methodcaller(name, axis=1) for name in ("sum", "mean", "prod", "max", "min", "any")),
    *(lambda a, k=k: a[:, k] for k in (0, 7, -1)),
    lambda a: (a > 0).sum(axis=1),
    lambda a: (a > 0).mean(axis=1),
    lambda a: (a > -1).all(axis=1),
]


def assert_same_bits(function, widths, length):
    """Returns the source in stretches. `function` gives a tuple of outputs."""
    inputs = [leaf(f"z{k}", shape) for k, shape in enumerate(widths)]
    rng = np.random.default_rng(1)
    noise = [np.asfortranarray(rng.standard_normal((DRAWS, *shape))) for shape in widths]
    count = len(function(*noise))
    outputs = [("y", build(lambda *z, k=k: function(*z)[k], *inputs)) for k in range(count)]
    routine, results = Routine("kernel", inputs, outputs).optimised(), []
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(numpy_stretches, "_STRETCH_VALUES", length * DRAWS)
        for program in (generate(routine), numpy_stretches.generate_in_stretches(routine)):
            blocks = [each.copy(order="F") for each in noise]
            results.append([allocate(DRAWS, node.shape, node.dtype) for _, node in outputs])
            program.load()(*blocks, *results[-1], *program.allocate_buffers(DRAWS))
            assert all(map(np.array_equal, blocks, noise))
    for whole, cut in zip(*results, strict=True):
        np.testing.assert_array_equal(cut, whole)
    return program


@given(
    programs(UNARY, BINARY),
    st.lists(st.sampled_from(REDUCTIONS), min_size=2, max_size=4),
    st.sampled_from([1, 4, 18, 19]),
)
def test_stretches_give_the_bits_of_whole_paths(steps, reductions, length):
    def function(z):
        paths = run_steps(steps, np.cumsum(z, axis=1))
        return [reduce(paths[k % 2]) for k, reduce in enumerate(reductions)]

    assert_same_bits(function, [(STEPS,)], length)


@pytest.mark.parametrize("length", [1, 5, 99])
def test_paths_of_several_lengths_and_hidden_states_go_together(length):
    def function(z, fine, scale):
        path, mirrored = HESTON.transform(z), HESTON.transform(-z)
        walk = np.cumsum(fine * scale[:, None], axis=1)
        return [path[:, -1], np.log(path * mirrored).mean(axis=1), walk.sum(axis=1), walk[:, 20]]

    program = assert_same_bits(function, [HESTON.noise.shape, (3 * STEPS,), ()], length)
    assert not any(shape for shape, _ in program.buffers)
    assert pickle.loads(pickle.dumps(program)).source == program.source


def test_a_path_is_stored_only_where_it_is_read_out_of_order():
    paths = Sample(GBM(100, 0.05, 0.2, T=1, steps=64))
    assert "stores no path" in (paths >> Map(lambda s: s.mean(axis=-1))).source()
    assert "stores no path" not in (paths >> Map(lambda s: s[:, ::2].mean(axis=-1))).source()


def test_a_path_that_blows_up_is_still_described_whole():
    def drift(t, x):
        return np.where((x > 3.5) & (t < 0.9), np.inf, 0.0)

    pipeline = Sample(SDE(drift, 1, 0, T=1, steps=64)) >> Map(lambda x: x[:, 3])
    with pytest.raises(FunctionError, match=r"blew up at step \d+ of 64 .* to inf"):
        pipeline.run(n=2**16, seed=1, backend="numpy")
