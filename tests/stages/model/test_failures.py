"""Calls that raise, or give NaN."""

import math
import re

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    ControlVariate,
    Delta,
    FunctionError,
    Importance,
    LatinHypercube,
    Map,
    Model,
    Normal,
    ReliabilityWarning,
    Sample,
    load,
    merge,
)
from tests.stages.model.support import assert_within, watched
from tests.support import assert_agrees, assert_calibrated, codes, doubts_allowed, over_seeds

SOURCE = Sample(Normal())
GIVEN_SUCCESS = stats.truncnorm(-1, np.inf).mean()


def raises(z):
    if z < -1:
        raise RuntimeError("diverged")
    return z


def gives_nan(z):
    return math.nan if z < -1 else z


def gives_none(z):
    return None if z < -1 else z


def message(estimate):
    return next(note.message for note in estimate.warnings if note.code == "failed-calls")


@pytest.mark.parametrize(
    ("function", "cause"),
    [(raises, "raised RuntimeError: diverged"), (gives_nan, "NaN"), (gives_none, "None")],
)
def test_by_default_the_first_failure_ends_the_run_and_shows_its_input(function, cause):
    model = watched(function)
    with pytest.raises(FunctionError, match=cause) as caught:
        (SOURCE >> Model(model)).run(n=200, seed=1)
    assert [z < -1 for (z,) in model.calls].index(True) == len(model.calls) - 1
    assert f"z = {model.calls[-1][0]!r}" in str(caught.value)
    assert isinstance(caught.value.__cause__, RuntimeError) == (function is raises)


@pytest.mark.parametrize("function", [raises, gives_nan, gives_none])
def test_a_value_takes_the_place_of_each_failure(function, tmp_path):
    model = watched(function)
    estimate = (SOURCE >> Model(model, on_failure=-7)).run(n=200, seed=1)
    draws = np.ravel(model.calls)
    assert estimate.value == pytest.approx(np.where(draws < -1, -7, draws).mean())
    assert message(estimate).startswith(f"{(draws < -1).sum()} calls")
    assert f"z = {float(draws[draws < -1][0])!r}" in message(estimate)
    estimate.save(tmp_path / "run.json")
    assert message(load(tmp_path / "run.json")) == message(estimate)


def test_values_for_several_outputs():
    def both(z):
        return {"a": raises(z), "b": 1.0}

    with doubts_allowed():
        by_name, alike = (
            (SOURCE >> Model(both, each)).run(n=100, seed=1) for each in ({"b": 0, "a": 0}, 0)
        )
    assert by_name.value.tolist() == alike.value.tolist()
    assert_agrees(by_name["b"], stats.norm.cdf(1))
    with pytest.raises(ArgumentError, match="like the model's"):
        (SOURCE >> Model(both, {"c": 0})).run(n=100, seed=1)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_skipping_gives_the_mean_of_the_successes_and_says_so(offset):
    model = watched(lambda z: offset + raises(z))
    with pytest.warns(ReliabilityWarning, match="given success"):
        estimate = (SOURCE >> Model(model, on_failure="skip")).run(n=300, seed=1)
    draws = np.ravel(model.calls)
    kept = draws[draws >= -1]
    assert len(draws) == estimate.n == 300
    assert estimate.value - offset == pytest.approx(kept.mean(), abs=1e-6)
    assert estimate.stderr == pytest.approx(stats.sem(kept), rel=0.01)
    assert codes(estimate) == {"failed-calls"}


def test_skipping_keeps_the_binomial_interval():
    model = watched(raises)
    with doubts_allowed():
        estimate = (SOURCE >> Model(model, "skip") >> Map(lambda g: g > 1.5)).run(n=100, seed=1)
    draws = np.ravel(model.calls)
    exact = stats.binomtest(int((draws > 1.5).sum()), int((draws >= -1).sum())).proportion_ci()
    assert estimate.ci() == pytest.approx(tuple(exact))


def test_skipping_changes_nothing_where_no_call_fails():
    skipping, plain = (
        (SOURCE >> Model(math.cos, each) >> ControlVariate(abs)).run(n=400, seed=1)
        for each in ("skip", "raise")
    )
    assert skipping.ci() == pytest.approx(plain.ci())
    assert skipping.controls[0].coefficient == pytest.approx(plain.controls[0].coefficient)
    assert codes(skipping) == codes(plain)


STACKS = {
    "mirror": Antithetic(),
    "control": ControlVariate(lambda z: z),
    "fixed": ControlVariate(lambda z: z, coefficient=0.5),
    "pilot": ControlVariate(lambda z: z, coefficient="pilot"),
    "proposal": Importance(Normal(0.3, 1.1)),
    "latin": LatinHypercube(),
    "delta": Delta(lambda mean: mean),
}


@pytest.mark.parametrize("stack", STACKS.values(), ids=STACKS)
def test_skipping_beside_techniques(stack):
    model = watched(lambda z: np.array([raises(z), 3.0 + z]))
    with doubts_allowed():
        estimate = (SOURCE >> Model(model, "skip") >> stack).run(n=600, seed=1)
    assert_within(model, 600)
    assert_agrees(estimate, GIVEN_SUCCESS + np.array([0, 3]))


@pytest.mark.sweep
@pytest.mark.parametrize("stack", STACKS.values(), ids=STACKS)
def test_the_error_given_success_is_calibrated(stack):
    pipeline = SOURCE >> Model(raises, "skip") >> stack
    assert_calibrated(over_seeds(pipeline, 60, n=400), GIVEN_SUCCESS)


def test_failures_are_counted_across_a_resumed_run():
    pipeline = SOURCE >> Model(raises, on_failure=0)
    resumed = pipeline.run(n=200, resume=pipeline.run(n=70, seed=1))
    assert message(resumed) == message(pipeline.run(n=200, seed=1))


def test_a_run_resumed_on_another_seed_counts_each_failure_once():
    pipeline = SOURCE >> Model(raises, on_failure=0)
    parts = [pipeline.run(n=100, seed=seed) for seed in (1, 2)]
    resumed = pipeline.run(n=200, seed=2, resume=parts[0])
    assert [note.message for note in resumed.warnings] == [message(each) for each in parts]


def test_a_merged_run_shows_the_failures_of_each_part():
    parts = over_seeds(SOURCE >> Model(raises, on_failure=0), 2, n=100)
    assert {*map(message, parts)} <= {note.message for note in merge(*parts).warnings}


def test_a_model_that_always_fails():
    with pytest.raises(FunctionError, match=re.escape("ZeroDivisionError")):
        (SOURCE >> Model(lambda z: z / 0, "skip")).run(n=20, seed=1)


@pytest.mark.parametrize("given", ["skipp", None, math.nan, "0", abs, []])
def test_a_policy_with_no_meaning(given):
    with pytest.raises(ArgumentError, match="on_failure must be"):
        Model(abs, on_failure=given)
