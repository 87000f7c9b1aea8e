import math

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    Antithetic,
    ArgumentError,
    Bernoulli,
    ControlVariate,
    Data,
    Exponential,
    Importance,
    Map,
    Normal,
    ReliabilityWarning,
    Sample,
    Sobol,
    Stratify,
    Uniform,
    compare,
    coverage,
)
from mcdsl._estimate.display.text import with_error
from tests.support import FALSE_ALARM, codes, doubts_allowed, over_seeds

Z, U = Sample(Normal()), Sample(Uniform())


def test_the_interval_is_students():
    rows = np.random.default_rng(0).normal(size=40)
    estimate, test = Data(rows).run(), stats.ttest_1samp
    assert estimate.ci(0.9) == pytest.approx(test(rows, 0).confidence_interval(0.9))
    assert estimate.ci(side="upper") == pytest.approx(
        test(rows, 0, alternative="less").confidence_interval()
    )
    assert estimate.ci(side="lower") == pytest.approx(
        test(rows, 0, alternative="greater").confidence_interval()
    )
    assert (estimate.n, estimate.variance, estimate.variance_ratio) == pytest.approx(
        (40, rows.var(ddof=1), 1)
    )
    assert estimate.efficiency == pytest.approx(1 / (estimate.stderr**2 * estimate.seconds))


@pytest.mark.parametrize("indicator", [lambda z: z > 2, lambda z: np.where(z > 2, 1.0, 0.0)])
def test_a_plain_indicator_has_the_exact_binomial_interval(indicator):
    estimate = (Z >> Map(indicator)).run(n=2000, seed=1)
    assert estimate.ci() == pytest.approx(
        stats.binomtest(round(estimate.value * 2000), 2000).proportion_ci()
    )


def test_a_constant_is_exact():
    estimate = (Z >> Map(lambda z: 0.1)).run(n=1000, seed=1)
    assert (estimate.value, estimate.stderr, estimate.ci(), estimate.warnings) == (
        0.1,
        0,
        (0.1, 0.1),
        [],
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10.450584, 0.0123, "10.451 ± 0.012"),
        (10.450584, 0.0996, "10.45 ± 0.10"),
        (12345.6, 340, "12350 ± 340"),
        (5.21964e-10, 1.5e-11, "(5.22 ± 0.15)e-10"),
        (-0.00004, 0.02, "0.000 ± 0.020"),
        (1.0, 0.0, "1 ± 0"),
    ],
)
def test_printing_keeps_the_digits_that_the_error_justifies(value, error, text):
    assert with_error(value, error) == text


def test_outputs_are_picked_by_name_or_position():
    estimate = (Z >> Map(lambda z: {"<b>": z, "powers": np.stack([z**2, z**4], axis=1)})).run(
        n=1e4, seed=1
    )
    assert estimate["powers"][1].value == estimate[2].value == estimate.value[2]
    assert estimate["<b>"].ci() == tuple(end[0] for end in estimate.ci())
    assert "powers[1]" in repr(estimate)
    assert "<b>" not in estimate._repr_html_()
    with pytest.raises(KeyError, match="Did you mean 'powers'"):
        estimate["power"]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    "technique", [Map(np.abs), Antithetic(), Stratify(2), Sobol(4), ControlVariate(lambda u: u)]
)
def test_bounds_give_an_interval_valid_at_small_n(technique):
    # A mean of 0.03 from rare ones is where Student's interval fails.
    pipeline = U >> Map(lambda u: (u > 0.97) * 0.999) >> technique
    estimates = over_seeds(pipeline, 60, n=16)
    misses = sum(
        not low <= 0.02997 <= high for low, high in (each.ci(bounds=(0, 1)) for each in estimates)
    )
    assert stats.binom.sf(misses - 1, 60, 0.05) > FALSE_ALARM


def test_bounds_cost_little_at_large_n_and_are_checked():
    estimate = U.run(n=1e5, seed=1)
    assert np.ptp(estimate.ci()) < np.ptp(estimate.ci(bounds=(0, 1))) < 2 * np.ptp(estimate.ci())
    assert estimate.ci(side="upper", bounds=(0, 1))[0] == 0
    with pytest.raises(ArgumentError, match="do not hold"):
        estimate.ci(bounds=(0, 0.5))
    with pytest.raises(ArgumentError, match="Importance weights"):
        (Sample(Bernoulli(0.3)) >> Importance(Bernoulli(0.5))).run(n=1000, seed=1).ci(bounds=(0, 1))


