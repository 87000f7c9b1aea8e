"""Steps that are far too long, and coefficients in the wrong order, are doubts. Others are not."""

import functools
import math

import numpy as np
import pytest
import sympy

from mcdsl import SDE, Heston, Map, ReliabilityWarning, Sample
from mcdsl._graph.node import has_opaque
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.written import untraced
from mcdsl._laws.processes import coefficient_nodes
from tests.support import codes

T, X = sympy.symbols("t x")


def doubts(law):
    return {note.code for note in law.caveats if note.doubt}


def plus(x):
    return np.maximum(x, 0)


def spring(steps, damping=0.0):
    return SDE(lambda t, x: [x[:, 1], -x[:, 0] - damping * x[:, 1]], [0, 0.3], [1, 0], 20, steps)


UNSTABLE = {
    "reverting": SDE(lambda t, x: -8 * x, 1, 0, times=np.arange(1, 21) / 2),
    "on the edge": SDE(lambda t, x: -2 * x, 1, 0, T=10, steps=10),
    "one long step": SDE(lambda t, x: -3 * x, 1, 0, times=[0.1, 0.2, 2, 2.1]),
    "milstein": SDE(lambda t, x: -30 * x, 0.2 * X, 1, T=1, steps=10, scheme="milstein"),
    "in the mean square": SDE(-3 * X, math.sqrt(5) * X, 1, T=5, steps=20),
    "stiff for a while": SDE(lambda t, x: -x * (500 if 0.4 < t < 0.43 else 1), 1, 0, 1, 100),
    "stiff far from the start": SDE(lambda t, x: 5 - 60 * plus(x - 3), 0.5, 0, T=2, steps=20),
    "cubic": SDE(lambda t, x: -(x**3), 1.5, 0, T=5, steps=10),
    "of one number": SDE(lambda t, x: -40 * math.sin(x), 0.1, 0, T=1, steps=10),
    "a fast component": SDE(lambda t, x: x * [-1, -50], 1, [0, 0], T=1, steps=20),
    "a fast exchange": SDE(lambda t, x: x @ [[-15, 15], [15, -15]], 1, [0, 0], T=1, steps=12),
    "a spring": spring(100),
    "a damped spring": spring(50, 0.2),
    "no noise": SDE(lambda t, x: -25 * x, 0, 1, T=1, steps=10),
}
STABLE = {
    "one step": SDE(lambda t, x: -x, 1, 2, T=1, steps=1),
    "fast growth": SDE(3 * X, X, 1, T=2, steps=2),
    "stiff, in short steps": SDE(lambda t, x: -200 * x, 1, 0, T=5, steps=2000),
    "two wells": SDE(lambda t, x: x - x**3, 0.7, 0.5, T=10, steps=100),
    "square root": SDE(lambda t, r: 2 * (0.04 - plus(r)), lambda t, r: plus(r) ** 0.5, 0.04, 5, 50),
    "dry friction": SDE(lambda t, x: -np.sign(x), 1, 0, T=5, steps=200),
    "logistic": SDE(lambda t, x: x * (1 - x / 1e6), 0.2 * X, 10, T=20, steps=100),
    "bridge": SDE(lambda t, x: -x / (1 - t), 1, 0, T=1, steps=50),
    "a spring": spring(2000),
    "a damped spring": spring(200, 0.5),
    "unlike units": SDE(lambda t, x: [1e6 * x[:, 1], -1e-6 * x[:, 0]], [0, 1e-7], [1, 0], 5, 200),
    "many components": SDE(lambda t, x: x.mean(axis=1, keepdims=True) - x, 1, [0] * 40, 1, 50),
    "Heston, monthly": Heston(100, 0.03, 0.04, 2, 0.04, 0.5, -0.7, T=1, steps=12),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_an_unstable_step_is_a_doubt(name):
    assert doubts(UNSTABLE[name]) == {"unstable-step"}


@pytest.mark.parametrize("name", STABLE)
def test_a_stable_step_is_not(name):
    assert not doubts(STABLE[name])


def test_the_verdict_follows_an_edited_coefficient():
    pull = [1]
    pipeline = Sample(SDE(lambda t, x: -pull[0] * x, 1, 0, T=1, steps=4)) >> Map(lambda x: x[:, -1])
    pipeline.run(n=1000, seed=1)
    pull[0] = 10
    with pytest.warns(ReliabilityWarning, match="unstable-step"):
        pipeline.run(n=1000, seed=1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, t: 0.1 * x,
        lambda s, t: 0.1 * s,
        lambda y, t, rate=0.1: rate * y,
        lambda state, time: 0.1 * state,
        lambda velocity, _t: 0.1 * velocity,
        lambda x, _: 0.1 * x,
        functools.partial(lambda rate, r, t: rate * r, 0.1),
        np.vectorize(lambda x, t: 0.1 * x),
        sympy.Lambda((X, T), X / 10),
    ],
)
def test_the_state_before_the_time_is_a_doubt(drift):
    assert doubts(SDE(drift, 1, 1, T=1, steps=4)) == {"swapped-arguments"}


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: x,
        lambda s, x: x,
        lambda _, s: s,
        lambda t, T: T,
        lambda _, T: T,
        lambda t, tau: tau,
        lambda *both: both[1],
        np.multiply,
    ],
)
def test_other_names_are_not(drift):
    assert not doubts(SDE(drift, 1, 1, T=1, steps=4))


