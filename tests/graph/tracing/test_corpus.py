import functools
import inspect
import pickle

import numpy as np
import pytest
from scipy.stats import norm

from mcdsl import FunctionError, Map, Normal, Sample
from mcdsl._graph.backends.numpy_code import generate
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import has_opaque
from mcdsl._laws.inputs import Inputs
from tests.graph.tracing import case_studies, corpus, held_out, scripts
from tests.graph.tracing.corpus import LAWS
from tests.graph.tracing.support import captured

MODELS = corpus.MODELS | scripts.MODELS | case_studies.MODELS
UNTRACED = corpus.UNTRACED | case_studies.UNTRACED


@functools.cache
def draws_of(name):
    """Typical draws, and then ever rarer ones, out to six times the spread."""
    law = LAWS[name]
    normals = np.random.default_rng(1).standard_normal((3000, *law.noise.shape))
    spread = np.linspace(-2, 6, len(normals)).clip(1)
    return np.asarray(law.from_normal((normals.T * spread).T))


@pytest.mark.parametrize("name", MODELS | UNTRACED)
def test_the_compiled_model_equals_numpy_on_rare_draws_too(name):
    function = (MODELS | UNTRACED)[name]
    law = next(iter(inspect.signature(function).parameters))
    inputs, draws = Inputs.of([LAWS[law]]), draws_of(law)
    (node,) = inputs.capture(function, "Map").nodes
    assert has_opaque([node]) == (name in UNTRACED), getattr(node.op.function, "reason", "")
    program = generate(Routine("kernel", inputs.draw.nodes, [("y", node)]).optimised())
    block, ours = (
        allocate(len(draws), draws.shape[1:]),
        allocate(len(draws), node.shape, node.dtype),
    )
    block[...] = draws
    with np.errstate(all="ignore"):
        program.load()(block, ours, *program.allocate_buffers(len(draws)))
        theirs = function(draws.copy())
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours * 1.0, theirs * 1.0, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("function", held_out.LAWS, ids=lambda function: function.__name__)
def test_models_that_the_tracer_was_not_fitted_to(function):
    law = held_out.LAWS[function]
    is_traced, computed = captured(function, law)
    assert is_traced == (function not in held_out.UNTRACED)
    draws = Sample(law).draws(500, seed=1)
    np.testing.assert_allclose(computed(draws) * 1.0, function(draws.copy()) * 1.0, 1e-9, 1e-11)


def test_nine_in_ten_of_the_corpus_trace():
    assert len(MODELS) >= max(60, 9 * len(UNTRACED))


def test_the_reason_for_not_tracing_names_the_line():
    def function(x):
        total = np.zeros(len(x))
        total += np.linalg.det(x)
        return total

    pipeline, line = Sample(Normal(size=(2, 2))) >> Map(function), function.__code__.co_firstlineno
    reason = f"because numpy.linalg.det is not traced (test_corpus.py, line {line + 2})"
    assert reason in pipeline.source()
    assert reason in " ".join(str(pipeline.explain()).split())


def written_through_a_reshape(x):
    flat = x.reshape(len(x), -1)
    flat[flat > 4] = 0
    return x


def under_another_mask(x):
    y = np.zeros_like(x)
    y[x > 4] = x[x > 4][::-1][::-1]
    return y


def call(z):
    return np.minimum(z, 4)


def compares_functions(x, kind=call):
    y = np.zeros(x.shape)
    y += call(x) if kind is call else x
    return y


def looks_up_a_function(x, caps={call: 4}):  # noqa: B006
    y = np.zeros(x.shape)
    y += np.minimum(x, caps.get(call, np.inf))
    return y


@pytest.mark.parametrize(
    "function",
    [written_through_a_reshape, under_another_mask, compares_functions, looks_up_a_function],
)
def test_what_a_twin_could_get_wrong_on_rare_draws(function):
    draws = draws_of("x")
    np.testing.assert_array_equal(captured(function, LAWS["x"])[1](draws), function(draws.copy()))


class Leg:
    def pay(self, x):
        return np.maximum(x - 4, 0)


LEG, WEIGHTS = Leg(), np.ones(3)


def same(first, name):
    return first is globals()[name]


def is_first(legs):
    return legs[0] is LEG


@pytest.mark.parametrize(
    "holds",
    [
        lambda: same(LEG, "LEG"),
        lambda: same(call, "call"),
        lambda: same(WEIGHTS, "WEIGHTS"),
        lambda: is_first([LEG]),
        lambda: type(LEG) in (Leg,),
        lambda: not callable(LEG),
        lambda: not LEG.__dict__,
    ],
)
def test_a_question_about_an_object_that_matters_on_rare_draws_alone(holds):
    def function(x):
        y = np.zeros(x.shape)
        y += LEG.pay(x) * holds()
        return y

    draws = draws_of("x")
    np.testing.assert_array_equal(captured(function, LAWS["x"])[1](draws), LEG.pay(draws))


def test_a_function_that_counts_its_draws_goes_on_counting():
    sizes, total = [], [0]

    def logs(z):
        sizes.append(len(z))
        return np.zeros(len(z)) + norm.cdf(z)

    def counts(z):
        total[0] += len(z)
        return norm.cdf(z)

    for function in (logs, counts):
        (Sample(Normal()) >> Map(function)).run(n=20_000, seed=1, workers=1)
    assert min(sum(sizes), total[0]) >= 20_000


def test_an_index_out_of_range_still_raises():
    table = np.arange(4.0)
    with pytest.raises(FunctionError, match="IndexError"):
        (Sample(Normal()) >> Map(lambda z: table[(z > 0) + 4 * (z > 3)])).run(n=10**4, seed=1)


@pytest.mark.parametrize("make", [lambda z: np.empty(len(z)), np.empty_like])
def test_a_work_array_that_was_made_while_tracing_still_works(make):
    cache = {}

    def function(z):
        if len(cache.get("work", ())) < len(z):
            alias = cache
            alias["work"] = make(z)
        work = cache["work"][: len(z)]
        return np.square(z, out=work) + 1

    computed = captured(function, Normal())[1]
    np.testing.assert_array_equal(computed(np.arange(5.0)), np.arange(5.0) ** 2 + 1)
    assert type(pickle.loads(pickle.dumps(cache["work"]))) is np.ndarray
