"""Draws that share a call, and a model that draws numbers of its own."""

import random

import numpy as np
import pytest

from mcdsl import Bernoulli, Map, Model, Normal, ReliabilityWarning, Sample, Uniform
from mcdsl._graph.tracing.array_functions import HANDLERS
from tests.stages.model.support import assert_within, watched
from tests.support import assert_agrees, codes

NOISE = np.random.default_rng(1)


@pytest.mark.parametrize(
    "model",
    [
        lambda k: k + random.gauss(0, 5),
        lambda k: k + NOISE.normal(0, 5),
        lambda k: k + np.random.default_rng().normal(0, 5),
    ],
)
def test_a_random_model_of_repeated_inputs_is_doubted(model):
    with pytest.warns(ReliabilityWarning, match="shared one call"):
        (Sample(Bernoulli(0.5)) >> Model(model)).run(n=100, seed=1)


def test_other_models_get_a_note():
    (note,) = (Sample(Bernoulli(0.5)) >> Model(lambda k: 3 * k)).run(n=100, seed=1).warnings
    assert (note.code, note.doubt) == ("shared-calls", False)


def test_a_seed_as_an_input_makes_every_call_its_own():
    def noisy(k, seed):
        return k + np.random.default_rng(int(seed)).normal(0, 5)

    estimate = (Sample(k=Bernoulli(0.5), seed=Uniform(0, 2**32)) >> Model(noisy)).run(400, seed=1)
    assert not estimate.warnings
    assert_agrees(estimate, 0.5)


def test_a_failed_audit_repeats_no_call(monkeypatch):
    monkeypatch.setitem(HANDLERS, np.clip, lambda a, *limits: a + 0.0)
    model = watched(lambda z: 50 + z)
    pipeline = Sample(Normal()) >> Model(model) >> Map(lambda y: np.clip(y, None, 50))
    estimate = pipeline.run(n=1000, seed=1)
    assert "safe-route" in codes(estimate)
    assert_within(model, 1000)
    assert_agrees(estimate, 50 - 1 / np.sqrt(2 * np.pi))
