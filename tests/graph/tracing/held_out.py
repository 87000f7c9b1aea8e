"""Models that were written without sight of the tracer, and that it was not fitted to."""

import math

import numpy as np
from scipy import stats
from scipy.stats import norm

from mcdsl import GBM, Choice, Exponential, Gamma, Normal, Uniform, Weibull

S0, K, r, sigma, T = 100.0, 100.0, 0.05, 0.2, 1.0


def euler_call(Z):
    M, N = Z.shape
    dt = T / N
    lnS = np.log(S0) + np.cumsum((r - 0.5 * sigma**2) * dt + sigma * np.sqrt(dt) * Z, axis=1)
    lnS = np.concatenate((np.full(shape=(M, 1), fill_value=np.log(S0)), lnS), axis=1)
    ST = np.exp(lnS)
    return np.exp(-r * T) * np.maximum(0, ST[:, -1] - K)


def lookback_by_row(z):
    paths, M = z.shape
    dt = T / M
    S = np.zeros((M + 1, paths))
    S[0] = S0
    for t in range(1, M + 1):
        S[t] = S[t - 1] * np.exp((r - 0.5 * sigma**2) * dt + sigma * math.sqrt(dt) * z[:, t - 1])
    return math.exp(-r * T) * np.maximum(S[1:].max(axis=0) - K, 0)


def heston(z):
    n = z.shape[0]
    L = np.linalg.cholesky(np.array([[1, -0.7], [-0.7, 1]]))
    S, v = np.repeat(S0, n), np.repeat(0.04, n)
    dt = T / z.shape[2]
    for t in range(z.shape[2]):
        w = z[:, :, t] @ L.T
        S = S * np.exp((r - v / 2) * dt + np.sqrt(v * dt) * w[:, 0])
        v = np.abs(v + 2 * (0.04 - v) * dt + 0.3 * np.sqrt(v * dt) * w[:, 1])
    return (S - K).clip(min=0)


def autocall(S):
    n = len(S)
    pay = np.zeros(n)
    alive = np.ones(n, dtype=bool)
    for k, t in enumerate([2, 5, 8, 11]):
        called = alive & (S[:, t] >= S0)
        pay[called] = (100 + 2 * (k + 1)) * np.exp(-r * (t + 1) / 12)
        alive &= ~called
    pay[alive] = np.where(S[alive, -1] < 80, S[alive, -1], 100) * np.exp(-r)
    return pay


def drawdown(S):
    peak = np.maximum.accumulate(S, axis=1)
    return np.max((peak - S) / peak, axis=1)


def hedge(S):
    steps = S.shape[1]
    dt = T / steps

    def delta(s, tau):
        return norm.cdf(
            (np.log(s / K) + (r + sigma**2 / 2) * tau) / (sigma * np.sqrt(tau)), 0.0, 1.0
        )

    held = delta(S0, T)
    cash = 10.45 - held * S0
    for i in range(steps - 1):
        new = delta(S[:, i], T - (i + 1) * dt)
        cash = cash * np.exp(r * dt) - (new - held) * S[:, i]
        held = new
    return cash * np.exp(r * dt) + held * S[:, -1] - np.maximum(S[:, -1] - K, 0)


def cliquet(S):
    returns = S[:, 1:] / S[:, :-1] - 1
    return np.clip(np.clip(returns, -0.01, 0.03).sum(1), 0, None)


def sharpe(S):
    returns = np.diff(np.log(S))
    return np.sqrt(12) * returns.mean(1) / returns.std(1, ddof=1)


def retirement(returns):
    balance = 1e6
    for year in range(returns.shape[1]):
        balance = balance * (1 + returns[:, year]) - 70_000 * 1.02**year
        balance[balance < 0] = 0
    return balance > 0


def npv(growth):
    sales = 100 * np.cumprod(1 + growth, axis=1)
    flows = np.hstack([-500 * np.ones((growth.shape[0], 1)), 0.3 * sales])
    return np.sum(flows / 1.08 ** np.arange(flows.shape[1]), axis=1)


PD = np.linspace(0.01, 0.1, 10)
EAD = np.arange(1, 11) * 10.0


def credit(z):
    assets = np.sqrt(0.2) * z[:, [0]] + np.sqrt(0.8) * z[:, 1:]
    defaults = (assets < norm.ppf(PD)).astype(int)
    return defaults.dot(EAD * 0.45)


def second_to_default(z):
    u = stats.norm.cdf(z)
    tau = -np.log(1 - u) / 0.1
    second = np.partition(tau, 1, axis=1)[:, 1]
    return np.exp(-r * second) * (second <= 5)


