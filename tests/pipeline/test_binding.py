"""`bind`, held against the same pipelines written with numbers."""

import copy
import functools
import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import sympy

import mcdsl
from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    ArgumentError,
    Auto,
    Condition,
    ControlVariate,
    Data,
    Delta,
    FunctionError,
    Importance,
    InverseCDF,
    Map,
    McdslError,
    Multilevel,
    Normal,
    PostStratify,
    Rejection,
    Sample,
    Transformed,
    Uniform,
    integral,
)
from mcdsl._run.inspection import planned
from mcdsl._stages.techniques.auto.search import Move, built

s0, r, sigma, x, K, L = sympy.symbols("s0 r sigma x K L")
Z = Sample(Normal())
XY = Sample(x=Uniform(), y=Uniform())
MARKET = {"s0": 100, "r": 0.05, "sigma": 0.2, "K": 100}


def asian(s, r, K):
    return np.exp(-r) * np.maximum(s.mean(axis=-1) - K, 0)


def call(z, K=0.0, scale=1.0):
    return scale * np.maximum(z + K, 0)


def by_position(z, scale=3.0, K=0.0, /):
    return scale * np.maximum(z + K, 0)


def opaque(z, K):
    return np.frombuffer(z.tobytes()) * K


def run(pipeline, **options):
    return pipeline.run(**{"n": 2048, "seed": 1, "workers": 1} | options)


def assert_same(first, second, **options):
    first, second = run(first, **options), run(second, **options)
    np.testing.assert_array_equal([first.value, first.stderr], [second.value, second.stderr])


ASIAN = Sample(GBM(s0, r, sigma, T=1, steps=8)) >> Map(asian)
NUMBERS = Sample(GBM(100, 0.05, 0.2, T=1, steps=8)) >> Map(lambda s: asian(s, 0.05, 100))
ROWS = Data(np.arange(40.0)) >> Map(np.sqrt)
TWINS = {
    "named inputs": (XY >> Map(lambda K, y, x: K * x - y), XY >> Map(lambda x, y: 2 * x - y)),
    "two inputs": (
        Sample(Normal(), Uniform()) >> Map(lambda z, u, *, K: z * u + K),
        Sample(Normal(), Uniform()) >> Map(lambda z, u: z * u + 2),
    ),
    "a later Map": (
        Z >> Map(lambda z: (z, -z)) >> Map(lambda a, b, K: a + K * b),
        Z >> Map(lambda z: z + 2 * -z),
    ),
    "a default": (Z >> Map(call), Z >> Map(lambda z: call(z, 2))),
    "by position only": (Z >> Map(by_position), Z >> Map(lambda z: call(z, 2, 3))),
    "partial": (Z >> Map(functools.partial(call, K=1, scale=3)), Z >> Map(lambda z: call(z, 2, 3))),
    "opaque": (Z >> Map(opaque), Z >> Map(lambda z: opaque(z, 2))),
    "one draw": (Z >> Map(lambda z, K: math.erf(K * z)), Z >> Map(lambda z: math.erf(2 * z))),
    "vectorize": (
        Z >> Map(np.vectorize(lambda z, K: z / K if z > 1 else 0)),
        Z >> Map(np.vectorize(lambda z: z / 2 if z > 1 else 0)),
    ),
    "a whole number": (
        Sample(Normal(size=3)) >> Map(lambda z, K: z[:, :K].sum(axis=1)),
        Sample(Normal(size=3)) >> Map(lambda z: z[:, :2].sum(axis=1)),
    ),
    "ControlVariate": (
        Z >> Map(np.sin) >> ControlVariate(lambda z, K: z + K, mean=lambda K: K),
        Z >> Map(np.sin) >> ControlVariate(lambda z: z + 2, mean=2),
    ),
    "Antithetic": (
        Sample(Normal(1)) >> Map(np.exp) >> Antithetic(lambda z, K: K - z),
        Sample(Normal(1)) >> Map(np.exp) >> Antithetic(lambda z: 2 - z),
    ),
    "Condition": (
        XY >> Map(np.multiply) >> Condition(lambda x, K: x / K),
        XY >> Map(np.multiply) >> Condition(lambda x: x / 2),
    ),
    "Delta": (
        Z >> Map(lambda z: (z, z * z)) >> Delta(lambda m, K: m[1] - K * m[0]),
        Z >> Map(lambda z: (z, z * z)) >> Delta(lambda m: m[1] - 2 * m[0]),
    ),
    "Delta of two means": (
        Z >> Map(lambda z: (z, z * z)) >> Delta(lambda a, K, b: b - K * a),
        Z >> Map(lambda z: (z, z * z)) >> Delta(lambda a, b: b - 2 * a),
    ),
    "margin": (
        Z >> Map(lambda z: z > 2) >> Importance(margin=lambda z, K: K - z),
        Z >> Map(lambda z: z > 2) >> Importance(margin=lambda z: 2 - z),
    ),
    "PostStratify": (
        ROWS >> PostStratify(lambda v, K: v % K, {0: 0.3, 1: 0.7}),
        ROWS >> PostStratify(lambda v: v % 2, {0: 0.3, 1: 0.7}),
    ),
    "integral apart": (
        integral(lambda u, v, K: u * v**K, [(0, 1), (0, 3)]),
        integral(lambda u, v: u * v**2, [(0, 1), (0, 3)]),
    ),
    "integral of a vector": (
        integral(lambda v, K: v[:, 0] * v[:, 1] ** K, [(0, 1), (0, K)]),
        integral(lambda v: v[:, 0] * v[:, 1] ** 2, [(0, 1), (0, 2)]),
    ),
    "integral that overflows": (
        integral(lambda v, K: 1 / (1 + math.exp(K * v)), (0, np.inf)),
        integral(lambda v: 1 / (1 + math.exp(2 * v)), (0, np.inf)),
    ),
    "SDE": (
        Sample(SDE(lambda t, x, K: K - x, lambda t, x, K=0: math.sqrt(K + t), 0, T=1, steps=4)),
        Sample(SDE(lambda t, x: 2 - x, lambda t, x: math.sqrt(2 + t), 0, T=1, steps=4)),
    ),
    "Transformed": (
        Sample(Transformed(Normal(), call)),
        Sample(Transformed(Normal(), lambda z: call(z, 2))),
    ),
    "InverseCDF": (Sample(InverseCDF(lambda u, K: u**K)), Sample(InverseCDF(lambda u: u**2))),
    "Rejection": (
        Sample(Rejection(lambda u, K: u**K, Uniform())),
        Sample(Rejection(lambda u: u**2, Uniform())),
    ),
}


