"""A time loop is an operation that every reader of the graph understands."""

import numpy as np
import pytest

from mcdsl import SDE, Heston
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.expansion import expanded
from mcdsl._graph.expression import expression_text
from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import constant, evaluate, has_opaque, leaf, ordered_with_steps
from mcdsl._graph.tracing.traced import build

LAWS = {
    "scalar": SDE(lambda t, x: np.cos(t) - x, lambda t, x: np.sqrt(1 + x * x), 0.5, T=1, steps=5),
    "from 0": SDE(
        lambda t, x: -x, lambda t, x: 0.3 * x, 2.0, times=[0, 0.1, 0.5], scheme="milstein"
    ),
    "vector": SDE(lambda t, x: [x[:, 1], -np.sin(x[:, 0])], [0.1, 0.4], [1, 0], T=1, steps=3),
    "Heston": Heston(100, 0.03, 0.04, 1, 0.04, 0.9, -0.7, T=1, steps=4),
}


def path_of(law):
    noise = leaf("z", law.noise.shape, role="noise")
    return noise, build(law.transform, noise)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_its_derivative_is_that_of_differences(law):
    (noise, path), rng = path_of(law), np.random.default_rng(0)
    z, direction = rng.normal(size=(50, law.noise.size)), rng.normal(size=law.noise.size)
    (slope,) = evaluate(derivative([path], {noise: constant(direction)}), {noise: z})
    above, below = (law.transform(z + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4, atol=1e-6)


def test_its_step_can_be_read():
    _, path = path_of(LAWS["scalar"])
    assert not has_opaque([path])
    assert "cos" in {node.op.name for node in ordered_with_steps([path])}
    assert "np.cos(t)" in expression_text(path)
    assert not is_discontinuous(path)
    assert is_discontinuous(path_of(SDE(lambda t, x: np.sign(x), 1, 0, T=1, steps=2))[1])


def test_an_expansion_gives_the_operations_own_values():
    loop = path_of(LAWS["Heston"])[1].op.loop
    rng = np.random.default_rng(0)
    values = [rng.uniform(50, 150, 999), rng.exponential(0.05, 999), rng.normal(size=(999, 2))]
    given = dict(zip((*loop.states, *loop.items), values, strict=True))
    spelled = expanded(loop.nexts)
    assert not any(node.op.expansion for node in ordered_with_steps(spelled))
    np.testing.assert_allclose(evaluate(spelled, given), evaluate(loop.nexts, given), 1e-13)


def test_the_slope_of_a_table():
    x = leaf("x")
    table = build(lambda x: np.interp(x, [0, 1, 3], [5, 7, 6]), x)
    (slope,) = evaluate(derivative([table], {x: constant(1.0)}), {x: np.array([-1, 0.5, 2, 4])})
    assert slope.tolist() == [0, 2, -0.5, 0]