def birthday(days):
    ordered = np.sort(days, axis=1)
    return (np.diff(ordered, axis=1) == 0).any(axis=1)


def project(d):
    a, b, c, e, f = d.T
    return np.maximum.reduce([a + b + f, a + c + f, e + f])


def lindley(x):
    waits = [np.zeros(x.shape[0])]
    for i in range(x.shape[2]):
        waits.append(np.maximum(0, waits[-1] + 0.8 * x[:, 0, i] - x[:, 1, i]))
    return np.mean(waits, axis=0)


def sir(p):
    beta, gamma = p[:, 0], p[:, 1] / 3
    y = np.zeros((len(p), 3))
    y[:, 0] = 0.99
    y[:, 1] = 0.01
    peak = y[:, 1].copy()
    for _ in range(20):
        well, ill, _ = y.T
        y = y + np.array([-beta * well * ill, beta * well * ill - gamma * ill, gamma * ill]).T
        peak = np.fmax(peak, y[:, 1])
    return peak


def projectile(x):
    v, angle = 20 + x[:, 0], np.radians(45 + 5 * x[:, 1])
    return np.round(v**2 * np.sin(2 * angle) / 9.81, 1)


def walk(u):
    steps = np.where(u < 0.5, -1, 1)
    position = steps.cumsum(axis=1)
    hit = np.abs(position) >= 3
    return np.where(hit.any(axis=1), hit.argmax(axis=1) + 1, u.shape[1])


def wind(v):
    power = np.zeros_like(v)
    ramp = np.logical_and(v >= 3, v < 12)
    power[ramp] = 2000 * (v[ramp] ** 3 - 27) / (12**3 - 27)
    power[(v >= 12) & (v <= 25)] = 2000
    return power.sum(axis=1) / (2000 * v.shape[1])


def t_test(x):
    return stats.ttest_1samp(x, 0, axis=1).pvalue < 0.05


def slope(noise):
    t = np.arange(noise.shape[1])
    y = 1 + 0.5 * t + noise
    return ((y - y.mean(axis=1, keepdims=True)) * (t - t.mean())).sum(axis=1) / np.sum(
        (t - t.mean()) ** 2
    )


class Option:
    def __init__(self, strike, kind):
        self.strike, self.kind = strike, kind

    def payoff(self, S):
        self.terminal = S[:, -1]
        if self.kind == "call":
            return np.maximum(self.terminal - self.strike, 0.0)
        return np.maximum(self.strike - self.terminal, 0.0)


def garch(z):
    e, h = np.empty_like(z), np.empty_like(z)
    h[:, 0] = 1e-4
    e[:, 0] = 0.01 * z[:, 0]
    for t in range(1, z.shape[1]):
        h[:, t] = 2e-6 + 0.1 * e[:, t - 1] ** 2 + 0.88 * h[:, t - 1]
        e[:, t] = z[:, t] * h[:, t] ** 0.5
    return np.expm1(e.sum(axis=-1))


def circuit(x):
    R, C = 1e3 * (1 + 0.05 * x[:, 0]), 1e-6 * (1 + 0.1 * x[:, 1])
    H = 1 / (1 + 1j * 2 * np.pi * 150 * R * C)
    return 20 * np.log10(np.abs(H))


def tolerance(x):
    x = np.atleast_2d(x)
    gap = x[..., 0] * 0.1 + 0.3 - np.add.reduce(x[..., 1:] * 0.05, axis=-1)
    return np.logical_or(gap < 0.1, gap > 0.5).astype(np.float64)


PATH = GBM(100, 0.05, 0.2, T=1, steps=12)
LAWS = {
    euler_call: Normal(size=12),
    lookback_by_row: Normal(size=12),
    heston: Normal(size=(2, 8)),
    autocall: PATH,
    drawdown: PATH,
    hedge: PATH,
    cliquet: PATH,
    sharpe: PATH,
    retirement: Normal(0.05, 0.12, size=20),
    npv: Normal(0.03, 0.1, size=8),
    credit: Normal(size=11),
    second_to_default: Normal(size=5),
    birthday: Choice(np.arange(365), size=23),
    project: Gamma(3, size=5),
    lindley: Exponential(size=(2, 10)),
    sir: Uniform(0.2, 0.5, size=2),
    projectile: Normal(size=2),
    walk: Uniform(size=20),
    wind: Weibull(2, 8, size=24),
    t_test: Normal(size=10),
    slope: Normal(size=10),
    Option(100, "call").payoff: PATH,
    garch: Normal(size=10),
    circuit: Normal(size=2),
    tolerance: Normal(size=4),
}
UNTRACED = (second_to_default, t_test)
