"""Reductions moved before a path's exponential give the same values in fewer passes."""

import numpy as np
import pytest

from mcdsl import GBM, Antithetic, Choice, Map, Sample, Sobol
from mcdsl._graph.node import evaluate, leaf, rewrite
from mcdsl._graph.rewriting.simplify import simplified
from mcdsl._graph.tracing.traced import build

PAYOFFS = [
    lambda s: s.mean(axis=-1),
    lambda s: np.log(s).sum(axis=-1),
    lambda s: np.log(s / 2).mean(axis=tuple(range(1, s.ndim))),
    lambda s: (np.log(s) + np.arange(s.shape[-1])).mean(axis=1),
    lambda s: s.max(axis=-1) - (-2 * s).min(axis=-1) + (3 * s).min(axis=-1),
    lambda s: s[..., -1] + s[..., 0],
    lambda s: s[..., 1:3],
]


@pytest.mark.parametrize("payoff", PAYOFFS)
@pytest.mark.parametrize("s0", [100, [100, 100], [1, 2, 3, 4]], ids=str)
@pytest.mark.parametrize("construction", ["forward", "pca"])
def test_values_are_kept(payoff, s0, construction):
    law = GBM(s0, 0.05, 0.2, times=np.linspace(0, 1, 9), construction=construction)
    noise = leaf("z", law.noise.shape, role="noise")
    roots = rewrite([build(lambda z: payoff(law.transform(z)), noise)], simplified)
    z = np.random.default_rng(0).standard_normal((5, law.noise.size))
    np.testing.assert_allclose(evaluate(roots, {noise: z})[0], payoff(law.transform(z)), 1e-12)


def test_a_geometric_mean_takes_no_logarithm():
    paths = Sample(GBM(100, 0.05, 0.2, T=1, steps=64, construction="pca"))
    code = (paths >> Map(lambda s: np.exp(np.log(s).mean(axis=-1)))).source()
    assert "np.log" not in code
    assert "np.mean" not in code


def test_linear_maps_of_the_noise_are_joined():
    rng = np.random.default_rng(0)
    into, out_of, last = (rng.normal(size=shape) for shape in [(6, 2), (2, 6), (6, 9)])
    noise, z = leaf("z", (6,), role="noise"), rng.normal(size=(5, 6))
    for function in (
        lambda z: (z * np.arange(6) + -z @ into @ out_of) @ last,
        lambda z: (-z @ last).mean(axis=1),
        lambda z: (z + 1) @ last + (z * z) @ last,
    ):
        roots = rewrite([build(function, noise)], simplified)
        np.testing.assert_allclose(evaluate(roots, {noise: z})[0], function(z))
    paths = Sample(GBM(100, 0.05, 0.2, T=1, steps=16)) >> Map(lambda s: s.mean(axis=-1))
    assert (paths >> Antithetic() >> Sobol(along="fitted")).source().count("matmul") == 1


def test_discrete_draws_keep_their_rounding():
    tree = Sample(Choice([-1.0, 1.0], size=8)) >> Map(lambda x: 100 * np.exp(np.cumsum(x, axis=1)))
    assert "np.log" in (tree >> Map(lambda s: np.log(s).mean(axis=1) > np.log(100))).source()
