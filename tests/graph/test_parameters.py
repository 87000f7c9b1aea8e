"""Parameters as leaves: a derivative by one equals differences of runs on common noise."""

import math
import pickle
import re

import numpy as np
import pytest
import sympy

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    ArgumentError,
    Brownian,
    ControlVariate,
    Delta,
    Exponential,
    Gamma,
    Heston,
    Importance,
    InverseCDF,
    LogNormal,
    Map,
    Multilevel,
    MultivariateNormal,
    Normal,
    Pareto,
    Poisson,
    Sample,
    Sobol,
    Transformed,
    Uniform,
    Weibull,
    integral,
)
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.node import constant, evaluate, ordered_with_steps
from mcdsl._graph.parameter_graphs import forms, refilled, stripped
from mcdsl._graph.parameters import parameter, parameter_leaf
from mcdsl._pipeline.binding_plans import parametric_plan
from mcdsl._plan.average import estimator_of
from mcdsl._plan.lowering import unit_of
from mcdsl._run.inspection import planned, planning_context

a, b, c, d, t, x = sympy.symbols("a b c d t x")
AT = {"a": 1.3, "b": 0.4, "c": 0.7, "d": 2.0}
PATH = Map(lambda s: np.sin(s).mean(axis=-1))
PATHS = Map(lambda s: np.sin(s).mean(axis=(1, 2)))
Z = Sample(Normal())
SLOW = re.compile("260|Brownian, (pca|bridge)|symbols|constants, milstein|numpy, euler")


def plan_of(pipeline, names=None):
    with planning_context(4096, 0) as context:
        return parametric_plan(pipeline.stages, context, names)


def output(plan):
    return unit_of(plan).parts[0].node


def on_noise(plan, nodes):
    return evaluate(nodes, unit_of(plan).sampling.probe(np.random.default_rng(1), 40))


def ordinary(pipeline):
    plan = planned(pipeline.stages, 4096)
    return on_noise(plan, [output(plan)])[0]


def by(node, name):
    return derivative([node], {parameter_leaf(name): constant(1.0)})[0]


def in_place(z, a, b):
    z *= a
    z += np.exp(np.arange(3) * b).sum() if a > 1 else 0
    return z


HELD = {
    "Normal": (Sample(Normal(a * b, b)), "ab"),
    "LogNormal": (Sample(LogNormal(a - b**2 / 2, b)), "ab"),
    "Uniform": (Sample(Uniform(b, a)), "ab"),
    "Exponential": (Sample(Exponential(1 / a)), "a"),
    "Weibull": (Sample(Weibull(a, b)), "ab"),
    "Pareto": (Sample(Pareto(a, b)), "ab"),
    "array parameters": (Sample(Normal([a, 1, b], [[c], [2]])), "abc"),
    "affine": (Sample(a - b * Exponential(c)), "abc"),
    "affine of samplers": (Sample(a + Poisson(3) * d, Gamma(2) * b) >> Map(np.multiply), "abd"),
    "Transformed": (Sample(Transformed(Normal(a), lambda z, b: np.exp(b * z))), "ab"),
    "Transformed by sympy": (Sample(Transformed(Gamma(2, a), sympy.log(x + b))), "ab"),
    "InverseCDF": (Sample(InverseCDF(lambda u, a: u**a)), "a"),
    "Gamma": (Sample(Gamma(2.5, a)), "a"),
    "Gamma from noise": (Sample(Gamma(2.5, a)) >> Antithetic(), "a"),
    "MultivariateNormal": (Sample(MultivariateNormal([a, a * b], [[2, 1], [1, 1]])), "ab"),
    **{
        f"{kind.__name__}, {how}, {steps}": (
            Sample(kind(drift=b, volatility=c, T=d, steps=steps, construction=how, **start))
            >> PATH,
            "abcd",
        )
        for kind, start in ((Brownian, {"x0": a}), (GBM, {"s0": a}))
        for how, steps in (("forward", 5), ("bridge", 5), ("pca", 5), ("pca", 260))
    },
    "listed times": (Sample(GBM(1, b, c, times=[0, 0.1, a, d])) >> PATH, "abcd"),
    "basket": (
        Sample(GBM([a, c], b, [0.2, 0.3], T=d, steps=3, correlation=0.5)) >> PATHS >> Sobol(),
        "abcd",
    ),
    **{
        f"SDE of {form}, {scheme}": (
            Sample(SDE(*coefficients, x0=a, T=d, steps=6, scheme=scheme)) >> PATH,
            "abcd",
        )
        for form, coefficients in {
            "symbols": (b * (t - x), c * sympy.sqrt(1 + x**2)),
            "numpy": (lambda t, x, b: b * np.cos(t) * x, lambda t, x, c: c * x),
            "constants": (b, lambda t, x, c: c),
        }.items()
        for scheme in ("euler", "milstein")
    },
    "vector SDE": (
        Sample(SDE(lambda t, x, b: [b, -x[:, 0]], [c, 0.1], x0=[a, 0], T=d, steps=4)) >> PATHS,
        "abcd",
    ),
    "Heston": (
        Sample(Heston(a, b, b / 10, d, c / 10, c, -b, T=a, steps=4)) >> PATH,
        "abcd",
    ),
    "sympy Map": (Z >> Map(sympy.exp(-b * d) * sympy.Max(a * sympy.exp(x) - c, 0)), "abcd"),
    "numpy Map": (Z >> Map(lambda z, a, b: np.exp(-b) * np.maximum(z - a**2, -1)), "ab"),
    "two Maps": (Z >> Map(lambda z, a: {"y": a * z}) >> Map(lambda y, a, d: y / a**d), "ad"),
    "writes and branches": (Z >> Map(in_place), "ab"),
    "weights": (Sample(Normal(size=3)) >> Map(lambda z, a: z @ a ** np.arange(3)), "a"),
    "Importance": (Sample(Normal(a, b)) >> Map(np.sin) >> Importance(Normal(1, c)), "abc"),
    "integral": (integral(lambda y, a: np.exp(-a * y), (0, 2)), "a"),
}


