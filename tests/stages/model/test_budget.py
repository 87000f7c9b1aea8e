"""n caps a model's calls, whatever stands beside it."""

import math
import time

import numpy as np
import pytest
from scipy import stats

import mcdsl
from mcdsl import (
    GBM,
    Antithetic,
    ArgumentError,
    Choice,
    Condition,
    ControlVariate,
    Data,
    Delta,
    FunctionError,
    Gamma,
    Importance,
    IntegrateOut,
    LatinHypercube,
    Map,
    Model,
    Multilevel,
    Normal,
    PipelineError,
    PostStratify,
    Sample,
    SavedRunError,
    Sobol,
    Stratify,
    Uniform,
    compare,
    merge,
)
from tests.stages.model.support import assert_within, watched
from tests.support import assert_agrees, codes

# Runs this short raise doubts by chance, and no test here is about them.
pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

SOURCE = Sample(x=Normal(5, 1), y=Uniform())
TECHNIQUES = {
    "mirror": Antithetic(),
    "control": ControlVariate(lambda x: x),
    "pilot": ControlVariate(lambda x: x, coefficient="pilot"),
    "proposal": Importance({"x": Normal(5.2, 1.1)}),
    "strata": Stratify(8),
    "neyman": Stratify(4, allocation="neyman"),
    "groups": PostStratify(lambda y: y > 0.5, {False: 0.5, True: 0.5}),
    "sobol": Sobol(),
    "latin": LatinHypercube(),
    "stack": Antithetic() >> ControlVariate(lambda x: x * x) >> LatinHypercube(),
}


def square(x, y):
    return x * x + y


@pytest.mark.parametrize("after", [(), (Map(lambda g: g > 90),), (Map(math.sqrt),)], ids=len)
@pytest.mark.parametrize("n", [1, 20, 100])
def test_the_calls_are_the_draws_of_the_same_map(after, n):
    model = watched(square)
    ours, theirs = (
        mcdsl.Pipeline([SOURCE, stage, *after]).run(n=n, seed=1)
        for stage in (Model(model), Map(square))
    )
    assert len(model.calls) == ours.n == n
    assert ours.value == pytest.approx(theirs.value, rel=1e-13)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("technique", TECHNIQUES.values(), ids=TECHNIQUES)
@pytest.mark.parametrize("named", [False, True])
def test_techniques_keep_to_the_cap(technique, named):
    model = watched(lambda x, y: {"a": square(x, y), "b": y} if named else square(x, y))
    pipeline = SOURCE >> Model(model) >> Map((lambda a: a) if named else abs) >> technique
    estimate = pipeline.run(n=512, seed=2)
    assert_within(model, estimate.n)
    assert 512 - 32 <= estimate.n <= 512
    assert max(abs(x - 5) for x, _ in model.calls) < 6
    assert_agrees(estimate, 26.5)


@pytest.mark.parametrize(
    ("function", "after", "truth"),
    [
        (lambda z: {"a": z, "b": [1 + z, z * z]}, None, [0, 1, 1]),
        (lambda z: (z, z * z), Map(lambda a, b: a + b), 1),
        (lambda z: np.array([z, 2 + z]), Map(lambda v: v.max(axis=-1)), 2),
        (lambda z: {"top": 2 + z, "low": 4.0}, Delta(lambda top, low: top / low), 0.5),
        (lambda z: 200 + z, Map(lambda g: math.sqrt(g - 100) ** 2), 100),
        (lambda z: z > 0, None, 0.5),
    ],
)
def test_the_call_that_shows_the_outputs_is_a_draw_too(function, after, truth):
    model = watched(function)
    pipeline = Sample(Normal()) >> Model(model)
    estimate = (pipeline >> after if after else pipeline).run(n=64, seed=1)
    assert len(set(model.calls)) == len(model.calls) == estimate.n == estimate._summary.units == 64
    assert_agrees(estimate, np.array(truth))


def test_values_too_small_to_square_keep_their_error():
    assert_agrees((SOURCE >> Model(lambda x: 1e-200 * x)).run(n=100, seed=1), 5e-200)


def test_an_event_that_never_happens_gets_the_binomial_bound():
    estimate = (Sample(Normal()) >> Model(lambda z: z > 9)).run(n=50, seed=1)
    assert estimate.ci(side="upper")[1] == pytest.approx(1 - 0.05 ** (1 / 50))


def test_an_input_that_comes_again_is_not_called_again():
    model = watched(lambda k: k * k)
    estimate = (Sample(Choice([1, 2, 3])) >> Model(model) >> Antithetic()).run(n=300, seed=1)
    assert sorted(model.calls) == [(1,), (2,), (3,)]
    assert_agrees(estimate, 14 / 3)


def test_what_a_model_can_be_given():
    def spoils(v):
        total = v.sum()
        v[:] = 0
        return total

    vector = Sample(Normal(1, 1, size=2))
    totals = [
        (vector >> stage).run(n=40, seed=1).value
        for stage in (
            Map(lambda v: v.sum(axis=-1)),
            Model(spoils),
            Model(lambda a, b: a + b),
            Map(lambda v: {"a": v[:, 0], "b": v[:, 1]}) >> Model(lambda b, a: a + b),
            Model(lambda v, k: k * v.sum()).bind(k=1),
        )
    ]
    assert totals == pytest.approx([totals[0]] * 5)
    rows = np.arange(40.0)
    assert (Data(rows) >> Model(math.sqrt)).run().value == pytest.approx(np.sqrt(rows).mean())


def test_a_law_whose_draws_round_to_zero_is_not_probed():
    model = watched(lambda x: x + 1)
    (Sample(Gamma(0.005)) >> Model(model)).run(n=30, seed=1)
    assert_within(model, 30)


