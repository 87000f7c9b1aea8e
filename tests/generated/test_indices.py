"""The coverage of Sobol indices under each kind of unit, on generated problems.

Planning takes far longer than a short run, so each plan is run on several independent streams.
The sweep prints the table of docs/sensitivity.md, from problems that no constant was tuned on.
"""

import numpy as np
import pytest
from scipy import stats

from mcdsl import Antithetic, Auto, ControlVariate, LatinHypercube, Sobol, Stratify
from mcdsl._estimate.doubts import doubts
from mcdsl._estimate.intervals import interval
from mcdsl._plan.average import Average
from mcdsl._plan.planning import make_plan
from mcdsl._run.inspection import planning_context
from tests.generated.indices import HELD_OUT, problems
from tests.generated.problems import TUNING
from tests.support import Z_LIMIT

TECHNIQUES = {
    "plain": [],
    "Antithetic": [Antithetic()],
    "ControlVariate": [ControlVariate(lambda *inputs: inputs[0] ** 2)],
    "Stratify": [Stratify()],
    "LatinHypercube": [LatinHypercube()],
    "Sobol": [Sobol()],
    "Auto": [Auto()],
}
TRUTH_ERROR = 1e-9


def outcomes(which, count, runs, technique, n=2**13):
    """For each run: the share of its intervals that held, its doubt, and their mean half-width."""
    found = []
    for seed, problem in enumerate(problems(which, count)):
        with planning_context(n, seed) as context:
            term = Average(make_plan([*problem.pipeline.stages, *TECHNIQUES[technique]], context))
            for run in range(runs):
                stream, units = context.pilot_stream(f"run {run}"), term.units_within(context.left)
                reading = term.read([context.run_pilot(term.kernel(), stream, units)])
                low, high = interval(reading.summary, 0.95)
                held = (low - TRUTH_ERROR <= problem.truth) & (problem.truth <= high + TRUTH_ERROR)
                notes = (*reading.notes, *doubts(reading.summary, reading.layout, 0.95))
                found.append(
                    (held.mean(), any(note.doubt for note in notes), np.mean(high - low) / 2)
                )
    return np.transpose(found)


def assert_could_be_between(held, low, high):
    """Runs are independent, though the intervals within one are not."""
    slack = Z_LIMIT * max(stats.sem(held), 0.1 / np.sqrt(len(held)))
    assert low - slack <= held.mean() <= high + slack


@pytest.mark.parametrize("technique", ["plain", "Auto"])
def test_intervals_hold(technique):
    assert_could_be_between(outcomes(TUNING, 4, 15, technique)[0], 0.95, 0.95)


@pytest.mark.sweep
@pytest.mark.parametrize("technique", TECHNIQUES)
def test_the_same_over_a_thousand_runs_of_held_out_problems(technique):
    held, doubted, widths = outcomes(HELD_OUT, 25, 40, technique)
    print(f"| {technique} | {held.mean():.1%} | {doubted.mean():.1%} | {stats.gmean(widths):.2g} |")
    assert_could_be_between(held, 0.945, 0.955)
    assert doubted.mean() < 0.2
