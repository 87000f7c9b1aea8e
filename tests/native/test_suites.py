"""The stacking and coverage suites, on the native back end.

Blocks are short and the tail watch ends early, so that most units take the fused loop.
"""

import numpy as np
import pytest
from scipy import stats

from mcdsl import coverage
from mcdsl._kernel import kernel
from tests.estimate.test_coverage import ILL_BEHAVED, WELL_BEHAVED
from tests.stages.techniques.stacks import KINDS, ON_ANY_LAW, PATH, refusal, stack
from tests.stages.techniques.test_stacking import FULL, STACKS, conflict
from tests.support import FALSE_ALARM, assert_agrees, doubts_allowed

RUNS = 150
NATIVE = {"seed": 1, "workers": 1, "backend": "native"}
CASES = [
    pytest.param(names, kind, marks=[pytest.mark.sweep] * ((names, kind) != (FULL[1], "vector")))
    for names in STACKS
    for kind in KINDS
    if not conflict(names)
]


@pytest.fixture
def fused_early(small_blocks, monkeypatch):
    monkeypatch.setattr(kernel, "WATCHED_UNITS", 2**12)


@pytest.mark.parametrize(("names", "kind"), CASES, ids=str)
def test_a_stack_is_right(names, kind, fused_early):
    with doubts_allowed():
        estimate = stack(KINDS[kind], names).run(n=40_000, **NATIVE)
    assert estimate.backend == "native"
    assert_agrees(estimate, KINDS[kind].truth)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ON_ANY_LAW)
def test_multilevel_is_right_with_each(name):
    with doubts_allowed():
        if refusal(PATH, [name, "Multilevel"]):
            assert name not in ("Antithetic", "ControlVariate")
        else:
            assert_agrees(stack(PATH, [name, "Multilevel"]).run(n=50_000, **NATIVE), PATH.truth)


def could_be_at_least(share, least, runs=RUNS):
    return stats.binom.cdf(round(share * runs), runs, least) > FALSE_ALARM


@pytest.mark.sweep
def test_well_behaved_problems_cover_and_rarely_warn(fused_early):
    results = {
        name: coverage(*case, n=16_384, runs=RUNS, **NATIVE) for name, case in WELL_BEHAVED.items()
    }
    for name, result in results.items():
        assert could_be_at_least(result.value, 0.95), name
        assert could_be_at_least(1 - result.warned, 0.99), name
    assert 0.93 <= np.mean([result.value for result in results.values()]) <= 0.97


@pytest.mark.sweep
@pytest.mark.parametrize("name", ILL_BEHAVED)
def test_ill_behaved_problems_cover_or_warn(name, small_blocks):
    result = coverage(*ILL_BEHAVED[name], n=16_384, runs=RUNS, **NATIVE)
    assert could_be_at_least(result.covered_or_warned, 0.95)
