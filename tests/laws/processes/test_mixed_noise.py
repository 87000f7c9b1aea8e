"""A process whose steps take a normal and a uniform works with every technique."""

import math

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    Auto,
    Importance,
    LatinHypercube,
    Map,
    Multilevel,
    Sample,
    Sobol,
    Stratify,
)
from mcdsl._graph.node import leaf
from mcdsl._graph.tracing.traced import trace
from mcdsl._laws.processes.discretised import DiscretisedProcess
from mcdsl._laws.processes.time_loop import PathLoop
from mcdsl._values import value_class
from tests.support import FALSE_ALARM, assert_agrees, doubts_allowed


@value_class
class Peak(DiscretisedProcess):
    """The running maximum of Brownian motion, exact by drawing each step's bridge's maximum."""

    T: float = 1
    steps: int = 4
    times: None = None
    construction: str | None = None
    _uniforms_per_step = 1
    _state_shape = ()
    _driver_variances = np.ones(1)

    def _step(self, peak, walk, noise):
        normals, uniforms = self._split_step(noise)
        dt = self._grid.width
        move = math.sqrt(dt) * normals[:, 0]
        top = walk + (move + np.sqrt(move**2 - 2 * dt * np.log(uniforms[:, 0]))) / 2
        return np.maximum(peak, top), walk + move

    def _loop(self):
        states = [leaf(name, role="state") for name in ("peak", "walk")]
        noise = leaf("z", (2,), role="state")
        nexts = [each.node for each in trace(self._step, *states, noise)]
        return PathLoop(states, noise, nexts, [0.0, 0.0], self._grid, "Peak", None)


def peak(**options):
    return Sample(Peak(**options)) >> Map(lambda m: m[:, -1])


@pytest.mark.parametrize(
    ("technique", "least_gain"),
    [
        (Antithetic(), 2),
        (Stratify(), 2),
        (LatinHypercube(), 4),
        (Sobol(), 30),
        (Sobol(along="fitted"), 30),
        (Importance(), 1.5),
        (Importance() >> Antithetic() >> Sobol(), 10),
        (Auto(), 10),
    ],
    ids=repr,
)
def test_techniques(technique, least_gain):
    estimate = (peak() >> technique).run(n=2**15, seed=1, workers=1)
    assert_agrees(estimate, math.sqrt(2 / math.pi))
    assert estimate.variance_ratio > least_gain


def test_a_learned_proposal_reaches_a_far_level():
    estimate = (peak() >> Map(lambda m: m > 5) >> Importance()).run(n=2**16, seed=1, workers=1)
    assert_agrees(estimate, 2 * stats.norm.sf(5))
    assert estimate.stderr < 0.1 * estimate.value


def test_levels_keep_the_law_of_the_uniforms():
    with doubts_allowed():
        estimate = (peak(steps=1) >> Antithetic() >> Multilevel()).run(n=2**17, seed=1, workers=1)
    assert_agrees(estimate, math.sqrt(2 / math.pi))
    assert np.ptp(estimate.ci()) < 0.1


@pytest.mark.parametrize("construction", ["forward", "bridge", "pca"])
@pytest.mark.parametrize("steps", [1, 5, 300])
def test_constructions_keep_the_law(construction, steps):
    draws = Sample(Peak(steps=steps, construction=construction)).draws(4000, seed=1)
    assert stats.kstest(draws[:, -1], stats.halfnorm.cdf).pvalue > FALSE_ALARM


@pytest.mark.parametrize("steps", [5, 300])
def test_a_bridge_leads_with_the_walk_and_not_the_uniforms(steps):
    law = Peak(steps=steps, construction="bridge")
    normals, uniforms = law._split_step(law._rotation.apply(np.eye(1, 2 * steps)).reshape(-1, 2))
    np.testing.assert_allclose(normals, steps**-0.5)
    np.testing.assert_allclose(uniforms, 0.5)
