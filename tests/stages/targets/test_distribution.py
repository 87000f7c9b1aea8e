"""Quantile, Shortfall, CDF, Std and Describe: their answers, their forms and their doubts."""

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    CDF,
    GBM,
    Antithetic,
    ArgumentError,
    Auto,
    Bernoulli,
    Choice,
    Condition,
    ControlVariate,
    Data,
    Delta,
    Describe,
    Exponential,
    FunctionError,
    GaussianCopula,
    Importance,
    IntegrateOut,
    Joint,
    LogNormal,
    Map,
    Model,
    Multilevel,
    Normal,
    Pareto,
    PipelineError,
    Poisson,
    PostStratify,
    Quantile,
    Sample,
    Shortfall,
    Simulate,
    Sobol,
    Std,
    Stratify,
    Uniform,
    integral,
)
from tests.stages.targets.problems import GROWTH, LAW, TARGETS, TRUTH, UNITS, discrete_answers
from tests.support import FALSE_ALARM, assert_agrees, codes, covers, doubts_allowed, over_seeds

NORMAL = Sample(Normal())
PAIR = Sample(a=Normal(), b=Normal()) >> Map(lambda a, b: a + b)


def run(pipeline, n=2**15, **options):
    with doubts_allowed():
        return pipeline.run(n, seed=1, **options)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("unit", UNITS)
def test_every_target_under_every_kind_of_unit(unit):
    estimate = run(UNITS[unit] >> TARGETS)
    assert_agrees(estimate, TRUTH)
    assert estimate.names == ("quantile", "shortfall", "cdf", "std")
    assert estimate.n <= 2**15


@pytest.mark.parametrize("unit", ["plain", "stack", "sobol"])
def test_the_native_back_end(unit):
    pytest.importorskip("llvmlite")
    estimate = run(UNITS[unit] >> TARGETS, backend="native")
    assert estimate.backend == "native"
    assert_agrees(estimate, TRUTH)


@pytest.mark.parametrize("rows", [10, 1000, 300_001])
def test_observed_rows_give_the_sample_answers(rows):
    y = np.sort(np.random.default_rng(1).lognormal(size=rows))
    levels = [0.1, 0.5, 0.9]
    estimate = run(Data(y) >> Quantile(levels) >> Shortfall(0.9) >> CDF(1) >> Std(), None)
    quantiles = np.quantile(y, levels, method="inverted_cdf")
    shortfall = quantiles[2] + np.maximum(y - quantiles[2], 0).mean() / 0.1
    assert estimate["quantile"].value.tolist() == quantiles.tolist()
    np.testing.assert_allclose(estimate.value[3:], [shortfall, (y <= 1).mean(), y.std(ddof=1)])


def test_plain_draws_get_the_exact_interval_of_order_statistics():
    y = np.random.default_rng(2).normal(size=500)
    low, high = stats.quantile_test(y, p=0.9).confidence_interval(0.95)
    assert run(Data(y) >> Quantile(0.9), None).ci() == (low, high)


def test_the_lower_shortfall():
    expected = -stats.norm.pdf(stats.norm.ppf([0.01, 0.7])) / [0.01, 0.7]
    assert_agrees(run(NORMAL >> Shortfall([0.01, 0.7], tail="lower")), expected)


@pytest.mark.parametrize("technique", [None, Antithetic(), Stratify(), Sobol(), Importance()])
def test_a_quantile_of_counts_is_a_count_and_its_atom_is_split(technique):
    pipeline = Sample(Poisson(4)) >> Quantile(0.92) >> Shortfall(0.92)
    estimate = run(pipeline >> technique if technique else pipeline)
    truth = discrete_answers(np.arange(60), stats.poisson(4).pmf(np.arange(60)), 0.92)
    assert_agrees(estimate, truth)
    assert estimate["quantile"].ci() == (7, 7)


def test_an_atom_beside_a_density():
    estimate = run(NORMAL >> Map(lambda z: np.maximum(z, 0)) >> Quantile([0.3, 0.9]), 2**19)
    assert estimate[0].ci() == (0, 0)
    assert_agrees(estimate, [0, stats.norm.ppf(0.9)])


def test_a_level_on_the_step_between_two_atoms_keeps_both():
    assert run(Sample(Choice([1, 5])) >> Quantile(0.5)).ci(1 - 1e-5) == (1, 5)


