"""`Simulate` beside the user's own loop over the same function, for the same number of outcomes."""

import functools
import math
import warnings

import numpy as np

from mcdsl import Antithetic, Simulate
from tests.benchmarks.harness import interleaved


def total_claims(rng):
    return rng.lognormal(0, 1, rng.poisson(3)).sum()


def overtime(rng):
    free_at, now = 0.0, rng.exponential(0.1)
    while now < 8:
        free_at = max(free_at, now) + rng.exponential(1 / 12)
        now += rng.exponential(0.1)
    return max(free_at - 8, 0.0)


def steps_to_leave(rng, n):
    place, steps, inside = np.zeros(n), np.zeros(n), np.ones(n, bool)
    while inside.any():
        place[inside] += rng.normal(size=inside.sum())
        steps += inside
        inside &= np.abs(place) < 3
    return steps


def asian_call(rng):
    price, total = 100.0, 0.0
    for _ in range(16):
        price *= math.exp(0.03 / 16 + 0.05 * rng.normal())
        total += price
    return math.exp(-0.05) * max(total / 16 - 100, 0)


def own_loop(function, n):
    rng = np.random.default_rng(1)
    is_batch = function is steps_to_leave
    return np.mean(function(rng, n) if is_batch else [function(rng) for _ in range(n)])


def main():
    warnings.simplefilter("ignore")
    print("| Simulator | n | Own loop, s | Plain | On one thread | `Antithetic()` |")
    for function, n in [
        (total_claims, 50_000),
        (overtime, 5_000),
        (steps_to_leave, 500_000),
        (asian_call, 50_000),
    ]:
        plain = functools.partial(Simulate(function).run, n, seed=1)
        contestants = {
            "own": functools.partial(own_loop, function, n),
            "plain": plain,
            "one thread": functools.partial(plain, workers=1),
        }
        if function is not steps_to_leave:
            mirrored = Simulate(function) >> Antithetic()
            contestants["mirrored"] = functools.partial(mirrored.run, n, seed=1)
        own, *ours = interleaved(contestants, rounds=3).values()
        ratios = " | ".join(f"{each / own:.2f}" for each in ours)
        print(f"| `{function.__name__}` | {n:,} | {own:.2f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
