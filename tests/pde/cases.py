"""Diffusions and payoffs whose means have closed forms."""

import math

import numpy as np
from scipy import stats

from mcdsl import GBM, SDE, Brownian
from tests.support import black_scholes


def call(strike):
    return lambda x: np.maximum(x - strike, 0)


def above(strike):
    return lambda x: x > strike


def normal_call(mean, std, strike):
    d = (mean - strike) / std
    return (mean - strike) * stats.norm.cdf(d) + std * stats.norm.pdf(d)


def stock(volatility=0.2, horizon=1, drift=0.05):
    return GBM(100, drift, volatility, T=horizon, steps=1)


def stock_call(strike, volatility=0.2, horizon=1):
    truth = black_scholes(100, strike, 0.05, volatility, horizon)
    return stock(volatility, horizon), call(strike), 0.05, truth


def stock_digital(strike, volatility=0.2, horizon=1):
    spread, centre = volatility * math.sqrt(horizon), (0.05 - volatility**2 / 2) * horizon
    truth = stats.norm.sf(math.log(strike / 100), centre, spread)
    return stock(volatility, horizon), above(strike), 0, truth


def reverting(pull, start, strike, horizon=2):
    law = SDE(lambda t, x: pull * (1 - x), 0.3, start, T=horizon, steps=1)
    mean = 1 + (start - 1) * math.exp(-pull * horizon)
    std = 0.3 * math.sqrt(-math.expm1(-2 * pull * horizon) / (2 * pull))
    return law, call(strike), 0, normal_call(mean, std, strike)


def square_root(pull, level, noise, start, strike, root=np.sqrt, horizon=5):
    law = SDE(lambda t, r: pull * (level - r), lambda t, r: noise * root(r), start, horizon, 1)
    scale = noise**2 * -math.expm1(-pull * horizon) / (4 * pull)
    freedom, shift = 4 * pull * level / noise**2, start * math.exp(-pull * horizon) / scale
    return law, above(strike), 0, stats.ncx2.sf(strike / scale, freedom, shift)


def bond(pull, level, noise, start, horizon=5):
    root = math.sqrt(pull**2 + 2 * noise**2)
    growth = math.expm1(root * horizon)
    divisor = (root + pull) * growth + 2 * root
    factor = 2 * root * math.exp((pull + root) * horizon / 2) / divisor
    truth = factor ** (2 * pull * level / noise**2) * math.exp(-2 * growth / divisor * start)
    return square_root(pull, level, noise, start, 0)[0], lambda r: 1, lambda t, r: r, truth


def floored_root(r):
    return np.sqrt(np.maximum(r, 0))


def _jumping(at):
    law = SDE(0, lambda t, x: x * (0.1 if t < at else 0.4), 100, T=1, steps=1)
    return law, call(100), 0, black_scholes(rate=0, volatility=math.sqrt(0.16 - 0.15 * at))


def event(at, length, height):
    """A call whose volatility is `height` for a short while."""
    law = SDE(0, lambda t, x: x * np.where((at <= t) & (t < at + length), height, 0.2), 100, 1, 1)
    variance = 0.04 + length * (height**2 - 0.04)
    return law, call(100), 0, black_scholes(rate=0, volatility=math.sqrt(variance))


def absorbed_put(noise, rate, horizon, root):
    """A put on dS = rate·S dt + noise·√S dW, which is a Poisson mixture of gamma laws."""
    law = SDE(lambda t, s: rate * s, lambda t, s: noise * root(s), 100, horizon, 1)
    scale = noise**2 * math.expm1(rate * horizon) / (2 * rate)
    mean, k = 100 * math.exp(rate * horizon) / scale, np.arange(1, 400)
    puts = 100 * stats.gamma.cdf(100 / scale, k) - scale * k * stats.gamma.cdf(100 / scale, k + 1)
    truth = math.exp(-rate * horizon) * (100 * math.exp(-mean) + stats.poisson.pmf(k, mean) @ puts)
    return law, lambda s: np.maximum(100 - s, 0), rate, truth