@pytest.mark.parametrize("case", TWINS)
def test_arguments_of_every_kind_of_function(case):
    pipeline, twin = TWINS[case]
    options = {"n": None} if case == "PostStratify" else {}
    assert_same(pipeline.bind(K=2), twin, **options)
    assert pipeline.bind(K=2) == pipeline.bind(K=1).bind(K=2) != pipeline.bind(K=1)


@pytest.mark.parametrize(
    "pipeline",
    [
        ASIAN.bind(**MARKET),
        ASIAN.bind(K=100, s0=100).bind(sigma=0.2).bind(r=0.05),
        ASIAN.bind(s0=1, r=1, sigma=1, K=1).bind(**MARKET),
        ASIAN.bind(s0=2 * L, K=L + 50, r=sigma / 4).bind(L=1, sigma=0.2).bind(L=50),
        ASIAN.stages[0].bind(s0=100, r=0.05, sigma=0.2) >> Map(asian).bind(K=100),
    ],
)
def test_the_same_bits_and_code_as_with_numbers(pipeline):
    assert_same(pipeline, NUMBERS)
    assert pipeline.source() == NUMBERS.source()
    again = eval(repr(pipeline), {**vars(mcdsl), **globals()})
    assert again == pipeline == pickle.loads(pickle.dumps(pipeline)) == copy.deepcopy(pipeline)
    assert hash(again) == hash(pipeline)
    assert pickle.loads(pickle.dumps(pipeline)).bind(K=90) == pipeline.bind(K=90)


def test_repr_shows_the_binding():
    assert repr(Sample(Normal(K)).bind(K=3)) == "Sample(Normal(mean=K)).bind(K=3)"
    assert repr((Z >> Map(call)).bind(K=0.5)) == "(Sample(Normal()) >> Map(call)).bind(K=0.5)"
    assert repr(integral(call, (0, K)).bind(K=1)) == "integral(call, (0, K)).bind(K=1)"


