"""Payoffs and models, written in the styles that notebooks use."""

import functools
import math

import numpy as np
import scipy.stats
from numpy import zeros
from scipy import special, stats
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from mcdsl import GBM, Normal

STEPS, DT, S0, K, R, SIGMA = 12, 1 / 12, 100.0, 100.0, 0.05, 0.2
TIMES = np.linspace(DT, 1, STEPS)
BANDS, RATES = np.array([90.0, 100.0, 120.0]), np.array([0.0, 0.1, 0.25, 0.4])
WEIGHTS = np.array([0.5, 0.3, 0.2])
COVARIANCE = np.array([[1.0, 0.3, 0.1], [0.3, 1.0, 0.2], [0.1, 0.2, 1.0]])
CHOLESKY = np.linalg.cholesky(COVARIANCE)
SPLINE = CubicSpline([-9, -1, 0, 9], [0, 1, 4, 2])
N, LOAD = norm.cdf, norm(2, 0.5)

LAWS = {
    "z": Normal(),
    "x": Normal(size=3),
    "dw": Normal(size=STEPS),
    "pairs": Normal(size=(STEPS, 2)),
    "s": GBM(S0, R, SIGMA, T=1, steps=STEPS),
}
"""Each model's parameter names its law."""

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def growth(z):
    return np.exp((R - 0.5 * SIGMA**2) * DT + SIGMA * math.sqrt(DT) * z)


def paths(dw):
    S = np.zeros((len(dw), STEPS + 1))
    S[:, 0] = S0
    for t in range(1, STEPS + 1):
        S[:, t] = S[:, t - 1] * growth(dw[:, t - 1])
    return S


def paths_by_row(dw):
    S = np.empty((STEPS + 1, dw.shape[0]))
    S[0] = S0
    for t, z in enumerate(dw.T):
        S[t + 1] = S[t] * growth(z)
    return S


def black_scholes(spot, strike, time):
    d1 = (np.log(spot / strike) + (R + SIGMA**2 / 2) * time) / (SIGMA * np.sqrt(time))
    return spot * N(d1) - strike * np.exp(-R * time) * N(d1 - SIGMA * np.sqrt(time))


@model
def european(dw):
    return np.maximum(paths(dw)[:, -1] - K, 0)


@model
def asian(dw):
    return np.maximum(np.mean(paths(dw)[:, 1:], axis=1) - K, 0)


@model
def asian_by_row(dw):
    return np.maximum(paths_by_row(dw)[1:].mean(axis=0) - K, 0)


@model
def lookback_by_row(dw):
    S = paths_by_row(dw)
    return S[-1, :] - np.min(S, 0)


@model
def barrier_by_row(dw):
    S = paths_by_row(dw)
    return np.where((S > 130).any(axis=0), 0, np.maximum(S[-1] - K, 0))


@model
def cumulated_by_row(dw):
    S = S0 * np.exp(np.cumsum(0.003 + 0.05 * dw.T, axis=0))
    return np.vstack([np.full(len(dw), S0), S]).max(axis=0)


@model
def absorbed_by_row(dw):
    X = np.ones((STEPS + 1, len(dw)))
    for t in range(STEPS):
        X[t + 1, :] = X[t, :] + 0.3 * dw[:, t]
        X[t + 1, X[t] <= 0] = 0
    return X[-1]


@model
def listed_steps(dw):
    S = [np.full(len(dw), S0)]
    for t in range(STEPS):
        S.append(S[-1] * growth(dw[:, t]))
    return np.array(S).mean(axis=0)


@model
def whole_path(dw):
    return paths(dw)


@model
def by_slices(dw):
    S = zeros((len(dw), STEPS + 1))
    S[:, 1:] = np.cumsum(dw, axis=1)
    S[:, ::2] *= -1
    S += 1
    return S[:, 3:9]