def slow(case):
    return pytest.param(case, marks=pytest.mark.sweep)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("case", [slow(each) if SLOW.search(each) else each for each in HELD])
def test_derivatives_equal_differences_on_common_noise(case):
    pipeline, names = HELD[case]
    at = {name: AT[name] for name in names}
    plan = plan_of(pipeline.bind(**at))
    assert (plan.parameters, plan.lost) == (at, {})
    for name in names:
        sides = [ordinary(pipeline.bind(**at | {name: at[name] + h})) for h in (1e-6, -1e-6)]
        (slope,) = on_noise(plan, [by(output(plan), name)])
        np.testing.assert_allclose(slope, (sides[0] - sides[1]) / 2e-6, rtol=2e-5, atol=2e-6)
        assert slope.any()


@pytest.mark.parametrize(
    "case", ["LogNormal", "GBM, pca, 5", slow("SDE of numpy, milstein"), slow("Heston")]
)
def test_second_derivatives_and_other_values(case):
    pipeline, names = HELD[case]
    at = {name: AT[name] for name in names}
    plan = plan_of(pipeline.bind(**at))
    for name in names:
        slope = by(output(plan), "b")
        sides = [refilled([slope], {name: at[name] + h})[0] for h in (1e-6, -1e-6)]
        above, below, bend = on_noise(plan, [*sides, by(slope, name)])
        np.testing.assert_allclose(bend, (above - below) / 2e-6, rtol=1e-4, atol=1e-5)
    other = {name: 1.2 * value for name, value in at.items()}
    (moved,) = on_noise(plan, refilled([output(plan)], other))
    np.testing.assert_allclose(moved, ordinary(pipeline.bind(**other)), rtol=1e-9)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (GBM(1, a, 0.2, T=1, steps=1), 0.02),
        (Brownian(T=1, steps=1, x0=a), 0),
        (a * Uniform(), 1),
        (a + Poisson(2), 0),
        (Transformed(Uniform(), x**a), 0.5),
        (Heston(1, 0, 0.04, 1, 0.04, 0.3, a, T=1, steps=1), 0),
    ],
)
def test_values_at_which_plain_code_takes_a_short_cut(law, value):
    plan = plan_of(Sample(law).bind(a=value))
    assert plan.parameters == {"a": value}
    assert on_noise(plan, [by(output(plan), "a")])[0].all()


def stale(z, a, b):
    weights = b * np.ones(2)
    weights[0] = a
    return z * weights[0] + weights[1]


def one_draw(z, a):
    return a if z > a else 0.0


