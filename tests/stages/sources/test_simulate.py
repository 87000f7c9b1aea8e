"""`Simulate`: both routes, what it refuses, and its meetings with the rest."""

# ruff: noqa: NPY002

import functools
import math
import random
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import sympy
from scipy import stats

import mcdsl
from mcdsl import (
    CDF,
    Antithetic,
    ArgumentError,
    Auto,
    Condition,
    ControlVariate,
    Delta,
    FunctionError,
    Importance,
    IntegrateOut,
    LatinHypercube,
    Map,
    McdslError,
    Model,
    Multilevel,
    Normal,
    PipelineError,
    PostStratify,
    Quantile,
    Sample,
    SavedRunError,
    Simulate,
    Sobol,
    Stratify,
)
from tests.support import (
    assert_agrees,
    assert_calibrated,
    black_scholes,
    codes,
    doubts_allowed,
    over_seeds,
)


def call(rng, strike=100.0):
    price = 100.0
    for _ in range(2):
        price *= math.exp(0.015 + 0.2 * math.sqrt(0.5) * rng.normal())
    if price < strike:
        return 0.0
    return math.exp(-0.05) * (price - strike)


def calls(rng, n):
    prices = np.zeros((31, n))
    prices[0], shocks = 100, rng.standard_normal((2, n))
    for t in range(30):
        z = shocks[t] if t < 2 else rng.standard_normal(n)
        prices[t + 1] = prices[t] * np.exp(0.001 + 0.2 / math.sqrt(30) * z)
    return math.exp(-0.05) * np.maximum(prices[-1] - 100, 0)


def claims(rng, rate=3.0):
    return rng.exponential(size=rng.poisson(rate)).sum()


def many_claims(rng, n):
    counts = rng.poisson(3, n)
    return np.bincount(np.repeat(np.arange(n), counts), rng.exponential(size=counts.sum()), n)


def renewal(rng):
    total, count = 0.0, 0
    while total < 1:
        total, count = total + rng.random(), count + 1
    return {"count": count, "long": count > 3, "ends": [total, total - 1]}


def long_walk(rng):
    """Its draws outlast the leading ones, and a mirror that reused them would show."""
    total = 0.0
    while rng.random() > 0.02:
        total += rng.normal()
    return total**2


def beam(rng):
    load, strength = rng.exponential(), rng.normal(10, 1)
    return {"margin": strength - load, "load": load}


def claims_cdf(x):
    counts = np.arange(1, 40)
    return math.exp(-3) + stats.poisson.pmf(counts, 3) @ stats.gamma.cdf(x, counts)


def is_traced(pipeline):
    return "called as it is" not in pipeline.explain()


ROUTES = [(claims, 3.0), (many_claims, 3.0), (call, black_scholes()), (calls, black_scholes())]
TECHNIQUES = [Antithetic(), Sobol(), Stratify(), LatinHypercube(), Antithetic() >> Sobol()]
every_route = pytest.mark.parametrize(("function", "truth"), ROUTES)
FAILURE = math.exp(-9.5)


@pytest.mark.mostly_sweep
@every_route
def test_techniques_agree_with_the_truth_and_cut_the_variance(function, truth):
    assert is_traced(Simulate(function)) == (function in (call, calls))
    plain = Simulate(function).run(n=4000, seed=1)
    assert_agrees(plain, truth)
    assert plain.n == 4000
    for technique in TECHNIQUES:
        assert_agrees((Simulate(function) >> technique).run(n=1024, seed=1), truth)
    assert (Simulate(function) >> Antithetic()).run(n=4000, seed=2).variance_ratio > 1.3


@pytest.mark.sweep
@pytest.mark.parametrize("technique", [Antithetic(), Sobol(), Stratify(4)], ids=repr)
@pytest.mark.parametrize(("function", "truth"), [(claims, 3.0), (long_walk, 49.0)])
def test_intervals_are_calibrated_where_the_number_varies(function, truth, technique):
    assert_calibrated(over_seeds(Simulate(function) >> technique, 24, n=256, workers=1), truth)


