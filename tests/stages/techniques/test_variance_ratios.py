"""Each technique against its theory. Tolerances are at least 5 standard errors of the figure."""

import math

import numpy as np
import pytest

from mcdsl import Antithetic, ControlVariate, Map, Sample, Stratify, Uniform
from tests.problems import FAIR_COINS, PLANT_PROPOSAL, REFERENCES, walk_controls
from tests.support import assert_agrees


@pytest.mark.parametrize(
    ("technique", "ratio"),
    [
        (Antithetic(), 3.632),
        (Antithetic(lambda u: 1 - u), 3.632),
        (ControlVariate(lambda u: u - 0.5), 6.620),
        (ControlVariate(lambda u: u - 0.5, mean=0, coefficient=-2.8496), 6.620),
        (ControlVariate(lambda u: u - 0.5, coefficient="pilot"), 6.620 * (1 - 2**15 / 4e6)),
        (Stratify(10), 32.92),
        (Stratify(10, allocation="neyman"), 71.05 * 0.98),
    ],
)
def test_quarter_circle(technique, ratio):
    estimate = (REFERENCES["quarter circle"].plain >> technique).run(n=4e6, seed=1)
    assert_agrees(estimate, math.pi)
    assert estimate.variance_ratio == pytest.approx(ratio, rel=0.015)
    assert estimate.variance * estimate.variance_ratio == pytest.approx(0.79706, rel=0.006)
    assert [control.coefficient for control in estimate.controls] in (
        [],
        [pytest.approx(-2.8496, rel=0.02)],
    )


def last_positive(z):
    return np.maximum(z.sum(axis=-1), 0)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    ("name", "technique", "n", "half_width", "tolerance"),
    [
        ("walk maximum", Map(np.abs), 1e5, 0.0289, 0.02),
        ("walk maximum", ControlVariate(last_positive, coefficient=1), 1e5, 0.0143, 0.02),
        ("walk maximum", ControlVariate(last_positive), 1e5, 0.0140, 0.02),
        ("walk maximum", ControlVariate(walk_controls), 1e5, 0.0101, 0.02),
        ("walk maximum", Antithetic(), 1e5, 0.0163, 0.025),
        ("plant failure", PLANT_PROPOSAL, 2e5, 1.5e-11, 0.12),
        ("team 16", Map(np.abs), 7e4, 4.4e-4, 0.2),
        ("team 16", FAIR_COINS, 7e4, 1.9e-4, 0.3),
    ],
)
def test_published_half_widths(name, technique, n, half_width, tolerance):
    problem = REFERENCES[name]
    estimate = (problem.plain >> technique).run(n=n, seed=1)
    assert_agrees(estimate, problem.truth, problem.truth_stderr)
    assert 1.96 * estimate.stderr == pytest.approx(half_width, rel=tolerance)


def test_pairs_are_not_counted_as_independent():
    estimate = (Sample(Uniform()) >> Map(np.exp) >> Antithetic()).run(n=200_001, seed=1)
    assert estimate.n == 200_000
    assert estimate.stderr == pytest.approx(0.06255 / math.sqrt(100_000), rel=0.01)
