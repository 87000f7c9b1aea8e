"""Coverage and false doubts on generated problems, each under a stack drawn at random.

Every run has a seed of its own, so the counts are binomial. The sweep prints the table of
docs/warnings.md, from problems that no constant was tuned on.
"""

import itertools

import numpy as np
import pytest
from scipy import stats

from tests.generated.problems import HELD_OUT, KINDS, ORDINARY, TUNING, cases
from tests.support import FALSE_ALARM, doubts_allowed

# The truths are quadratures.
TRUTH_ERROR = 1e-11


def outcomes(which, count, runs, n):
    """For each kind, whether each run held the truth and whether it raised a doubt."""
    seeds, found = itertools.count(), {kind: [] for kind in KINDS}
    for problem, stack, opaque in cases(which, count):
        pipeline, slack = problem.pipeline(stack, opaque), TRUTH_ERROR * abs(problem.truth)
        for seed in itertools.islice(seeds, runs):
            with doubts_allowed():
                estimate = pipeline.run(n=n, seed=seed, workers=1)
            low, high = estimate.ci()
            doubted = any(note.doubt for note in estimate.warnings)
            found[problem.kind].append((low - slack <= problem.truth <= high + slack, doubted))
    return {kind: np.array(each).T for kind, each in found.items()}


def could_be_at_most(events, share):
    return stats.binom.sf(events.sum() - 1, len(events), share) > FALSE_ALARM


def assert_honest(found):
    for kind, (held, doubted) in found.items():
        assert could_be_at_most(~held & ~doubted, 0.05), kind
    held, doubted = np.hstack([found[kind] for kind in ORDINARY])
    assert could_be_at_most(~held, 0.055)
    assert could_be_at_most(doubted, 0.01)
    return held


def test_intervals_hold_and_doubts_are_rare():
    assert_honest(outcomes(TUNING, 20, 4, 2**13))


@pytest.mark.sweep
def test_the_same_on_held_out_problems():
    found = outcomes(HELD_OUT, 250, 6, 2**14)
    for kind, (held, doubted) in found.items():
        shares = (f"{each.mean():.1%}" for each in (held, doubted, held | doubted))
        print(f"| {kind} | {' | '.join(shares)} |")
    held = assert_honest(found)
    assert could_be_at_most(held, 0.965), "The intervals are wider than they need be."