@model
def vasicek(dw):
    r, area = 0.03 * np.ones(len(dw)), np.zeros(len(dw))
    for t in range(STEPS):
        r += 0.5 * (0.04 - r) * DT + 0.01 * np.sqrt(DT) * dw[:, t]
        area += r * DT
    return np.exp(-area)


@model
def square_root_rate(dw):
    r = np.full((len(dw), STEPS + 1), 0.02)
    for t in range(STEPS):
        r[:, t + 1] = r[:, t] + (0.02 - r[:, t]) * DT + 0.3 * np.sqrt(r[:, t] * DT) * dw[:, t]
        r[r[:, t + 1] < 0, t + 1] = 0
    return r.sum(axis=1)


@model
def heston(pairs):
    state = np.zeros((len(pairs), STEPS + 1, 2))
    state[:, 0] = [math.log(S0), 0.04]
    for t in range(STEPS):
        v = np.maximum(state[:, t, 1], 0)
        shocks = np.sqrt(v * DT)[:, None] * (pairs[:, t] @ np.array([[1, -0.2], [0, 0.3]]))
        state[:, t + 1, :] = state[:, t, :] + shocks
        state[:, t + 1, 0] += (R - v / 2) * DT
        state[:, t + 1, 1] += 2 * (0.04 - v) * DT
    return np.exp(state[:, :, 0]).mean(axis=1)


@model
def garch(dw):
    variance, returns = np.full(len(dw), 1e-4), np.empty_like(dw)
    for t in range(STEPS):
        returns[:, t] = np.sqrt(variance) * dw[:, t]
        variance = 1e-6 + 0.1 * returns[:, t] ** 2 + 0.85 * variance
    return np.std(returns, axis=1, ddof=1)


@model
def queue(pairs):
    wait = np.zeros((len(pairs), STEPS))
    service, gap = np.exp(0.3 * pairs[:, :, 0]), np.exp(0.1 + 0.5 * pairs[:, :, 1])
    for i in range(1, STEPS):
        wait[:, i] = np.maximum(0, wait[:, i - 1] + service[:, i - 1] - gap[:, i])
    return np.percentile(wait, 90, axis=1)


@model
def ruin(dw):
    capital, ruined = np.full(len(dw), 5.0), np.zeros(len(dw), dtype=bool)
    for t in range(STEPS):
        capital[~ruined] += 1.8 - np.exp(dw[~ruined, t])
        ruined |= capital < 0
    return ruined


@model
def inventory(dw):
    stock, orders = np.full(len(dw), 20), np.zeros(len(dw), int)
    for t in range(STEPS):
        stock -= np.clip(np.round(5 + 2 * dw[:, t]), 0, 30).astype(int)
        low = stock < 5
        orders[low] += 1
        stock[low] = 20
    return orders


@model
def reservoir(dw):
    level, spilt = np.full(len(dw), 5.0), np.zeros(len(dw))
    for inflow in np.exp(dw).T:
        level += inflow - 1.5
        over = level > 10
        spilt[over] += level[over] - 10
        level[over] = 10
        np.maximum(level, 0, out=level)
    return spilt


@model
def oscillator(dw):
    y = np.zeros((len(dw), 2))
    position, speed = y[:, 0], y[:, 1]
    for t in range(STEPS):
        speed += (-4 * position - 0.2 * speed) * DT + 0.3 * dw[:, t]
        position += speed * DT
    return np.linalg.norm(y, axis=1)


@model
def heated_rod(x):
    u = np.zeros((len(x), 7))
    u[:, 0], u[:, -1] = x[:, 0], x[:, 1]
    for _ in range(5):
        u[:, 1:-1] += 0.2 * special.expit(x[:, 2:]) * (u[:, 2:] - 2 * u[:, 1:-1] + u[:, :-2])
    return u[:, 3]


@model
def epidemic(x):
    sir = np.zeros((len(x), 3))
    sir[:] = 0.99, 0.01, 0
    beta, gamma = 0.3 * special.expit(x[:, 0]), 0.1 * special.expit(x[:, 1])
    for _ in range(10):
        s, i, _ = sir.T
        new, well = beta * s * i, gamma * i
        sir += np.array([-new, new - well, well]).T
    return sir


