"""Means whose true values come from textbook formulas, or from mpmath at 30 digits."""

import math
from typing import Any, NamedTuple

import mpmath
import numpy as np
from scipy import special, stats

from mcdsl import (
    GBM,
    Bernoulli,
    Beta,
    Binomial,
    Choice,
    Exponential,
    Gamma,
    LogNormal,
    MultivariateNormal,
    Normal,
    Pareto,
    Poisson,
    StudentT,
    Uniform,
    Weibull,
)
from tests.support import black_scholes

Z, U = Normal(), Uniform()
E, PI = math.e, math.pi
Phi, phi = stats.norm.cdf, stats.norm.pdf
DISCOUNT = math.exp(-0.05)


class Known(NamedTuple):
    f: Any
    law: Any
    truth: Any


def terminal(z):
    return 100 * np.exp(0.03 + 0.2 * z)


def path(z):
    steps = z.shape[-1]
    return 100 * np.exp(np.cumsum(0.03 / steps + 0.2 * np.sqrt(1 / steps) * z, axis=-1))


def geometric_call(steps):
    mean = math.log(100) + 0.03 * (steps + 1) / (2 * steps)
    variance = 0.04 * (steps + 1) * (2 * steps + 1) / (6 * steps**2)
    d = (mean - math.log(100)) / math.sqrt(variance)
    return math.exp(mean + variance / 2) * Phi(d + math.sqrt(variance)) - 100 * Phi(d)


def normal_mean(f, *breaks):
    with mpmath.workdps(20):
        return float(mpmath.quad(lambda z: f(z) * mpmath.npdf(z), [-40, -5, *breaks, 5, 40]))


def summed(f, law, count=400):
    k = np.arange(count)
    return math.fsum(f(k * 1.0) * law.pmf(k))


def average_price(steps):
    return 100 * np.exp(0.05 * np.arange(1, steps + 1) / steps).mean()


def hinge(level):
    return lambda x: np.maximum(x - level, 0)


