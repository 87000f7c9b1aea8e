"""Quantile functions as operations of the graph, against scipy's quantiles and densities."""

import pickle

import cloudpickle
import numpy as np
import pytest
from scipy import special, stats

from mcdsl import Beta, Binomial, Choice, Gamma, Map, Poisson, Sample, Sobol, StudentT
from mcdsl._graph.backends.numpy_code import generate
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.derivatives import derivative
from mcdsl._graph.expansion import expanded
from mcdsl._graph.expression import expression_text
from mcdsl._graph.kinds import is_discontinuous
from mcdsl._graph.node import constant, evaluate, has_opaque, leaf, ordered
from mcdsl._graph.tracing.capture import formula
from mcdsl._laws.adapters.adapt import as_law

CONTINUOUS = {
    "gamma": (Gamma(2.5, 3), stats.gamma(2.5, scale=3)),
    "gamma that underflows": (Gamma(0.05), stats.gamma(0.05)),
    "gamma vector": (Gamma([0.5, 7, 0.5], [1, 2, 1]), stats.gamma([0.5, 7, 0.5], scale=[1, 2, 1])),
    "beta": (Beta(2, 5), stats.beta(2, 5)),
    "student": (StudentT(4), stats.t(4)),
    "foreign": (stats.gumbel_r(), stats.gumbel_r()),
    "foreign, bounded above": (stats.weibull_max(2), stats.weibull_max(2)),
    "foreign, from its density": (stats.wald(), stats.wald()),
}
DISCRETE = {
    "poisson": (Poisson(20), stats.poisson(20)),
    "poisson vector": (Poisson([0.1, 900, 4]), stats.poisson([0.1, 900, 4])),
    "wide poisson": (Poisson(4e6), stats.poisson(4e6)),
    "binomial": (Binomial(100, 0.3), stats.binom(100, 0.3)),
    "choice": (
        Choice([7, 1, 4], [0.2, 0.3, 0.5]),
        stats.rv_discrete(values=([7, 1, 4], [0.2, 0.3, 0.5])),
    ),
    "even choice": (Choice(range(3, 9)), stats.randint(3, 9)),
    "foreign counts": (stats.nbinom(3, 0.2), stats.nbinom(3, 0.2)),
}
CASES = {name: (as_law(law, name), truth) for name, (law, truth) in (CONTINUOUS | DISCRETE).items()}
SCORES = np.linspace(-4.1, 4.3, 37)
EACH_METHOD = pytest.mark.parametrize("method", ["transform", "from_normal"])


def traced(law, method):
    noise = leaf("u", law.draw_shape)
    return noise, formula(getattr(law, method), "law", noise)


def noise_and_levels(law, method, scores=SCORES):
    scores = np.multiply.outer(scores, np.ones(law.draw_shape))
    return scores if method == "from_normal" else special.ndtr(scores), special.ndtr(scores)


def simplified(node):
    return expanded([node], lambda each: "inverse_cdf" not in each.op.name)[0]


@EACH_METHOD
@pytest.mark.parametrize("name", CASES)
def test_every_reader_gives_scipys_quantiles(name, method):
    law, truth = CASES[name]
    noise, node = traced(law, method)
    values, levels = noise_and_levels(law, method)
    expansion = simplified(node)
    assert not has_opaque([node, expansion])
    assert not any("inverse_cdf" in each.op.name for each in ordered([expansion]))
    assert (expansion.shape, expansion.dtype) == (node.shape, node.dtype)
    program = pickle.loads(cloudpickle.dumps(generate(Routine("draw", [noise], [("x", node)]))))
    generated = np.empty(values.shape, node.dtype)
    program.load()(values.copy(), generated, *program.allocate_buffers(len(values)))
    for found in (*evaluate([node, expansion], {noise: values}), generated):
        np.testing.assert_allclose(found, truth.ppf(levels), rtol=3e-8)


@pytest.mark.parametrize("name", CASES)
def test_the_expansion_holds_far_into_the_tails(name):
    law, _ = CASES[name]
    noise, node = traced(law, "from_normal")
    values, _ = noise_and_levels(law, "from_normal", np.linspace(-22, 22, 301))
    direct, expansion = evaluate([node, simplified(node)], {noise: values})
    np.testing.assert_allclose(expansion, direct, rtol=1e-6, atol=1e-299)
    assert np.isfinite(evaluate([simplified(node)], {noise: 9 * values})[0]).all()


@EACH_METHOD
@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_derivative_is_one_over_the_density(name, method):
    law, truth = CASES[name]
    noise, node = traced(law, method)
    values, levels = noise_and_levels(law, method)
    (slope,) = evaluate(derivative([node], {noise: constant(1.0)}), {noise: values})
    above = stats.norm.pdf(values) if method == "from_normal" else 1
    np.testing.assert_allclose(slope, above / truth.pdf(truth.ppf(levels)), rtol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_only_counts_jump(name):
    _, node = traced(CASES[name][0], "transform")
    assert any(map(is_discontinuous, ordered([node]))) == (name in DISCRETE)


@pytest.mark.parametrize(
    "make",
    [
        lambda last: Gamma([*[1.0] * 99, last]),
        lambda last: Poisson([*range(1, 100), last]),
        lambda last: Choice(range(100), np.array([*[1.0] * 99, last]) / (99 + last)),
        lambda last: as_law(stats.fisk([*[1.0] * 99, last]), "law"),
    ],
)
def test_nodes_are_keyed_by_content(make):
    first, same, other = (traced(make(last), "transform")[1] for last in (2.0, 2.0, 3.0))
    assert first == same != other
    assert pickle.loads(cloudpickle.dumps(first)) == first


def test_a_kink_that_no_table_follows_stays_an_operation():
    law = as_law(stats.triang(0.3), "law")
    _, node = traced(law, "transform")
    left = node.op.expansion(*[special.ndtr(SCORES)], **node.params)
    np.testing.assert_allclose(left, stats.triang(0.3).ppf(special.ndtr(SCORES)), rtol=1e-8)
    assert simplified(node).op.expansion is None


def test_the_operation_prints_with_its_law():
    assert expression_text(traced(Gamma(2), "transform")[1]) == "inverse_cdf(u, of=Gamma(2))"
    source = (Sample(Gamma(2)) >> Map(np.sqrt) >> Sobol()).source()
    assert "inverse_cdf(" in source
    assert ": Gamma(2)" in source
    assert "opaque" not in source
