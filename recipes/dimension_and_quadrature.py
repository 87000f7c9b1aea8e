"""Quadrature against Monte Carlo, as the dimension grows.

The integral of Π (π/2)·sin(πxᵢ) over the unit cube is 1 in every dimension d.

With n evaluations a grid has only n^(1/d) points a side, so the trapezoid rule's error falls as
n^(−2/d) and Simpson's as n^(−4/d). Monte Carlo's falls as n^(−1/2) whatever d is, and that of
Sobol points faster. The recipe prints each method's error on an equal budget.
"""

import numpy as np
from scipy.integrate import simpson, trapezoid

from mcdsl import Map, Sample, Sobol, Uniform


def f(x):
    return np.prod(np.pi / 2 * np.sin(np.pi * x), axis=-1)


def monte_carlo(d):
    return Sample(Uniform(size=d)) >> Map(f)


def on_grid(rule, d, budget):
    # Simpson's rule needs an odd number of points.
    side = np.linspace(0, 1, int(budget ** (1 / d) - 1) // 2 * 2 + 1)
    values = f(np.stack(np.meshgrid(*[side] * d), axis=-1))
    for _ in range(d):
        values = rule(values, x=side)
    return values


def errors(d, budget):
    """The grids' actual errors, and the standard errors of the two random methods."""
    grids = [abs(on_grid(rule, d, budget) - 1) for rule in (trapezoid, simpson)]
    pipelines = [monte_carlo(d), monte_carlo(d) >> Sobol()]
    return grids + [pipeline.run(budget, seed=1).stderr for pipeline in pipelines]


def recipe(dimension=6, budget=2**16):
    print(f" d  trapezoid    Simpson      plain      Sobol   (errors at n = {budget:,})")
    for d in range(1, 11):
        print(f"{d:2}", *(f"{error:10.1e}" for error in errors(d, budget)))
    return {"plain": monte_carlo(dimension), "sobol": monte_carlo(dimension) >> Sobol()}


def expected():
    return 1