BY_RULES = {
    "call": Known(lambda z: DISCOUNT * np.maximum(terminal(z) - 100, 0), Z, black_scholes()),
    "put": Known(
        lambda z: DISCOUNT * np.maximum(100 - terminal(z), 0),
        Z,
        black_scholes() - 100 + 100 * DISCOUNT,
    ),
    "digital": Known(lambda z: DISCOUNT * (terminal(z) > 100), Z, DISCOUNT * Phi(0.15)),
    "asset or nothing": Known(
        lambda z: DISCOUNT * np.where(terminal(z) > 100, terminal(z), 0), Z, 100 * Phi(0.35)
    ),
    "exchange option": Known(
        lambda x, y: DISCOUNT * np.maximum(terminal(x) - terminal(y), 0),
        (Z, Z),
        100 * (2 * Phi(0.1 * 2**0.5) - 1),
    ),
    "hinge of 60 normals": Known(
        lambda z: np.maximum(z.sum(-1), 0), Normal(size=60), math.sqrt(30 / PI)
    ),
    "hinges of a walk": Known(
        lambda z: np.maximum(z.cumsum(-1), 0), Normal(size=60), np.sqrt(np.arange(1, 61) / (2 * PI))
    ),
    "geometric call by log": Known(
        lambda z: hinge(100)(np.exp(np.log(path(z)).mean(-1))), Normal(size=64), geometric_call(64)
    ),
    "geometric call by prod": Known(
        lambda z: hinge(100)(np.prod(path(z), -1) ** (1 / 64)), Normal(size=64), geometric_call(64)
    ),
    "geometric call on principal components": Known(
        lambda s: hinge(100)(np.exp(np.log(s).mean(-1))),
        GBM(100, 0.05, 0.2, T=1, steps=2000, construction="pca"),
        geometric_call(2000),
    ),
    "average of 2000 prices": Known(
        lambda z: path(z).mean(-1), Normal(size=2000), average_price(2000)
    ),
    "last of 10,000 prices": Known(lambda z: path(z)[:, -1], Normal(size=10_000), 100 / DISCOUNT),
    "prices by a matrix": Known(
        lambda z: np.exp(z @ np.triu(np.full((40, 40), 0.1))),
        Normal(size=40),
        np.exp(0.005 * np.arange(1, 41)),
    ),
    "lognormal moments": Known(
        lambda x: np.stack([x, x**2, x**-1.5], -1),
        LogNormal(0.1, 0.5),
        [math.exp(0.1 * p + p * p / 8) for p in (1, 2, -1.5)],
    ),
    "singular covariance": Known(
        lambda x: x[:, 0] * x[:, 1], MultivariateNormal([0, 0], np.ones((2, 2))), 1
    ),
    "tie of equal coordinates": Known(
        lambda x: x[:, 0] >= x[:, 1], MultivariateNormal([0, 0], np.ones((2, 2))), 1
    ),
    "correlated fourth moment": Known(
        lambda x: x.prod(-1) ** 2, MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]), 1.5
    ),
    "lognormal second moment": Known(np.square, LogNormal(0.1, 0.5), math.exp(0.7)),
    "far normal": Known(lambda x: x, Normal(40, 1), 40),
    "far narrow normal": Known(lambda x: x, Normal(1e6, 1e-3), 1e6),
    "variance far from zero": Known(lambda x: (x - 1e8) ** 2, Normal(1e8, 1), 1),
    "normal with no spread": Known(lambda x: x >= 1, Normal(1, 0), 1),
    "constant": Known(lambda z: 1.0, Z, 1),
    "wave": Known(lambda z: z * np.sin(2 * z + 1), Z, 2 * math.exp(-2) * math.cos(1)),
    "exponential of a square": Known(lambda z: np.exp(z * z / 4), Z, 2**0.5),
    "exponential of a product": Known(lambda x, y: np.exp(x * y / 2), (Z, Z), 0.75**-0.5),
    "huge exponential": Known(lambda z: np.exp(30 * z), Z, math.exp(450)),
    "narrow spike": Known(lambda z: np.exp(-1e4 * (z - 1) ** 2 / 2), Normal(1, 2), 40001**-0.5),
    "either tail": Known(lambda z: (z > 1) | (z < -2), Z, Phi(-1) + Phi(-2)),
    "far window": Known(lambda z: (z > 20) & ~(z > 21), Z, Phi(-20) - Phi(-21)),
    "far hinge": Known(hinge(10), Z, float(mpmath.npdf(10) - 10 * mpmath.ncdf(-10))),
    "clipped square": Known(
        lambda z: np.clip(z, -1, 2) ** 2, Z, normal_mean(lambda z: min(max(z, -1), 2) ** 2, -1, 2)
    ),
    "interpolation": Known(lambda u: np.interp(u, [0.25, 0.5], [1, 3]), U, 2.25),
    "chi-square tail": Known(lambda z: (z**2).sum(-1) > 15, Normal(size=10), stats.chi2.sf(15, 10)),
    "quarter circle": Known(lambda u: 4 * np.sqrt(1 - u**2), U, PI),
    "largest of 5 uniforms": Known(lambda u: u.max(-1), Uniform(size=5), 5 / 6),
    "largest of 3 by pairs": Known(
        lambda a, b, c: np.maximum(np.maximum(a, b), c), (U, U, U), 0.75
    ),
    "range of 5 uniforms": Known(lambda u: np.ptp(u, axis=-1), Uniform(size=5), 4 / 6),
    "median of 4 uniforms": Known(lambda u: np.median(2 - u, axis=-1), Uniform(size=4), 1.5),
    "product of 200 uniforms": Known(lambda u: u.prod(-1), Uniform(size=200), 0.5**200),
    "peak in four dimensions": Known(
        lambda u: np.exp(-100 * ((u - 0.5) ** 2).sum(-1)),
        Uniform(size=4),
        (PI**0.5 / 10 * math.erf(5)) ** 4,
    ),
    "nearly a pole": Known(lambda u: u**-0.99, U, 100),
    "logarithm at the top": Known(lambda u: -np.log(1 - u), U, 1),
    "tiny uniform event": Known(lambda u: u < 1e-30, U, 1e-30),
    "formula that cancels": Known(lambda u: np.exp(1e-9 * u) * u**10, U, 1 / 11 + 1e-9 / 12),
    "exponential stop-loss": Known(hinge(3), Exponential(0.5), 2 * math.exp(-1.5)),
    "gamma stop-loss": Known(
        hinge(3), Gamma(2.5, 2), 5 * stats.gamma.sf(1.5, 3.5) - 3 * stats.gamma.sf(1.5, 2.5)
    ),
    "Poisson stop-loss": Known(hinge(3), Poisson(4), summed(hinge(3), stats.poisson(4))),
    "Pareto stop-loss": Known(hinge(3), Pareto(2.5, 2), 2**2.5 * 3**-1.5 / 1.5),
    "Student stop-loss": Known(
        hinge(-1), StudentT(4), 5 / 3 * stats.t.pdf(1, 4) + stats.t.cdf(1, 4)
    ),
    "binomial stop-loss": Known(
        hinge(31.5), Binomial(100, 0.3), summed(hinge(31.5), stats.binom(100, 0.3))
    ),
    "Weibull moment": Known(lambda x: x**2, Weibull(1.5, 3), 9 * special.gamma(1 + 2 / 1.5)),
    "beta tail": Known(
        lambda x: x * (x > 0.9), Beta(2.5, 4), 2.5 / 6.5 * stats.beta.sf(0.9, 3.5, 4)
    ),
    "gamma with a large shape": Known(lambda x: x, Gamma(148), 148),
    "gamma with a tiny shape": Known(lambda x: x, Gamma(1e-3), 1e-3),
    "barely finite Pareto mean": Known(lambda x: x, Pareto(1.01), 101),
    "barely finite generating function": Known(lambda x: np.exp(0.99 * x), Exponential(), 100),
    "capped exponential": Known(lambda x: np.exp(np.minimum(x, 2)), Exponential(), 3),
    "shifted exponential": Known(lambda x: x, 4 + Exponential(4), 4.25),
    "sum of exponentials": Known(
        lambda x: x.sum(-1) > 15, Exponential(size=10), stats.gamma.sf(15, 10)
    ),
    "sum beside one of its parts": Known(lambda x: x.sum(-1) * x[:, 0], Exponential(size=3), 4),
    "Poisson at a tie": Known(
        lambda k: np.stack([k > 3, k >= 3, k == 3], -1),
        Poisson(3),
        [*stats.poisson.sf([3, 2], 3), stats.poisson.pmf(3, 3)],
    ),
    "far Poisson tail": Known(lambda k: k > 100, Poisson(3), stats.poisson.sf(100, 3)),
    "wide Poisson": Known(lambda k: k * k, Poisson(1e6), 1e12 + 1e6),
    "integer power": Known(lambda k: 2**k, Poisson(3), math.exp(3)),
    "many coins": Known(
        lambda b: b.sum(-1) > 60, Bernoulli(0.5, size=100), stats.binom.sf(60, 100, 0.5)
    ),
    "booleans add as or": Known(lambda z: (z > 0) + (z > 1), Z, 0.5),
    "unlike coins": Known(
        lambda b: b.sum(-1) > 10,
        Bernoulli(np.arange(1, 17) / 20),
        stats.poisson_binom.sf(10, np.arange(1, 17) / 20),
    ),
    "product of 20 moduli": Known(
        lambda u: np.prod(np.abs(4 * u - 2) + 0.1, -1), Uniform(size=20), 1.1**20
    ),
    "Euler product": Known(
        lambda z: np.cumprod(1.001 + 0.025 * z, -1)[:, -1] ** 2,
        Normal(size=64),
        (1.001**2 + 0.025**2) ** 64,
    ),
    "product beside a factor": Known(
        lambda u: np.prod(1 + u, -1) * u[:, 0], Uniform(size=9), 1.5**8 * 5 / 6
    ),
    "normals from uniforms": Known(
        lambda u: np.clip(special.ndtri(u).sum(-1), 0, np.inf), Uniform(size=60), math.sqrt(30 / PI)
    ),
    "sum of 30 dice": Known(lambda k: k.sum(-1) >= 179, Choice(range(1, 7), size=30), 31 / 6**30),
    "two dice": Known(lambda k: k.sum(-1) == 7, Choice(range(1, 7), size=2), 1 / 6),
    "text": Known(lambda x: x == "rain", Choice(["rain", "sun"], [0.3, 0.7]), 0.3),
    "rows": Known(lambda x: x[:, 0] * x[:, 1], Choice([[1, 2], [3, 4]]), 7),
    "lottery score": Known(
        lambda k: (k * (k <= 12)).sum(-1), Choice(range(1, 37), size=12, replace=False), 26
    ),
    "pair without replacement": Known(
        lambda k: k[:, 0] * k[:, 1], Choice([1, 2, 3], size=2, replace=False), 11 / 3
    ),
    "rounding puts an atom above": Known(lambda k: 0.1 * k > 0.3, Choice([2, 3, 4]), 2 / 3),
    "rounding puts a level below": Known(
        lambda k, z: (k > 0.3 / 0.1) + 0.0, (Choice([2, 3, 4]), Z), 2 / 3
    ),
    "wave of a choice": Known(
        lambda k, z: z > np.cos(k), (Choice([1, 2]), Z), Phi(-np.cos([1, 2])).mean()
    ),
    "radius beside a sum": Known(lambda x, y: (x**2 + y**2) * (x + y) ** 2, (Z, Z), 8),
    "largest beside the sum": Known(lambda x: x.max(-1) * x.sum(-1), Normal(size=5), 1),
    "rank beside a part": Known(lambda x: np.sort(x)[:, 1] * x[:, :2].sum(-1), Normal(size=4), 0.5),
    "squares of unlike sums": Known(
        lambda x: (x[:, 0] + x[:, 1]) ** 2 + x[:, 2:].sum(-1) ** 2, Normal(size=5), 5
    ),
    "chain of 400 sums": Known(
        lambda z: np.maximum(sum(z[:, k] for k in range(400)), 0),
        Normal(size=400),
        (200 / PI) ** 0.5,
    ),
    "logarithm of draws that round to 0": Known(np.log, Gamma(0.01), special.psi(0.01)),
    "logarithm of draws that round to 1": Known(
        lambda x: np.log1p(-x), Beta(2, 0.1), special.psi(0.1) - special.psi(2.1)
    ),
    "log odds": Known(
        lambda x: np.log(x / (1 - x)) + special.logit(x),
        Beta(0.5, 0.2),
        2 * (special.psi(0.5) - special.psi(0.2)),
    ),
    "root of the odds": Known(lambda u: np.sqrt(u / (1 - u)), U, PI / 2),
    "entropy of a gamma": Known(
        lambda x: x * np.log(x), Gamma(0.3, 2), 0.6 * (special.psi(1.3) + math.log(2))
    ),
    "squared logarithm of a beta": Known(lambda x: np.log(x) ** 2, Beta(0.005, 1), 2 / 0.005**2),
    "cubed logarithm of a Weibull": Known(
        lambda x: (np.log(x) + 2 * np.euler_gamma) ** 3, Weibull(0.5), -16 * special.zeta(3)
    ),
    "coin times normal": Known(lambda b, z: b * z > 1, (Bernoulli(0.3), Z), 0.3 * Phi(-1)),
}