def test_the_note_on_bias_advises_nothing_that_moves_the_dates():
    (note,) = STABLE["one step"].caveats
    assert "keeps its dates" in note.message
    assert "Multilevel" not in note.message


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: x + (t > 0.1) + (t > 0.05) * (t < 0.2),
        lambda t, x: x + ((t > 0.1) + (t < 0.2)),
        lambda t, x: x * ((t > 0.1) + (t < 0.2)),
    ],
)
def test_truth_values_of_the_time_add_up_as_in_python(drift):
    state = 1.0
    for step in range(20):
        state += drift(step / 20, state) / 20
    assert Sample(SDE(drift, 0, 1, T=1, steps=20)).draws(1)[0, -1] == pytest.approx(state)


@pytest.mark.parametrize("diffusion", [0, lambda t, x: 0.7 * (x - 0.3)])
def test_a_state_at_rest_stays_exactly_there(diffusion):
    law = SDE(lambda t, x: 1.3 * (0.3 - x), diffusion, 0.3, T=1, steps=7)
    assert (Sample(law).draws(50, seed=1) == 0.3).all()


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_coefficients_are_called_as_written_where_nothing_is_traced(scheme):
    law = SDE(lambda t, x: np.sin(t) - x, lambda t, x: np.cos(x), 1, T=1, steps=8, scheme=scheme)
    normals = np.random.default_rng(0).standard_normal((5, 8))
    traced = law.transform(normals)
    assert not has_opaque(law._equation()[0].coefficients)
    with untraced():
        assert all(node.is_opaque for node in law._equation()[0].coefficients)
        np.testing.assert_allclose(law._loop()(normals), traced, rtol=1e-8)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_the_audit_finds_no_fault_with_a_guarded_root(scheme):
    law = SDE(lambda t, r: 0.1 * (0.1 - r), lambda t, r: plus(r) ** 0.5, 0.1, 5, 250, scheme=scheme)
    estimate = (Sample(law) >> Map(lambda r: r[:, -1])).run(n=5000, seed=1)
    assert "safe-route" not in codes(estimate)


def test_the_audit_catches_a_trace_that_is_wrong_far_from_the_start(monkeypatch):
    def drift(t, x):
        return np.where(x > 2, 3.0, 1.0)

    def wrongly_traced(coefficient, probe):
        if coefficient.function is drift:
            return build(lambda x: np.where(x > 2, 5.0, 1.0), probe.state)
        return traced(coefficient, probe)

    traced = coefficient_nodes.batch_graph
    monkeypatch.setattr(coefficient_nodes, "batch_graph", wrongly_traced)
    law = SDE(drift, 1e-6, 0.5, T=4, steps=4)
    estimate = (Sample(law) >> Map(lambda x: x[:, -1])).run(n=1000, seed=1)
    assert "safe-route" in codes(estimate)
    assert estimate.value == pytest.approx(8.5, abs=1e-4)
