"""An edited target is refused; the same target is recognised however it is written or rounded."""

import math

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    Bernoulli,
    Choice,
    Data,
    Delta,
    Exponential,
    Heston,
    InverseCDF,
    Map,
    MultivariateNormal,
    Normal,
    Pareto,
    Rejection,
    Sample,
    SavedRunError,
    Sobol,
    Transformed,
    Uniform,
    integral,
    load,
    merge,
)
from tests.kinds import CALL, ROWS, Z, path_payoff, payoff

pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

opaque = np.asanyarray
x, K = sympy.symbols("x K")
TEN = Sample(Normal(size=10))


def one_row_edited(k):
    return Data(np.where(np.arange(len(ROWS)) == 123_457, k, ROWS))


EDITS = {
    "strike": (lambda k: Z >> Map(lambda z: np.maximum(z - k, 0)), 1, 1 + 1e-8),
    "opaque strike": (lambda k: Z >> Map(lambda z: np.maximum(opaque(z) - k, 0)), 1, 1.00001),
    "looped strike": (lambda k: Z >> Map(lambda z: max(math.exp(z) - k, 0)), 1, 1.00001),
    "threshold": (lambda k: Z >> Map(lambda z: z > k), 6, 6.000001),
    "opaque threshold": (lambda k: Z >> Map(lambda z: opaque(z) > k), 4, 4.001),
    "opaque far threshold": (lambda k: Z >> Map(lambda z: opaque(z) < k), -7, -7.001),
    "one of two sides": (lambda k: Z >> Map(lambda z: (opaque(z) > 4) | (z < -k)), 4, 4.001),
    "threshold on a sum": (lambda k: TEN >> Map(lambda z: opaque(z).sum(-1) > k), 15.8, 15.81),
    "all ten": (lambda k: TEN >> Map(lambda z: (opaque(z) > k).all(-1)), 1, 1.01),
    "opaque cap": (lambda k: Z >> Map(lambda z: np.minimum(opaque(z), k)), 5, 5.1),
    "tiny window": (lambda k: Z >> Map(lambda z: abs(z - 1) < k), 1e-7, 2e-7),
    "added window": (lambda k: Z >> Map(lambda z: z + (abs(z) < k) if k else z + 0), 0, 1e-8),
    "small beside large": (lambda k: Z >> Map(lambda z: (k * opaque(z), 1e60 * z)), 1, 2),
    "large offset": (lambda k: Z >> Map(lambda z: 1e8 + k * opaque(z)), 1, 2),
    "output's name": (lambda k: Z >> Map(lambda z: {k: z}), "a", "b"),
    "bound value": (lambda k: (Z >> Map(sympy.Max(x - K, 0))).bind(K=k), 1, 1.01),
    "std": (lambda k: Sample(Normal(0, k)), 1, 1.000001),
    "family": (lambda k: Sample(k(1)), Exponential, Normal),
    "size": (lambda k: Sample(Normal(size=k)) >> Map(lambda z: z[:, 0]), 2, 3),
    "rare coin": (lambda k: Sample(Bernoulli(k)), 1e-9, 2e-9),
    "choice": (lambda k: Sample(Choice([1, 2], p=[k, 1 - k])), 0.3, 0.300001),
    "scipy": (lambda k: Sample(stats.binom(10, k)), 0.3, 0.30001),
    "correlation": (lambda k: Sample(MultivariateNormal([0, 0], [[1, k], [k, 1]])), 0.2, 0.21),
    "transformed": (lambda k: Sample(Transformed(Normal(), lambda z: k * opaque(z))), 1, 1.001),
    "quantile": (lambda k: Sample(InverseCDF(lambda u: u**k)), 2, 2.001),
    "density": (lambda k: Sample(Rejection(lambda u: k + u, Uniform())), 1, 1.001),
    "vector density": (
        lambda k: Sample(Rejection(lambda u: k + u[:, 0], Uniform(size=2))),
        1,
        1.001,
    ),
    "bounds": (lambda k: integral(np.exp, (0, k)), 1, 1.001),
    "volatility": (lambda k: Sample(GBM(100, 0, k, T=1, steps=3)), 0.2, 0.2001),
    "heston": (lambda k: Sample(Heston(1, 0, 0.04, 1, 0.04, k, -0.5, T=1, steps=3)), 0.5, 0.51),
    "drift": (lambda k: Sample(SDE(lambda t, x: -k * x, 1, 1, T=1, steps=3)), 1, 1.001),
    "delta": (lambda k: Sample(Uniform()) >> Delta(lambda m: m**k), 2, 2.001),
    "added delta": (lambda k: Sample(Uniform()) >> (Delta if k else Map)(np.exp), 0, 1),
    "one row": (one_row_edited, 0.5, 0.501),
    "text": (lambda k: Data(["a", "b", k] * 200) >> Map(lambda s: s == "a"), "c", "d"),
    "map on data": (lambda k: Data(ROWS) >> Map(lambda r: opaque(r) > k), 0.5, 0.51),
}


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(("make", "old", "new"), EDITS.values(), ids=EDITS)
def test_an_edit_is_refused(make, old, new, path):
    make(old).run(n=100, seed=1).save(path)
    assert make(old).run(n=200, resume=load(path)).n == 200
    with pytest.raises(SavedRunError, match="different things"):
        make(new).run(n=200, resume=load(path))
    with pytest.raises(SavedRunError, match="different things"):
        merge(load(path), make(new).run(n=100, seed=2))


