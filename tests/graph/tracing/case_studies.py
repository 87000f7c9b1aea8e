"""Models from finance, insurance, engineering and physics, each in another hand."""

import math
from collections import namedtuple

import numpy as np
import scipy as sp
import scipy.stats as ss
from numpy import exp, log, maximum, sqrt
from numpy.polynomial import Polynomial

from tests.graph.tracing.corpus import CHOLESKY, DT, S0, SIGMA, STEPS, TIMES, WEIGHTS, K, R

MODELS = {}
PARAMS = {"kappa": 1.5, "theta": 0.04, "xi": 0.3, "rho": -0.6}
Bond = namedtuple("Bond", "coupon face")
BOND = Bond(0.04, 100)
TRANSITIONS = np.array([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0, 0, 1]])
DRAG = Polynomial([0.3, 0.01, 0.002])


def model(function):
    MODELS[function.__name__] = function
    return function


@model
def heston_by_row(pairs):
    n, m, _ = pairs.shape
    S, v = np.full(shape=(m + 1, n), fill_value=S0), np.full(shape=(m + 1, n), fill_value=0.04)
    Z = np.transpose(pairs, (1, 0, 2))
    for i in range(1, m + 1):
        w = PARAMS["rho"] * Z[i - 1, :, 0] + sqrt(1 - PARAMS["rho"] ** 2) * Z[i - 1, :, 1]
        S[i] = S[i - 1] * exp((R - 0.5 * v[i - 1]) * DT + sqrt(v[i - 1] * DT) * Z[i - 1, :, 0])
        drift = PARAMS["kappa"] * (PARAMS["theta"] - v[i - 1]) * DT
        v[i] = maximum(v[i - 1] + drift + PARAMS["xi"] * sqrt(v[i - 1] * DT) * w, 0)
    return maximum(S[-1] - K, 0)


@model
def merton_jumps(pairs):
    jumps = (ss.norm.cdf(pairs[..., 1]) < 0.5 * DT) * -0.1
    x = np.sum((R - SIGMA**2 / 2) * DT + SIGMA * sqrt(DT) * pairs[..., 0] + jumps, 1)
    return exp(-R) * maximum(K - S0 * exp(x), 0)


@model
def daily_returns(dw):
    daily = exp(0.001 + 0.02 * dw.T)
    prices = np.zeros_like(daily)
    prices[0] = S0
    for t in range(1, STEPS):
        prices[t] = prices[t - 1] * daily[t]
    return prices[-1]


@model
def ones_then_cumprod(dw):
    St = exp((R - SIGMA**2 / 2) * DT + SIGMA * sqrt(DT) * dw).T
    St = np.vstack([np.ones(dw.shape[0]), St])
    return (S0 * St.cumprod(axis=0))[-1]


@model
def call_and_greeks(z):
    ST = S0 * exp(R - 0.5 * SIGMA**2 + SIGMA * z)
    itm = (ST > K).astype(np.float64)
    return np.c_[itm * (ST - K), itm * ST / S0, np.heaviside(ST - K, 0.5) * z / SIGMA]


@model
def double_no_touch(s):
    touched = np.any((s >= 125) | (s <= 80), axis=1)
    payoff = np.ones(len(s))
    payoff[np.where(touched)] = 0
    return payoff


@model
def rebate_at_the_hit(s):
    below = s < 85
    when = np.where(below.any(axis=1), below.argmax(axis=1), -1)
    return np.where(when >= 0, 3 * exp(-R * (when + 1) * DT), maximum(s[:, -1] - K, 0))


@model
def chooser(s):
    spot, tau = s[:, 5], 0.5
    d1 = (log(spot / K) + (R + SIGMA**2 / 2) * tau) / (SIGMA * math.sqrt(tau))
    d2 = d1 - SIGMA * math.sqrt(tau)
    call = spot * sp.stats.norm.cdf(d1, 0.0, 1.0) - K * exp(-R * tau) * sp.stats.norm.cdf(d2, 0, 1)
    return np.max(np.stack([call, call - spot + K * exp(-R * tau)]), axis=0)


@model
def cppi(s):
    wealth, previous = np.repeat(1.0, s.shape[0]), S0
    for price in s.T:
        risky = np.minimum(np.maximum(3 * (wealth - 0.8), 0), wealth)
        wealth = risky * price / previous + (wealth - risky) * (1 + R * DT)
        previous = price
    return wealth


@model
def floating_note(dw):
    r = np.empty((len(dw), STEPS))
    r[:, 0] = 0.03
    for i in np.arange(1, STEPS):
        r[:, i] = r[:, i - 1] + 0.2 * (0.05 - r[:, i - 1]) * DT + 0.01 * DT**0.5 * dw[:, i]
    discount = exp(-np.cumsum(r * DT, axis=1))
    return BOND.face * (discount[:, 2::3].sum(axis=1) * BOND.coupon / 4 + discount[:, -1])


