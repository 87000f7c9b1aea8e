"""Problems with known answers, shared by the statistical tests and the benchmarks."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    Bernoulli,
    Choice,
    Condition,
    ControlVariate,
    Delta,
    Exponential,
    Gamma,
    Heston,
    Importance,
    IntegrateOut,
    LogNormal,
    Map,
    MultivariateNormal,
    Normal,
    Pareto,
    Poisson,
    Rejection,
    Sample,
    Sobol,
    Stratify,
    Uniform,
    Weibull,
    integral,
)
from tests.support import black_scholes


@dataclass(frozen=True)
class Problem:
    """`stacks` are the techniques that someone who knew the problem would write."""

    plain: object
    truth: float
    stacks: list = field(default_factory=list)
    truth_stderr: float = 0.0


def normals(size):
    return Sample(Normal(size=size))


def opaque(function):
    """`function` behind a call that cannot be traced."""
    return functools.wraps(function)(lambda *draw: function(*map(np.asanyarray, draw)))


def terminal(z):
    return 100 * np.exp(0.03 + 0.2 * z)


def payoff(z):
    return np.exp(-0.05) * np.maximum(terminal(z) - 100, 0)


def arithmetic_call(s):
    return np.exp(-0.05) * np.maximum(s.mean(axis=-1) - 100, 0)


def geometric_call(s):
    return np.exp(-0.05) * np.maximum(np.exp(np.log(s).mean(axis=-1)) - 100, 0)


def four_branches(z):
    along, across = (z[:, 0] + z[:, 1]) / math.sqrt(2), z[:, 0] - z[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / math.sqrt(2) - np.abs(across)) < 0


def peak(x):
    return 1013.2118364 * np.exp(-100 * ((x - 0.5) ** 2).sum(axis=-1))


def keister(x):
    squares = (x**2).sum(axis=-1)
    return np.cos(np.sqrt(squares)) * np.pi ** (x.shape[-1] / 2)


def walk_controls(z):
    return np.maximum(np.cumsum(z, axis=-1)[:, [19, 39, 59]], 0)


def lottery_prize(score):
    return np.where(score >= 39, np.floor(10 * np.exp((score - 39) / 8)), 0)


def lottery_points(balls):
    return np.where(balls <= 12, balls, 0)


def lottery_given_eleven(balls):
    first = lottery_points(balls[:, :11])
    score = first.sum(axis=-1, keepdims=True)
    every = lottery_prize(score + lottery_points(np.arange(1, 37))).sum(axis=-1)
    return (every - lottery_prize(score + first).sum(axis=-1)) / 25


def in_rabbit(u):
    c = max(np.roots([1, 2, 1, 1]), key=np.imag)
    z, inside, open_places = np.asanyarray(u) @ [1, 1j], np.zeros(len(u)), np.arange(len(u))
    while len(z):
        inside[open_places[np.abs(z) < 0.25]] = 16
        undecided = (np.abs(z) >= 0.25) & (np.abs(z) <= 2)
        z, open_places = z[undecided] ** 2 + c, open_places[undecided]
    return inside


HOME, AWAY = (side + 1 for side in np.triu_indices(16, k=1))
HOME_WINS = np.sqrt(AWAY) / (np.sqrt(HOME) + np.sqrt(AWAY))
FAIR_COINS = Importance({"won": Bernoulli(np.where(AWAY == 16, 0.5, HOME_WINS))})


def championship(team):
    teams = np.arange(1, 17)
    swing = 1.0 * (HOME[:, None] == teams) - (AWAY[:, None] == teams)

    def takes_title(won, lot):
        points = teams - 1 + won @ swing + lot
        return points[:, team - 1] == points.max(axis=-1)

    return Sample(won=Bernoulli(HOME_WINS), lot=Uniform(size=16)) >> Map(takes_title)


def two_assets(spots, drifts, volatilities, correlation, maturity):
    matrix = [[1, correlation], [correlation, 1]]
    return Sample(GBM(spots, drifts, volatilities, T=maturity, steps=1, correlation=matrix))


def call_on_last(discount):
    return Map(lambda s: discount * np.maximum(s[:, -1] - 100, 0))


PLANT_COVARIANCE = [[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]]
PLANT_PROPOSAL = Importance(MultivariateNormal([0, 0, 0], PLANT_COVARIANCE))
LEARNED = [Importance(), Importance() >> Sobol()]
GEOMETRIC = [Sobol(), ControlVariate(geometric_call) >> Sobol()]

RARE_EVENTS = {
    "RP22": Problem(
        normals(2)
        >> Map(lambda z: 2.5 - z.sum(axis=-1) / math.sqrt(2) + 0.1 * (z[:, 0] - z[:, 1]) ** 2 < 0),
        4.207306e-3,
        LEARNED,
    ),
    "RP28": Problem(
        Sample(Normal(78064, 11710), Normal(0.0104, 0.00156)) >> Map(lambda a, b: a * b < 146.14),
        1.453295e-7,
        LEARNED,
    ),
    "RP107": Problem(
        normals(10) >> Map(lambda z: z.sum(axis=-1) > 5 * math.sqrt(10)), ndtr(-5), LEARNED
    ),
    "four branches": Problem(normals(2) >> Map(four_branches), 2.222795e-3, LEARNED),
    "plant failure": Problem(
        Sample(MultivariateNormal([-3, -4, -5], PLANT_COVARIANCE))
        >> Map(lambda x: (x > 0).all(axis=-1)),
        5.21964e-10,
        [PLANT_PROPOSAL >> Sobol(), *LEARNED],
        1e-15,
    ),
}

REFERENCES = {
    **RARE_EVENTS,
    "European call": Problem(
        Sample(Normal()) >> Map(payoff),
        black_scholes(),
        [Antithetic() >> ControlVariate(terminal), ControlVariate(terminal) >> Sobol()],
    ),
    "quarter circle": Problem(
        Sample(Uniform()) >> Map(lambda u: 4 * np.sqrt(1 - u**2)), math.pi, [Stratify(), Sobol()]
    ),
    "walk maximum": Problem(
        normals(60) >> Map(lambda z: np.maximum(np.cumsum(z, axis=-1).max(axis=-1), 0)),
        sum(1 / math.sqrt(2 * math.pi * k) for k in range(1, 61)),
        [ControlVariate(walk_controls) >> Antithetic(), ControlVariate(walk_controls) >> Sobol()],
    ),
    "team 3": Problem(championship(3), 0.10925, [Antithetic(), Sobol()], 7e-5),
    "team 16": Problem(championship(16), 0.003510, [FAIR_COINS, FAIR_COINS >> Sobol()], 1.3e-5),
    "lottery": Problem(
        Sample(Choice(np.arange(1, 37), size=12, replace=False))
        >> Map(lambda balls: lottery_prize(lottery_points(balls).sum(axis=-1))),
        2.7416154,
        [Condition(lottery_given_eleven), Sobol()],
    ),
    "Douady rabbit": Problem(
        Sample(Uniform(-2, 2, size=2)) >> Map(in_rabbit), 1.30741, [Sobol()], 1.2e-4
    ),
    "improper integral": Problem(
        integral(lambda x: np.sin(x) / (x * (1 + x**2)), (0, np.inf)),
        math.pi * (1 - 1 / math.e) / 2,
        [Stratify(), Sobol()],
    ),
    "Poisson delta": Problem(Sample(Poisson(4)) >> Delta(np.sqrt), 2.0, [Stratify(), Sobol()]),
    "variance estimator": Problem(normals(6) >> Map(lambda y: y.var(axis=-1)), 5 / 6, [Sobol()]),
    "half-normal by rejection": Problem(
        Sample(Rejection(lambda x: np.exp(-(x**2) / 2), Exponential(1))),
        math.sqrt(2 / math.pi),
        [ControlVariate(np.square, mean=1)],
    ),
    "sines in 10": Problem(
        Sample(Uniform(size=10)) >> Map(lambda u: (np.pi / 2 * np.sin(np.pi * u)).prod(axis=-1)),
        1.0,
        [Sobol()],
    ),
    "Asian call, 64": Problem(
        Sample(GBM(100, 0.05, 0.2, T=1, steps=64)) >> Map(arithmetic_call),
        5.836846,
        GEOMETRIC,
        1.3e-6,
    ),
    "Asian call, 12": Problem(
        Sample(GBM(100, 0.05, 0.5, T=1, steps=12)) >> Map(arithmetic_call),
        13.12199,
        GEOMETRIC,
        1e-5,
    ),
    "best of two": Problem(
        two_assets([100, 105], [-0.01, -0.04], [0.11, 0.16], 0.63, 0.5)
        >> Map(lambda s: np.exp(-0.025) * np.maximum(s[..., -1].max(axis=-1) - 98, 0)),
        8.0701,
        [Sobol(), ControlVariate(lambda s: s[..., -1]) >> Sobol()],
        5e-5,
    ),
    "spread": Problem(
        two_assets([100, 96], [0.05, 0.05], [0.2, 0.1], 0.5, 1)
        >> Map(lambda s: np.exp(-0.1) * np.maximum(s[:, 0, -1] - s[:, 1, -1] - 4, 0)),
        6.653065,
        [Sobol(), ControlVariate(lambda s: s[..., -1]) >> Sobol()],
        5e-7,
    ),
    # The discretised problems carry their time-step bias as the truth's error.
    "Euler call": Problem(
        Sample(SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100, T=1, steps=32))
        >> call_on_last(math.exp(-0.05)),
        black_scholes(),
        [Antithetic(), Sobol()],
        3e-3,
    ),
    "Heston, 1 year": Problem(
        Sample(Heston(100, -0.01, 0.04, 4, 0.25, 1, -0.5, T=1, steps=32))
        >> call_on_last(math.exp(-0.01)),
        16.070155,
        [Antithetic(), Sobol()],
        5e-3,
    ),
    "Heston, 10 years": Problem(
        Sample(Heston(100, 0, 0.04, 0.5, 0.04, 1, -0.9, T=10, steps=80)) >> call_on_last(1),
        13.08467,
        [Antithetic(), Sobol()],
        1e-2,
    ),
    "square-root bond": Problem(
        Sample(
            SDE(
                lambda t, r: 0.1 * (0.1 - np.maximum(r, 0)),
                lambda t, r: 0.5 * np.sqrt(np.maximum(r, 0)),
                0.1,
                T=5,
                steps=100,
            )
        )
        >> Map(lambda r: np.exp(-5 * np.maximum(r, 0).mean(axis=-1))),
        0.7310125,
        [Antithetic(), Sobol()],
        1e-3,
    ),
    "Keister, 3": Problem(
        Sample(Normal(0, 0.5**0.5, size=3)) >> Map(keister), 2.1683091, [Sobol()], 5e-8
    ),
    "Keister, 9": Problem(
        Sample(Normal(0, 0.5**0.5, size=9)) >> Map(keister),
        -71.633234,
        [Sobol(), ControlVariate(lambda x: (x**2).sum(axis=-1)) >> Sobol()],
        5e-7,
    ),
    "peak": Problem(
        integral(peak, [(-1, 1), (0, 1), (0, 1), (0, 1)]), 1.0, [Sobol(), *LEARNED], 1e-10
    ),
}


def _normal_mean(function):
    return integrate.quad(
        lambda z: function(z) * stats.norm.pdf(z), -12, 12, epsabs=1e-14, points=[-3, 0, 3]
    )[0]


def _softplus_of_mean(z):
    return np.log1p(np.exp(z.sum(axis=-1) / math.sqrt(z.shape[-1])))


WEIGHTS = 1 / np.arange(1, 21) ** 2

OTHERS = {
    "ridge in 200": Problem(
        normals(200) >> Map(_softplus_of_mean),
        _normal_mean(lambda z: math.log1p(math.exp(z))),
        [Sobol(), Stratify(along=np.ones(200))],
    ),
    "product in 20": Problem(
        Sample(Uniform(size=20))
        >> Map(lambda u: (1 + WEIGHTS * (np.abs(4 * u - 2) - 1)).prod(axis=-1)),
        1.0,
        [Sobol()],
    ),
    "ball in 5": Problem(
        Sample(Uniform(size=5)) >> Map(lambda u: (u**2).sum(axis=-1) < 1),
        math.pi**2 / 60,
        [Sobol()],
    ),
    "load and strength": Problem(
        Sample(load=Weibull(2, 2), wear=Uniform(), strength=LogNormal(1.8, 0.1))
        >> Map(lambda load, wear, strength: load > strength - wear),
        _normal_mean(
            lambda z: (
                math.sqrt(math.pi)
                * (
                    math.erfc((math.exp(1.8 + 0.1 * z) - 1) / 2)
                    - math.erfc(math.exp(1.8 + 0.1 * z) / 2)
                )
            )
        ),
        [IntegrateOut("load") >> Sobol(), *LEARNED],
    ),
    "largest die": Problem(
        Sample(Choice(range(1, 7), size=4)) >> Map(lambda d: d.max(axis=-1)),
        6 - sum((k / 6) ** 4 for k in range(6)),
        [Sobol()],
    ),
    "3 of 10 fail": Problem(
        Sample(Bernoulli(1e-3, size=10)) >> Map(lambda x: x.sum(axis=-1) >= 3),
        stats.binom.sf(2, 10, 1e-3),
        [Importance(Bernoulli(0.3, size=10)) >> Sobol(), *LEARNED],
    ),
    "largest claim": Problem(
        Sample(Pareto(2.5, size=3)) >> Map(lambda x: x.max(axis=-1)),
        math.prod(k / (k - 0.4) for k in (1, 2, 3)),
        [Sobol(), *LEARNED],
    ),
    "stop-loss of 8": Problem(
        Sample(Gamma(2, size=8)) >> Map(lambda x: np.maximum(x.sum(axis=-1) - 25, 0)),
        16 * stats.gamma.sf(25, 17) - 25 * stats.gamma.sf(25, 16),
        [Sobol(), *LEARNED],
    ),
    "opaque, smooth": Problem(
        normals(6) >> Map(opaque(lambda z: np.cos(z.sum(axis=-1) / 2))),
        math.exp(-0.75),
        [Sobol(), Stratify(along=np.ones(6))],
    ),
    "opaque, rare": Problem(
        Sample(Exponential(size=3)) >> Map(opaque(lambda x: x.sum(axis=-1) > 20)),
        stats.gamma.sf(20, 3),
        LEARNED,
    ),
}