SCALED = Map(lambda y, b: b * y)
LOST = {
    "Gamma's shape": (Sample(Gamma(a, b)), "sampler"),
    "Gamma's shape, from noise": (Sample(Gamma(a, b)) >> Antithetic(), "table"),
    "a count's rate": (Sample(Poisson(a)) >> SCALED, "sampler|table"),
    "a covariance": (Sample(MultivariateNormal([b, 0], [[a, 0], [0, 1]])), "bare number"),
    "steps": (Sample(GBM(1, b, 1, T=1, steps=a)) >> PATH, "cannot be planned"),
    "range": (Z >> Map(lambda z, a, b: sum(b * z for _ in range(a))), "cannot be planned"),
    "math": (Z >> Map(lambda z, a, b: a * z * b + math.exp(a)), "bare number"),
    "asarray": (Z >> Map(lambda z, a, b: z * np.asarray([a])[0] * b), "bare number"),
    "where no probe lands": (Z >> Map(lambda z, a, b: b * a * (z > float(a) + 9)), "bare number"),
    "a branch at the value": (Z >> Map(lambda z, a, b: b * z * (a if a > 2 else 1)), "branches"),
    "opaque": (Z >> Map(one_draw) >> SCALED, "bare number"),
    "a control's mean": (
        Sample(Normal(a)) >> SCALED >> Map(np.sin) >> ControlVariate(lambda z: z),
        "mean of a control",
    ),
    "Delta": (Sample(Normal(a)) >> SCALED >> Delta(lambda m, a: a * m), "outside the graph"),
}


@pytest.mark.parametrize("case", LOST)
def test_what_the_graph_does_not_hold_is_reported(case):
    pipeline, reason = LOST[case]
    plan = plan_of(pipeline.bind(a=2, b=0.4))
    assert plan.parameters == {"b": 0.4}
    assert list(plan.lost) == ["a"]
    assert any(each in plan.lost["a"] for each in reason.split("|"))


def test_a_write_to_an_array_cannot_leave_a_false_formula():
    assert "a" in plan_of((Z >> Map(stale)).bind(a=2, b=2)).lost


def test_names_that_are_not_one_number():
    pipeline = Sample(Normal(a, b)).bind(a=2 * c, b=1).bind(c=3) >> Map(x * b).bind(b=2)
    plan = plan_of(pipeline)
    assert (plan.parameters, sorted(plan.lost)) == ({"c": 3}, ["a", "b"])
    assert (on_noise(plan, [by(output(plan), "c")])[0] == 4).all()
    with pytest.raises(ArgumentError, match="No bound parameter is named 'd'"):
        plan_of(pipeline, ["d"])


def test_levels_hold_no_parameter():
    paths = Sample(SDE(a, x, x0=1, T=1, steps=2)) >> Map(lambda s: s[:, -1]) >> Multilevel()
    assert list(plan_of(paths.bind(a=1)).lost) == ["a"]


@pytest.mark.parametrize("case", ["GBM, forward, 5", "SDE of numpy, euler", "numpy Map"])
def test_formulas_are_folded_away_before_code_is_generated(case):
    pipeline, names = HELD[case]
    pipeline = pipeline.bind(**{name: AT[name] for name in names})
    plan, usual = plan_of(pipeline), planned(pipeline.stages, 4096)
    assert output(plan).is_parametric
    assert not output(usual).is_parametric
    assert not any(node.is_parametric for node in ordered_with_steps(stripped([output(plan)])))
    kernel = pickle.loads(pickle.dumps(estimator_of(plan).kernel(0)))
    assert kernel.program.source == estimator_of(usual).kernel(0).program.source


def test_a_form_leaves_out_only_the_values_of_parameters():
    first, second = (constant(np.exp(parameter("a", value)) * 2) for value in (1, 2))
    assert first != second
    assert forms([first]) == forms([second]) != forms([constant(np.exp(parameter("a", 1)) * 3)])


@pytest.mark.parametrize("is_filled", [False, True])
def test_a_parameter_is_followed_into_an_array_that_a_loop_fills(is_filled):
    def walk(dw, start, spread):
        path = np.full((len(dw), 3), start) if is_filled else np.zeros((len(dw), 3))
        if not is_filled:
            path[:, 0] = start
        for step in range(2):
            path[:, step + 1] = path[:, step] * (1 + spread * dw[:, step])
        return path[:, -1]

    plan = plan_of((Sample(Normal(size=2)) >> Map(walk)).bind(start=2.0, spread=0.1))
    assert plan.parameters == {"start": 2.0, "spread": 0.1}, plan.lost