@model
def rating_migration(dw):
    state = np.zeros(len(dw), dtype=int)
    cumulated = TRANSITIONS.cumsum(axis=1)
    for t in range(STEPS):
        u = sp.special.ndtr(dw[:, t])
        state = (u[:, np.newaxis] > cumulated[state][:, :-1]).sum(axis=1)
    return state == 2


@model
def reinsurance_layer(dw):
    claims = ss.pareto.ppf(ss.norm.cdf(dw), b=2.5, scale=10)
    ceded = np.clip(claims - 20, a_min=0, a_max=50)
    return np.minimum(ceded.sum(axis=1), 100)


@model
def newsvendor(z):
    demand = np.rint(np.abs(100 + 20 * z))
    sold = np.minimum(demand, 110)
    return 5 * sold + 1 * (110 - sold) - 3 * 110


@model
def sales_commission(dw):
    share = (1 + 0.1 * dw).round(2)
    rate = np.select([share <= 0.9, share <= 0.99], [0.02, 0.03], 0.04)
    return (75_000 * share * rate).sum(axis=-1)


@model
def tolerance_stack(x):
    parts = {
        name: mean + 0.01 * x[:, i]
        for i, (name, mean) in enumerate([("a", 5), ("b", 2), ("c", 2.97)])
    }
    gap = parts["a"] - parts["b"] - parts["c"]
    return np.logical_not((gap > 0) & (gap < 0.06))


@model
def cantilever(x):
    E, X, Y = (np.array([2.9e7, 500, 1000]) + np.array([1.45e6, 100, 100]) * x).T
    return 4 * 100**3 / (E * 2 * 4) * np.hypot(Y / 16, X / 4) - 2.25


@model
def bridge_network(dw):
    up = dw[:, :5] > -1
    routes = [[0, 3], [1, 4], [0, 2, 4], [1, 2, 3]]
    return np.any([np.all(up[:, route], axis=1) for route in routes], axis=0)


@model
def crack_growth(dw):
    a = np.full(dw.shape[0], 1e-3)
    for cycle in range(dw.shape[1]):
        stress = 80 + 10 * np.tanh(dw[:, cycle])
        a += 1e-8 * np.power(1.12 * stress * sqrt(np.pi * a), 3)
    return np.log10(a)


@model
def projectile(x):
    speed, angle = 30 + x[:, 0], np.radians(45 + 3 * x[:, 1])
    return speed**2 * np.sin(2 * angle) / 9.81 / (1 + DRAG(speed + x[:, 2]))


@model
def buffon(x):
    u = ss.norm.cdf(x)
    return np.less_equal(u[:, 0] / 2, np.sin(np.deg2rad(90 * u[:, 1])) / 2).astype("int")


@model
def polymer(pairs):
    steps = pairs / np.linalg.norm(pairs, axis=2, keepdims=True)
    chain = steps.cumsum(axis=1)
    centred = chain - chain.mean(axis=1)[:, None, :]
    return np.einsum("ijk,ijk->i", centred, centred) / STEPS


@model
def closest_pair(pairs):
    gaps = pairs[:, :4, None, :] - pairs[:, None, :4, :]
    distances = sqrt((gaps**2).sum(-1))
    rows, columns = np.triu_indices(4, k=1)
    return distances[:, rows, columns].min(axis=1)


@model
def shared_birthday(dw):
    days = np.floor(365 * ss.norm.cdf(dw)).astype(int)
    days.sort(axis=1)
    return (np.diff(days, axis=1) == 0).any(axis=1)


@model
def predator_and_prey(x):
    def slopes(y, a):
        return np.array([a * y[0] - y[0] * y[1], y[0] * y[1] - y[1]])

    y, a = np.array([np.ones(len(x)), 1 + 0.1 * np.tanh(x[:, 0])]), 1 + 0.1 * np.tanh(x[:, 1])
    for _ in range(3):
        k1 = slopes(y, a)
        y = y + 0.1 * slopes(y + 0.05 * k1, a)
    return y[0]


@model
def regression_slope(dw):
    y = 2 * TIMES + dw
    t = TIMES - TIMES.mean()
    return (y - y.mean(axis=1, keepdims=True)).dot(t) / t.dot(t)


@model
def power_of_a_test(dw):
    sample = 0.5 + dw
    t = sample.mean(1) / (sample.std(1, ddof=1) / sqrt(STEPS))
    return 2 * ss.t.sf(abs(t), df=STEPS - 1) < 0.05


class Portfolio:
    def __init__(self, weights):
        self.weights = np.asarray(weights)

    @staticmethod
    def returns(x):
        out = np.empty(x.shape)
        out[:] = 0.05 + 0.2 * np.dot(CHOLESKY, x.T).T
        return out

    def __call__(self, x):
        return -np.average(self.returns(x), axis=1, weights=self.weights)


MODELS["a portfolio"] = Portfolio(WEIGHTS)
UNTRACED = {name: MODELS.pop(name) for name in ("heston_by_row", "rating_migration")}
