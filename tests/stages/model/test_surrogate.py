"""Importance() and Auto() on a costly model."""

import math

import numpy as np
import pytest
from scipy import optimize

from mcdsl import (
    Antithetic,
    Auto,
    Choice,
    ControlVariate,
    Data,
    Describe,
    FunctionError,
    Importance,
    LatinHypercube,
    LogNormal,
    Map,
    Model,
    Normal,
    Pareto,
    PipelineError,
    Quantile,
    Sample,
    Sobol,
    Std,
    Uniform,
)
from mcdsl._stages.techniques.importance.surrogate import kriging, leads
from mcdsl._stages.techniques.importance.surrogate.belief import belief_of
from tests.stages.model.events import Event, events, normals, tail
from tests.stages.model.support import assert_within, watched
from tests.support import assert_agrees, assert_calibrated, codes, covers, over_seeds

# Runs this short raise doubts by chance.
pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

PLANE = Event(normals(2), lambda u: 4 - 0.6 * u[0] - 0.8 * u[1], tail(4))
SMOOTH = Sample(x=LogNormal(0, 0.1), y=Uniform(1, 2), z=Normal(1, 0.1))
SMOOTH_MEAN = math.exp(0.02) * math.log(2)


def smooth(x, y, z):
    return x * x * z / y


@pytest.mark.parametrize("dimensions", [3, 14])
def test_the_gradient_of_the_likelihood(dimensions):
    points = np.random.default_rng(1).standard_normal((30, dimensions))
    given = points, 2 - points[:, 0] ** 2 + np.sin(points[:, 1]), 1.2
    settings = np.array([0.3, 0.5, -4, *([1.0, 1.5, 2] if dimensions == 3 else [2.0])])
    numeric = optimize.approx_fprime(settings, lambda at: kriging._surprise(at, *given)[0], 1e-6)
    assert kriging._surprise(settings, *given)[1] == pytest.approx(numeric, rel=1e-3, abs=1e-3)


def test_a_rare_event_from_few_calls():
    model = watched(PLANE.g)
    pipeline = PLANE.pipeline(model) >> Importance()
    assert "surrogate" in pipeline.explain(200)
    assert not model.calls
    estimate = pipeline.run(n=200, seed=1)
    assert len(set(model.calls)) == len(model.calls) == estimate.n == 200
    assert np.abs(model.calls).max() < 10
    assert_agrees(estimate, PLANE.truth)
    assert estimate.stderr < 0.15 * PLANE.truth


@pytest.mark.sweep
def test_a_wrong_surrogate_costs_variance_and_not_bias():
    # It takes the event to be a part of what it is, to one side.
    misled = Importance(margin=lambda u: 2.2 - u[:, 0] + 0.3 * u[:, 1])
    model = watched(lambda u: 1.5 - u[0])
    estimate = (normals(2) >> Model(model) >> Map(lambda g: g <= 0) >> misled).run(n=4000, seed=1)
    assert len(model.calls) == estimate._summary.units == 4000
    assert_agrees(estimate, tail(1.5))
    assert estimate.stderr < 0.15 * tail(1.5)


def test_a_crash_among_the_pilots_loses_nothing_and_resuming_repeats_none(tmp_path):
    def crashes(u):
        return None if len(model.calls) == 30 else PLANE.g(u)

    model, path = watched(crashes), tmp_path / "run.json"
    pipeline = PLANE.pipeline(model) >> Importance()
    with pytest.raises(FunctionError):
        pipeline.run(n=100, seed=1, checkpoint=path)
    finished = pipeline.run(n=100, checkpoint=path, workers=2)
    assert finished.ci() == (PLANE.pipeline() >> Importance()).run(n=100, seed=1).ci()
    assert len(model.calls) == 101
    assert pipeline.run(n=150, checkpoint=path)._summary.units == finished._summary.units + 50
    assert len(set(model.calls)) == len(model.calls) - 1 == 150


@pytest.mark.sweep
def test_named_outputs_in_other_units_and_several_events():
    model = watched(lambda u: {"stress": 1e8 * u[0], "sag": 1e-3 * u[1]})
    outputs = Map(
        lambda stress, sag: {
            "either": (stress > 3e8) | (sag > 3e-3),
            "sag": sag < -2e-3,
            "mean": sag,
        }
    )
    estimate = (normals(2) >> Model(model) >> outputs >> Importance()).run(n=400, seed=1)
    assert_within(model, 400)
    assert_agrees(estimate, np.array([1 - tail(-3) ** 2, tail(2), 0]))
    assert estimate["either"].stderr < 0.3 * 2 * tail(3)


@pytest.mark.parametrize(
    ("policy", "truth"),
    [(-math.inf, 1 - tail(-3) * tail(-2.5)), ("skip", tail(3))],
    ids=["value", "skip"],
)
def test_failed_calls_among_the_pilots(policy, truth):
    event = Event(normals(2), lambda u: None if u[1] > 2.5 else 3 - u[0], truth)
    estimate = (event.pipeline(on_failure=policy) >> Importance()).run(n=300, seed=1)
    assert "failed-calls" in codes(estimate)
    assert_agrees(estimate, truth)


@pytest.mark.parametrize("g", [lambda u: 1.0, lambda u: 1 + u @ u, lambda u: 40 - u[0]])
def test_an_event_out_of_reach(g):
    model = watched(g)
    estimate = (PLANE.pipeline(model) >> Importance()).run(n=80, seed=1)
    assert "no-hits" in codes(estimate)
    assert_within(model, 80)
    assert np.abs(model.calls).max() < 13


def test_too_few_calls_are_refused_before_any():
    with pytest.raises(PipelineError, match="Raise n to at least 28"):
        (PLANE.pipeline(model := watched(PLANE.g)) >> Importance()).run(n=20)
    assert not model.calls


