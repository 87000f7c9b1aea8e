"""Functions that take a vector apart, and those that list the numbers of one draw."""

import math
import re

import numpy as np
import pytest
import sympy

from mcdsl import (
    SDE,
    Antithetic,
    Brownian,
    Condition,
    ControlVariate,
    Data,
    FunctionError,
    Importance,
    InverseCDF,
    Map,
    McdslError,
    Normal,
    PostStratify,
    Rejection,
    ReliabilityWarning,
    Sample,
    Transformed,
    Uniform,
    expectation,
    feynman_kac,
    integral,
)
from tests.graph.tracing.support import hidden
from tests.support import assert_agrees, codes

PAIR = Sample(Normal([1, 5]))
TWO = Sample(Normal(), Normal())
A, B, K = sympy.symbols("a b K")


def run(pipeline):
    return pipeline.run(n=2000, seed=1, workers=1)


@pytest.mark.parametrize(
    "stage",
    [
        Map(lambda a, b: a - b),
        Map(np.subtract),
        Map(sympy.Lambda((B, A), B - A)),
        Map(lambda a, b: hidden(a) - b),
        Map(lambda a, b: math.fsum([a, -b])),
        Map(lambda a, b: a - b, vectorized=False),
        Map(lambda a, b, scale=1: (a - b) * scale),
        Map(lambda x: 2 * x) >> Map(lambda a, b: (a - b) / 2),
        Map(lambda a, K, b: a - K * b).bind(K=1),
        Map(lambda x, K: x[:, 0] - K * x[:, 1]).bind(K=1),
        Map(lambda x, K=1: x[:, 0] - K * x[:, 1]),
    ],
)
def test_arguments_that_need_values_take_the_entries(stage):
    whole = run(PAIR >> Map(lambda x: x[:, 0] - x[:, 1]))
    assert run(PAIR >> stage).value == pytest.approx(whole.value, rel=1e-12)


def test_a_bound_name_is_a_parameter_though_it_is_a_symbol_too():
    pipeline = Sample(Normal(K, size=2)) >> Map(lambda x, K: x - K)
    assert_agrees(run(pipeline.bind(K=3)), np.zeros(2))
    with pytest.raises(FunctionError, match="a vector of 3"):
        run((Sample(Normal(K, size=3)) >> Map(lambda a, b, K: a + b + K)).bind(K=3))


def test_a_forgotten_bind_is_pointed_out():
    with pytest.raises(FunctionError, match=r"one entry of the vector.*bind\(K=\.\.\.\)"):
        run(PAIR >> Map(lambda s, K: s[:, -1] - K))


@pytest.mark.parametrize(
    "pipeline",
    [
        PAIR >> Map(lambda s, K: max(np.mean(s) - K, -9)),
        PAIR >> Map(lambda s, K: np.max(s) - K, vectorized=False),
        integral(lambda x, K: math.exp(-K * np.sum(x**2)), [(0, 1)] * 2),
    ],
)
def test_a_forgotten_bind_that_raises_nothing_is_doubted(pipeline):
    with pytest.warns(ReliabilityWarning, match=r"two-readings.*bind\(K=\.\.\.\)"):
        run(pipeline)


def test_a_mirror_gives_back_the_entries_that_it_took():
    pair = Sample(Normal(size=2)) >> Map(lambda a, b: np.sin(a))
    swapped = pair >> Antithetic(lambda a, b: (b, a))
    assert run(swapped).value == run(pair >> Antithetic(lambda x: x[:, ::-1])).value


def test_other_functions_of_the_draw_take_it_apart():
    product = PAIR >> Map(lambda a, b: a * b)
    controlled = run(product >> ControlVariate(lambda a, b: 5 * a + b))
    assert controlled.controls[0].mean.expr == 10
    assert_agrees(controlled, 5)
    assert_agrees(run(product >> Condition(lambda a, b: b)), 5)
    assert expectation(lambda a, b: a * b, Normal([1, 5])).expr == 5
    assert (Data([[1.0, 2], [3, 4]] * 50) >> Map(lambda a, b: a * b)).run().value == 7


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: np.max([a, b]),
        lambda a, b: np.array([a, b]).max(),
        lambda a, b: a + max(np.min([b - a, 9 + 0 * a]), 0),
        lambda a, b: np.sort([a, b])[-1],
    ],
)
def test_a_list_of_one_draws_numbers_needs_no_axis(function):
    pipeline = TWO >> Map(function)
    estimate = run(pipeline)
    assert estimate.value == pytest.approx(run(TWO >> Map(np.maximum)).value, rel=1e-12)
    assert not codes(estimate)
    assert "called as it is" not in pipeline.source()


