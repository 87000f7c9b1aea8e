"""Runs that stop at a tolerance keep their coverage, on generated problems.

The constants of the stopping policy were chosen on the tuning set. The table in docs/long-runs.md
is of the held-out set: `python -m tests.benchmarks.long_runs coverage`.
"""

import numpy as np
import pytest
from scipy import stats

from tests.generated.problems import HELD_OUT, KINDS, TUNING, cases
from tests.support import FALSE_ALARM, covers, doubts_allowed

FAMILIES = {
    "Random points": ("plain", "mirror", "control", "mirror, control"),
    "Strata": ("strata", "fine strata", "neyman", "strata, mirror, control"),
    "Latin hypercube": ("latin", "latin, mirror"),
    "Sobol": ("sobol", "sobol, mirror", "sobol, control"),
}
CAP = 2**18


def tolerance_runs(which, family, count, repeats):
    """Triples of a problem's kind, its truth and a run with a seed and a tolerance of its own.

    A tolerance is 1 to 1/6 of the half-width of a separate run of 4,096. Half are relative.
    """
    rng = np.random.default_rng([(TUNING, HELD_OUT).index(which), list(FAMILIES).index(family)])
    for problem, stack, opaque in cases(which, count, KINDS, FAMILIES[family]):
        pipeline = problem.pipeline(stack, opaque)
        with doubts_allowed():
            low, high = pipeline.run(n=4096, seed=int(rng.integers(2**53)), workers=1).ci()
            for _ in range(repeats):
                width = max((high - low) / 2 / 6 ** rng.random(), 1e-10 * abs(problem.truth))
                relative = rng.random() < 0.5 and width < abs(problem.truth) / 2
                goal = {"rel_tol": width / abs(problem.truth)} if relative else {"abs_tol": width}
                seed = int(rng.integers(2**53))
                yield problem.kind, problem.truth, pipeline.run(CAP, seed=seed, workers=1, **goal)


def is_doubted(estimate):
    """Ending at the cap is no excuse for a miss."""
    return any(note.doubt and note.code != "tolerance-not-met" for note in estimate.warnings)


@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES)
def test_a_tolerance_is_met_and_few_runs_miss_without_a_warning(family):
    """Fails with probability FALSE_ALARM if 5% of runs do."""
    runs = [(truth, run) for _, truth, run in tolerance_runs(TUNING, family, 150, repeats=2)]
    silent = sum(not covers(run, truth) and not is_doubted(run) for truth, run in runs)
    assert silent <= stats.binom.isf(FALSE_ALARM, len(runs), 0.05)
    assert np.median([run.n for _, run in runs]) < CAP / 2
