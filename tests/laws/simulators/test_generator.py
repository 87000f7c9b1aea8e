"""On every route, a method of `rng` has the law, the type and the shape that numpy gives it."""

import copy

import numpy as np
import pytest
from scipy import stats

from mcdsl._graph.node import evaluate
from mcdsl._laws.simulators.methods import METHODS
from mcdsl._laws.simulators.script import script_of
from mcdsl._laws.simulators.simulator import Simulator
from mcdsl._laws.simulators.standards import BINOMIAL, POISSON
from mcdsl._laws.simulators.streams import generators
from tests.support import FALSE_ALARM

N = 3000
CALLS = [
    ("random", ()),
    ("uniform", (-1, 3)),
    ("integers", (5,)),
    ("integers", (-2, 4)),
    ("standard_normal", ()),
    ("normal", (1, 2)),
    ("lognormal", (0.5, 0.7)),
    ("standard_exponential", ()),
    ("exponential", (3,)),
    ("weibull", (1.7,)),
    ("pareto", (2.5,)),
    ("rayleigh", (2,)),
    ("gumbel", (1, 2)),
    ("power", (3,)),
    ("standard_cauchy", ()),
    ("laplace", (1, 2)),
    ("logistic", (1, 2)),
    ("triangular", (1, 2, 5)),
    ("standard_gamma", (0.4,)),
    ("gamma", (2.5, 3)),
    ("chisquare", (3,)),
    ("f", (3, 8)),
    ("beta", (2, 5)),
    ("standard_t", (2,)),
    ("poisson", (2.5,)),
    ("poisson", (70,)),
    ("binomial", (12, 0.3)),
    ("geometric", (0.3,)),
    ("negative_binomial", (3, 0.4)),
]
TRACED = [
    lambda rng: rng.choice([1.5, 2, 6], p=[0.5, 0.3, 0.2]),
    lambda rng: rng.choice(7, size=2).sum(),
    lambda rng: rng.choice([1, 2, 4, 8, 16], 3, replace=False) @ [1, 2, 4],
    lambda rng: (rng.permutation(5) == np.arange(5)).sum(),
    lambda rng: rng.multivariate_normal([1, 2], [[1, 0.8], [0.8, 3]]) @ [2, -1],
    lambda rng: rng.dirichlet([1, 2, 3])[1],
    lambda rng: rng.integers(1, 6, endpoint=True),
    lambda rng: rng.normal(loc=[0, 10], scale=rng.uniform(1, 3)).sum(),
    lambda rng: rng.gamma(rng.poisson(1.5), scale=2),
    lambda rng: rng.binomial(rng.poisson(3), rng.beta(2, 3)),
    lambda rng: rng.poisson([1, 5], size=(2, 2)).sum(axis=0)[1],
    lambda rng: rng.poisson(2 if rng.random() < 0.3 else 9),
    lambda rng: rng.normal(0, x) if (x := rng.normal()) > 0 else rng.poisson(-x),
    lambda rng: rng.poisson(0) + rng.binomial(0, 0.5) + rng.binomial(3, 1) + rng.random(),
]
LEFT_TO_NUMPY = [
    lambda rng: rng.multinomial(5, [0.2, 0.8])[0],
    lambda rng: rng.hypergeometric(5, 7, 4) + rng.vonmises(0, 1),
    lambda rng: rng.random(dtype=np.float32) + rng.integers(2**40) % 2,
    lambda rng: rng.integers(4, dtype=np.uint8) + len(rng.choice(["a", "bcd"])),
    lambda rng: rng.standard_normal(out=np.empty(2)).sum(),
    lambda rng: rng.normal(size=100)[[0, 63, 64, 99]].sum() + rng.normal(),
    lambda rng: sum(each.random() for each in rng.spawn(2)) + rng.random(),
    lambda rng: np.random.default_rng(rng).random(),
]


def assert_same_law(ours, theirs):
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > FALSE_ALARM


def led(function, n=N):
    return [function(rng) for rng in generators(np.random.default_rng(1).random((n, 66)))]


def traced(function):
    script, rng = script_of(Simulator.of(function, "f")), np.random.default_rng(2)
    draws = {node: law.sample(rng, N) for node, law in script.inputs.laws.items()}
    return evaluate(script.claim.nodes, draws)[0]


def test_every_formula_is_tried():
    assert {name for name, _ in CALLS} == {method.name for method in METHODS}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(("name", "args"), CALLS)
def test_a_method_has_numpys_law(name, args):
    def one(rng):
        return getattr(rng, name)(*args)

    def several(rng, n):
        return getattr(rng, name)(*args, size=n)

    rng = np.random.default_rng(3)
    own = several(rng, 4 * N)
    scalars, arrays = led(one), led(lambda rng: several(rng, (5, 4)), N // 20)
    assert type(scalars[0]) is type(one(rng))
    assert (arrays[0].shape, arrays[0].dtype) == ((5, 4), own.dtype)
    for ours in (np.array(scalars), np.ravel(arrays), traced(one), traced(several)):
        assert ours.dtype == own.dtype
        assert_same_law(ours, own)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("function", TRACED + LEFT_TO_NUMPY)
def test_other_calls_have_numpys_law(function):
    rng = np.random.default_rng(3)
    own = [function(rng) for _ in range(1500)]
    assert_same_law(led(function, 1500), own)
    if function in TRACED:
        assert_same_law(traced(function), own)


@pytest.mark.parametrize(("name", "args"), CALLS)
def test_the_leading_noise_alone_decides_a_call(name, args):
    noise = np.random.default_rng(4).random((20, 66))
    noise[:, :2] = 0.3, 0.6
    assert len({getattr(rng, name)(*args) for rng in generators(noise)}) == 1


@pytest.mark.parametrize("level", [1e-12, 0.01, 0.4321, 0.99, 1 - 1e-9])
def test_counts_are_exact_quantiles(level):
    for rate in (0.01, 4, 29, 31, 1e6):
        assert POISSON.of_uniform(level, rate) == stats.poisson.ppf(level, rate)
    for trials, p in (1, 0.5), (40, 0.999), (10**6, 1e-5), (1000, 0.4):
        assert BINOMIAL.of_uniform(level, trials, p) == stats.binom.ppf(level, trials, p)


def test_a_saved_state_or_a_copy_repeats_the_draws():
    def rewound(rng):
        state, first = rng.bit_generator.state, rng.normal()
        rng.bit_generator.state = state
        return first == rng.normal()

    assert all(led(rewound, 5))
    assert all(led(lambda rng: copy.deepcopy(rng).normal() == rng.normal(), 5))


def test_bad_arguments_raise_as_in_numpy():
    with pytest.raises(ValueError, match="scale < 0"):
        led(lambda rng: rng.normal(0, -1), 1)


def test_streams_of_neighbouring_seeds_are_unrelated():
    seeds = np.column_stack([np.zeros(N), (np.arange(N) + 0.5) / 2**32])
    firsts = np.array([rng.random(2) for rng in generators(seeds)])
    for values in (*firsts.T, np.diff(firsts[:, 0]) % 1, np.diff(firsts)[:, 0] % 1):
        assert stats.kstest(values, "uniform").pvalue > FALSE_ALARM