@pytest.mark.parametrize(
    "stage",
    [
        Map(lambda a, b: np.max([a, b]) - np.mean(a)),
        Map(lambda a, b: a / np.max([np.max(a), np.max(b)])),
        Map(lambda a, b: (np.array([a, b]).T - np.array([a, b]).T.mean(axis=0))[..., 0]),
        Map(lambda a, b: a - np.array([a, b]).mean(axis=-1).sum()),
        Map(lambda a, b: np.max([a, b]), vectorized=True),
    ],
)
def test_what_is_meant_to_mix_draws_is_still_refused(stage):
    with pytest.raises(FunctionError, match="mixes draws"):
        run(TWO >> stage)


def test_a_law_calls_its_function_as_it_is_written():
    with pytest.raises(FunctionError, match="mixes draws"):
        run(Sample(Transformed(Normal(), lambda z: z + np.max([z, -z]))))
    with pytest.raises(FunctionError, match="cannot take the 1 value"):
        run(Sample(Transformed(Normal(size=2), lambda a, b: a + b)))


def centred(x):
    return x - x.mean(axis=0)


PATH = Sample(Brownian(T=1, steps=3))


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: run(PATH >> ControlVariate(centred, mean=0)),
        lambda: run(PATH >> Antithetic(centred)),
        lambda: run(PATH >> Condition(centred)),
        lambda: run(PATH >> Importance(margin=centred)),
        lambda: (Data(np.arange(99.0)) >> PostStratify(centred, {0: 1})).run(),
        lambda: run(Sample(Transformed(Normal(), centred))),
        lambda: run(Sample(InverseCDF(centred))),
        lambda: run(Sample(Rejection(centred, Uniform()))),
        lambda: run(Sample(SDE(lambda t, x: centred(x), 1, 0, T=1, steps=2))),
        lambda: run(Sample(SDE(lambda t, x: centred(x), 1, [0, 0], T=1, steps=2))),
        lambda: expectation(centred, Normal()),
        lambda: feynman_kac(Brownian(T=1, steps=1), centred),
    ],
)
def test_no_stage_advises_an_option_that_it_lacks(attempt):
    with pytest.raises(McdslError, match="mixes draws") as caught:
        attempt()
    assert "vectorized" not in str(caught.value)


def noisy(x):
    return x + np.random.default_rng().random(x.shape)


@pytest.mark.parametrize(
    ("pipeline", "names_sample"),
    [
        (PATH >> Map(noisy), True),
        (Data(np.arange(2000.0)) >> Map(noisy), False),
        (integral(noisy, (0, 1)), False),
        (Sample(SDE(lambda t, x: noisy(x), 1, 0, T=1, steps=2)), False),
    ],
)
def test_randomness_is_sent_to_sample_only_where_it_can_go(pipeline, names_sample):
    with pytest.raises(FunctionError, match="not repeatable") as caught:
        run(pipeline)
    assert ("input of Sample" in str(caught.value)) == names_sample


@pytest.mark.parametrize(
    "stage", [Map(lambda x: x > 500), Map(lambda x: x * (x > 496)), Map(lambda x: 1 + (x > 500))]
)
def test_doubts_on_data_ask_for_rows(stage):
    with pytest.warns(ReliabilityWarning, match="more rows") as caught:
        (Data(np.arange(500.0)) >> stage).run()
    assert not re.search("Importance|[Rr]aise n", str(caught[0].message))


@pytest.mark.parametrize("pipeline", [PATH >> Map(centred), integral(centred, (0, 1))])
def test_those_that_have_the_option_advise_it(pipeline):
    with pytest.raises(FunctionError, match="vectorized=False"):
        run(pipeline)


def test_a_bound_function_is_traced_like_one_with_numbers():
    def walk(dw, start):
        path = np.zeros((len(dw), 4))
        path[:, 0] = start
        for step in range(3):
            path[:, step + 1] = path[:, step] + dw[:, step]
        return path[:, -1]

    pipeline = (Sample(Normal(size=3)) >> Map(walk)).bind(start=7)
    assert "called as it is" not in pipeline.source()
    assert_agrees(run(pipeline), 7)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: expectation(lambda x, K: x * K, Normal()),
        lambda: expectation(A * K, Normal()),
        lambda: expectation(np.exp, Normal(K)),
        lambda: expectation(lambda x: np.linalg.det(x), Normal(size=(3, 3))),
        lambda: feynman_kac(Brownian(T=1, steps=1), lambda x, K: x * K),
        lambda: feynman_kac(Brownian(T=K, steps=1), np.exp),
    ],
)
def test_what_is_no_pipeline_advises_neither_bind_nor_a_mean(attempt):
    with pytest.raises(McdslError, match=r"Write a number|Estimate it") as caught:
        attempt()
    assert not re.search("bind|mean=[.]", str(caught.value))


def test_an_event_that_is_written_for_one_draw_passes_its_audit():
    both = run(TWO >> Map(lambda a, b: np.min([a, b]) > 0))
    disc = run(integral(lambda x: x[0] ** 2 + x[1] ** 2 < 1, [(0, 1)] * 2))
    assert_agrees(both, 0.25)
    assert_agrees(disc, math.pi / 4)
    assert not codes(both) | codes(disc)
