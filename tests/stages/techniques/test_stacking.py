"""Every pair of techniques, and larger stacks: refused for a reason, or right."""

import random
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve
from scipy import stats

import mcdsl
from mcdsl._kernel.points import Points
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.phases import Phase
from tests.stages.techniques.stacks import (
    KINDS,
    ON_ANY_LAW,
    PAIRS,
    PATH,
    TECHNIQUES,
    refusal,
    stack,
    table,
)
from tests.support import (
    FALSE_ALARM,
    assert_agrees,
    assert_calibrated,
    covers,
    doubts_allowed,
    over_seeds,
)

PLACERS = {"Stratify", "Sobol", "LatinHypercube"}
PROPOSALS = {"Importance(q)", "Importance()"}
FULL = [
    ("Antithetic", "ControlVariate", proposal, placer)
    for proposal in sorted(PROPOSALS)
    for placer in sorted(PLACERS)
]
RANDOM = [tuple(random.Random(seed).sample(ON_ANY_LAW, 3 + seed % 4)) for seed in range(20)]
STACKS = [*PAIRS, *FULL, *RANDOM]


def conflict(names):
    """The reason that mathematics gives against a stack, as words of the refusal."""
    if len(PROPOSALS & set(names)) > 1:
        return "one proposal"
    return "two designs" if len(PLACERS & set(names)) > 1 else None


def test_every_public_technique_has_a_row():
    public = [getattr(mcdsl, name) for name in mcdsl.__all__]
    techniques = {
        each
        for each in public
        if isinstance(each, type) and issubclass(each, Stage) and each.phase > Phase.TARGET
    }
    assert techniques == {type(make(KINDS["smooth"])) for make in TECHNIQUES.values()}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("names", STACKS, ids=" + ".join)
def test_a_stack_is_refused_or_right_in_any_order(names, kind):
    kind = KINDS[kind]
    if reason := conflict(names):
        assert reason in refusal(kind, names)
        return
    with doubts_allowed():
        forward, backward = (
            stack(kind, order).run(n=20_000, seed=1) for order in (names, names[::-1])
        )
    assert_agrees(forward, kind.truth)
    assert forward.n <= 20_000
    np.testing.assert_allclose(backward.value, forward.value, rtol=1e-9)
    np.testing.assert_allclose(backward.stderr, forward.stderr, rtol=1e-4, atol=1e-12)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", ON_ANY_LAW)
def test_multilevel_is_refused_or_right_with_each(name):
    with doubts_allowed():
        if refusal(PATH, [name, "Multilevel"]):
            assert name not in ("Antithetic", "ControlVariate")
        else:
            assert_agrees(stack(PATH, [name, "Multilevel"]).run(n=50_000, seed=1), PATH.truth)


def test_the_table_in_the_docs_is_this_suites():
    assert table() in (Path(__file__).parents[3] / "docs" / "stacking.md").read_text(
        encoding="utf-8"
    )


@pytest.mark.sweep
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("names", [each for each in STACKS if not conflict(each)], ids=" + ".join)
def test_a_stack_is_unbiased_and_its_error_is_its_spread(names, kind):
    kind = KINDS[kind]
    estimates = over_seeds(stack(kind, names), 60, n=10_000, workers=1)
    doubted = [any(note.doubt for note in each.warnings) for each in estimates]
    if np.mean(doubted) < 0.2:
        assert_calibrated(estimates, kind.truth, tolerance=1.25)
    silent_misses = sum(
        not np.ravel(covers(each, kind.truth))[0] and not doubt
        for each, doubt in zip(estimates, doubted, strict=True)
    )
    assert stats.binom.sf(silent_misses - 1, len(estimates), 0.07) > FALSE_ALARM


@pytest.mark.parametrize("fault", [{"covariance": 0.25}, {"mean": 1.003}])
def test_the_suite_catches_a_broken_estimator(fault, monkeypatch):
    sound = Points.pool

    def broken(self, moments):
        pooled = sound(self, moments)
        return evolve(
            pooled, **{name: getattr(pooled, name) * factor for name, factor in fault.items()}
        )

    monkeypatch.setattr(Points, "pool", broken)
    with pytest.raises(AssertionError):
        assert_calibrated(
            over_seeds(stack(KINDS["smooth"], ["Antithetic"]), 120, n=10_000), KINDS["smooth"].truth
        )