@pytest.mark.parametrize("wrap", [lambda z: z, opaque], ids=["traced", "opaque"])
@pytest.mark.parametrize(
    "make",
    [
        lambda f: Z >> Map(f),
        lambda f: Sample(Transformed(Normal(), f)),
        lambda f: Sample(SDE(lambda t, x: f(x), 1, 1, T=1, steps=2)),
        lambda f: Sample(Rejection(lambda u: f(u), Uniform())),
        lambda f: Z >> Delta(f),
    ],
)
def test_a_global_edited_after_the_run_is_seen(make, wrap):
    settings = {"shift": 1.0}
    pipeline = make(lambda z: wrap(z) + settings["shift"])
    first = pipeline.run(n=100, seed=1)
    settings["shift"] = 2.0
    with pytest.raises(SavedRunError, match="different things"):
        pipeline.run(n=200, resume=first)


def asset(construction=None):
    law = GBM(100, 0.05, 0.2, T=1, steps=8, construction=construction)
    return Sample(law) >> Map(path_payoff)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (CALL, Z >> Map(lambda z: payoff(opaque(z)))),
        (CALL, Z >> Map(lambda z: float(payoff(z)), vectorized=False)),
        (CALL, Z >> Map(lambda z: payoff(z * (1 + 1e-14)) * (1 - 1e-13))),
        (CALL, Sample(stats.norm()) >> Map(payoff)),
        (CALL, Sample(Normal(0, 1 + 1e-15)) >> Map(payoff)),
        (Z >> Map(lambda z: opaque(z) > 4), Z >> Map(lambda z: z * (1 + 1e-14) > 4)),
        (Z >> Map(lambda z: z * z + 1), Z >> Map(np.square) >> Map(lambda y: 1 + y)),
        (asset(), asset("bridge")),
        (asset("pca"), asset() >> Sobol()),
    ],
)
def test_the_same_target_is_recognised(one, other):
    assert merge(one.run(n=128, seed=1), other.run(n=128, seed=2)).n == 256


def test_a_function_that_cannot_be_traced_never_sees_absurd_draws():
    seen = []

    def watched(draws):
        seen.append(opaque(draws).max())
        return draws

    (Sample(Pareto(3)) >> Map(watched)).run(n=100, seed=1)
    assert max(seen) < stats.pareto(3).isf(1e-10)


def test_a_function_may_fail_on_far_probes():
    def fussy(z):
        if (opaque(z) > 5).any():
            raise ValueError("out of range")
        return z

    pipeline = Z >> Map(fussy)
    assert pipeline.run(n=200, resume=pipeline.run(n=100, seed=1)).n == 200