@model
def autocall(s):
    paid, alive = np.zeros(len(s)), np.ones(len(s), bool)
    for t in (2, 5, 8, 11):
        called = alive & (s[:, t] >= S0)
        paid[called] = 100 + 2 * (t + 1)
        alive[called] = False
    paid[alive] = np.where(s[alive, -1] < 70, s[alive, -1], 100)
    return paid


@model
def knock_out(s):
    payoff = s[:, -1] - K
    payoff[payoff < 0] = 0
    payoff[s.max(axis=1) > 140] = 0
    return payoff


@model
def zeroed_paths(s):
    s[s.min(axis=1) < 80] = 0
    s[s > 150] *= 0.5
    return s.mean(axis=1)


@model
def cliquet(s):
    s = np.insert(s, 0, S0, axis=1)
    return np.clip(s[:, 1:] / s[:, :-1] - 1, -0.02, 0.05).sum(axis=1)


@model
def variance_swap(s):
    full = np.hstack([np.full((len(s), 1), S0), s])
    return np.sum(np.diff(np.log(full), axis=1) ** 2, axis=1) - SIGMA**2


@model
def first_passage(s):
    hit = s > 115
    first = hit.argmax(axis=1)
    return hit.any(axis=1) * np.exp(-R * TIMES[first]) * s[np.arange(len(s)), first]


@model
def before_the_peak(s):
    return s[range(len(s)), np.argmax(s, axis=1) - 1]


@model
def without_the_peak(s):
    s[np.arange(s.shape[0]), s.argmax(axis=1)] = 0
    return s.max(axis=1)


@model
def delta_hedge(s):
    gain = np.zeros(len(s))
    for t in range(STEPS - 1):
        left = 1 - TIMES[t]
        d1 = (np.log(s[:, t] / K) + (R + SIGMA**2 / 2) * left) / (SIGMA * np.sqrt(left))
        gain += stats.norm.cdf(d1) * (s[:, t + 1] - s[:, t])
    return gain - np.maximum(s[:, -1] - K, 0)


@model
def piecewise_damage(z):
    damage = np.zeros_like(z)
    middle, high = (z > 0) & (z <= 4), z > 4
    damage[middle] = np.sqrt(z[middle])
    damage[high] = 2 + np.log(z[high] - 3)
    return damage


@model
def copy_keeps_its_values(x):
    before, taken, view = x.copy(), x[:, [0, 1]], x[:, ::-1]
    x[:, 0] = 7
    taken[:, 1] = -1
    view[:, 1] += view[:, 2]
    return np.column_stack([before, taken, view, x])


@model
def swapped_columns(x):
    x[:, [0, 2]] = x[:, [2, 0]]
    x[:, 0], x[:, 1] = x[:, 1], x[:, 0]
    x[:, 1:] = x[:, :-1] + x[:, 1:]
    return x


@model
def truncated_by_its_type(x):
    counts = np.zeros((len(x), 2), dtype=int)
    counts[:, 0] = 3 * x[:, 0]
    counts[x[:, 1] > 0, 1] = 2.7
    return counts


@model
def converted(x):
    same, copy = np.asarray(x, dtype=float), np.array(x)
    same[:, 0] = 0
    copy[:, 1] = 5
    return x + np.asarray(copy.T, dtype=np.float32).T


class Basket:
    strike = 1.0

    def __call__(self, x):
        prices = np.ones((len(x), 3))
        prices *= np.exp(0.2 * (CHOLESKY @ x.T).T)
        return np.maximum(prices @ WEIGHTS - self.strike, 0)


def capped(dw, cap):
    return np.minimum(paths(dw)[:, -1], cap)


