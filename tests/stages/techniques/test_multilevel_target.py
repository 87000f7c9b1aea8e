"""Multilevel does not miss what happens between its steps, or change the target without a word."""

import math

import numpy as np
import pytest

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    Brownian,
    Map,
    Multilevel,
    PipelineError,
    ReliabilityWarning,
    Sample,
    Sobol,
)
from tests.support import assert_agrees, codes, doubts_allowed

PILLARS = np.array([0, 0.25, 0.5, 1, 2, 5])
TRACED_OR_NOT = pytest.mark.parametrize(
    "hide", [lambda s: s, np.asanyarray], ids=["traced", "opaque"]
)


def end(law, power=1):
    return Sample(law) >> Map(lambda x: x[..., -1] ** power) >> Multilevel()


def pulse(t, at=0.4, length=1 / 200):
    return ((at <= t) & (t < at + length)) / length


def doubts(estimate):
    return {note.code for note in estimate.warnings if note.doubt}


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: np.cos(2 * np.pi * t),
        pytest.param(lambda t, x: math.cos(2 * math.pi * t), marks=pytest.mark.sweep),
    ],
    ids=["traced", "opaque"],
)
def test_levels_in_step_with_a_season_are_not_believed(drift):
    estimate = end(SDE(drift, 0.3, 0, T=16, steps=1)).run(abs_tol=0.05, seed=1, workers=1)
    assert_agrees(estimate, 0)
    assert not doubts(estimate)


SHORT_EVENTS = {
    "drift": (SDE(lambda t, x: pulse(t), 0.3, 0, T=1, steps=2), 1, 1),
    "no noise": (SDE(lambda t, x: pulse(t), 0, 0, T=1, steps=2), 1, 1),
    "noise in the event alone": (SDE(0, lambda t, x: pulse(t) ** 0.5, 0, T=1, steps=2), 2, 1),
    "opaque": (SDE(0, lambda t, x: 15 if 0.4 <= t < 0.405 else 1, 0, T=1, steps=2), 2, 2.12),
    "one component": (SDE(lambda t, x: [0, pulse(t)], [1e3, 0.3], [0, 0], T=1, steps=2), 1, [0, 1]),
    "a second": (SDE(lambda t, x: pulse(t, length=3e-8), 0.3, 0, T=1, steps=2), 1, 1),
}


def hidden_end(law, power):
    """The Map might read any date, so the steps must be halved."""
    return Sample(law) >> Map(lambda x: np.asanyarray(x)[..., -1] ** power) >> Multilevel()


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", SHORT_EVENTS)
def test_an_event_that_the_budget_cannot_reach_is_a_doubt(name):
    pipeline = (end if name == "a second" else hidden_end)(*SHORT_EVENTS[name][:2])
    with doubts_allowed():
        estimate = pipeline.run(n=4000, seed=1, workers=1)
    assert "coefficients-unresolved" in doubts(estimate)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["drift", "no noise", "noise in the event alone", "opaque"])
def test_an_event_is_followed_where_the_budget_allows(name):
    law, power, truth = SHORT_EVENTS[name]
    with doubts_allowed():
        estimate = hidden_end(law, power).run(abs_tol=0.3, n=4e6, seed=1, workers=1)
    assert_agrees(estimate, truth)
    assert estimate.ci()[0] > 0.55 * truth


@pytest.mark.parametrize("name", ["drift", "noise in the event alone", "opaque"])
def test_steps_are_cut_at_an_event_where_the_map_reads_the_given_dates(name):
    law, power, truth = SHORT_EVENTS[name]
    estimate = end(law, power).run(abs_tol=0.05, n=1e6, seed=1, workers=1)
    assert_agrees(estimate, truth)
    assert not doubts(estimate)