BY_QUADRATURE = {
    "narrow bump": Known(
        lambda z: np.exp(-1e6 * np.abs(np.tanh(z) - 0.5)), Z, 2e-6 * phi(math.atanh(0.5)) / 0.75
    ),
    "narrow window": Known(
        lambda z: np.abs(np.sinh(z) - 1) < 1e-5,
        Z,
        Phi(math.asinh(1 + 1e-5)) - Phi(math.asinh(1 - 1e-5)),
    ),
    "mass far away": Known(lambda z: np.tanh(z) * (z > 30), Z, Phi(-30)),
    "branch not taken": Known(
        lambda z: np.where(z > 0, np.log(z), np.log(-z)), Z, -(np.euler_gamma + math.log(2)) / 2
    ),
    "parts that diverge but cancel": Known(
        lambda z: (np.exp(z) - 1) / z, Z, normal_mean(lambda z: mpmath.expm1(z) / z, 0)
    ),
    "integrable pole": Known(
        lambda u: np.abs(u - 0.3) ** -0.25 + np.tanh(u),
        U,
        (0.3**0.75 + 0.7**0.75) / 0.75 + math.log(math.cosh(1)),
    ),
    "pole at the top": Known(
        lambda u: 1 / np.sqrt(np.abs(np.expm1(u - 1))), U, 2 * math.atanh((1 - 1 / E) ** 0.5)
    ),
    "function of a wave": Known(lambda z: np.floor(np.cos(z)), Uniform(1, PI - 1), -0.5),
    "arctangent": Known(lambda u: 1 / (1 + u * u), U, PI / 4),
    "root of a modulus": Known(
        lambda z: np.sqrt(np.abs(z)), Z, 2**0.25 * math.gamma(0.75) / PI**0.5
    ),
    "window of a multiplied-out square": Known(
        lambda z: np.tanh(z * z - 2.6 * z + 1.69) < 25e-6,
        Z,
        Phi(1.3 + math.atanh(25e-6) ** 0.5) - Phi(1.3 - math.atanh(25e-6) ** 0.5),
    ),
    "multiplied-out spike": Known(
        lambda z: np.exp(-1e7 * (z * z - 2.6 * z + 1.69)) + 0 * np.tanh(z),
        Z,
        (2e7 + 1) ** -0.5 * math.exp(-1.69e7 / (2e7 + 1)),
    ),
    "tiny disc in a cube": Known(
        lambda u: (u[:, 0] - 0.3) ** 2 + (u[:, 1] - 0.6) ** 2 < 1e-6, Uniform(size=5), PI * 1e-6
    ),
    "many jumps": Known(lambda u: np.floor(1000 * u), U, 499.5),
    "for one number": Known(lambda z: max(math.exp(z) - 1, 0), Z, E**0.5 * Phi(1) - 0.5),
    "one direction in 100": Known(
        lambda z: special.ndtr(z.sum(-1) + 1), Normal(size=100), Phi(101**-0.5)
    ),
    "20 separate integrals": Known(
        lambda z: special.ndtr(z).sum(-1) ** 2, Normal(size=20), 100 + 20 / 12
    ),
    "largest of 5 normals": Known(
        lambda z: z.max(-1), Normal(size=5), 1.25 / PI**0.5 * (1 + 6 / PI * math.asin(1 / 3))
    ),
    "rounding in a Poisson event": Known(
        lambda k: 0.1 * k > 0.3, Poisson(3), stats.poisson.sf(2, 3)
    ),
    "Poisson parity": Known(lambda k: k % 2, Poisson(3), (1 - math.exp(-6)) / 2),
    "log-logistic": Known(lambda x: x**2, stats.fisk(3), 4 * PI / 27**0.5),
    "Gumbel": Known(lambda x: x, stats.gumbel_r(), np.euler_gamma),
    "zeta law": Known(lambda k: k, stats.zipf(3), special.zeta(2) / special.zeta(3)),
    "two-sided counts": Known(lambda k: k * k, stats.skellam(2, 3), 6),
    "disc": Known(lambda x, y: x * x + y * y < 1, (U, U), PI / 4),
    "tiny disc": Known(lambda x, y: (x - 0.3) ** 2 + (y - 0.6) ** 2 < 1e-6, (U, U), PI * 1e-6),
    "race of exponentials": Known(lambda x, y: x < y, (Exponential(1), Exponential(2)), 1 / 3),
    "quadrant": Known(
        lambda x: (x > 0).all(-1), MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]), 1 / 3
    ),
    "an hour a day": Known(lambda t: t % 24 < 1, Uniform(0, 24 * 365), 1 / 24),
    "an hour a day, times another": Known(
        lambda t, y: (np.fmod(t, 24) < 1) * np.tanh(y + 0 * t),
        (Uniform(0, 720), U),
        math.log(math.cosh(1)) / 24,
    ),
    "one entry of a long table": Known(
        lambda u: np.interp(u, np.linspace(0, 1, 3001), 1.0 + 1000 * (np.arange(3001) == 977)),
        U,
        4 / 3,
    ),
    "crests of a fast wave": Known(
        lambda u: np.sin(200 * PI * u) > 0.9999, U, math.acos(0.9999) / PI
    ),
    "rounding to one level": Known(
        lambda z: np.round(z, 4) == 0.3123, Z, Phi(0.31235) - Phi(0.31225)
    ),
    "flat-topped peak": Known(
        lambda u: 1 / (1 + (1e5 * (u - 0.37)) ** 8), U, 1e-5 * PI / 4 / math.sin(PI / 8)
    ),
    "two steep slopes": Known(
        lambda u: np.tanh(1e7 * (u - 0.4)) - np.tanh(1e7 * (u - 0.40001)), U, 2e-5
    ),
    "Dirichlet": Known(lambda x: x[:, 0] * x[:, 1], stats.dirichlet([1, 2, 3]), 1 / 21),
    "tiny triangle": Known(lambda x, y: (x > 0.3) & (y > 0.6) & (x + y < 0.9001), (U, U), 5e-9),
    "thin strip": Known(lambda x, y: np.abs(x - y) < 1e-5, (U, U), 2e-5 - 1e-10),
    "tiny bell off the axes": Known(
        lambda x, y: np.exp(-1e6 * np.hypot(x + y - 0.9, x - y + 0.3) ** 2), (U, U), PI / 2e6
    ),
    "logarithms at both ends": Known(
        lambda x: np.log(x) * np.log1p(-x),
        Beta(2, 0.5),
        np.prod(special.psi([2, 0.5]) - special.psi(2.5)) - special.polygamma(1, 2.5),
    ),
    "median less mean": Known(
        lambda x: (np.median(x, axis=-1) - x.mean(-1)) ** 2, Normal(size=3), 2 / 3 - 3**0.5 / PI
    ),
    "three dimensions": Known(
        lambda u: 1 / (1 - u.prod(-1) / 2), Uniform(size=3), 2 * float(mpmath.polylog(3, 0.5))
    ),
}

