import numpy as np
import pytest
from scipy import stats

import mcdsl
from mcdsl import (
    Antithetic,
    Auto,
    ControlVariate,
    Data,
    Exponential,
    Map,
    Normal,
    Rejection,
    Sample,
    Stratify,
)
from tests.problems import OTHERS, REFERENCES, normals, opaque
from tests.support import FALSE_ALARM, assert_agrees, codes, covers, doubts_allowed, over_seeds

PROBLEMS = {**REFERENCES, **OTHERS}
ASIAN = REFERENCES["Asian call, 12"]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", PROBLEMS)
def test_auto_is_right_within_its_budget(name):
    problem = PROBLEMS[name]
    with doubts_allowed():
        estimate = (problem.plain >> Auto()).run(n=2**16, seed=1)
    assert_agrees(estimate, problem.truth, problem.truth_stderr)
    assert 0.8 * 2**16 <= estimate.n <= 2**16
    assert not estimate.variance_ratio < 0.7


def silent_misses(problem, runs):
    estimates = over_seeds(problem.plain >> Auto(), runs, n=2**14, workers=1)
    # The truth's own error widens each interval.
    ends = [problem.truth + side * 2 * problem.truth_stderr for side in (-1, 1)]
    return sum(
        not covers(each, np.clip(each.value, *ends)) and not any(n.doubt for n in each.warnings)
        for each in estimates
    )


@pytest.mark.sweep
def test_auto_covers_or_warns():
    runs = 12
    silent = {name: silent_misses(problem, runs) for name, problem in PROBLEMS.items()}
    print(f"{sum(silent.values())} silent misses in {runs * len(silent)} runs: {silent}")
    assert stats.binom.sf(max(silent.values()) - 1, runs, 0.06) > FALSE_ALARM
    assert stats.binom.sf(sum(silent.values()) - 1, runs * len(silent), 0.06) > FALSE_ALARM


def test_a_graph_too_large_to_try_within_max_seconds_gets_no_trials(monkeypatch):
    monkeypatch.setattr("mcdsl._stages.techniques.auto.stage._SECONDS_TO_PLAN_A_NODE", 1e6)
    timed, untimed = (
        (ASIAN.plain >> Auto()).run(n=2**13, seed=1, max_seconds=s) for s in (1e6, None)
    )
    assert (timed.plan, timed._summary.units) == ("plain", 2**13)
    assert untimed.plan != "plain"


def test_it_finds_the_geometric_control_and_shows_its_work():
    estimate = (ASIAN.plain >> Auto()).run(n=2**20, seed=1)
    assert "np.exp(np.mean(np.log(x), axis=1))" in estimate.plan
    assert "Sobol(" in estimate.plan
    assert estimate.variance_ratio > 1e5
    assert estimate._summary.units * (1 + ("Antithetic" in estimate.plan)) > 0.9 * estimate.n
    assert estimate.explain().count("gain") >= 3


def test_the_plan_and_the_pipeline_run_again():
    estimate = (ASIAN.plain >> Auto()).run(n=2**18, seed=1)
    typed = ASIAN.plain >> eval(
        estimate.plan, {"np": np, **{name: getattr(mcdsl, name) for name in mcdsl.__all__}}
    )
    again = [pipeline.run(n=2**18, seed=2) for pipeline in (estimate.pipeline, typed)]
    assert "Auto" not in repr(estimate.pipeline)
    assert again[0].value == pytest.approx(again[1].value, rel=1e-12)
    assert_agrees(again[0], ASIAN.truth, ASIAN.truth_stderr)


def test_the_users_techniques_are_kept():
    written = Antithetic() >> ControlVariate(lambda s: s[:, 3]) >> Stratify(8)
    estimate = (ASIAN.plain >> Auto() >> written).run(n=2**16, seed=1)
    assert estimate.plan.startswith(repr(written))
    assert "Sobol" not in estimate.plan


def test_an_opaque_function_gets_all_that_needs_no_graph():
    assert (OTHERS["opaque, smooth"].plain >> Auto()).run(n=2**17, seed=1).variance_ratio > 1000


def test_every_evaluation_of_an_opaque_function_is_counted():
    sizes = []
    function = opaque(lambda z: sizes.append(len(z)) or np.tanh(z).prod(axis=1))
    estimate = (normals(3) >> Map(function) >> Auto()).run(n=2**16, seed=1)
    # The audit repeats a thirty-second of the draws, beside n.
    assert 0 <= sum(sizes) - estimate.n < 1500 + estimate.n / 32


@pytest.mark.parametrize(
    "pipeline",
    [
        Sample(Rejection(lambda x: np.exp(-(x**2) / 2), Exponential(1)))
        >> Map(opaque(lambda x: np.sin(99 * x))),
        Data(np.arange(100.0)),
    ],
)
def test_when_nothing_helps_it_runs_plain_and_says_so(pipeline):
    estimate = (pipeline >> Auto()).run(n=2**15, seed=1)
    assert estimate.plan == "plain"
    assert "no-gain" in codes(estimate)


def test_a_closed_form_is_used_and_knows_its_gain():
    estimate = (Sample(Normal()) >> Map(lambda z: z > 6) >> Auto()).run(n=1000, seed=1)
    assert estimate.value == pytest.approx(stats.norm.sf(6), rel=1e-13)
    assert estimate.variance_ratio > 1e20


def test_a_closed_form_is_confirmed_by_draws_that_reach_its_mass():
    loss = normals(2) >> Map(lambda z: (z[:, 0] > 1) + 1e7 * (z[:, 1] > 5.5))
    estimate = (loss >> Auto()).run(n=2**14, seed=1)
    assert estimate.value == pytest.approx(stats.norm.sf([1, 5.5]) @ [1, 1e7], rel=1e-12)
    assert "Importance()" in estimate.plan


def test_a_mean_that_does_not_exist_is_doubted():
    with pytest.warns(mcdsl.ReliabilityWarning):
        (Sample(Normal(), Normal()) >> Map(lambda a, b: a / b) >> Auto()).run(n=2**14, seed=1)


def test_it_reaches_a_tolerance_and_resumes():
    pipeline = ASIAN.plain >> Auto()
    first = pipeline.run(abs_tol=1e-3, seed=1)
    second = pipeline.run(abs_tol=2e-4, resume=first)
    assert np.ptp(first.ci()) <= 2e-3
    assert (second.plan, np.ptp(second.ci()) <= 4e-4) == (first.plan, True)
    assert_agrees(second, ASIAN.truth, ASIAN.truth_stderr)