@pytest.mark.parametrize("technique", [Antithetic(), Sobol()], ids=repr)
def test_cut_steps_keep_the_dates_and_the_correlation(technique):
    def loud(t, x):
        return [np.where(t < 0.7, 1.0, 2.0), 1 + np.sqrt(pulse(t, 0.1, 0.01))]

    def products(x):
        return (x[:, 0] * x[:, 1])[:, :: (x.shape[-1] - 1) // 2][:, 1:]

    law = SDE(0, loud, [0, 0], times=[0, 0.3, 1], correlation=0.5)
    pipeline = Sample(law) >> Map(products) >> technique >> Multilevel()
    estimate = pipeline.run(n=2**17, seed=1, workers=1)
    assert_agrees(estimate, np.array([0.2, 0.7]))
    assert not doubts(estimate)


@pytest.mark.parametrize(
    "drift",
    [lambda t, x: np.where(t <= 0.5, 0, 1), lambda t, x: np.where(t < 0.5, 0, 1)],
    ids=["closed", "open"],
)
def test_a_jump_at_a_given_time_leaves_no_bias(drift):
    estimate = end(SDE(drift, 0.01, 0, T=1, steps=4)).run(n=4000, seed=1, workers=1)
    assert_agrees(estimate, 0.5)
    assert np.ptp(estimate.ci()) < 0.005


def test_a_mean_over_time_keeps_even_steps():
    law = SDE(lambda t, x: np.where(t < 0.1, 0.0, 1.0), 0.1, 0, T=1, steps=1)
    pipeline = Sample(law) >> Map(lambda x: x.mean(axis=-1)) >> Multilevel()
    assert_agrees(pipeline.run(abs_tol=0.03, seed=1, workers=1), 0.9**2 / 2)


def test_what_is_remembered_follows_a_changed_global():
    event = {"at": 0.4}
    pipeline = end(SDE(lambda t, x: t * pulse(t, event["at"]), 0.01, 0, T=1, steps=2))
    for event["at"] in (0.4, 0.8):
        assert_agrees(pipeline.run(n=4000, seed=1, workers=1), event["at"] + 1 / 400)


@pytest.mark.parametrize(
    ("drift", "truth"),
    [
        (lambda t, x: np.exp(-t), 1 - math.exp(-1)),
        (lambda t, x: np.where(t < 0.3, 1, 2), 1.7),
        (lambda t, x: 1 + 1e-6 * np.sin(5000 * t), 1),
    ],
)
def test_ordinary_changes_in_time_raise_no_doubt(drift, truth):
    estimate = end(SDE(drift, 1, 0, T=1, steps=4)).run(n=2**16, seed=1, workers=1)
    assert_agrees(estimate, truth)
    assert not estimate.warnings


def test_an_unstable_step_is_a_doubt_only_at_the_finest_levels():
    assert not doubts(end(SDE(lambda t, x: -2 * x, 1, 1, T=1, steps=1)).run(n=2**15, seed=1))
    with doubts_allowed():
        estimate = end(SDE(lambda t, x: -100 * x, 1, 1, T=1, steps=1)).run(n=2000, seed=1)
    assert "unstable-step" in doubts(estimate)


def notes_on(payoff, law=None):
    law = law or GBM(100, 0.05, 0.2, T=1, steps=12)
    with doubts_allowed():
        estimate = (Sample(law) >> Map(payoff) >> Multilevel()).run(n=200, seed=1, workers=1)
    return codes(estimate) & {"more-dates", "map-tied-to-grid"}


def returns(s):
    return np.diff(np.log(s), axis=-1)


def survival(s, dt):
    room = np.maximum(np.log(130 / s), 0)
    return (1 - np.exp(-2 * room[:, 1:] * room[:, :-1] / (0.04 * dt))).prod(axis=-1)


FOR_ANY_GRID = {
    "asian": lambda s: np.maximum(s.mean(axis=-1) - 100, 0),
    "digital": lambda s: s.mean(axis=-1) > 103,
    "lookback": lambda s: s.max(axis=-1) - s[:, -1],
    "barrier": lambda s: (s > 120).sum(axis=-1) >= 1,
    "drawdown": lambda s: (1 - s / np.maximum.accumulate(s, axis=-1)).max(axis=-1),
    "variance": lambda s: (returns(s) ** 2).sum(axis=-1),
    "volatility": lambda s: returns(s).std(axis=-1) * s.shape[-1] ** 0.5,
    "time above": lambda s: (s > 100).sum(axis=-1) > s.shape[-1] / 2,
    "first passage": lambda s: (s > 110).argmax(axis=-1) / s.shape[-1],
    "weighted": lambda s: (s * np.linspace(0, 1, s.shape[-1]) ** 3).mean(axis=-1),
    "second half": lambda s: s[:, s.shape[-1] // 2 :].mean(axis=-1),
    "bridged": lambda s: survival(s, 1 / s.shape[-1]),
}
FOR_ONE_GRID = {
    "variance": lambda s: 12 * (returns(s) ** 2).mean(axis=-1),
    "volatility": lambda s: 12**0.5 * returns(s).std(axis=-1),
    "bridged": lambda s: survival(s, 1 / 12),
    "put on a sum": lambda s: np.maximum(100 - s.sum(axis=-1) / 12, 0),
    "one return": lambda s: returns(s)[:, 5],
    "a fixing and the mean": lambda s: s.mean(axis=-1) - s[:, 1:][:, 2],
    "the last but one": lambda s: (s[:, 1:] - s[:, :-1])[:, -1] ** 2,
}


@pytest.mark.mostly_sweep
@TRACED_OR_NOT
@pytest.mark.parametrize("name", FOR_ANY_GRID)
def test_a_map_that_sees_more_dates_is_told_so(name, hide):
    assert notes_on(lambda s: FOR_ANY_GRID[name](hide(s))) == {"more-dates"}


@pytest.mark.mostly_sweep
@TRACED_OR_NOT
@pytest.mark.parametrize("name", FOR_ONE_GRID)
def test_a_map_for_one_grid_is_a_doubt_or_refused(name, hide):
    try:
        notes = notes_on(lambda s: FOR_ONE_GRID[name](hide(s)))
    except PipelineError as error:
        notes = {"map-tied-to-grid"} if "To keep the given dates" in str(error) else set()
    assert "map-tied-to-grid" in notes


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: (s > 100).sum(axis=-1) >= 6,
        lambda s: np.exp(-0.05 * (s > 105).argmax(axis=-1) / 12) * (s > 105).any(axis=-1),
    ],
)
def test_a_count_of_steps_in_a_traced_map_is_a_doubt(payoff):
    assert "map-tied-to-grid" in notes_on(payoff)


