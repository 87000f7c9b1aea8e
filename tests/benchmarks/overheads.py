"""Ordinary pipelines in this source tree beside another, such as a checkout of the last release.

Run `python -m tests.benchmarks.overheads OTHER_TREE [short|long|threads] [WORD ...]`, where the
words pick pipelines by name. Short runs have n = 10,000 and show fixed costs; long ones show the
numpy back end's blocks. Both are timed on one thread, in processor seconds. `threads` times the
long ones at four times their n on two threads, by the clock. Each tree has a process of its own,
and they take turns. Times are medians of warm runs, and a ratio is the median over the turns. This
needs a system with fork.
"""

import inspect
import math
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import numpy as np

SHORT = 10_000
LONG = {"four-stage call": 2**23, "Asian call": 2**18, "Asian call, Sobol": 2**17, "SDE": 2**17}
LONG |= {"Heston": 2**17, "given proposal": 2**21, "strata": 2**23}
REPEATS = {"short": 11, "long": 7, "threads": 5}


def terminal(z):
    return 100 * np.exp(0.03 + 0.2 * z)


def payoff(z):
    return np.exp(-0.05) * np.maximum(terminal(z) - 100, 0)


def average_call(s):
    return np.exp(-0.05) * np.maximum(s.mean(axis=-1) - 100, 0)


def queue(gaps):
    waits = np.zeros_like(gaps)
    for k in range(1, gaps.shape[1]):
        waits[:, k] = np.maximum(waits[:, k - 1] + 0.8 - gaps[:, k], 0)
    return waits.mean(axis=-1)


def untraced_wave(z):
    return np.cos(np.asanyarray(z).sum(axis=-1) / 2)


def seasonal_drift(t, x):
    return (0.05 + 0.02 * math.sin(6 * t)) * x


def pipelines():
    import mcdsl as m

    call = m.Sample(m.Normal()) >> m.Map(payoff)
    asian = m.Sample(m.GBM(100, 0.05, 0.2, T=1, steps=64)) >> m.Map(average_call)
    covariance = [[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]]
    plant = m.Sample(m.MultivariateNormal([-3, -4, -5], covariance))
    plant >>= m.Map(lambda x: (x > 0).all(axis=-1))
    tail = m.Sample(m.Normal(size=10)) >> m.Map(lambda z: z.sum(axis=-1) > 15)
    euler = m.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 100.0, T=1, steps=252)
    seasonal = m.SDE(seasonal_drift, lambda t, x: 0.2 * x, 100.0, T=1, steps=8)
    heston = m.Heston(100, -0.01, v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5, T=1, steps=32)
    circle = m.Sample(m.Uniform()) >> m.Map(lambda u: 4 * np.sqrt(1 - u**2))
    inputs = m.Sample(load=m.Weibull(2, 2), wear=m.Uniform(), strength=m.LogNormal(1.5, 0.1))
    return {
        "call": call,
        "four-stage call": call >> m.Antithetic() >> m.ControlVariate(terminal),
        "strata": circle >> m.Stratify(),
        "Gamma": m.Sample(m.Gamma(2, size=8)) >> m.Map(lambda x: np.maximum(x.sum(-1) - 25, 0)),
        "named inputs": inputs >> m.Map(lambda load, wear, strength: load > strength - wear),
        "given proposal": plant >> m.Importance(m.MultivariateNormal([0, 0, 0], covariance)),
        "learned proposal": tail >> m.Importance(),
        "Asian call": asian,
        "Asian call, Sobol": asian >> m.Sobol(),
        "SDE": m.Sample(euler) >> m.Map(lambda x: x.max(axis=-1)),
        "Heston": m.Sample(heston) >> m.Map(lambda s: np.maximum(s[:, -1] - 100, 0)),
        "loop that fills an array": m.Sample(m.Exponential(size=30)) >> m.Map(queue),
        "opaque, Sobol": m.Sample(m.Normal(size=6)) >> m.Map(untraced_wave) >> m.Sobol(),
        "Multilevel, untraced": m.Sample(seasonal) >> m.Map(lambda x: x[:, -1]) >> m.Multilevel(),
        "Auto, exact rare event": tail >> m.Auto(),
        "Auto, call": call >> m.Auto(),
    }


def serve(tree, line):
    sys.path.insert(0, tree)
    warnings.simplefilter("ignore")
    known = pipelines()
    has_backends = "backend" in inspect.signature(known["call"].run).parameters
    options = {"backend": "numpy"} if has_backends else {}
    line.send(list(known))
    for name, n, seed, workers in iter(line.recv, None):
        clock = time.thread_time if workers == 1 else time.perf_counter
        if n == SHORT:
            # The other tree's turn has emptied the processor's caches.
            known[name].run(n=n, seed=seed + 100, workers=workers, **options)
        began = clock()
        known[name].run(n=n, seed=seed, workers=workers, **options)
        line.send(clock() - began)


def main(other, length="short", *words):
    context, lines = multiprocessing.get_context("fork"), []
    for tree in (str(Path(__file__).parents[2]), other):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(tree, theirs)).start()
        theirs.close()
        lines.append(ours)
        names = ours.recv()

    def seconds(line, *run):
        line.send(run)
        return line.recv()

    print("| Pipeline | n | This tree, ms | The other, ms | Ratio |\n| --- |" + " ---: |" * 4)
    try:
        for name, n in (dict.fromkeys(names, SHORT) if length == "short" else LONG).items():
            if words and not any(word in name for word in words):
                continue
            seeds = range(1 + REPEATS[length])
            n, workers = (4 * n, 2) if length == "threads" else (n, 1)
            times = [[seconds(line, name, n, seed, workers) for line in lines] for seed in seeds]
            this, that = 1e3 * np.median(times[1:], axis=0)
            ratio = np.median([ours / theirs for ours, theirs in times[1:]])
            print(f"| {name} | {n:,} | {this:.2f} | {that:.2f} | {ratio:.2f} |", flush=True)
    finally:
        for line in lines:
            line.send(None)
        for child in multiprocessing.active_children():
            child.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
