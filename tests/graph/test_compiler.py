import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample
from mcdsl._graph.backends.numpy_code import generate
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.expression import expression_text
from mcdsl._graph.node import constant, evaluate, leaf, ordered
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.inputs import Inputs
from tests.problems import payoff, terminal

WIDTH = 4
DRAWS = np.random.default_rng(0).normal(size=(200, WIDTH))
MATRIX = np.arange(16.0).reshape(4, 4) / 10 - 0.7
SMOOTH = [
    np.sin,
    np.tanh,
    np.negative,
    np.square,
    lambda a: np.exp(np.tanh(a)),
    lambda a: np.log(1 + a**2),
    lambda a: a * 2.5,
    lambda a: 1 - a,
    lambda a: a**3,
    lambda a: np.cumsum(a, axis=-1),
    lambda a: a[:, ::-1],
    lambda a: a - a.mean(axis=1, keepdims=True),
    lambda a: a @ MATRIX,
    lambda a: np.concatenate([a[:, 2:], a[:, :2]], axis=1),
    lambda a: a * a[..., -1:],
]
ROUGH = [
    np.abs,
    lambda a: np.maximum(a, 0),
    lambda a: np.minimum(0.5, a),
    lambda a: np.clip(a, -1, 2),
    lambda a: np.maximum.accumulate(a, axis=1),
    lambda a: a / (1 + np.abs(a).max(axis=1)[:, None]),
    lambda a: np.sort(a),
    lambda a: a[:, [1, 1, 0, 3]],
]
ARITHMETIC = [operator.add, operator.sub, operator.mul]
CHOICES = [np.maximum, lambda a, b: np.where(DRAWS[0] > 0, a, b), lambda a, b: a * (b > 0.123)]


def programs(unary, binary):
    """Each step combines earlier values, so subexpressions are shared and lifetimes overlap."""
    place = st.integers(0, 99)
    step = st.tuples(st.sampled_from(unary), place) | st.tuples(
        st.sampled_from(binary), place, place
    )
    return st.lists(step, min_size=1, max_size=10)


