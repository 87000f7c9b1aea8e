"""The native back end beside the numpy one, numpy's normals alone, numba and Dr.Jit.

Run `python -m tests.benchmarks.native`, or name parts: one_thread, speed, threads, compiling,
long_loop. Every contestant is warm and has the same number of threads, and its answer is checked.
"""

import functools
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

from mcdsl._run.executors.threads import usable_cores
from tests.benchmarks.harness import in_new_process, interleaved, report
from tests.benchmarks.native_peers import drjit_programs, numba_loops
from tests.benchmarks.paths import checked
from tests.native.problems import ASIAN, CALL, EULER, FIXINGS, HESTON, HESTON_STEPS, PLANT, STEPS

THREADS = min(usable_cores(), 2)

# The pipeline, n, the normals that it draws, and the truth with a tolerance.
PROBLEMS = {
    "four-stage call": (CALL, 2**26, 2**25, 10.450584, 0.003),
    "plain Asian call": (ASIAN, 2**20, 2**20 * FIXINGS, 5.836846, 0.05),
    "252 Euler steps": (EULER, 2**19, 2**19 * STEPS, 119.263, 0.2),
    "Heston": (HESTON, 2**19, 2**20 * HESTON_STEPS, 16.07, 0.25),
    "rare event": (PLANT, 2**24, 3 * 2**24, 5.21964e-10, 6e-12),
}


def on_threads(work, seed, workers):
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(work, np.random.SeedSequence(seed).spawn(workers)))


def normals_alone(count, seed, workers):
    def draw(child):
        rng, buffer = np.random.default_rng(child), np.empty(2**15)
        for _ in range(count // workers // len(buffer)):
            rng.standard_normal(out=buffer)

    on_threads(draw, seed, workers)


def threaded(loop, n, seed, workers):
    def work(child):
        return loop(np.random.Generator(np.random.SFC64(child)), n // workers)[0]

    return np.mean(on_threads(work, seed, workers))


def value(name, backend, seed, workers):
    pipeline, n, *_ = PROBLEMS[name]
    return pipeline.run(n=n, seed=seed, workers=workers, backend=backend).value


def one_thread():
    """In processor seconds, which a busy machine disturbs less than the clock."""
    speed(1, time.process_time, rounds=3)


def speed(workers=THREADS, clock=time.perf_counter, rounds=5):
    loops, programs = numba_loops(), drjit_programs(workers)
    for name, (_, n, normals, truth, tolerance) in PROBLEMS.items():
        contestants = {
            "native": functools.partial(value, name, "native", workers=workers),
            "numpy back end": functools.partial(value, name, "numpy", workers=workers),
            "standard_normal alone": functools.partial(normals_alone, normals, workers=workers),
        }
        if name in loops:
            contestants["numba"] = functools.partial(threaded, loops[name], n, workers=workers)
        if name in programs:
            contestants["Dr.Jit"] = functools.partial(programs[name], n)
        seconds = interleaved(checked(contestants, truth, tolerance), rounds, clock=clock)
        report(f"{name}, n = {n:,}, on {workers} threads", seconds, "native")


def _longer(name, seed, workers=1):
    """Four times the draws, so that planning, which has one thread, counts for little."""
    pipeline, n, *_ = PROBLEMS[name]
    return pipeline.run(n=4 * n, seed=seed, workers=workers, backend="native").value


def threads():
    """Two processes that share nothing show what a second core is worth on this machine."""
    print("\n| Problem | Gain of two threads | Gain of two processes |\n| --- | ---: | ---: |")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name in list(PROBLEMS)[:3]:
            seconds = interleaved(
                {
                    "one": functools.partial(_longer, name, 1),
                    "threads": functools.partial(_longer, name, 1, workers=2),
                    "processes": lambda name=name: list(pool.map(_longer, [name] * 2, [1, 2])),
                },
                rounds=5,
            )
            gains = seconds["one"] / seconds["threads"], 2 * seconds["one"] / seconds["processes"]
            print(f"| {name} | {gains[0]:.2f} | {gains[1]:.2f} |", flush=True)


_COMPILING = """
import time
from tests.native.problems import CALL
CALL.run(n=2**21, seed=1, backend="numpy")
clock = [time.perf_counter()]
import llvmlite.binding
for _ in range(3):
    clock.append(time.perf_counter())
    CALL.run(n=2**21, seed=1, workers=1, backend="native")
print(clock[1] - clock[0], 2 * clock[2] - clock[1] - clock[3])
"""


def compiling():
    runs = [list(map(float, in_new_process(_COMPILING).split())) for _ in range(3)]
    importing, extra = np.median(runs, axis=0)
    print(f"\nImporting llvmlite: {importing:.2f} s. Compiling the four-stage call: {extra:.2f} s")


_LONG_LOOP = """
import time
import numpy as np
from mcdsl import Map, Sample, Uniform
def iterate(x):
    for _ in range(10_000):
        x = np.{}(x)
    return x
began = time.perf_counter()
estimate = (Sample(Uniform()) >> Map(iterate)).run(n={}, seed=1, workers={}, backend={!r})
print(estimate.backend, time.perf_counter() - began)
"""


def long_loop():
    print("\nA traced loop of 10,000 iterations, in a new process\n")
    print('| Function | n | "numpy", seconds | "auto", seconds | It takes |')
    print("| --- | ---: | ---: | ---: | --- |")
    # The last is just long enough for "auto" to compile.
    for function, n in (("tanh", 10**4), ("sqrt", 10**4), ("sqrt", 2 * 10**6)):
        (_, plain), (taken, auto) = (
            in_new_process(_LONG_LOOP.format(function, n, THREADS, backend)).split()
            for backend in ("numpy", "auto")
        )
        print(
            f"| {function} | {n:,} | {float(plain):.2f} | {float(auto):.2f} | {taken} |", flush=True
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (one_thread, speed, threads, compiling, long_loop)}
    for part in sys.argv[1:] or parts:
        parts[part]()
