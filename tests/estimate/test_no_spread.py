"""Units that show no spread raise a doubt, unless it is proved that they have none."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcdsl import (
    Antithetic,
    Bernoulli,
    Binomial,
    Choice,
    Exponential,
    Map,
    Normal,
    Poisson,
    Sample,
    Sobol,
    Stratify,
    Uniform,
)
from mcdsl._estimate.readout.ranges import ranges
from mcdsl._graph.node import evaluate, leaf
from mcdsl._graph.tracing.traced import build
from tests.support import codes, doubts_allowed

U, Z, DIE = Sample(Uniform()), Sample(Normal()), Sample(Choice(range(1, 7)))

EXACT = {
    "die": (DIE >> Stratify(6), 3.5),
    "finer strata and a mirror": (DIE >> Map(np.square) >> Antithetic() >> Stratify(12), 91 / 6),
    "opaque": (DIE >> Map(lambda k: np.asanyarray(k) % 3) >> Stratify(6), 1),
    "unequal strata": (Sample(Binomial(2, 0.5)) >> Stratify([0.25, 0.5, 0.25]), 1),
    "floor": (U >> Map(lambda u: np.floor(6 * u)) >> Stratify(6), 2.5),
    "sign": (Z >> Map(lambda z: z > 0) >> Stratify(2), 0.5),
    "times zero": (Z >> Map(lambda z: 0 * z), 0),
    "less itself": (Z >> Map(lambda z: z - z), 0),
    "sure event": (U >> Map(lambda u: u < 2), 1),
    "capped": (U >> Map(lambda u: np.maximum(u, 2)) >> Sobol(), 2),
}
IN_DOUBT = {
    "a seventh face": Sample(Choice([*range(6), 1e9], p=[(1 - 1e-8) / 6] * 6 + [1e-8]))
    >> Stratify(6),
    "a second input": Sample(Choice(range(6)), Normal())
    >> Map(lambda k, z: k + 1e6 * (z > 6))
    >> Stratify(6),
    "beyond what a uniform can reach": Sample(Exponential()) >> Map(lambda x: x > 50) >> Sobol(),
    "beyond the table": Sample(Poisson(1)) >> Map(lambda k: k > 500) >> Stratify(4),
    "a narrow window": U >> Map(lambda u: np.abs(u - 0.3) < 1e-9),
    "opaque": U >> Map(lambda u: np.asanyarray(u) < 2),
}


@pytest.mark.parametrize("name", EXACT)
def test_what_is_proved_exact_raises_no_doubt(name):
    pipeline, truth = EXACT[name]
    estimate = pipeline.run(n=1200, seed=1, workers=1)
    assert not codes(estimate)
    assert estimate.ci() == pytest.approx((truth, truth), abs=1e-12)


@pytest.mark.parametrize("name", IN_DOUBT)
def test_what_only_looks_exact_does(name):
    with doubts_allowed():
        estimate = IN_DOUBT[name].run(n=1200, seed=1, workers=1)
    assert codes(estimate) & {"no-spread", "no-hits"}


@pytest.mark.parametrize("chance", [0.5, 0.50001])
def test_a_bounded_output_gets_an_allowance_in_place_of_a_doubt(chance):
    estimate = (Sample(Bernoulli(chance)) >> Sobol()).run(n=1024, seed=1, workers=1)
    assert not codes(estimate)
    assert 3 / 1024 < estimate.ci()[1] - 0.5 < 4 / 1024


UNARY = [np.negative, np.abs, np.square, np.exp, np.sqrt, np.floor, np.sin, np.tanh, np.log]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.divide, np.maximum),
    lambda a, b: np.where((a > b) | ~(a <= 0.5), a, 2.0),
    lambda a, b: (a < b) * 1.0,
]
FORMULAS = st.recursive(
    st.sampled_from([lambda x: x[:, 0], lambda x: x[:, 1], lambda x: x.sum(axis=-1) - 0.5]),
    lambda inner: (
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(FORMULAS, st.sampled_from([(-2.0, -0.5), (-1.0, 2.0), (0.25, 3.0)]))
def test_ranges_hold_every_value(formula, ends):
    x = leaf("x", (2,))
    node, draws = build(formula, x), np.random.default_rng(0).uniform(*ends, (500, 2))
    with np.errstate(all="ignore"):
        low, high = ranges([node], {x: tuple(np.full((1, 2), end) for end in ends)}, False)
    (values,) = evaluate([node], {x: draws})
    values = values[np.isfinite(values)]
    assert ((low[0, 0] <= values) & (values <= high[0, 0])).all()
