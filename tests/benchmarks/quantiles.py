"""A quantile and a shortfall to a tolerance, beside whole-array numpy with `np.quantile`.

numpy would need minutes, so it is timed on a share of its draws and the time is scaled up. The
number of draws that it needs follows from plain Monte Carlo's variance.
"""

import statistics
import time

import numpy as np
from scipy.special import ndtri

from mcdsl import GBM, Auto, Map, Normal, Quantile, Sample, Shortfall

STEPS, LOANS, CORRELATION, THRESHOLD = 64, 1000, 0.2, ndtri(0.01)
SEEDS = range(100, 107)


def average_in_numpy(rng, n):
    steps = 0.03 / STEPS + 0.2 / STEPS**0.5 * rng.standard_normal((n, STEPS))
    return np.quantile(100 * np.exp(steps.cumsum(axis=1)).mean(axis=1), 0.99)


def defaults(economy, own):
    health = CORRELATION**0.5 * economy[:, None] + (1 - CORRELATION) ** 0.5 * own
    return (health < THRESHOLD).sum(axis=-1)


def shortfall(losses):
    quantile = np.quantile(losses, 0.999, method="inverted_cdf")
    return quantile + np.maximum(losses - quantile, 0).mean() / 0.001


def loans_in_numpy(rng, n):
    return shortfall(defaults(rng.standard_normal(n), rng.standard_normal((n, LOANS))))


def race(title, pipeline, tolerance, in_numpy, timed_draws):
    (pipeline >> Auto()).run(seed=0, **tolerance)
    runs, theirs = [], []
    for seed in SEEDS:
        runs.append((pipeline >> Auto()).run(seed=seed, **tolerance))
        began = time.perf_counter()
        in_numpy(np.random.default_rng(seed), timed_draws)
        theirs.append((time.perf_counter() - began) / timed_draws)
    width = tolerance.get("abs_tol") or tolerance["rel_tol"] * runs[0].value
    variance = statistics.median(run.variance * run.variance_ratio for run in runs)
    needed = variance * (ndtri(0.975) / width) ** 2
    ours, numpy = statistics.median(run.seconds for run in runs), needed * statistics.median(theirs)
    print(
        f"| {title} | {ours:.2f} | {statistics.median(run.n for run in runs):,} | {numpy:.3g} "
        f"| {needed:.2g} | {numpy / ours:.3g} |",
        flush=True,
    )


def main():
    print("| Task | Seconds | n | numpy's seconds | numpy's n | Times sooner |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    average = Sample(GBM(100, 0.05, 0.2, T=1, steps=STEPS)) >> Map(lambda s: s.mean(axis=-1))
    race("The average", average >> Quantile(0.99), {"abs_tol": 0.01}, average_in_numpy, 2**17)
    book = Sample(economy=Normal(), own=Normal(size=LOANS)) >> Map(defaults)
    race("The loans", book >> Shortfall(0.999), {"rel_tol": 0.005}, loans_in_numpy, 2**13)


if __name__ == "__main__":
    main()
