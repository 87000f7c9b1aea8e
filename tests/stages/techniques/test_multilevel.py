"""Multilevel finds the limit of ever finer steps, alone and under the other techniques."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    ArgumentError,
    Brownian,
    Condition,
    ControlVariate,
    Delta,
    Exponential,
    Heston,
    Importance,
    LatinHypercube,
    Map,
    Multilevel,
    Normal,
    PipelineError,
    PostStratify,
    ReliabilityWarning,
    Sample,
    SavedRunError,
    Sobol,
    Stratify,
    Uniform,
    load,
    merge,
)
from mcdsl._graph.node import evaluate
from mcdsl._laws.processes.correlation import Mixing
from mcdsl._plan.planning import make_plan
from mcdsl._run.inspection import planning_context
from mcdsl._stages.techniques.multilevel.coupling import Ladder
from mcdsl._stages.techniques.multilevel.extrapolation import Remainder
from tests.support import FALSE_ALARM, assert_agrees, black_scholes, codes, covers, over_seeds

LIMIT_MEAN, GRID_MEAN = 100 * math.exp(0.05), 100 * 1.025**2


def terminal(s):
    return s[..., -1]


def stock(drift=0.05, steps=2, **options):
    return SDE(lambda t, x: drift * x, lambda t, x: 0.2 * x, 100, T=1, steps=steps, **options)


def call(**options):
    return Sample(stock(**options)) >> Map(
        lambda s: math.exp(-0.05) * np.maximum(s[:, -1] - 100, 0)
    )


def growth(drift=1.0):
    """Two Euler steps give a mean of 2.25 for e, so that any bias left shows."""
    return SDE(lambda t, x: drift * x, lambda t, x: 0.3 * x, 1, T=1, steps=2)


def levels(estimate):
    """The printed table, as rows of level, steps, units, mean, stderr and variance."""
    rows = [line.replace(",", "").split() for line in repr(estimate).splitlines()]
    return np.array([row[:6] for row in rows if len(row) == 7 and row[0].isdigit()], float)


@pytest.mark.parametrize(("scheme", "decay"), [("euler", 1), ("milstein", 2)])
def test_european_call_at_a_root_mean_square_error_of_one_cent(scheme, decay):
    estimate = (call(scheme=scheme, steps=1) >> Multilevel()).run(abs_tol=0.0196, seed=1)
    assert_agrees(estimate, black_scholes())
    assert np.ptp(estimate.ci()) / 2 <= 0.0196
    assert not estimate.warnings
    table = levels(estimate)
    assert -np.polyfit(table[1:, 0], np.log2(table[1:, 5]), 1)[0] == pytest.approx(decay, abs=0.25)
    assert estimate.n == table[0, 2] + 1.5 * table[1:, 1] @ table[1:, 2]


@pytest.mark.sweep
@pytest.mark.parametrize(("scheme", "saving"), [("euler", 22), ("milstein", 111)])
def test_it_usually_saves_what_was_published(scheme, saving):
    """About one run in ten adds levels that it could do without."""
    estimates = over_seeds(call(scheme=scheme, steps=1) >> Multilevel(), 11, abs_tol=0.0196)
    # The published plain cost: half the squared error for the variance, on 64 or 256 steps.
    plain_steps = 2 * 216 / 0.01**2 * {"euler": 64, "milstein": 256}[scheme]
    assert plain_steps / np.median([each.n for each in estimates]) > saving


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    "technique",
    [
        Antithetic(),
        ControlVariate(terminal, mean=math.e),
        ControlVariate(terminal, mean=2.25),
        ControlVariate(terminal, mean=math.e, coefficient="pilot"),
        ControlVariate(terminal, mean=math.e, coefficient=5),
        ControlVariate(terminal, mean=2.25, coefficient=5),
        ControlVariate(lambda x: x[:, 0], mean=1.5),
        ControlVariate(lambda x: x @ [1, 1], mean=3.75),
        ControlVariate(lambda x: (x[:, -1], x.mean(axis=-1)), mean=[math.e, 1.875]),
        Antithetic() >> ControlVariate(terminal, mean=math.e) >> Sobol(),
        PostStratify(lambda x: x[:, 0] > 1.5, {True: 0.5, False: 0.5}),
        Condition(lambda x: x[:, 0] ** 2 * 2.295),
        Stratify(allocation="neyman"),
        LatinHypercube(),
        Importance(),
        Importance(growth(1.3)) >> Antithetic(),
    ],
    ids=repr,
)
def test_no_technique_changes_the_target(technique):
    plain = Sample(growth()) >> Map(lambda x: x[:, -1] ** 2)
    estimate = (plain >> Multilevel() >> technique).run(abs_tol=0.04, seed=1)
    assert_agrees(estimate, math.exp(2.09))
    assert not codes(estimate)


def test_order_of_the_techniques_changes_no_bit():
    control = ControlVariate(terminal, mean=LIMIT_MEAN)
    stacks = [Multilevel() >> Antithetic() >> control, control >> Antithetic() >> Multilevel()]
    first, second = ((call() >> stack).run(abs_tol=0.05, seed=1) for stack in stacks)
    assert (first.value, first.n) == (second.value, second.n)
    assert first.n < (call() >> Multilevel()).run(abs_tol=0.05, seed=1).n


def test_a_mean_that_fits_neither_grid_is_contradicted():
    with pytest.warns(ReliabilityWarning, match="is neither"):
        (call() >> ControlVariate(terminal, mean=103) >> Multilevel()).run(n=1e5, seed=1)


def test_a_control_equal_to_the_payoff_gives_its_mean():
    pipeline = Sample(growth()) >> Map(terminal) >> ControlVariate(terminal, mean=math.e)
    assert (pipeline >> Multilevel()).run(seed=1).value == pytest.approx(math.e, abs=0.01)


@pytest.mark.parametrize(
    "law",
    [
        Brownian(times=[0, 0.3, 2], drift=1, volatility=[1, 2, 0], correlation=1),
        GBM(100, 0.05, 0.2, times=[0.3, 2], construction="pca"),
        SDE(1, [[1, 2, 3], [0, 1, 0]], [0, 5], times=[0, 0.3, 2], correlation=0.4),
    ],
    ids=repr,
)
@pytest.mark.parametrize("level", [1, 3])
def test_fine_and_coarse_paths_share_their_brownian_motion(law, level):
    with planning_context(None, 0) as context:
        base = make_plan((Sample(law) >> Map(terminal) >> Antithetic()).stages, context)
        ladder = Ladder(base, context)
        sampling = ladder.correction(level).sampling
    feeds = sampling.probe(np.random.default_rng(0), 4000)
    plans = [ladder.plain(each).inputs for each in (level, level - 1)]
    grid = next(iter(plans[0].laws.values())).grid
    for image in sampling.images:
        fine, coarse = evaluate([image.draws[each.draw.nodes[0]] for each in plans], feeds)
        np.testing.assert_allclose(fine[..., int(grid[0] > 0) :: 2], coarse, atol=1e-9)
    alone = Sample(law._subdivided(2**level)).draws(4000, seed=1)
    moves = [np.diff(each.reshape(4000, -1, len(grid))[:, 0]) for each in (fine, alone)]
    for step in range(len(grid) - 1):
        assert stats.ks_2samp(moves[0][:, step], moves[1][:, step]).pvalue > FALSE_ALARM / 16
    # 7 standard errors of the ratio.
    assert moves[0].std(axis=0) == pytest.approx(moves[1].std(axis=0), rel=0.12)


@pytest.mark.parametrize("scales", [[1, 2, 0], [0, 1e-8, 1e8], [1, 2, 3], [0, 0, 1]])
@pytest.mark.parametrize("rho", [1, -0.5, 0.3])
def test_drivers_are_recovered_from_singular_and_still_components(scales, rho):
    scales, correlation = np.array(scales, float), np.where(np.eye(3), 1, rho)
    mixing = Mixing.of(scales, correlation)
    units = np.where(scales > 0, scales, 1)[:, None]
    factor = mixing.factor / units
    assert mixing.factor @ mixing.inverse @ mixing.factor / units == pytest.approx(factor, abs=1e-6)
    assert factor @ factor.T == pytest.approx(
        correlation * np.outer(scales > 0, scales > 0), abs=1e-6
    )


def test_monitoring_becomes_continuous():
    peak = Sample(Brownian(times=[0, 0.2, 1])) >> Map(lambda w: w.max(axis=-1))
    assert_agrees((peak >> Multilevel()).run(abs_tol=0.02, seed=1), math.sqrt(2 / math.pi))

    def geometric(s):
        return np.maximum(np.exp(np.log(s).mean(axis=-1)) - 100, 0)

    pipeline = Sample(GBM(100, 0.05, 0.2, T=1, steps=4)) >> Map(geometric)
    truth = black_scholes(100 * math.exp(0.015 + 0.02 / 3), rate=0, volatility=0.2 / math.sqrt(3))
    estimate = (pipeline >> ControlVariate(geometric) >> Multilevel()).run(rel_tol=0.003, seed=1)
    assert_agrees(estimate, truth)
    assert np.ptp(estimate.ci()) / 2 <= 0.003 * estimate.value


def test_exact_steps_read_at_the_end_need_no_levels():
    pipeline = Sample(GBM([1, 2], 0, 0.2, T=1, steps=4)) >> Map(lambda s: s.max(axis=1)[:, -1])
    assert (pipeline >> Multilevel()).run(n=1000, seed=1).value == pipeline.run(
        n=1000, seed=1
    ).value


def test_heston():
    law = Heston(100, -0.01, 0.04, 4, 0.25, 1, -0.5, T=1, steps=2)
    payoff = Map(lambda s: math.exp(-0.01) * np.maximum(s[:, -1] - 100, 0))
    assert_agrees((Sample(law) >> payoff >> Multilevel()).run(abs_tol=0.15, seed=1), 16.070155)


def test_named_outputs_of_any_size_and_other_inputs():
    def outputs(x, w, scale):
        peak = w[:, 0].max(axis=-1)
        return {"huge": 1e60 * scale * x[:, -1], "one": 1.0, "pair": w[..., -1] ** 2, "peak": peak}

    inputs = Sample(x=growth(), w=Brownian(T=1, steps=3, components=2), scale=Exponential(1))
    estimate = (inputs >> Map(outputs) >> Multilevel()).run(n=3e5, seed=1)
    assert_agrees(estimate, np.array([1e60 * math.e, 1, 1, 1, math.sqrt(2 / math.pi)]))
    assert estimate["one"].stderr == 0
    assert "Levels of the output huge" in repr(estimate)


def test_delta_gets_the_tolerance():
    moments = Sample(growth()) >> Map(lambda x: {"a": x[:, -1], "b": x[:, -1] ** 2})
    pipeline = moments >> Delta(lambda a, b: b - a * a) >> Multilevel()
    estimate = pipeline.run(abs_tol=0.03, seed=1)
    assert_agrees(estimate, math.exp(2.09) - math.exp(2))
    assert np.ptp(estimate.ci()) / 2 <= 0.03


def test_with_no_noise_only_the_bias_is_left():
    pipeline = Sample(SDE(lambda t, x: x, 0, 1, T=1, steps=2)) >> Map(terminal) >> Multilevel()
    assert_agrees(estimate := pipeline.run(abs_tol=0.002, seed=1), math.e)
    assert np.ptp(estimate.ci()) / 2 <= 0.002


@pytest.mark.parametrize("n", [200, 5000, 200_000])
@pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")
def test_n_is_a_budget(n):
    estimate = (call() >> Multilevel()).run(n=n, seed=1)
    assert 0.85 * n <= estimate.n <= n
    assert_agrees(estimate, black_scholes())


def test_a_cap_that_is_hit_is_said():
    with pytest.warns(ReliabilityWarning, match="tolerance-not-met"):
        assert (call() >> Multilevel()).run(n=50_000, abs_tol=1e-4, seed=1).n <= 50_000
    with pytest.raises(ArgumentError, match="at least 176"):
        (call() >> Multilevel()).run(n=100)


def test_no_hits_give_a_bound():
    with pytest.warns(ReliabilityWarning, match="no-hits"):
        estimate = (Sample(stock()) >> Map(lambda s: s[:, -1] > 1e3) >> Multilevel()).run(seed=1)
    assert estimate.value == 0 < estimate.ci()[1] < 0.01


@pytest.mark.filterwarnings("ignore:.*tolerance-not-met")
def test_an_integrand_with_no_limit_is_given_up():
    variation = Sample(stock()) >> Map(lambda s: np.abs(np.diff(s)).sum(axis=-1))
    with pytest.warns(ReliabilityWarning, match="levels-not-converging"):
        (variation >> Multilevel()).run(abs_tol=0.1, seed=1)


@pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")
def test_a_grid_too_coarse_to_be_stable_is_noted():
    stiff = Sample(SDE(lambda t, x: -30 * x, 1, 0, T=1, steps=1)) >> Map(lambda x: x[:, -1] ** 2)
    assert "grid-too-coarse" in codes((stiff >> Multilevel()).run(n=20_000, seed=1))


def test_fixed_dates_can_be_kept():
    def two_dates(x):
        every = x.shape[-1] // 2
        return x[:, every - 1 :: every].mean(axis=-1)

    estimate = (Sample(growth()) >> Map(two_dates) >> Multilevel()).run(abs_tol=0.01, seed=1)
    assert_agrees(estimate, (math.exp(0.5) + math.e) / 2)


def test_threads_processes_and_resuming(tmp_path):
    pipeline = call() >> Antithetic() >> Multilevel()
    first = pipeline.run(abs_tol=0.1, seed=1, workers=1)
    assert pipeline.run(abs_tol=0.1, seed=1, workers=3).value == first.value
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert pipeline.run(abs_tol=0.1, seed=1, executor=pool).value == first.value
    first.save(tmp_path / "run.json")
    more = pipeline.run(abs_tol=0.04, resume=load(tmp_path / "run.json"))
    assert_agrees(more, black_scholes())
    assert more.value == pipeline.run(abs_tol=0.04, resume=first).value
    assert (levels(more)[: len(levels(first)), 2] >= levels(first)[:, 2]).all()
    with pytest.raises(SavedRunError):
        merge(first, call().run(seed=2))


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda s: s[:, 1], r"fixed place \[..., 1\]"),
        (lambda s: np.log(s)[:, 0], r"fixed place \[..., 0\]"),
        (lambda s: s[:, :2].mean(axis=-1), r"fixed place \[..., :2\]"),
        (lambda s: s[:, [0, 1]].mean(axis=-1), "fixed place"),
        (lambda s: np.maximum(s.sum(axis=-1) / 2 - 100, 0), "grows with their length"),
        (lambda s: s @ [0.5, 0.5], "it failed"),
        (lambda s: s, "other outputs"),
    ],
)
def test_a_map_for_one_grid_is_refused(payoff, message):
    with pytest.raises(PipelineError, match=message):
        (Sample(stock()) >> Map(payoff) >> Multilevel()).run()


def test_a_map_may_use_the_length_of_its_paths():
    def middle_and_area(w):
        steps = w.shape[-1] - 1
        squares = sum(w[:, k] ** 2 for k in range(steps)) / steps
        return w[:, steps // 2] ** 2, squares + w[:, 0], (w[:, 1:] * np.diff(w)).sum(axis=-1)

    pipeline = Sample(Brownian(times=[0, 0.5, 1])) >> Map(middle_and_area) >> Multilevel()
    assert_agrees(pipeline.run(n=50_000, seed=1), np.array([0.5, 0.5, 1]))


def test_what_has_no_valid_coupling_is_refused():
    with pytest.raises(PipelineError, match="has none"):
        (Sample(Normal()) >> Multilevel()).run()
    twins = Sample(SDE(0, np.eye(2), [0, 0], T=1, steps=2)) >> Map(terminal)
    with pytest.raises(PipelineError, match="do not tell theirs"):
        (twins >> Antithetic(lambda x: x[:, ::-1]) >> Multilevel()).run()
    gated = Sample(x=growth(), u=Uniform()) >> Map(lambda x, u: x[:, -1] * (u < 0.5))
    with pytest.raises(PipelineError, match="reaches every draw"):
        (gated >> Importance({"u": Uniform(0, 0.5)}) >> Multilevel()).run()


@pytest.mark.parametrize("count", range(3, 9))
@pytest.mark.parametrize(
    "bias",
    [
        lambda h: h,
        lambda h: h**0.5 - h / 2,
        lambda h: h**2,
        lambda h: h**0.5 + 3 * h,
        lambda h: math.exp(2) - (1 + 2 * h) ** (1 / h),
        lambda h: math.exp(-1) - (1 - h) ** (1 / h),
        lambda h: h - 8 * h**2,
        lambda h: h + 50 * h**2,
        lambda h: math.e - (1 + h) ** (1 / h),
    ],
)
def test_the_allowance_covers_known_biases(bias, count):
    biases = bias(2.0 ** -np.arange(count + 1))
    corrections = -np.diff(biases)[:, None]
    remainder = Remainder.of(corrections, np.zeros_like(corrections))
    assert abs((remainder.weights * corrections).sum() - biases[-1]) <= remainder.allowance[0]


def _walk(payoff):
    return Sample(Brownian(T=1, steps=1)) >> Map(payoff)


COVERAGE = {
    "euler": (call(), black_scholes(), {"abs_tol": 0.15}),
    "budget": (call(), black_scholes(), {"n": 20_000}),
    "growth": (Sample(growth()) >> Map(terminal), math.e, {"abs_tol": 0.02}),
    "grid mean": (
        call() >> ControlVariate(terminal, GRID_MEAN),
        black_scholes(),
        {"abs_tol": 0.06},
    ),
    "limit mean": (
        call() >> ControlVariate(terminal, LIMIT_MEAN),
        black_scholes(),
        {"abs_tol": 0.06},
    ),
    "maximum": (_walk(lambda w: w.max(axis=-1)), math.sqrt(2 / math.pi), {"abs_tol": 0.06}),
    "digital": (
        Sample(stock(scheme="milstein")) >> Map(lambda s: s[:, -1] > 100),
        stats.norm.cdf(0.15),
        {"abs_tol": 0.01},
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", COVERAGE)
def test_coverage_over_seeds(name):
    pipeline, truth, options = COVERAGE[name]
    estimates = over_seeds(pipeline >> Multilevel(), 200, workers=1, **options)
    assert sum(covers(each, truth) for each in estimates) >= stats.binom.ppf(FALSE_ALARM, 200, 0.95)
    assert sum(any(note.doubt for note in each.warnings) for each in estimates) <= 10