def seasonal(cycles):
    law = SDE(lambda t, x: np.cos(2 * np.pi * t), 0.3, 0, T=cycles, steps=1)
    return law, call(0), 0, normal_call(0, 0.3 * math.sqrt(cycles), 0)


CASES = {
    "guarded root": absorbed_put(3, 0.05, 1, floored_root),
    "guarded root, often absorbed": absorbed_put(8, 0.01, 3, floored_root),
    "root of the size": absorbed_put(8, 0.01, 3, lambda s: np.sqrt(np.abs(s))),
    "a wild day": event(100 / 365, 1 / 365, 2),
    "a wild minute": event(0.7003, 2e-6, 300),
    "a dear hour": (stock(), np.ones_like, lambda t, x: 1e3 * (0.3 < t < 0.3001), math.exp(-0.1)),
    "seasons": seasonal(4),
    "call": stock_call(100),
    "call off the nodes": stock_call(113.37),
    "far call": stock_call(300),
    "call, quiet": stock_call(105, 0.005),
    "call, wild": stock_call(100, 1.5, 10),
    "call, one hour": stock_call(100.1, 0.2, 1e-4),
    "digital": stock_digital(100),
    "digital off the nodes": stock_digital(91.234),
    "far digital": stock_digital(400),
    "digital, quiet": stock_digital(105.1, 0.001),
    "narrow window": (
        Brownian(T=1, steps=1),
        lambda x: np.abs(x - 0.3) < 0.002,
        0,
        stats.norm.cdf(0.302) - stats.norm.cdf(0.298),
    ),
    "fourth power": (stock(1, 2, 0), lambda s: (s / 100) ** 4, 0, math.exp(12)),
    "logarithm": (stock(), np.log, 0, math.log(100) + 0.03),
    "odd": (Brownian(T=1, steps=1), lambda x: x**3, 0, 0),
    "wave": (Brownian(T=2, steps=1, drift=1), np.cos, 0, math.cos(2) * math.exp(-1)),
    "large offset": (Brownian(T=1, steps=1, x0=1e6), call(1e6), 0, normal_call(0, 1, 0)),
    "reverting": reverting(1, 0, 0.9),
    "reverting, stiff": reverting(200, 1, 1.01),
    "reverting from afar": reverting(5, 20, 1.05),
    "square root": square_root(2, 0.04, 0.2, 0.03, 0.05),
    "square root, floored": square_root(2, 0.04, 0.2, 0.03, 0.05, floored_root),
    "square root, math": square_root(1, 0.04, 0.4, 0.03, 0.05, math.sqrt, horizon=1),
    "square root, hits zero": square_root(0.1, 0.1, 0.5, 0.1, 0.05),
    "square root, hits zero, floored": square_root(0.5, 0.04, 1, 0.04, 0.01, floored_root),
    "square root from zero": square_root(1, 0.05, 0.3, 0, 0.05),
    "bond": bond(0.1, 0.1, 0.5, 0.1),
    "bond, Feller holds": bond(1, 0.05, 0.1, 0.02),
    "absorbed": (SDE(0, lambda t, x: np.sqrt(x), 1, 2, 1), above(0), 0, 1 - math.exp(-1)),
    "bounded": (
        SDE(0, lambda t, x: np.sqrt(x * (1 - x)), 0.3, T=1, steps=1),
        lambda x: x * (1 - x),
        0,
        0.21 * math.exp(-1),
    ),
    "volatility jumps": _jumping(0.3),
    "volatility jumps early": _jumping(0.013),
    "no noise": (SDE(lambda t, x: -x, 0, 1, T=1, steps=1), np.square, 0, math.exp(-2)),
    "at rest": (SDE(0, 0, 2, T=1, steps=1), np.square, 0, 4),
    "noise starts late": (
        SDE(0, lambda t, x: t**2, 0, T=1, steps=1),
        call(0.1),
        0,
        normal_call(0, math.sqrt(0.2), 0.1),
    ),
    "sinh": (
        SDE(lambda t, x: x / 2, lambda t, x: np.sqrt(1 + x * x), 0, T=3, steps=1),
        above(2),
        0,
        stats.norm.sf(math.asinh(2) / math.sqrt(3)),
    ),
}