@pytest.mark.sweep
@pytest.mark.parametrize(
    "technique", [Antithetic(), Sobol(), LatinHypercube(), ControlVariate(lambda u: u)], ids=repr
)
def test_techniques_on_top_of_the_surrogate(technique):
    model = watched(PLANE.g)
    assert_agrees(
        (PLANE.pipeline(model) >> Importance() >> technique).run(500, seed=1), PLANE.truth
    )
    assert_within(model, 500)


@pytest.mark.sweep
def test_a_tolerance_on_a_rare_event():
    estimate = (PLANE.pipeline(model := watched(PLANE.g)) >> Importance()).run(rel_tol=0.1, seed=1)
    assert len(model.calls) == estimate.n < 1000
    assert_agrees(estimate, PLANE.truth)


@pytest.mark.sweep
def test_events_of_many_shapes():
    problems = events().values()
    found = [(each.pipeline() >> Importance()).run(n=500, seed=1) for each in problems]
    pairs = list(zip(found, [each.truth for each in problems], strict=True))
    assert np.median([abs(estimate.value / truth - 1) for estimate, truth in pairs]) < 0.1
    silent = [not covers(*pair) and not pair[0].warnings for pair in pairs]
    # Were each to miss 7% of the time, more than 7 of the 18 would do so once in 10⁵ tries.
    assert sum(silent) <= 7


@pytest.mark.parametrize("target", [Describe(), Std(), Quantile(np.arange(1, 8) / 1000)], ids=str)
def test_targets_that_cannot_be_aimed_at_are_refused_before_any_call(target):
    pipeline = normals(2) >> Model(model := watched(PLANE.g)) >> target
    with pytest.raises(PipelineError, match="up to 6 levels"):
        (pipeline >> Importance()).run(n=200, seed=1)
    assert not model.calls
    assert "LatinHypercube" in (pipeline >> Auto()).run(n=200, seed=1).plan


@pytest.mark.parametrize("jumps", [False, True])
def test_a_lone_hit_behind_a_jump_is_a_lead_and_makes_the_surrogate_rough(jumps):
    rng = np.random.default_rng(1)
    points = 2 * rng.standard_normal((120, 6))
    points = np.vstack([points[points[:, 1] > -4], [-1, -4.5, 2, 2, 0, 0]])
    margins = np.where(jumps & (points[:, 1] < -4), -1, 4 - points[:, 0])
    # The settings of a near plane, so that no luck of a fit decides.
    surrogate = kriging.Kriging.of(points, margins, np.array([7.0, -3, -3, 2]))
    found = leads.leads_of(surrogate, belief_of(surrogate, rng, 500), points, margins, rng)
    assert (found[:, 1] < -2).any() == jumps
    assert surrogate.is_rough == jumps


@pytest.mark.sweep
@pytest.mark.parametrize(
    "g",
    [lambda u: -1 if u[1] < -4 else 4 - u[0], lambda u: min(4 - u[0], 8 * (4 + u[1]))],
    ids=["a jump", "a steep branch"],
)
def test_a_hidden_way_to_fail_is_found_or_doubted(g):
    event = Event(normals(6), g, 2 * tail(4))
    found = over_seeds(event.pipeline() >> Importance(), 5, n=500)
    silent = [each.value < 0.75 * event.truth and not each.warnings for each in found]
    # Were 1% of runs silent, three of five would be so once in 10⁵ tries.
    assert sum(silent) <= 2


def test_auto_gains_from_fifty_calls():
    model = watched(smooth)
    estimate = (SMOOTH >> Model(model) >> Auto()).run(n=50, seed=1)
    assert "LatinHypercube" in estimate.plan
    assert len(estimate.controls) == 3
    assert 48 <= len(model.calls) == estimate.n <= 50
    assert estimate.variance_ratio > 2
    assert_agrees(estimate, SMOOTH_MEAN)
    assert estimate.pipeline.run(n=50, seed=1).ci() == estimate.ci()
    model.calls.clear()
    longer = (SMOOTH >> Model(model) >> Auto()).run(n=200, resume=estimate)
    assert len(model.calls) == longer.n - estimate.n


@pytest.mark.sweep
@pytest.mark.parametrize("n", [50, 300])
def test_autos_error_is_calibrated(n):
    assert_calibrated(over_seeds(SMOOTH >> Model(smooth) >> Auto(), 100, n=n), SMOOTH_MEAN)


@pytest.mark.parametrize(("level", "chosen"), [(4, "Importance"), (-0.5, "LatinHypercube")])
def test_auto_learns_a_proposal_only_for_a_rare_event(level, chosen):
    model = watched(lambda u: level - u[0])
    estimate = (PLANE.pipeline(model) >> Auto()).run(n=150, seed=1)
    assert chosen in estimate.plan
    assert 140 < len(model.calls) == estimate.n <= 150
    assert_agrees(estimate, tail(level))


@pytest.mark.parametrize(
    ("source", "n", "plan"),
    [
        (Sample(Pareto(1.5)), 60, "LatinHypercube(replicates=10)"),
        (Sample(Normal(size=40)), 60, "LatinHypercube(replicates=10)"),
        (Sample(Choice(["a", "bb"])), 60, "LatinHypercube(replicates=10)"),
        (Sample(Normal()), 20, "plain"),
        (Data(np.arange(60.0)), 60, "plain"),
    ],
    ids=["no variance", "many inputs", "text", "few calls", "data"],
)
def test_auto_leaves_out_what_does_not_fit(source, n, plan):
    estimate = (source >> Model(lambda x: len(str(x))) >> Auto()).run(n=n, seed=1)
    assert (estimate.plan, estimate.n) == (plan, n)