@pytest.mark.sweep
def test_dependence_within_a_call_that_no_check_notices_still_gets_a_right_interval():
    def repeated(rng, n):
        return np.repeat(rng.normal(size=(n + 3) // 4), 4)[:n]

    assert_calibrated(over_seeds(Simulate(repeated), 100, n=10_000, workers=1), 0.0)


def test_a_rare_shock_that_a_whole_batch_shares_is_not_missed():
    def shocked(rng, n):
        return rng.normal(size=n) + 500 * (rng.random() < 0.002)

    assert "one at a time" in Simulate(shocked).explain()
    assert "50 replicates" in Simulate(many_claims).explain()
    with doubts_allowed():
        estimate = Simulate(shocked).run(n=20_000, seed=1)
    assert_agrees(estimate, 1.0)
    assert estimate.stderr < 0.3


def test_an_errstate_changes_no_draw_and_is_obeyed():
    below = Simulate(lambda rng: rng.normal() > 0) >> Map(lambda above: ~above)
    expected = below.run(n=500, seed=1).value
    with np.errstate(all="raise"):
        assert below.run(n=500, seed=1).value == expected
        with pytest.raises(FloatingPointError):
            Simulate(lambda rng: np.sqrt(rng.normal(2.5)) > 1).run(n=5000, seed=1)


def test_the_source_says_why_it_is_called_as_it_is():
    assert "because it draws a random number of values" in Simulate(claims).source()


def test_auto_finds_an_exact_mean_in_a_script():
    def script(rng, n):
        return math.exp(-0.05) * np.maximum(100 * rng.lognormal(0.03, 0.2, n) - 100, 0)

    assert (Simulate(script) >> Auto()).run(seed=1).value == pytest.approx(black_scholes(), 1e-9)


@pytest.mark.mostly_sweep
@every_route
def test_auto(function, truth):
    estimate = (Simulate(function) >> Auto()).run(n=2**13, seed=1)
    assert_agrees(estimate, truth)
    assert function is many_claims or estimate.variance_ratio > 3


def test_a_rare_branch_that_draws_more_is_in_the_graph():
    def shocked(rng):
        value = rng.normal()
        if rng.random() < 1e-4:
            value += 1e4 * rng.exponential() + rng.normal()
        return value

    assert is_traced(Simulate(shocked))
    with doubts_allowed():
        estimate = Simulate(shocked).run(n=4e6, seed=1)
    assert_agrees(estimate, 1.0)
    assert estimate.stderr < 0.15


@pytest.mark.sweep
def test_a_rare_branch_that_loops_is_not_taken_for_a_fixed_number():
    def shocked(rng):
        total = rng.random()
        if total < 0.002:
            while rng.random() < 0.5:
                total += 500
        return total

    assert not is_traced(Simulate(shocked))
    with doubts_allowed():
        estimate = Simulate(shocked).run(n=100_000, seed=1)
    assert_agrees(estimate, 1.5)
    assert estimate.stderr < 0.2


def test_a_trace_that_is_wrong_on_rare_draws_is_given_up():
    def holds(flag):
        return flag is True

    def sly(rng):
        z = rng.normal()
        return 0.0 if holds(z > 3.2) else z

    estimate = Simulate(sly).run(n=2**15, seed=1)
    assert "safe-route" in codes(estimate)
    assert_agrees(estimate, -stats.norm.pdf(3.2))


@pytest.mark.parametrize(
    "function",
    [
        lambda rng: (abs(rng.random() - 0.5) < 0.005) is True,
        lambda rng: str(rng.integers(100, 10_000)).endswith("77"),
        lambda rng: f"{rng.integers(100, 10_000)}".endswith("77"),
        lambda rng: repr([int(rng.integers(100, 10_000))]).endswith("77]"),
    ],
)
def test_a_rare_event_that_a_stand_in_cannot_show_is_not_traced_away(function):
    assert not is_traced(Simulate(function))
    assert_agrees(Simulate(function).run(n=5000, seed=1), 0.01)


def test_floor_and_ceil_are_traced():
    def rounded(rng):
        return math.floor(rng.uniform(-2, 1)) + 10 * math.ceil(6 * rng.random())

    assert is_traced(Simulate(rounded))
    assert_agrees(Simulate(rounded).run(n=50_000, seed=1), 34.0)


def test_named_outputs_reach_maps_controls_and_targets():
    estimate = Simulate(renewal).run(n=4000, seed=1)
    assert_agrees(estimate, [math.e, 1 / 6, math.e / 2, math.e / 2 - 1])
    assert_agrees(estimate["long"], 1 / 6)
    assert_agrees((Simulate(renewal) >> Map(lambda long: ~long)).run(n=2000, seed=1), 5 / 6)
    counted = Simulate(renewal) >> Map(lambda count: count)
    controlled = (counted >> ControlVariate(lambda long: long, mean=1 / 6)).run(n=2000, seed=1)
    assert_agrees(controlled, math.e)
    assert controlled.variance_ratio > 2
    grouped = counted >> PostStratify("long", {True: 1 / 6, False: 5 / 6})
    assert_agrees(grouped.run(n=2000, seed=1), math.e)
    assert_agrees((counted >> Delta(np.log)).run(n=2000, seed=1), 1.0)


@pytest.mark.sweep
def test_techniques_on_a_traced_script_name_its_outputs_and_its_draws():
    failure = Simulate(beam) >> Map(lambda margin: margin < 0)
    for technique in (
        Importance(),
        Importance({"exponential": mcdsl.Exponential(0.1)}),
        IntegrateOut("exponential"),
        Auto(),
    ):
        estimate = (failure >> technique).run(n=2**15, seed=1)
        assert_agrees(estimate, FAILURE)
        assert estimate.stderr < 0.1 * FAILURE
    margin = Simulate(beam) >> Map(lambda margin: margin)
    derived = (margin >> ControlVariate(lambda load: load)).run(n=4000, seed=1)
    assert derived.controls[0].mean.value == 1
    for technique in (
        Stratify(along="normal"),
        Condition(lambda load: 10 - load),
        Antithetic(lambda normal: -normal),
    ):
        assert_agrees((margin >> technique).run(n=4000, seed=1), 9.0)


@pytest.mark.parametrize(
    ("technique", "message"),
    [
        (Multilevel(), "has none"),
        (IntegrateOut("count"), "no such input"),
        (Stratify(along="count"), "no input is named"),
        (Importance(Normal()), "shape|density"),
        (ControlVariate(lambda count: count), "mean="),
    ],
    ids=repr,
)
def test_what_needs_more_than_a_varying_simulator_shows_is_refused(technique, message):
    with pytest.raises(McdslError, match=message):
        (Simulate(renewal) >> Map(lambda count: count) >> technique).run(n=1000, seed=1)


@pytest.mark.parametrize("function", [claims, many_claims])
def test_distribution_targets(function):
    assert_agrees((Simulate(function) >> CDF(4)).run(n=4000, seed=1), claims_cdf(4))
    for pipeline in Simulate(function), Simulate(function) >> Antithetic():
        assert_agrees((pipeline >> Quantile(claims_cdf(4))).run(n=2000, seed=1), 4.0)


@pytest.mark.sweep
def test_a_far_quantile_of_a_traced_script():
    margin = Simulate(beam) >> Map(lambda margin: margin) >> Quantile(FAILURE) >> Auto()
    estimate = margin.run(n=2**15, seed=1)
    assert_agrees(estimate, 0.0)
    assert estimate.stderr < 0.1


def test_a_model_may_follow():
    seen = []
    estimate = (Simulate(claims) >> Model(lambda x: seen.append(x) or x)).run(n=200, seed=1)
    assert_agrees(estimate, 3.0)
    assert len(seen) <= 200


def test_parameters():
    def scaled(rng, scale, n):
        paths = np.zeros(n)
        paths += rng.exponential(scale, n)
        return paths

    assert_agrees(Simulate(call).bind(strike=90).run(seed=1), black_scholes(strike=90))
    assert is_traced(Simulate(call).bind(strike=90))
    assert is_traced(Simulate(scaled).bind(scale=2))
    assert_agrees(Simulate(scaled).bind(scale=2).run(seed=1), 2.0)
    assert_agrees(Simulate(functools.partial(claims, rate=2)).run(n=2000, seed=1), 2.0)
    above = Simulate(claims) >> Map(lambda total, rate: total / rate)
    assert_agrees(above.bind(rate=5).run(n=2000, seed=1), 1.0)
    named = Simulate(beam) >> Map(lambda margin, load, k: margin + k * load)
    assert_agrees(named.bind(k=1).run(seed=1), 10.0)
    with pytest.raises(FunctionError, match="r is unbound"):
        Simulate(claims).bind(rate=2 * sympy.Symbol("r")).run()


def test_outcomes_keep_their_streams_when_a_parameter_changes():
    def total(rng, scale):
        return scale * claims(rng) if scale == 1 else 2 * claims(rng) + 0 * rng.random()

    first, second = (Simulate(total).bind(scale=k).run(n=500, seed=1).value for k in (1, 2))
    assert second == pytest.approx(2 * first)


def test_scipy_takes_it_as_random_state():
    gamma = stats.gamma(3)

    def fixed(rng, n):
        return gamma.rvs(n, random_state=rng) + stats.poisson.rvs(2, size=n, random_state=rng)

    def varying(rng):
        return gamma.rvs(size=rng.poisson(2), random_state=rng).sum()

    assert is_traced(Simulate(fixed))
    assert is_traced(Simulate(lambda rng: gamma.rvs(random_state=rng)))
    assert_agrees((Simulate(fixed) >> Sobol()).run(n=4096, seed=1), 5.0)
    assert_agrees((Simulate(varying) >> Antithetic()).run(n=600, seed=1), 6.0)


@pytest.mark.mostly_sweep
@every_route
def test_resuming_merging_and_saving(function, truth, tmp_path):
    pipeline = Simulate(function)
    first = pipeline.run(n=1000, seed=1)
    first.save(tmp_path / "run.json")
    resumed = pipeline.run(n=3000, resume=mcdsl.load(tmp_path / "run.json"))
    merged = mcdsl.merge([first, (pipeline >> Antithetic()).run(n=1000, seed=2)])
    assert (resumed.n, merged.n) == (3000, 2000)
    for estimate in resumed, merged, pipeline.run(rel_tol=0.05, seed=1):
        assert_agrees(estimate, truth)


@pytest.mark.parametrize(
    ("function", "values"), [(call, {"strike": 101}), (claims, {"rate": 3.01})]
)
def test_another_simulator_is_not_resumed(function, values):
    first = Simulate(function).run(n=200, seed=1)
    with pytest.raises(SavedRunError):
        Simulate(function).bind(**values).run(n=400, resume=first)


@pytest.mark.sweep
def test_threads_and_an_executor_give_the_same_bits():
    pipelines = [Simulate(function) for function, _ in ROUTES]
    with ProcessPoolExecutor(1) as executor:
        for pipeline in (*pipelines, Simulate(claims).bind(rate=2) >> Antithetic()):
            ways = {"workers": 1}, {"workers": 2}, {"executor": executor}
            assert len({pipeline.run(n=2500, seed=1, **way).value for way in ways}) == 1


@pytest.mark.mostly_sweep
@every_route
def test_the_native_back_end(function, truth):
    pytest.importorskip("llvmlite")
    assert_agrees(Simulate(function).run(n=2000, seed=1, backend="native"), truth)


def test_draws_outputs_and_plots_show_outcomes():
    drawn = Simulate(renewal).draws(50, seed=1)
    assert (drawn["long"] == (drawn["count"] > 3)).all()
    assert drawn["ends"].shape == (50, 2)
    for function, _ in ROUTES:
        doubled = Simulate(function) >> Map(lambda x: 2 * x)
        np.testing.assert_allclose(doubled.outputs(30, seed=1), 2 * doubled.draws(30, seed=1))
    load = Simulate(beam) >> Map(lambda load: load)
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    assert mcdsl.plot.histogram(load, n=200, seed=1, ax=ax).patches


def matched(rng, n):
    z = rng.normal(size=n)
    return np.exp((z - z.mean()) / z.std())


def matched_and_varying(rng, n):
    z = rng.normal(size=n)
    z -= z.mean()
    return many_claims(rng, n) + 0.1 * z > 8


def ranked(rng, n):
    return stats.rankdata(many_claims(rng, n)) / n


def mirrored(rng, n):
    z = rng.normal(size=n // 2)
    return np.exp(np.concatenate([z, -z]))


@pytest.mark.parametrize(
    "function",
    [
        matched,
        matched_and_varying,
        ranked,
        mirrored,
        lambda rng, n: (x := many_claims(rng, n)) / max(x.max(), 1e-9),
        lambda rng, n: (x := rng.random(n)) / x.sum(),
        lambda rng, n: rng.normal(size=n).cumsum(),
        lambda rng, n: rng.normal() + np.zeros(n),
        lambda rng, n: rng.normal(size=n).mean(),
    ],
)
def test_outcomes_that_depend_on_each_other_are_refused(function):
    with pytest.raises(FunctionError, match=r"depend on each other|independent outcomes"):
        Simulate(function).run(n=1000, seed=1)


def american_put(rng, n, spot):
    """By Longstaff and Schwartz. In a short batch the regression sees each path's own future."""
    prices = spot * np.exp(np.cumsum(rng.normal(0.004, 0.063, (10, n)), axis=0))
    cash = np.maximum(40 - prices[-1], 0)
    for price in prices[-2::-1]:
        cash *= math.exp(-0.006)
        if (pays := price < 40).sum() > 3:
            held = np.polyval(np.polyfit(price[pays], cash[pays], 2), price)
            cash = np.where(pays & (40 - price > held), 40 - price, cash)
    return cash


def test_a_regression_across_the_batch_is_refused_or_doubted():
    with pytest.raises(FunctionError, match="fitted to the batch"):
        Simulate(american_put).bind(spot=36).run(n=1000, seed=1)

    def capped(rng, n):
        totals = many_claims(rng, n)
        return np.minimum(totals, np.sort(totals)[-1 - n // 200])

    with doubts_allowed():
        assert "unrepeatable" in codes(Simulate(capped).run(n=1000, seed=1))


def by_rejection(rng, n):
    kept = np.empty(0)
    while len(kept) < n:
        points = rng.random(n)
        kept = np.append(kept, points[points < 0.9])
    return kept[:n] + rng.normal(size=n)


def with_jumps(rng, n):
    values = rng.normal(size=n)
    jumps = rng.random(n) < 0.2
    values[jumps] += rng.normal(size=jumps.sum())
    values[jumps] += rng.wald(1, 1, jumps.sum())
    return values


def by_newton(rng, n):
    squares = roots = rng.uniform(1, 4, n)
    while np.abs(roots**2 - squares).max() > 1e-4:
        roots = (roots + squares / roots) / 2
    return roots


@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (by_rejection, 0.45),
        (with_jumps, 0.2),
        (by_newton, 14 / 9),
        (lambda rng, n: np.sort(rng.exponential(size=n)), 1.0),
        (lambda rng, n: np.resize((z := rng.normal(size=9 * n))[z > -1], n) > 0, 0.594287),
        (lambda rng, n: sum(each.random(n) for each in rng.spawn(2)), 1.0),
    ],
)
def test_outcomes_that_take_other_draws_in_another_batch_raise_no_doubt(function, truth):
    assert_agrees(Simulate(function).run(n=2000, seed=1), truth)


def test_a_batch_may_be_looked_at_or_made_in_a_loop():
    def until_all_are_done(rng, n):
        total, count = np.zeros(n), np.zeros(n)
        while (going := total < 1).any():
            total[going] += rng.random(going.sum())
            count += going
        assert count.std() < count.max()
        return count

    def centred(rng, n):
        samples = (rng.normal(size=rng.integers(100, 105)) for _ in range(n))
        return [np.var(each - each.mean(), ddof=1) for each in samples]

    assert_agrees(Simulate(until_all_are_done).run(n=20_000, seed=1), math.e)
    assert_agrees(Simulate(centred).run(n=100, seed=1), 1.0)


GLOBAL_RNG, STATE = np.random.default_rng(0), [0.0]


def helper():
    return random.expovariate(2)


def seeded(rng):
    return np.random.default_rng(42).normal() + rng.normal()


def reseeded(rng):
    np.random.seed(1)
    return rng.normal()


def seeded_by_an_argument(rng, seed=1):
    return np.random.default_rng(seed).normal()


def remembering(rng):
    STATE[0] += rng.normal()
    return STATE[0]


class Shop:
    def __call__(self, rng):
        return self.service() if rng.random() < 1e-9 else 0

    def service(self):
        return np.random.rand()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: np.random.normal(), r"np.random.normal \(.*line \d+\).*Write rng.normal"),
        (lambda n: np.random.randn(n), "Write rng.standard_normal"),
        (lambda rng: random.gauss(0, 1), "Write rng.normal"),
        (lambda rng: helper() if rng.random() < 1e-9 else 0, r"rng.exponential\(1 / rate\)"),
        (Shop(), "Write rng.random"),
        (lambda rng: stats.norm.rvs() > 9, "random_state=rng"),
        (lambda rng: np.random.default_rng().normal() > 9, "Delete that line"),
        (seeded, "Delete that line"),
        (seeded_by_an_argument, "Delete that line"),
        (reseeded, r"run\(seed="),
        (lambda rng: GLOBAL_RNG.normal() > 9, "pass rng on"),
        (remembering, "remembers earlier calls"),
        (lambda: 1, r"write f\(rng\)"),
        (lambda rng, n, k: 1, r"bind\(k="),
        (lambda rng, k: rng.normal(k), r"bind\(k="),
        (lambda rng: None, "`return` missing"),
        (lambda rng: rng.choice(["won", "lost"]), "Return numbers"),
        (lambda rng: rng.random(rng.poisson(3)), "same shapes"),
        (lambda rng: {"a": 1} if rng.random() < 0.99 else {"b": 1}, "same outputs"),
        (lambda rng: rng.random() < 0.5 if rng.zipf(2) < 200 else 7, "booleans"),
        (lambda rng: rng.normal(0, rng.normal(3, 1)), "scale"),
        (lambda rng: 1 / int(rng.zipf(2) < 200), "ZeroDivisionError"),
    ],
)
def test_mistakes_are_named(function, message):
    with pytest.raises(FunctionError, match=message):
        Simulate(function).run(n=20_000, seed=1)