def test_a_constant_output():
    estimate = run(NORMAL >> Map(lambda z: 0 * z + 3) >> Quantile(0.9) >> Shortfall(0.9) >> Std())
    assert estimate.value.tolist() == [3, 3, 0]


@pytest.mark.parametrize("unit", ["plain", "stack"])
def test_an_offset_costs_no_accuracy(unit):
    targets = Quantile(0.99) >> Shortfall(0.99) >> Std()
    near, far = (run(UNITS[unit] >> Map(lambda y, c=c: y + c) >> targets) for c in (0, 1e7))
    assert np.all(np.abs(far.value - [1e7, 1e7, 0] - near.value) < near.stderr / 2)
    np.testing.assert_allclose(far.stderr, near.stderr, rtol=0.25)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_outputs_whose_squares_are_no_floats(size):
    estimate = run(NORMAL >> Map(lambda z: size * z) >> Std() >> Shortfall(0.5))
    assert_agrees(estimate, size * np.array([1, np.sqrt(2 / np.pi)]))
    assert np.all(estimate.stderr < size / 50)


def test_sixty_orders_of_magnitude():
    levels = np.array([0.001, 0.5, 0.999])
    estimate = run(Sample(Uniform(-30, 30)) >> Map(lambda u: 10**u) >> Quantile(levels), 2**20)
    low, high = np.log10(estimate.ci(1 - 1e-5))
    assert np.all((low <= 60 * levels - 30) & (60 * levels - 30 <= high) & (high - low < 0.3))


def test_a_quantile_needs_no_moments():
    estimate = (Sample(Pareto(0.1)) >> Quantile(0.9) >> Antithetic()).run(2**15, seed=1)
    assert_agrees(estimate, 1e10)


@pytest.mark.parametrize("technique", [Importance(), Auto()])
def test_techniques_aim_at_a_far_lower_level(technique):
    estimate = run(NORMAL >> Quantile(1e-8) >> Shortfall(1e-8, tail="lower") >> technique)
    point = stats.norm.ppf(1e-8)
    assert_agrees(estimate, [point, -stats.norm.pdf(point) / 1e-8])
    assert estimate.stderr.max() < 0.01


def test_a_proposal_serves_many_levels_alike():
    levels = 1 - 10.0 ** -np.arange(1, 9)
    estimate = run(NORMAL >> Quantile(levels) >> Importance())
    assert_agrees(estimate, stats.norm.ppf(levels))
    assert estimate.stderr.max() < 0.05


def test_a_proposal_draws_the_rare_side_of_each_output():
    estimate = run(Sample(Normal([0, 11])) >> CDF(5) >> Importance())
    assert_agrees(estimate, stats.norm.cdf([5, -6]))
    assert np.all(estimate.stderr < 0.1 * stats.norm.cdf([-5, -6]))


def test_a_control_that_takes_the_whole_excess_leaves_the_error_of_the_quantile():
    point = stats.norm.ppf(0.95)
    excess = stats.norm.pdf(point) - 0.05 * point
    pipeline = NORMAL >> Shortfall(0.95) >> ControlVariate(lambda z: (z - point).clip(0), excess)
    runs = over_seeds(pipeline, 40, n=4000)
    held = sum(covers(each, point + excess / 0.05) for each in runs)
    assert held >= stats.binom.ppf(FALSE_ALARM, len(runs), 0.95)


def test_a_spike_that_matters_only_to_the_shortfall_is_a_doubt():
    spiked = NORMAL >> Map(lambda z: np.where(z > 5.5, 1e5, z))
    assert "unseen-tail" in codes(run(spiked >> Shortfall(0.99)))
    assert not codes(run(spiked >> Quantile(0.99)))


def test_too_few_draws_beyond_the_level_are_a_doubt():
    estimate = run(NORMAL >> Quantile(0.9999), 1000)
    assert codes(estimate) == {"few-beyond"}
    assert estimate.ci()[1] == np.inf
    assert "few-beyond" in codes(run(NORMAL >> Shortfall(0.999), 5000))


def test_a_shortfall_of_infinite_variance_is_a_doubt():
    assert "heavy-tails" in codes(run(Sample(Pareto(1.3)) >> Shortfall(0.9), 2**17))


