import copy
import pickle
import subprocess
import sys

import attrs
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import mcdsl
from mcdsl import (
    Antithetic,
    ArgumentError,
    ControlVariate,
    Delta,
    FunctionError,
    Law,
    Map,
    Noise,
    Normal,
    PipelineError,
    Sample,
    Sobol,
    Stratify,
    Uniform,
)
from tests.support import assert_agrees, black_scholes

z, K, r = sympy.symbols("z K r")
STAGES = [
    Map(np.exp),
    Map(abs),
    Antithetic(),
    ControlVariate(np.sin, mean=0),
    Sobol(8),
    Stratify([0.5, 0.5]),
]
fragments = st.lists(st.sampled_from(STAGES), min_size=1, max_size=4).map(mcdsl.Pipeline)


@given(fragments, fragments, fragments)
def test_composition_is_associative_and_flat(a, b, c):
    assert (a >> b) >> c == a >> (b >> c)
    assert hash((a >> b) >> c) == hash(a >> (b >> c))
    assert (a >> b >> c).stages == (*a.stages, *b.stages, *c.stages)


@given(fragments)
def test_repr_builds_the_pipeline_again(fragment):
    pipeline = Sample(load=Normal(1, 2), gap=Uniform(-1, 1, size=3)) >> fragment
    assert (
        eval(repr(pipeline), {"np": np, **{n: getattr(mcdsl, n) for n in mcdsl.__all__}})
        == pipeline
    )


def test_repr_shows_each_lambda_of_a_line():
    pipeline = Map(lambda z: z + 1) >> Antithetic(lambda z: -z)
    assert repr(pipeline) == "Map(lambda z: z + 1) >> Antithetic(lambda z: -z)"


def test_stages_are_frozen_and_keep_their_own_arrays():
    mean = np.array([1.0, 2.0])
    source = Sample(Normal(mean))
    mean[:] = 100
    assert_agrees(source.run(n=1000, seed=1), np.array([1, 2]))
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        source.laws = ()
    pipeline = source >> Map(np.exp) >> Stratify(4)
    assert pickle.loads(pickle.dumps(pipeline)) == copy.deepcopy(pipeline) == pipeline


def test_building_calls_no_function():
    def explode(_):
        raise AssertionError

    assert (
        len(
            (
                Sample(Normal()) >> Map(explode) >> Antithetic(explode) >> ControlVariate(explode)
            ).stages
        )
        == 4
    )


def test_bind_fills_functions_means_and_laws():
    price = 100 * sympy.exp(z)
    call = (
        Sample(Normal(r - 0.02, 0.2))
        >> Map(sympy.exp(-r) * sympy.Max(price - K, 0))
        >> ControlVariate(price, mean=100 * sympy.exp(r))
    )
    assert_agrees(call.bind(K=110, r=0.05).run(n=1e5, seed=1), black_scholes(strike=110))
    with pytest.raises(ArgumentError, match="r is unbound"):
        call.bind(K=110).run()
    with pytest.raises(FunctionError, match=r"K, z are unbound.*bind\(K="):
        call.bind(r=0.05).run()
    with pytest.raises(ArgumentError, match="no unbound symbol is named 'k'"):
        call.bind(k=1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: (Map(abs) >> Antithetic()).run(), "has no source"),
        (lambda: Sample(Normal()) >> Sample(Normal()), "has two"),
        (lambda: Map(abs) >> Sample(Normal()), "Put it first"),
        (lambda: Sample(Normal()) >> np.exp, r"Write Map\(np.exp\)"),
        (lambda: Normal() >> Map(abs), r"Write Sample\(Normal\(\)\)"),
        (lambda: Sample(Normal()) >> Antithetic, r"Write Antithetic\(\.\.\.\)"),
        (lambda: Sample(Normal()) >> Delta(abs) >> Map(abs), "Move the Map before it"),
    ],
)
def test_stages_out_of_place(build, message):
    with pytest.raises(PipelineError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Normal(std=-1), "Normal: std must be"),
        (lambda: Sample(), "at least one law"),
        (lambda: Sample(Normal), "not its class"),
        (lambda: Sample(Normal(), b=Normal()), "all by position or all by name"),
        (lambda: Map(3), "Map needs a function"),
        (lambda: ControlVariate(abs, coefficient="fitt"), "Did you mean 'fit'"),
        *(
            (lambda n=n: Sample(Normal()).run(n=n), "n must be a whole number")
            for n in (0, 2.5, -1, True, "9", np.nan)
        ),
        (lambda: Sample(Normal()).run(seed=-1), "seed must be"),
        (lambda: Sample(Normal()).run(level=95), "between 0 and 1"),
        (lambda: Sample(Normal()).run(workers=0), "workers must be"),
        (lambda: (Sample(Normal()) >> Antithetic()).run(n=1), "need at least 2"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ArgumentError, match=message):
        build()


def test_draws_have_the_form_that_functions_get():
    assert Sample(Normal(size=3)).draws(5, seed=1).shape == (5, 3)
    assert [each.shape for each in Sample(Normal(), Uniform()).draws(5)] == [(5,), (5,)]
    named = (Sample(a=Normal(), b=Uniform()) >> Map(abs)).draws(5, seed=1)
    assert list(named) == ["a", "b"]
    assert (named["a"] == Sample(a=Normal(), b=Uniform()).draws(5, seed=1)["a"]).all()


def test_a_users_own_law_works_with_the_techniques():
    class Rayleigh(Law):
        noise = Noise("uniform")

        def __init__(self, scale):
            self.scale = scale

        def transform(self, noise):
            return self.scale * np.sqrt(-2 * np.log(noise))

    assert repr(Rayleigh(2)) == "Rayleigh(scale=2)"
    estimate = (Sample(Rayleigh(2)) >> Antithetic() >> Sobol()).run(n=2**14, seed=1)
    assert_agrees(estimate, 2 * np.sqrt(np.pi / 2))


def test_building_a_pipeline_imports_nothing_heavy():
    code = "from mcdsl import *; Sample(Normal()) >> Map(abs); import sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"sympy", "scipy", "matplotlib", "rich", "dask"} & set(loaded.stdout.split())
