"""The four-stage European call beside numpy, numba and JAX."""

import math
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import sympy

from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample
from tests.benchmarks.harness import in_new_process, interleaved, report
from tests.problems import payoff, terminal
from tests.support import black_scholes

N = 2**25
PAIRS = N // 2
THREADS = 2
MEAN = 100 * math.exp(0.05)
CALL = (
    Sample(Normal())
    >> Map(payoff)
    >> Antithetic(lambda z: -z)
    >> ControlVariate(terminal, mean=100 * sympy.exp(sympy.Rational(1, 20)))
)


def whole_arrays():
    z = np.random.default_rng(1).standard_normal(PAIRS)
    y = (payoff(z) + payoff(-z)) / 2
    c = (terminal(z) + terminal(-z)) / 2
    covariance = np.cov(y, c)
    b = covariance[0, 1] / covariance[1, 1]
    return y.mean() - b * (c.mean() - MEAN)


def normals_alone():
    """One normal for each pair, into a reused buffer: the least that numpy's generator needs."""

    def draw(seed):
        rng, buffer = np.random.default_rng(seed), np.empty(2**15)
        for _ in range(PAIRS // THREADS // len(buffer)):
            rng.standard_normal(out=buffer)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(draw, range(THREADS)))


def from_sums(y, c, _, yc, cc):
    y, c, yc, cc = (float(each) / PAIRS for each in (y, c, yc, cc))
    return y - (yc - y * c) / (cc - c * c) * (c - MEAN)


def numba_loop():
    import numba

    @numba.njit(nogil=True, fastmath=True)
    def sums(rng, pairs):
        y_sum = c_sum = yy = yc = cc = 0.0
        for _ in range(pairs):
            z = rng.standard_normal()
            up, down = 100 * math.exp(0.03 + 0.2 * z), 100 * math.exp(0.03 - 0.2 * z)
            y = 0.5 * math.exp(-0.05) * (max(up - 100, 0.0) + max(down - 100, 0.0))
            c = 0.5 * (up + down)
            y_sum, c_sum, yy, yc, cc = y_sum + y, c_sum + c, yy + y * y, yc + y * c, cc + c * c
        return y_sum, c_sum, yy, yc, cc

    def part(seed):
        return sums(np.random.Generator(np.random.SFC64(seed)), PAIRS // THREADS)

    def run():
        with ThreadPoolExecutor(THREADS) as pool:
            return from_sums(*np.sum(list(pool.map(part, range(THREADS))), axis=0))

    return run


def jax_program():
    import jax

    jax.config.update("jax_enable_x64", True)
    xp = jax.numpy

    @jax.jit
    def sums(key):
        z = jax.random.normal(key, (PAIRS,))
        up, down = 100 * xp.exp(0.03 + 0.2 * z), 100 * xp.exp(0.03 - 0.2 * z)
        y = 0.5 * math.exp(-0.05) * (xp.maximum(up - 100, 0) + xp.maximum(down - 100, 0))
        c = 0.5 * (up + down)
        return y.sum(), c.sum(), y @ y, y @ c, c @ c

    return lambda: from_sums(*sums(jax.random.key(1)))


def peak_megabytes(n):
    return in_new_process(
        "from tests.benchmarks.core import CALL\n"
        f"CALL.run(n={n}, seed=1, workers={THREADS})\n"
        "peak = next(line for line in open('/proc/self/status') if line.startswith('VmHWM'))\n"
        "print(int(peak.split()[1]) // 1024)"
    )


def import_seconds(module):
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return float(in_new_process(code))


def main():
    estimators = {
        "mcdsl": lambda: CALL.run(n=N, seed=1, workers=THREADS).value,
        "mcdsl, numpy back end": lambda: (
            CALL.run(n=N, seed=1, workers=THREADS, backend="numpy").value
        ),
        "whole-array numpy": whole_arrays,
        "numba, threaded": numba_loop(),
        "JAX": jax_program(),
    }
    for name, estimator in estimators.items():
        if abs(estimator() - black_scholes()) > 3e-3:
            raise SystemExit(f"{name} does not price the call.")
    seconds = interleaved({**estimators, "drawing the normals alone": normals_alone})
    report(f"The European call at n = 2^25 on {THREADS} threads", seconds)
    began = time.perf_counter()
    for seed in range(100):
        CALL.run(n=10_000, seed=seed)
    print(f"\nA warm run at n = 10,000: {(time.perf_counter() - began) * 10:.1f} ms")
    print(f"Peak MB at n = 10^7 and 10^9: {peak_megabytes(10**7)}, {peak_megabytes(10**9)}")
    pairs = [(import_seconds("mcdsl"), import_seconds("numpy")) for _ in range(7)]
    ours, numpys = map(statistics.median, zip(*pairs, strict=True))
    print(f"import mcdsl: {ours * 1e3:.0f} ms, {ours / numpys:.2f} times import numpy")


if __name__ == "__main__":
    main()