def test_describe():
    estimate = run(GROWTH >> Describe())
    assert estimate.names == ("mean", "std", "2.5%", "25%", "50%", "75%", "97.5%")
    assert_agrees(estimate, [LAW.mean(), LAW.std(), *LAW.ppf([0.025, 0.25, 0.5, 0.75, 0.975])])


def test_named_outputs():
    named, z = NORMAL >> Map(lambda z: {"a": z, "b": 10 + 2 * z}), stats.norm.ppf(0.9)
    assert_agrees(run(named >> Quantile(0.9))["b"], 10 + 2 * z)
    assert_agrees(run(named >> Quantile([0.5, 0.9]))["b"]["90%"], 10 + 2 * z)
    assert_agrees(run(named >> Describe())["std"]["b"], 2)
    assert_agrees(run(named >> Describe())["b"]["50%"], 10)


def test_an_array_of_outputs_keeps_its_axes_before_the_levels():
    means = np.arange(6.0).reshape(2, 3)
    estimate = run(Sample(Normal(means)) >> Quantile([0.1, 0.5]) >> Antithetic())
    assert estimate.value.shape == (2, 3, 2)
    assert_agrees(estimate, means[..., None] + stats.norm.ppf([0.1, 0.5]))


def test_delta_takes_the_errors_of_levels_with_their_correlation():
    width = run(NORMAL >> Quantile([0.6, 0.7]) >> Delta(lambda q: q[1] - q[0]))
    ends = run(NORMAL >> Quantile([0.6, 0.7]))
    assert_agrees(width, stats.norm.ppf(0.7) - stats.norm.ppf(0.6))
    assert width.stderr < 0.8 * np.hypot(*ends.stderr)


def test_integrating_out_serves_what_is_a_mean():
    estimate = run(PAIR >> CDF(1) >> Std() >> IntegrateOut("b"))
    assert_agrees(estimate, [stats.norm.cdf(0.5**0.5), 2**0.5])
    assert np.all(estimate.variance_ratio > 1.5)


@pytest.mark.parametrize("technique", [Sobol(), Importance(Normal(0.5, 1.5)), Auto()])
def test_a_costly_model_is_called_within_n(technique):
    calls = []
    pipeline = NORMAL >> Model(lambda z: calls.append(z) or 1e9 + z) >> Quantile(0.9) >> Std()
    assert_agrees(run(pipeline >> technique, 600), [1e9 + stats.norm.ppf(0.9), 1])
    assert len(calls) <= 600


def test_auto_aims_a_costly_model_at_a_far_level():
    estimate = run(NORMAL >> Model(lambda z: z) >> Quantile(0.999) >> Auto(), 600)
    assert (estimate.plan, estimate.n) == ("Importance()", 600)
    assert_agrees(estimate, stats.norm.ppf(0.999))


def test_dependent_inputs():
    pair = Sample(Joint(GaussianCopula(0.5), a=Normal(), b=Normal())) >> Map(lambda a, b: a + b)
    assert_agrees(run(pair >> Quantile(1e-6) >> Importance()), 3**0.5 * stats.norm.ppf(1e-6))


def test_a_simulator():
    pipeline = Simulate(lambda rng, n: rng.normal(size=n) + rng.normal(size=n)) >> Quantile(0.9)
    assert_agrees(run(pipeline >> Sobol()), 2**0.5 * stats.norm.ppf(0.9))


def test_a_level_can_be_bound():
    p = sympy.Symbol("p")
    assert run((NORMAL >> Quantile(p)).bind(p=0.9)).value == run(NORMAL >> Quantile(0.9)).value


def test_explain_and_source_show_the_target():
    pipeline = UNITS["stack"] >> TARGETS
    assert "the quantile q" in pipeline.explain()
    assert "def kernel" in pipeline.source()