def test_looking_inside_makes_no_call_unless_the_outputs_are_needed():
    model = watched(square)
    pipeline = SOURCE >> Model(model) >> Map(lambda g: g > 30) >> Antithetic()
    assert "one call for each draw" in pipeline.explain()
    assert "it is costly" in pipeline.source()
    assert not model.calls
    named = watched(lambda x, y: {"a": x, "b": y})
    assert "a * b" in (SOURCE >> Model(named) >> Map(lambda a, b: a * b)).explain()
    assert len(named.calls) == 1


@pytest.mark.parametrize(
    ("function", "after"),
    [(square, abs), (lambda x, y: {"a": x * x, "b": y}, lambda a, b: a + b)],
    ids=["number", "named"],
)
def test_outputs_makes_n_calls(function, after):
    found = (SOURCE >> Model(model := watched(function)) >> Map(after)).outputs(30, seed=1)
    assert found == pytest.approx((SOURCE >> Map(square)).outputs(30, seed=1))
    assert len(model.calls) == 30


def test_compare_gives_each_pipeline_its_n():
    model = watched(square)
    plain = SOURCE >> Model(model)
    compare({"plain": plain, "mirrored": plain >> Antithetic()}, n=80, seed=1)
    assert len(model.calls) == 160


@pytest.mark.parametrize(
    ("pipeline", "reason"),
    [
        (lambda m: SOURCE >> m >> Condition(lambda x: x * x + 0.5), "conditional mean"),
        (lambda m: SOURCE >> m >> IntegrateOut("y"), "conditional mean"),
        (lambda m: SOURCE >> m >> Model(abs), "one Model"),
        (lambda m: Sample(x=Normal(), y=Normal()) >> m >> Sobol(along="fitted"), "only at the"),
        (lambda m: Sample(x=GBM(1, 0, 1, T=1, steps=2), y=Normal()) >> m >> Multilevel(), "grids"),
        (lambda m: SOURCE >> m >> Importance({"y": Normal()}), "support of"),
        (lambda m: SOURCE >> m >> Importance({"y": Uniform(0.5, 1)}), "support of"),
        (lambda m: SOURCE >> m >> Importance(), "sees no comparison"),
        (lambda m: Sample(Normal()) >> m, "one argument for each"),
    ],
)
def test_what_would_need_more_calls_is_refused_before_any(pipeline, reason):
    model = watched(square)
    with pytest.raises(PipelineError, match=reason):
        pipeline(Model(model)).run(n=5000, seed=1)
    assert not model.calls


@pytest.mark.parametrize("name", ["convergence", "histogram"])
def test_plots_that_would_call_it_are_refused(name):
    pytest.importorskip("matplotlib")
    with pytest.raises(mcdsl.McdslError, match="Model"):
        getattr(mcdsl.plot, name)(SOURCE >> Model(model := watched(square)))
    assert not model.calls


def test_the_native_back_end_is_refused():
    pytest.importorskip("llvmlite")
    with pytest.raises(ArgumentError, match="cannot speed up"):
        (SOURCE >> Model(square)).run(n=50, backend="native")


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda z: "high", "returned 'high' at z = "),
        (lambda z: 1j, "real number"),
        (lambda z: z if z > -1 else [z, z], "same outputs"),
    ],
)
def test_outputs_that_have_no_mean(function, reason):
    with pytest.raises(FunctionError, match=reason):
        (Sample(Normal()) >> Model(function, on_failure=0)).run(n=200, seed=1)


def test_a_tolerance_takes_few_calls():
    model = watched(square)
    estimate = (SOURCE >> Model(model)).run(abs_tol=1.5, seed=1)
    needed = (stats.norm.isf(0.025) / 1.5) ** 2 * 102
    assert needed / 2.5 < len(model.calls) == estimate.n < 2.5 * needed
    assert (SOURCE >> Model(square)).run(seed=1).n == 100


def test_a_deadline_ends_a_slow_model_early():
    def slow(x, y):
        time.sleep(0.01)
        return x

    estimate = (SOURCE >> Model(slow)).run(n=5000, max_seconds=0.3, seed=1)
    assert "time-limit" in codes(estimate)
    assert estimate.n <= 30


@pytest.mark.parametrize("function", [square, lambda x, y: {"a": x, "b": y}])
def test_resuming_calls_only_the_new_draws(function, tmp_path):
    pipeline = SOURCE >> Model(model := watched(function))
    pipeline.run(n=50, seed=1).save(tmp_path / "run.json")
    resumed = pipeline.run(n=120, resume=mcdsl.load(tmp_path / "run.json"))
    assert len(set(model.calls)) == len(model.calls) == 120
    assert resumed.value == pytest.approx(pipeline.run(n=120, seed=1).value, rel=1e-13)


def test_merging_tells_targets_apart_without_a_call():
    def run(*stages, seed=2):
        return mcdsl.Pipeline([SOURCE, *stages]).run(n=40, seed=seed)

    def scaled(x, y, k=1):
        return k * x

    above = Map(lambda g: g > 5)
    (once,), (twice,) = (Model(scaled).bind(k=k).stages for k in (1, 2))
    first = run(Model(scaled), above, seed=1)
    assert merge(first, run(Model(scaled), above)).n == 80
    for ours, theirs in [
        (first, run(Model(square), above)),
        (first, run(Model(scaled), Map(lambda g: g > 5.001))),
        (first, run(Model(scaled), Map(lambda g: np.abs(g) < 5))),
        (run(once, seed=1), run(twice)),
        (run(Model(scaled, 0), seed=1), run(Model(scaled, 1))),
    ]:
        with pytest.raises(SavedRunError):
            merge(ours, theirs)
