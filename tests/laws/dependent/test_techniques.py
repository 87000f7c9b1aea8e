"""Where dependent inputs meet the techniques, the back ends, and saved runs."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import mcdsl
from mcdsl import (
    SDE,
    Antithetic,
    Auto,
    ClaytonCopula,
    Compound,
    Condition,
    ControlVariate,
    Exponential,
    Gamma,
    GaussianCopula,
    Importance,
    IntegrateOut,
    Joint,
    LatinHypercube,
    Map,
    McdslError,
    Multilevel,
    Normal,
    PipelineError,
    Poisson,
    PostStratify,
    Sample,
    Sobol,
    Stratify,
    StudentCopula,
    Uniform,
    merge,
)
from mcdsl._run.inspection import planned
from tests.support import assert_agrees, assert_calibrated, doubts_allowed, over_seeds

H = Uniform(1, 2)
SPREAD = Sample(h=H, x=lambda h: Normal(0, h), y=lambda x: x**2, k=2)
PAIR = Joint(StudentCopula(0.5, 4), x=Normal(), y=Exponential())
# Each has an independent h, and an x that is not.
PROBLEMS = {
    "parameter": (SPREAD >> Map(lambda h, y, k: k * h * y), 7.5),
    "count": (Sample(h=H, x=lambda h: Poisson(h)) >> Map(lambda h, x: h * x), 7 / 3),
    "copula": (Sample(PAIR, h=H) >> Map(lambda h, x, y: h * (x > 0) * (y > np.log(2))), 0.5),
    "sum": (Sample(h=H, x=lambda h: Compound(Poisson(h), Uniform())) >> Map(lambda x: x), 0.75),
}
TECHNIQUES = [
    Antithetic(),
    Antithetic(lambda h: 3 - h),
    Sobol(),
    Sobol(along="fitted"),
    LatinHypercube(),
    Stratify(),
    Stratify(along="x"),
    Importance(),
    Importance({"h": 1 + mcdsl.Beta(1, 0.8)}),
    ControlVariate(lambda h: h),
    PostStratify(lambda h: h > 1.5, {True: 0.5, False: 0.5}),
    Auto(),
]
MEETINGS = [
    pytest.param(name, technique, marks=[pytest.mark.sweep] * bool((row + place) % 4))
    for row, name in enumerate(PROBLEMS)
    for place, technique in enumerate(TECHNIQUES)
]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(("name", "technique"), MEETINGS, ids=str)
def test_every_technique(name, technique):
    pipeline, truth = PROBLEMS[name]
    with doubts_allowed():
        assert_agrees((pipeline >> technique).run(n=8192, seed=1), truth)


@pytest.mark.sweep
@pytest.mark.parametrize("name", PROBLEMS)
def test_intervals_match_the_real_error(name):
    pipeline, truth = PROBLEMS[name]
    assert_calibrated(over_seeds(pipeline >> Sobol(), 40, n=2048), truth)


@pytest.mark.parametrize(
    ("technique", "gain"),
    [
        (IntegrateOut("x"), 5),
        (IntegrateOut("h"), 1.1),
        (Condition(lambda h: 2 * h**3), 5),
        (ControlVariate(lambda y: y), 10),
        (Stratify(along="x"), 2),
    ],
    ids=str,
)
def test_naming_a_dependent_input_gains(technique, gain):
    pipeline, truth = PROBLEMS["parameter"]
    estimate, plain = ((each).run(n=2**15, seed=1) for each in (pipeline >> technique, pipeline))
    assert_agrees(estimate, truth)
    assert (plain.stderr / estimate.stderr) ** 2 > gain


def test_strata_follow_the_member_that_is_named():
    pair = Sample(Joint(GaussianCopula(0.3), a=Normal(), b=Gamma(2))) >> Map(lambda b: b)
    estimate = (pair >> Stratify(along="b")).run(n=2**14, seed=1)
    assert_agrees(estimate, 2)
    assert estimate.variance_ratio > 10


@pytest.mark.parametrize(
    ("name", "technique", "cause"),
    [
        ("parameter", Importance({"x": Normal(0, 3)}), "law of its own, and x has none"),
        ("parameter", Antithetic(lambda x: -x), "law of its own, and x has none"),
        ("parameter", IntegrateOut("y"), "y has no noise of its own"),
        ("parameter", Stratify(along="k"), "k has no noise of its own"),
        ("copula", Importance({"x": Normal(0, 3)}), "law of its own, and x has none"),
        ("copula", Antithetic(lambda x: -x), "law of its own, and x has none"),
        ("copula", IntegrateOut("y"), "shares its noise"),
    ],
)
def test_refusals(name, technique, cause):
    with pytest.raises(PipelineError, match=cause):
        (PROBLEMS[name][0] >> technique).run(n=1000)


def growth(x0=1):
    return SDE(lambda t, x: x, lambda t, x: 0.1 * x, x0=x0, T=1, steps=2)


@pytest.mark.sweep
def test_multilevel_refines_what_is_derived_from_a_path():
    source = Sample(
        r=2, s=lambda r: growth(r), end=lambda s: s[:, -1], x=lambda end: Normal(end, 0.1)
    )
    estimate = (source >> Map(lambda x: x) >> Multilevel()).run(abs_tol=0.02, seed=1)
    assert_agrees(estimate, 2 * np.e)


@pytest.mark.parametrize("other", [growth(H), lambda s: Normal(s)])
def test_multilevel_refuses_a_path_that_it_cannot_refine(other):
    pipeline = Sample(s=growth(), x=other) >> Map(lambda s, x: (s + x)[:, -1]) >> Multilevel()
    with pytest.raises(PipelineError, match="differs between draws"):
        pipeline.run(n=1000)


def test_groups():
    source = Sample(
        PAIR, a=Normal(), k=2, b=lambda k: Normal(k), c=lambda a, k: Normal(a), d=Normal(H)
    )
    groups = planned(source.stages).inputs.groups()
    assert [(places, len(leaves)) for places, leaves in groups] == [
        ((0, 1), 1),
        ((2, 5), 2),
        ((3,), 0),
        ((4,), 1),
        ((6,), 2),
    ]


@pytest.mark.parametrize("name", PROBLEMS)
def test_outputs_are_those_of_the_draws(name):
    pipeline = PROBLEMS[name][0]
    drawn, function = pipeline.draws(50, seed=1), pipeline.stages[1].f
    names = function.__code__.co_varnames
    np.testing.assert_allclose(pipeline.outputs(50, seed=1), function(*map(drawn.get, names)))


@pytest.mark.parametrize("name", PROBLEMS)
def test_saving_and_resuming(name, tmp_path):
    pipeline, truth = PROBLEMS[name]
    pipeline.run(n=2048, seed=1).save(tmp_path / "run.json")
    longer = pipeline.run(n=4096, resume=mcdsl.load(tmp_path / "run.json"))
    assert_agrees(merge([longer, (pipeline >> Sobol()).run(n=2048, seed=2)]), truth)


@pytest.mark.parametrize(
    "source",
    [
        lambda t: Sample(h=H, x=lambda h: Normal(0, t * h)),
        lambda t: Sample(h=H, x=lambda h: Compound(Poisson(h), Uniform(0, t))),
        lambda t: Sample(x=Compound(Poisson(2), Uniform(0, t))),
        lambda t: Sample(Joint(ClaytonCopula(t), h=H, x=Normal())),
        lambda t: Sample(Joint(ClaytonCopula(1), h=H, x=Gamma(t))),
    ],
)
def test_another_dependence_is_another_problem(source):
    with doubts_allowed():
        runs = [
            (source(t) >> Map(lambda x: x > 1e3)).run(n=256, seed=k)
            for k, t in enumerate([1, 1.001])
        ]
    with pytest.raises(McdslError, match="differs"):
        merge(runs)


@pytest.mark.sweep
def test_processes_give_the_same_bits_and_native_code_the_same_mean():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for pipeline, _ in PROBLEMS.values():
            here, there = (pipeline.run(n=2**15, seed=1, executor=each) for each in (None, pool))
            assert here.value == there.value
    pytest.importorskip("llvmlite")
    for pipeline, truth in PROBLEMS.values():
        assert_agrees(pipeline.run(n=2**15, seed=1, backend="native"), truth)