@pytest.mark.parametrize(
    ("pipeline", "reason"),
    [
        (lambda: NORMAL >> Delta(np.exp) >> Quantile(0.5), "Put Delta last"),
        (lambda: NORMAL >> Quantile(0.5) >> Map(np.exp), "Move the Map"),
        (lambda: NORMAL >> Quantile(0.5) >> Quantile(0.9), "a list"),
        (lambda: integral(np.exp, (0, 1)) >> Std(), "one number"),
        (lambda: PAIR >> Condition(lambda a: a) >> CDF(0), "not its distribution"),
        (lambda: PAIR >> IntegrateOut("b") >> Quantile(0.5), "single draws"),
        (lambda: Sample(GBM(1, 0, 1, T=1, steps=4)) >> Std() >> Multilevel(), "finer steps"),
        (lambda: NORMAL >> Quantile(0.5) >> ControlVariate(np.exp, coefficient=1), "coefficient"),
        (
            lambda: Data([0, 1] * 9) >> Quantile(0.5) >> PostStratify(abs, {0: 0.1, 1: 0.9}),
            "Use CDF",
        ),
        (lambda: Sample(Exponential()) >> Quantile(0.9) >> Importance(Uniform(0, 4)), "misses"),
    ],
)
def test_what_has_no_valid_interval_is_refused(pipeline, reason):
    with pytest.raises(PipelineError, match=reason):
        run(pipeline())


@pytest.mark.parametrize(
    "make",
    [
        *(lambda p=p: Quantile(p) for p in (0, 1, 99, np.nan, "median", [], [[0.5]], None)),
        lambda: Shortfall(0.9, tail="left"),
        lambda: CDF(np.nan),
        lambda: run(Sample(Bernoulli(0.3)) >> Quantile(0.5)).ci(bounds=(0, 1)),
        lambda: run(Sample(Bernoulli(0.3)) >> Std()).ci(bounds=(0, 1)),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ArgumentError):
        make()


@pytest.mark.parametrize("f", [lambda z: np.log(z + 3), lambda z: stats.norm.ppf(z / 6 + 0.5)])
def test_nan_never_goes_unnoticed(f):
    for target in (Quantile(0.9), Std()):
        with pytest.raises(FunctionError, match="NaN"):
            run(NORMAL >> Map(f) >> target)
    assert "hidden-nan" in codes(run(NORMAL >> Map(f) >> CDF(0)))


@pytest.mark.parametrize("across", [lambda z: np.percentile(z, 99), np.median, np.std])
def test_a_statistic_across_draws_points_to_the_targets(across):
    with pytest.raises(FunctionError, match="Quantile"):
        run(NORMAL >> Map(across))


def test_outputs_are_the_maps_of_the_draws():
    pipeline = Sample(x=LogNormal(), k=Poisson(3)) >> Map(lambda x, k: {"y": x * k, "k": k})
    draws, outputs = pipeline.draws(50, seed=1), (pipeline >> Std() >> Sobol()).outputs(50, seed=1)
    assert outputs["y"].tolist() == (draws["x"] * draws["k"]).tolist()
    assert outputs["k"].dtype == draws["k"].dtype
    assert (Data([1, 2, 3]) >> Map(np.square)).outputs(10).tolist() == [1, 4, 9]


def rows_with_a_gap():
    """Of a law with 10% of its weight 100 above the rest. By chance 11% of the rows lie there."""
    rows = np.append(np.linspace(0, 0.9, 1780), np.linspace(100.9, 101, 220))
    return Data(np.random.default_rng(1).permutation(rows))


def test_a_shortfall_allows_for_a_quantile_across_a_gap():
    estimate = (rows_with_a_gap() >> Shortfall(0.895)).run(seed=1)
    assert covers(estimate, (0.005 * 0.8975 + 0.1 * 100.95) / 0.105)


def test_a_function_of_a_quantile_allows_for_the_other_side_of_a_gap():
    with doubts_allowed():
        estimate = (rows_with_a_gap() >> Quantile(0.895) >> Delta(lambda q: 2 * q)).run(seed=1)
    assert covers(estimate, 2 * 0.895)


def test_the_spread_of_a_fair_coin_is_no_worse_than_plain():
    for estimate in over_seeds(Sample(Bernoulli(0.5)) >> Std(), 8, n=4096):
        assert "worse-than-plain" not in codes(estimate)


@pytest.mark.sweep
def test_a_level_on_a_step_under_even_points():
    """A replicate's count below the step takes one of two values, and one of them seldom."""
    digit = Sample(Uniform()) >> Map(lambda u: np.floor(10 * u)) >> Quantile(0.7) >> Sobol()
    misses = sum(not covers(each, 6) for each in over_seeds(digit, 400, n=4096))
    assert misses <= stats.binom.isf(FALSE_ALARM, 400, 0.05)
