"""A portfolio's value at risk.

A fund holds three shares that tend to move together, and has sold puts on the first. Its value at
risk is the loss over ten days that is exceeded only one time in a hundred. The expected shortfall
is the mean loss on those occasions.

Only one plain draw in a hundred says anything about either. `Importance()` learns to draw the bad
days, and `Auto()` adds even points.
"""

import numpy as np

from mcdsl import Auto, Importance, Map, MultivariateNormal, Quantile, Sample, Shortfall

HOLDINGS = np.array([500.0, 300.0, 200.0])
VOLATILITIES = np.array([0.25, 0.35, 0.2])
CORRELATION = np.array([[1, 0.6, 0.4], [0.6, 1, 0.5], [0.4, 0.5, 1]])


def loss(returns):
    growth = np.exp(returns)
    puts = 800 * np.maximum(0.95 - growth[:, 0], 0)
    return (1 - growth) @ HOLDINGS + puts


def recipe(level=0.99, days=10):
    covariance = CORRELATION * np.outer(VOLATILITIES, VOLATILITIES) * days / 250
    losses = Sample(MultivariateNormal(np.zeros(3), covariance)) >> Map(loss)
    risk = losses >> Quantile(level) >> Shortfall(level)
    return {"plain": risk, "importance": risk >> Importance(), "auto": risk >> Auto()}


# By quadrature over two of the returns, with the third in closed form.
expected = {"quantile": 143.06115, "shortfall": 167.96348}