def test_rounded_times_are_even_and_a_median_needs_them_so():
    rounded = Brownian(times=np.round(np.arange(1, 13) / 12, 4))
    assert notes_on(lambda w: w.mean(axis=-1), rounded) == {"more-dates"}
    with pytest.raises(PipelineError, match="uneven"):
        notes_on(lambda w: np.median(w, axis=-1), Brownian(times=PILLARS))


@pytest.mark.parametrize("grid", [{"T": 5, "steps": 5}, {"times": PILLARS}], ids=["even", "uneven"])
def test_the_advice_keeps_the_dates(grid):
    walk = Sample(SDE(lambda t, x: -0.3 * x, 0.1, 1, **grid))
    with pytest.raises(PipelineError) as refusal:
        (walk >> Map(lambda s: s[:, 2]) >> Multilevel()).run()
    advice = str(refusal.value).split("begin the Map with ")[1].split(", or leave")[0]
    names = {}
    exec(f"def kept(s): {advice.replace(' and ', '; ')}; return s.mean(axis=-1)", names)
    estimate = (walk >> Map(names["kept"]) >> Multilevel()).run(n=2**15, seed=1)
    assert_agrees(estimate, np.exp(-0.3 * walk.laws[0].grid).mean())
    assert not estimate.warnings


@TRACED_OR_NOT
@pytest.mark.parametrize(
    "payoff",
    [
        lambda w: np.exp(-5 * w.mean(axis=-1)),
        lambda w: w.mean(axis=-1) > 0.5,
        lambda w: (w > 0).mean(axis=-1),
        lambda w: np.trapezoid(w**2, dx=5 / (w.shape[-1] - 1), axis=-1),
        lambda w: np.exp(-np.cumsum(w, axis=-1) / w.shape[-1]).mean(axis=-1),
    ],
)
def test_a_plain_mean_over_an_uneven_grid_is_refused(payoff, hide):
    with pytest.raises(PipelineError, match="uneven grid the same weight"):
        notes_on(lambda w: payoff(hide(w)), Brownian(times=PILLARS))


@TRACED_OR_NOT
def test_an_uneven_grid_may_be_weighed_or_searched(hide):
    def outputs(w):
        w, k = hide(w), (w.shape[-1] - 1) // 5
        return w[:, 1:] @ (np.repeat(np.diff(PILLARS), k) / k), (np.diff(w) ** 2).sum(axis=-1)

    walk = Brownian(times=PILLARS, drift=1)
    estimate = (Sample(walk) >> Map(outputs) >> Multilevel()).run(n=2**15, seed=1)
    assert_agrees(estimate, np.array([12.5, 5]))
    assert notes_on(lambda w: hide(w).max(axis=-1), walk) == {"more-dates"}


def test_a_doubt_about_the_map_is_raised():
    pipeline = Sample(GBM(100, 0, 0.2, T=1, steps=12)) >> Map(FOR_ONE_GRID["variance"])
    with pytest.warns(ReliabilityWarning, match="fades to a constant"):
        (pipeline >> Multilevel()).run(n=2**14, seed=1)