NO_MEAN = {
    "reciprocal of a normal": (lambda z: 1 / z, Z),
    "pole in the tail": (lambda z: 1 / (z - 7), Z),
    "tangent": (np.tan, Z),
    "exponential of a square": (lambda z: np.exp(z * z), Z),
    "on the border": (lambda z: np.exp(z * z / 2), Z),
    "for one number": (lambda z: math.exp(z * z), Z),
    "Cauchy": (lambda x: x, StudentT(1)),
    "scipy's Cauchy": (lambda x: x, stats.cauchy()),
    "Levy": (lambda x: x, stats.levy()),
    "log-logistic": (lambda x: x**3, stats.fisk(3)),
    "zeta law": (lambda k: k, stats.zipf(2)),
    "one Cauchy among many": (lambda z, x: z.sum(-1) + x, (Normal(size=9), StudentT(1))),
    "zero times infinity": (lambda z, x: z * x, (Z, Pareto(1))),
    "ratio of normals": (lambda x, y: x / y, (Z, Z)),
    "pole along a line": (lambda x, y: 1 / (x - y), (U, U)),
    "pole at the bottom": (lambda u: 1 / u, U),
    "pole at the top": (lambda u: 1 / np.sin(1 - u), U),
    "conditionally convergent": (lambda u: np.sin(1 / u) / u, U),
    "undefined half the time": (lambda z: np.sqrt(z) ** 2, Z),
    "diverges beyond sight": (np.exp, LogNormal(0, 0.1)),
    "Student's generating function": (np.exp, StudentT(30)),
    "exponential's generating function": (np.exp, Exponential()),
    "unlikely zero": (lambda k: 1 / k, Poisson(30)),
    "factorial": (lambda k: special.gamma(k + 1.0), Poisson(3)),
}