def test_generators_that_come_from_rng_are_allowed():
    def library(size, rng=None):
        rng = np.random.default_rng() if rng is None else rng
        return rng.random(size)

    class Keeping:
        def __call__(self, rng):
            self.rng = rng
            return self.rng.random()

    for function in (
        lambda rng: library(2, rng).mean(),
        lambda rng: np.random.default_rng(rng.integers(2**62)).random(),
        lambda rng: random.Random(int(rng.integers(2**62))).random(),
        Keeping(),
    ):
        for seed in (1, 2):
            assert_agrees(Simulate(function).run(n=300, seed=seed, workers=1), 0.5)


def test_what_a_traced_function_logs_can_still_be_read():
    log = []
    Simulate(lambda rng: log.append(x := rng.random()) or round(x)).run(n=100, seed=1)
    assert 0 < np.mean(log) < 1
    assert all(0 < float(each) < 1 and each < 1 for each in log)


@pytest.mark.parametrize("part", [lambda rng, n: rng.normal(3, 1, n), many_claims])
def test_a_constant_output_of_a_batch_is_broadcast(part):
    with doubts_allowed():
        estimate = Simulate(lambda rng, n: {"x": part(rng, n), "two": 2.0}).run(n=1000, seed=1)
    assert_agrees(estimate["x"], 3.0)
    assert estimate["two"].value == 2


def test_a_default_for_n_is_pointed_out():
    estimate = Simulate(lambda rng, n=5: rng.random(n)).run(n=100, seed=1)
    assert "not-bound" in codes(estimate)


def test_what_is_no_simulator_is_refused():
    with pytest.raises(ArgumentError, match="needs a function"):
        Simulate(Normal())
    with pytest.raises(PipelineError, match="one source"):
        Sample(Normal()) >> Simulate(claims)


def test_a_map_that_draws_its_own_numbers_is_pointed_here():
    with pytest.raises(FunctionError, match="Simulate"):
        (Sample(Normal()) >> Map(lambda z: z + np.random.normal(size=z.shape))).run()