@pytest.mark.parametrize(
    ("pipeline", "n", "code"),
    [
        (Z >> Map(lambda z: z > 6), 1e5, "no-hits"),
        (Z >> Map(lambda z: np.maximum(z - 6, 0)) >> Sobol(), 1e5, "no-hits"),
        (Z >> Map(lambda z: z > 3.7) >> Stratify(10), 1e5, "few-hits"),
        (Z >> Map(lambda z: np.maximum(z, -6)) >> ControlVariate(lambda z: z), 1e4, "no-spread"),
        (U >> Map(lambda u: u**-0.8), 1e5, "heavy-tails"),
        (Sample(Exponential(1)) >> Importance(Exponential(3)), 1e5, "heavy-tails"),
        (Z >> Map(lambda z: z + 1e6 * (z > 5.5)), 1e4, "unseen-tail"),
        (Z >> Map(lambda z: z > 3.3) >> Importance(Normal(0.1)), 1e4, "dominant-weights"),
        (Z, 8, "few-units"),
        (Z >> Sobol(3), 1e4, "few-units"),
    ],
)
def test_doubts_are_raised_with_their_code(pipeline, n, code):
    # A case may deserve a second doubt too.
    with doubts_allowed(), pytest.warns(ReliabilityWarning, match=code):
        estimate = pipeline.run(n=n, seed=1)
    assert code in codes(estimate)
    assert estimate.ci()[1] > estimate.ci()[0]


def test_no_hits_gives_an_upper_bound():
    with doubts_allowed():
        estimate = (Z >> Map(lambda z: z > 6)).run(n=1e6, seed=1)
    assert estimate.ci(side="upper")[1] == pytest.approx(-math.log(0.05) / 1e6, rel=1e-4)
    assert "±" not in repr(estimate)
    assert "below 3e-06" in repr(estimate)


def test_a_technique_that_hurts_is_noted_without_a_doubt():
    estimate = (Z >> Map(np.square) >> Antithetic()).run(n=1e4, seed=1)
    assert (codes(estimate), estimate.variance_ratio) == ({"worse-than-plain"}, pytest.approx(0.5))


def test_compare_sets_each_against_the_first():
    plain = U >> Map(np.exp)
    table = compare({"plain": plain, "a|<i>": plain >> Antithetic()}, n=1e5, seed=1)
    first, second = table.values()
    assert second.value == (plain >> Antithetic()).run(n=1e5, seed=1).value
    assert second.variance_ratio == pytest.approx(first.variance / second.variance)
    assert second.relative_efficiency == pytest.approx(first.efficiency / second.efficiency)
    assert (first.gain, second.gain) == pytest.approx((1, 1 / second.relative_efficiency))
    assert (
        table.to_pandas().loc["a|<i>", "stderr"]
        == table.to_dict()["a|<i>"]["stderr"]
        == second.stderr
    )
    assert {line.count("|") for line in table.to_markdown().splitlines()} == {8}
    assert "<i>" not in table.to_markdown() + table._repr_html_()
    with pytest.raises(ArgumentError, match="dict of pipelines"):
        compare([plain])


@pytest.mark.sweep
def test_coverage_tells_a_right_truth_from_a_wrong_one():
    right, wrong = (coverage(U, truth, n=400, runs=150, seed=1, level=0.8) for truth in (0.5, 0.55))
    low, high = right.ci(1 - FALSE_ALARM)
    assert low < 0.8 < high
    assert wrong.ci(1 - FALSE_ALARM)[1] < 0.3
    assert (right.runs, right.warned) == (150, 0)


def test_one_unit_gives_no_interval():
    with pytest.warns(ReliabilityWarning, match="few-units"):
        assert (Z >> Map(np.exp) >> Antithetic()).run(n=2, seed=1).ci() == (-math.inf, math.inf)


def test_compare_measures_a_gain_over_a_plain_run_with_no_hits():
    rare = Z >> Map(lambda z: z > 6)
    with doubts_allowed():
        row = compare({"plain": rare, "shifted": rare >> Importance(Normal(6))}, n=1e4, seed=1)[
            "shifted"
        ]
    assert row.variance_ratio == pytest.approx(stats.norm.sf(6) / row.variance, rel=0.2)