MODELS |= {
    "basket": Basket().__call__,
    "capped": functools.partial(capped, cap=120),
    "best of two": lambda x: np.max([x[:, 0], 2 * x[:, 1]], axis=0),
    "series system": lambda x: np.min([3 - x[:, 0], 3 - x[:, 1], 4 + x[:, 2]], axis=0) < 0,
    "spread": lambda x: np.max([x[:, 0] - x[:, 1], np.zeros(len(x))], axis=0),
    "two of three": lambda x: np.sum([x[:, i] > 1 for i in range(3)], axis=0) >= 2,
    "weighted rows": lambda x: WEIGHTS @ np.array([x[:, 0], x[:, 1] ** 2, x[:, 2]]),
    "two best": lambda s: np.take_along_axis(s, np.argsort(s, axis=1)[:, -2:], axis=1),
    "tax band": lambda s: RATES[np.digitize(s[:, -1], BANDS)] * s[:, -1],
    "band at its edge": lambda s: np.digitize(np.clip(s, 90, 120), BANDS, right=True),
    "rating": lambda z: np.searchsorted([-5, 0, 0, 5], np.round(z), side="right"),
    "band of a NaN": lambda z: np.searchsorted([0.5, 1.0], np.sqrt(z)),
    "coupon": lambda z: np.array([5.0, 6.0])[(z > 4).astype(int)],
    "tiers": lambda z: np.select([z < -4, z < 4], [0, z], default=9),
    "continuous average": lambda s: np.trapezoid(s, TIMES, axis=1),
    "energy": lambda dw: np.trapezoid(dw**2, dx=DT),
    "quadratic form": lambda x: np.einsum("ni,ij,nj->n", x, COVARIANCE, x),
    "rotated": lambda x: np.einsum("ij,nj->ni", CHOLESKY, x),
    "cross products": lambda pairs: np.einsum("nti,ntj->nji", pairs, pairs**2),
    "response surface": lambda z: np.polyval([0.1, -1, 2, 0.5], z),
    "median price": lambda s: np.quantile(s, 0.5, axis=1),
    "spread of quantiles": lambda s: np.percentile(s, 100, 1) - np.percentile(s, 12.5, axis=-1),
    "quantile of a NaN": lambda dw: np.quantile(np.sqrt(dw + 2), 0.1, axis=1),
    "drawdown": lambda s: (1 - s / np.maximum.accumulate(s, axis=1)).max(axis=1),
    "closed at the end": lambda s: np.append(s, s[:, :1], axis=1).std(axis=1),
    "inserted column": lambda x: np.insert(x, -1, x[:, 0] * x[:, 1], axis=1),
    "waves": lambda z: np.cos(np.outer(z, TIMES)).mean(axis=1),
    "compound option": lambda s: np.maximum(black_scholes(s[:, 5], K, 0.5) - 5, 0),
    "default rate": lambda z: norm.cdf((norm.ppf(0.01) - 0.4 * z) / math.sqrt(0.84)),
    "fragility": lambda z: scipy.stats.norm.sf(3, loc=z, scale=0.4),
    "frozen load": lambda z: LOAD.pdf(z) + LOAD.logsf(z) + norm(loc=1).logcdf(z),
    "likelihood": lambda x: norm.logpdf(0.3, x[:, 0], x[:, 1]),
    "spline": lambda z: SPLINE(z),
    "gamma margin": lambda z: stats.gamma.ppf(special.expit(z), 2),
    "copula": lambda z: norm.ppf(special.expit(z), 1, 2) - norm.isf(z),
}

UNTRACED = {
    # Many tests count on this, to have a function called as it is.
    "any array": lambda z: np.asanyarray(z),
    "a spline's slope": lambda z: SPLINE(z, 1),
    "skewed margin": lambda z: stats.skewnorm.pdf(z, 2),
    "determinant": lambda pairs: np.linalg.det(pairs[:, :2]),
    "row by row": lambda s: np.array([max(path) - path[-1] for path in s]),
    "unbounded index": lambda z: RATES[np.minimum(np.abs(z), 3).astype(int)],
}