def run_steps(steps, x):
    values = [x]
    for function, *places in steps:
        values.append(function(*(values[-1 - place % len(values)] for place in places)))
    return values[-1], values[len(values) // 2]


def compiled(nodes, x):
    program = generate(Routine("kernel", [x], [("y", node) for node in nodes]).optimised())
    block = allocate(len(DRAWS), x.shape)
    block[...] = DRAWS
    outputs = [allocate(len(DRAWS), node.shape, node.dtype) for node in nodes]
    program.load()(block, *outputs, *program.allocate_buffers(len(DRAWS)))
    assert np.array_equal(block, DRAWS)
    return outputs


def assert_close(ours, theirs, tolerance=1e-9):
    np.testing.assert_allclose(
        ours, theirs, rtol=tolerance, atol=tolerance * (1 + np.abs(theirs).max())
    )


@given(programs(SMOOTH + ROUGH, ARITHMETIC + CHOICES))
def test_compiled_code_equals_the_function(steps):
    x = leaf("x", (WIDTH,))
    nodes = [build(lambda a, i=i: run_steps(steps, a)[i], x) for i in (0, 1)]
    for ours, theirs in zip(compiled(nodes, x), run_steps(steps, DRAWS), strict=True):
        assert_close(ours, theirs)


@given(programs(SMOOTH, ARITHMETIC))
def test_derivative_equals_a_complex_step(steps):
    x, direction = leaf("x", (WIDTH,)), np.array([1, -2, 0.5, 0])
    (slope,) = derivative([build(lambda a: run_steps(steps, a)[0], x)], {x: constant(direction)})
    assert_close(
        evaluate([slope], {x: DRAWS})[0],
        run_steps(steps, DRAWS + 1e-60j * direction)[0].imag * 1e60,
        1e-6,
    )


@given(programs(SMOOTH + ROUGH, ARITHMETIC + CHOICES))
def test_expression_text_evaluates_to_the_function(steps):
    text = expression_text(build(lambda a: run_steps(steps[:4], a)[0], leaf("x", (WIDTH,))))
    if "..." not in text and "values>" not in text:
        assert_close(eval(text, {"np": np, "x": DRAWS}), run_steps(steps[:4], DRAWS)[0])


def in_place(x):
    x *= 2
    x[x < 0] = 0
    return x


def swallowing_errors(x):
    try:
        return np.asanyarray(x) * (np.asanyarray(x) > 9)
    except Exception:
        return 0 * x


TRACED = [
    in_place,
    lambda x: x.std(axis=1, ddof=1) + np.linalg.norm(x, axis=-1) + np.ptp(x, axis=1),
    lambda x: np.average(x, axis=1, weights=[1, 2, 3, 4]),
    lambda x: (MATRIX @ x.T).T,
    lambda x: sum(x.T),
    lambda x: np.diff(x, prepend=0),
    lambda x: np.column_stack([np.ones(len(x)), x[:, 0], x]),
    lambda x: np.select([x < 0, x < 1], [1, x], 5),
    lambda x: np.polyval([1, 2, 3], x),
    lambda x: np.interp(x, [0, 1], [3, 4]),
    lambda x: x.reshape(-1, 2, 2).swapaxes(1, 2)[:, 0].argmax(axis=1),
    lambda x: np.count_nonzero(x > 0, axis=1) // 2,
    lambda x: np.take(x, [0, 2], axis=1),
    lambda x: np.abs((x[:, 0] + 1j * x[:, 1]) ** 2),
    lambda x: np.zeros_like(x) + 3,
    lambda x: x.astype(np.float32) * np.float64(0.1),
    lambda x: (x > 0).astype(np.int8) * np.int64(1000),
]
UNTRACED = [
    swallowing_errors,
    lambda x: x if isinstance(x, np.ndarray) else -x,
    lambda x: np.log(np.exp(x - x.max()).sum(axis=1)) + x.max(),
    lambda x: x if (x < 99).all() else None,
]


@pytest.mark.parametrize("function", TRACED + UNTRACED)
def test_idioms_give_the_functions_own_values(function):
    inputs = Inputs.of([Normal(size=WIDTH)])
    nodes = inputs.capture(function, "Map").nodes
    assert_close(compiled(nodes, inputs.draw.nodes[0])[0], function(DRAWS.copy()))
    assert any(node.op.name == "opaque" for node in ordered(nodes)) == (function in UNTRACED)


def test_source_shares_folds_and_reuses():
    source = (
        Sample(Normal()) >> Map(payoff) >> Antithetic(lambda z: -z) >> ControlVariate(terminal)
    ).source()
    assert source.count("np.exp(") == 1
    assert repr(float(100 * np.exp(0.03) / 2))[:12] in source
    assert all("out=" in line for line in source.splitlines() if line.startswith("    "))
    assert "b3" not in source


def test_source_is_the_code_that_runs():
    scope = {}
    exec((Sample(Normal()) >> Map(lambda z: np.exp(2 * z))).source(), scope)
    z, y = np.array([0.0, 1.0]), np.empty(2)
    scope["kernel"](z, y, *(np.empty(2) for _ in range(scope["kernel"].__code__.co_argcount - 2)))
    assert_close(y, np.exp([0, 2]))


@pytest.mark.parametrize("name", ["np", "y", "b0", "class", "a b", "x\nimport os", "é", "", "z_x"])
def test_names_stay_text_in_generated_code(name):
    def model(**inputs):
        return np.asanyarray(inputs[name]) + inputs["x"]

    model.__name__ = f"{name}\nraise SystemExit"
    pipeline = Sample(**{name: Normal(5, 0), "x": Normal(1, 0)}) >> Map(model) >> Antithetic()
    assert not any(
        line.startswith(("raise", "import os")) for line in pipeline.source().splitlines()
    )
    with pytest.warns(match="no-spread"):
        assert pipeline.run(n=100, seed=1).value == 6


LOGNORMAL = [
    lambda a: a * 2.5,
    lambda a: a * -0.5,
    lambda a: a - 1.1,
    lambda a: 3 - a,
    lambda a: np.maximum(a, 0),
    lambda a: np.minimum(a, 1.3),
    lambda a: (np.minimum(a, 1.3) >= 1.3) * 1.0,
    lambda a: (np.maximum(a, 0) + 0.7 == 0.7) * 1.0,
]


@given(programs(LOGNORMAL, [operator.add, operator.sub]))
def test_factoring_lognormal_values_keeps_them_and_their_ties(steps):
    def function(z):
        return sum(run_steps(steps, 7 * np.exp(0.03 + 0.2 * image))[0] for image in (z, -z)) * 0.5

    z = leaf("z", (WIDTH,), role="noise")
    assert_close(compiled([build(function, z)], z)[0], function(DRAWS))