def test_later_stages_take_the_bound_values():
    control = ControlVariate(lambda s: s[:, -1], mean=s0 * sympy.exp(r))
    later = Map(lambda y, r: y * r)
    whole = (ASIAN >> control >> later).bind(**MARKET)
    assert ASIAN.bind(**MARKET) >> control >> later == whole
    assert ASIAN.bind(**MARKET) >> (control >> later) == whole
    assert (ASIAN.bind(**MARKET) >> later).bind(r=0) == (ASIAN >> later).bind(**MARKET | {"r": 0})


def test_a_bound_name_never_takes_the_place_of_a_draw():
    one = Sample(Normal(1))
    assert_same(Sample(Normal(x)).bind(x=1) >> Map(x**2), one >> Map(x**2))
    named = Map(lambda z: {"y": z, "K": z * z})
    assert_same(Sample(Normal(K)).bind(K=1) >> named >> Delta(K), one >> named >> Delta(K))
    for last in (Map(lambda y, K: y - K), Delta(lambda y, K: y - K)):
        assert_same((Sample(Normal(K)) >> named >> last).bind(K=1), one >> named >> last)
    both = Map(lambda z, K: z * K)
    assert (Sample(Normal(), Normal(K)) >> both).bind(K=1) == Sample(Normal(), Normal(1)) >> both
    assert_same(
        (Sample(Normal(K)) >> Map(lambda z: (z, z)) >> both).bind(K=1), one >> Map(lambda z: z * z)
    )


def test_the_options_of_numpy_are_no_parameters():
    steps = Sample(Normal(sympy.Symbol("n"), size=3)) >> Map(np.diff)
    assert steps.bind(n=2) == Sample(Normal(2, size=3)) >> Map(np.diff)


def test_parts_may_have_their_own_values():
    parts = (Sample(Normal(K)).bind(K=1) >> Map(x * K)).bind(K=2)
    assert parts == Sample(Normal(1)) >> Map(2 * x)
    assert repr(parts) == "Sample(Normal(mean=K)).bind(K=1) >> Map(K*x).bind(K=2)"
    assert parts.bind(K=3) == Sample(Normal(3)) >> Map(3 * x)


@pytest.mark.parametrize(
    "case", ["named inputs", "opaque", "Condition", "InverseCDF", "SDE", "integral apart"]
)
def test_an_unbound_argument_is_told_of_bind(case):
    with pytest.raises(McdslError, match=r"bind\(K=\.\.\.\)"):
        run(TWINS[case][0])


def test_mistakes():
    with pytest.raises(ArgumentError, match=r"named 'sigm'.*Did you mean 'sigma'"):
        ASIAN.bind(sigm=1)
    with pytest.raises(ArgumentError, match="named 's'"):
        ASIAN.bind(s=1)
    with pytest.raises(ArgumentError, match="K must be a number"):
        ASIAN.bind(K=[1, 2])
    with pytest.raises(FunctionError, match=r"L is unbound.*bind\(L="):
        run((Z >> Map(call)).bind(K=2 * L))
    with pytest.raises(ArgumentError, match=r"mean: K is unbound.*bind\(K="):
        run(Z >> ControlVariate(abs, mean=lambda K: K))
    with pytest.raises(FunctionError, match="mixes draws"):
        run((Z >> Map(lambda z, K: opaque(z, K) - opaque(z, K).mean())).bind(K=1))


@pytest.mark.parametrize("case", ["a default", "opaque", "InverseCDF", "Delta"])
def test_runs_are_resumed_and_merged_only_at_the_same_values(case):
    pipeline = TWINS[case][0]
    first = run(pipeline.bind(K=2))
    assert run(pipeline.bind(K=2), n=4096, resume=first).n == 4096
    assert mcdsl.merge(first, run(pipeline.bind(K=2), seed=2)).n == 4096
    with pytest.raises(McdslError, match=r"differ|another"):
        run(pipeline.bind(K=2.1), n=4096, resume=first)
    with pytest.raises(McdslError, match=r"differ|another"):
        mcdsl.merge(first, run(pipeline.bind(K=2.1), seed=2))


@pytest.mark.sweep
def test_auto_keeps_the_names():
    chosen = run(ASIAN.bind(**MARKET) >> Auto(), n=20_000).pipeline
    assert chosen.bind(r=0.1).stages[0].laws[0].drift == sympy.Rational(1, 10)
    assert_same(ASIAN.bind(**MARKET) >> Auto(), NUMBERS >> Auto(), n=20_000)


