"""Longer scripts, as students and engineers write them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, interpolate, special, stats

from tests.graph.tracing.corpus import (
    CHOLESKY,
    COVARIANCE,
    DT,
    S0,
    SIGMA,
    STEPS,
    TIMES,
    WEIGHTS,
    K,
    R,
)

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


@model
def log_paths_with_a_first_row(dw):
    Z = dw.T
    increments = (R - 0.5 * SIGMA**2) * DT + SIGMA * np.sqrt(DT) * Z
    log_paths = np.concatenate((np.zeros((1, Z.shape[1])), np.cumsum(increments, axis=0)), axis=0)
    ST = S0 * np.exp(log_paths)[-1]
    return np.exp(-R) * np.maximum(ST - K, 0)


@model
def start_column(dw):
    W = np.c_[np.zeros(len(dw)), dw.cumsum(axis=1)] * DT**0.5
    S = S0 * np.exp((R - SIGMA**2 / 2) * np.r_[0, TIMES] + SIGMA * W)
    return S.max(1) - S[:, -1]


@model
def geometric_asian(s):
    return np.fmax(stats.gmean(s, axis=1) - K, 0) * math.exp(-R)


@model
def parisian(s):
    run = np.zeros(s.shape[0], dtype=int)
    out = np.full(s.shape[0], False)
    for j in range(s.shape[1]):
        run = np.where(s[:, j] < 95, run + 1, 0)
        out = np.logical_or(out, run >= 3)
    return np.where(out, 0.0, (s[:, -1] - K).clip(min=0))


@model
def range_accrual(s):
    inside = np.logical_and(s > 90, s < 110)
    return 0.08 * inside.sum(axis=1, dtype=float) / s.shape[1]


@model
def returns_by_roll(s):
    previous = np.roll(s, 1, axis=1)
    previous[:, 0] = S0
    returns = s / previous - 1
    return returns.mean(axis=1) / returns.std(axis=1) * np.sqrt(12)


@model
def bridge_corrected_barrier(s):
    s = np.pad(s, ((0, 0), (1, 0)), constant_values=S0)
    gap = np.log(np.maximum(s, 80) / 80)
    survive = 1 - np.exp(-2 * gap[:, :-1] * gap[:, 1:] / (SIGMA**2 * DT))
    return np.prod(survive, axis=1) * np.maximum(s[:, -1] - K, 0)


@model
def portfolio_loss(x):
    mean = np.tile([0.05, 0.03, 0.08], (x.shape[0], 1))
    returns = mean + 0.1 * np.inner(x, CHOLESKY)
    return -1e6 * np.dot(returns, WEIGHTS)


@model
def worst_of(x):
    prices = np.exp(0.2 * np.matmul(x, CHOLESKY.T) - 0.02)
    worst = np.minimum.reduce([prices[:, 0], prices[:, 1], prices[:, 2]])
    return np.where(worst < 0.7, worst, 1.06)


@model
def credit_losses(dw):
    market, own = np.split(dw, [1], axis=1)
    defaults = np.sqrt(0.2) * market + np.sqrt(0.8) * own < stats.norm.ppf(0.05)
    loss = (defaults * np.linspace(1, 3, STEPS - 1)).sum(axis=1)
    return np.clip(loss - 2, 0, 5) / 5


@model
def net_present_value(dw):
    flows = 100 * np.cumprod(1.02 + 0.1 * dw, axis=1)
    return sum(flows[:, t] / 1.1 ** (t + 1) for t in range(STEPS)) - 600


@model
def retirement(dw):
    balances = [np.repeat(1000.0, len(dw))]
    for year in range(STEPS):
        balance = balances[-1] * (1.05 + 0.15 * dw[:, year]) - 110
        balance[balance < 0] = 0
        balances.append(balance)
    return (np.transpose(balances) > 0).sum(axis=1)


@model
def project_length(x):
    design, build, test = np.exp(0.3 * x).T * np.array([[5], [10], [3]])
    return np.maximum(design + build, design + 2 * test) > 18


@model
def triangular_cost(z):
    u = stats.norm.cdf(z)
    return np.piecewise(
        u,
        [u < 0.25, u >= 0.25],
        [lambda u: 10 + np.sqrt(u * 100), lambda u: 30 - np.sqrt((1 - u) * 300)],
    )


@model
def borehole(x):
    x = np.atleast_2d(x)
    rw, r, head = 0.1 * np.exp(0.1 * x[:, 0]), np.exp(7.7 + x[:, 1] / 9), 290 + 20 * x[:, 2]
    return 2 * np.pi * 89335 * head / (np.log(r / rw) * (1 + 2e4 / (np.log(r / rw) * rw**2) + 1e3))


@model
def ishigami(x):
    x1, x2, x3 = np.hsplit(x, 3)
    return (np.sin(x1) + 7 * np.power(np.sin(x2), 2) + 0.1 * x3**4 * np.sin(x1)).flatten()


@model
def four_branches(x):
    g = np.zeros((x.shape[0], 4))
    g[:, 0] = 3 + 0.1 * (x[:, 0] - x[:, 1]) ** 2 - (x[:, 0] + x[:, 1]) / np.sqrt(2)
    g[:, 1] = 3 + 0.1 * (x[:, 0] - x[:, 1]) ** 2 + (x[:, 0] + x[:, 1]) / np.sqrt(2)
    g[:, 2] = x[:, 0] - x[:, 1] + 6 / 2**0.5
    g[:, 3] = x[:, 1] - x[:, 0] + 6 / 2**0.5
    return 1 * (np.amin(g, 1) <= 0)


@model
def wind_power(z):
    speed = 8 * np.sqrt(-np.log(special.ndtr(z)))
    return np.interp(speed, [3, 6, 9, 12, 25], [0, 0.3, 1.2, 2, 2], left=0, right=0)


DAMAGE = interpolate.interp1d([0, 1, 2, 5], [0, 0.2, 0.6, 1], bounds_error=False, fill_value=(0, 1))


@model
def flood_damage(z):
    return 2e5 * DAMAGE(np.exp(0.5 * z) - 0.8)


@model
def fragility_curve(z):
    return stats.lognorm.cdf(np.exp(0.4 * z), s=0.5, scale=1.2)


@model
def waiting_cost(z):
    return np.nan_to_num(np.log(z), nan=0.0) + stats.expon.ppf(special.expit(z), scale=3)


@model
def softmax_share(x):
    return special.softmax(x, axis=1)[:, 0] + special.logsumexp(x, axis=1)


@model
def mahalanobis(x):
    return np.sum(x * np.linalg.solve(COVARIANCE, x.T).T, axis=1)


@model
def lattice_walk(pairs):
    position = np.cumsum(np.sign(pairs), axis=1)
    return np.linalg.norm(position[:, -1, :], ord=1, axis=1) + np.isclose(position, 0).all(
        axis=2
    ).any(axis=1)


@model
def discount_factors(dw):
    rates = 0.03 + 0.01 * np.cumsum(dw, axis=1) * np.sqrt(DT)
    return np.exp(-integrate.trapezoid(rates, dx=DT, axis=1))


@model
def best_three_days(s):
    ranked = np.flip(np.sort(s, axis=1), axis=1)
    return np.around(ranked[:, :3].mean(axis=1), 2)


@model
def dice_game(x):
    dice = np.ceil(6 * special.ndtr(x)).astype(int)
    return np.isin(dice[:, :2].sum(axis=1), [7, 11]).astype(float)


@model
def mean_before_the_barrier(s):
    alive = np.logical_and.accumulate(s < 130, axis=1)
    return np.nansum(np.where(alive, s, np.nan), axis=1) / STEPS


@dataclass
class Pricer:
    strike: float = K

    def simulate(self, dw):
        paths = np.zeros((dw.shape[0], STEPS + 1))
        paths[:, 0] = S0
        for t in range(STEPS):
            paths[:, t + 1] = paths[:, t] * (1 + R * DT + SIGMA * DT**0.5 * dw[:, t])
        return paths

    def put(self, dw):
        return np.maximum(self.strike - self.simulate(dw)[:, -1], 0.0)


PRICER = Pricer()
MODELS["a method that calls another"] = PRICER.put


@model
def through_an_object(dw):
    return PRICER.simulate(dw).mean(axis=1)