def test_a_source_that_auto_builds_anew_keeps_the_names():
    stages = ASIAN.bind(**MARKET).stages
    changed = mcdsl.Pipeline(built(stages, Move("construction", "bridge"), planned(stages)))
    assert changed.bind(r=1).stages[0] == Sample(
        GBM(100, 1, sympy.Rational(1, 5), T=1, steps=8, construction="bridge")
    )


def test_multilevel():
    def paths(drift, payoff):
        return Sample(SDE(drift, 1, x0=1, T=1, steps=2)) >> Map(payoff) >> Multilevel()

    named = paths(lambda t, x, r: -r * x, lambda s, K: call(s[:, -1], K))
    assert_same(named.bind(r=1, K=0.5), paths(lambda t, x: -1 * x, lambda s: call(s[:, -1], 0.5)))


@pytest.mark.sweep
def test_another_process():
    pipeline = (Z >> Map(lambda z, K: math.erf(K * z))).bind(K=2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pipeline.run(n=4096, seed=1, executor=pool).value == run(pipeline, n=4096).value


SHIFTED, AT_TWO = Sample(Normal(K)), Sample(Normal(2))
SQUARE = [(0, 1), (0, K)]
AS_WRITTEN = {
    "a default": ((SHIFTED >> Map(call)).bind(K=2), AT_TWO >> Map(call)),
    "a later stage": (SHIFTED.bind(K=2) >> Map(call), AT_TWO >> Map(call)),
    "bound again": ((SHIFTED.bind(K=1) >> Map(call)).bind(K=2), AT_TWO >> Map(call)),
    "a law": (Sample(Transformed(Normal(K), call)).bind(K=2), Sample(Transformed(Normal(2), call))),
    "Data": (
        (ROWS >> Map(call) >> Map(K * x)).bind(K=2),
        ROWS >> Map(call) >> Map(2 * x),
    ),
    "coordinates": (
        integral(lambda u, K: u * K, SQUARE).bind(K=2),
        integral(lambda u, v: u * v, [(0, 1), (0, 2)]),
    ),
    "coordinates of one draw": (
        integral(lambda u, K, L=1: math.exp(u * K * L), [(0, L), (0, K)]).bind(K=2, L=3),
        integral(lambda u, v: math.exp(u * v), [(0, 3), (0, 2)]),
    ),
}


def unbound_notes(pipeline, **options):
    return [note for note in run(pipeline, **options).warnings if note.code == "not-bound"]


@pytest.mark.parametrize("case", AS_WRITTEN)
def test_a_symbol_leaves_alone_a_function_that_can_be_called_as_written(case):
    pipeline, twin = AS_WRITTEN[case]
    options = {"n": None} if case == "Data" else {}
    assert_same(pipeline, twin, **options)
    (note,) = unbound_notes(pipeline, **options)
    assert "'K'" in note.message
    assert not note.doubt


def test_a_symbol_fills_a_function_that_needs_bind():
    scaled = AT_TWO >> Map(lambda z: call(z, 2, 3))
    for pipeline in (
        (SHIFTED >> Map(call)).bind(K=2, scale=3),
        (SHIFTED >> Map(call)).bind(K=2).bind(scale=3),
        (SHIFTED >> Map(lambda z, K: call(z, K, 3))).bind(K=2),
        SHIFTED.bind(K=2) >> Map(functools.partial(call, scale=3)).bind(K=2),
    ):
        assert_same(pipeline, scaled)
        assert not unbound_notes(pipeline)
    keyword = integral(lambda v, *, K: v.prod(axis=1) * K, SQUARE).bind(K=2)
    assert_same(keyword, integral(lambda v: v.prod(axis=1) * 2, [(0, 1), (0, 2)]))


def test_a_default_that_is_the_bound_value_needs_no_note():
    assert not unbound_notes((SHIFTED >> Map(call)).bind(K=0))


def test_repr_tells_a_bound_default_from_one_that_holds():
    apart, whole = SHIFTED.bind(K=2) >> Map(call).bind(K=2), (SHIFTED >> Map(call)).bind(K=2)
    assert apart != whole
    for pipeline in (apart, whole):
        assert eval(repr(pipeline), {**vars(mcdsl), **globals()}) == pipeline
