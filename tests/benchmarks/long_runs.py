"""Scaling in n, threads and Dask, and the coverage of tolerance runs.

Run `python -m tests.benchmarks.long_runs [scaling | threads | dask [SECONDS] | tasks | upkeep |
coverage [PROBLEMS]]`. With no argument it runs them all.
"""

import contextlib
import functools
import logging
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from mcdsl import GBM, Antithetic, ControlVariate, Map, Sample
from mcdsl._plan import lowering
from mcdsl._run.executors.remote import Remote
from tests.benchmarks.harness import in_new_process, interleaved, report
from tests.generated.problems import HELD_OUT
from tests.generated.test_tolerances import FAMILIES, is_doubted, tolerance_runs
from tests.kinds import CALL, bits, terminal
from tests.support import codes, covers

PIPELINE = CALL >> Antithetic() >> ControlVariate(terminal)

ASIAN = Sample(GBM(100, 0.05, 0.2, T=1, steps=64)) >> Map(
    lambda s: np.maximum(s.mean(axis=-1) - 100, 0)
)
THREADED = {
    "European call, plain": (CALL, 2**25),
    "European call, antithetic with a control": (PIPELINE, 2**25),
    "Asian call, 64 steps": (ASIAN, 2**19),
}

ONE_RUN = """
import resource, statistics
from tests.benchmarks.long_runs import PIPELINE
PIPELINE.run(n=1e6, seed=1)
seconds = statistics.median(PIPELINE.run(n={n}, seed=1).seconds for _ in range(3))
print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def scaling():
    print("\n| n | Seconds | ns for each evaluation | Peak MB |\n| ---: | ---: | ---: | ---: |")
    for n in (10**8, 10**9):
        seconds, megabytes = map(float, in_new_process(ONE_RUN.format(n=n)).split())
        print(f"| {n:,} | {seconds:.2f} | {1e9 * seconds / n:.2f} | {megabytes:.0f} |")


def on_threads(name, workers, share=1):
    pipeline, n = THREADED[name]
    pipeline.run(n // share, seed=1, workers=workers, backend="numpy")


def threads():
    """Two processes that share nothing show what the machine's two cores can give at best."""
    print("\n| Pipeline | One thread, s | Gain of two threads | Gain of two processes |")
    print("| --- | ---: | ---: | ---: |")
    with ProcessPoolExecutor(2) as pool:
        for name in THREADED:
            one, two, apart = interleaved(
                {
                    "one": functools.partial(on_threads, name, 1),
                    "two": functools.partial(on_threads, name, 2),
                    "apart": lambda name=name: list(
                        pool.map(on_threads, [name] * 2, [1, 1], [2, 2])
                    ),
                }
            ).values()
            print(f"| {name} | {one:.2f} | {one / two:.2f} | {one / apart:.2f} |", flush=True)


@contextlib.contextmanager
def cluster():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        ) as local,
        Client(local) as client,
    ):
        PIPELINE.run(n=1e7, seed=1, executor=client)
        yield client


def dask(seconds=8):
    with cluster() as client:
        n, seen = int(PIPELINE.run(max_seconds=2, workers=2).n / 2 * float(seconds)), set()
        contestants = {
            "threads": lambda: seen.add(tuple(bits(PIPELINE.run(n, seed=1, workers=2)))),
            "Dask": lambda: seen.add(tuple(bits(PIPELINE.run(n, seed=1, executor=client)))),
        }
        times = interleaved(contestants, rounds=3, warm=False)
    report(f"n = {n:,}; same bits: {len(seen) == 1}", times, ours="threads")


def tasks():
    """Scheduler and client share this process, so its CPU time is what both spend on a task."""
    count = 1000
    with (
        cluster() as client,
        mock.patch.object(Remote, "task_seconds", 0),
        mock.patch.object(lowering, "_block_units", lambda unit: 1024),
    ):
        before = sum(psutil.Process().cpu_times()[:2])
        estimate = PIPELINE.run(n=count * 2 * 1024, seed=1, executor=client, workers=8)
        spent = sum(psutil.Process().cpu_times()[:2]) - before
    print(f"\n{count:,} tiny tasks: {1e3 * estimate.seconds / count:.2f} ms each in all,")
    print(f"{1e3 * spent / count:.2f} ms of CPU each in the scheduler and the client together")


def upkeep():
    with tempfile.TemporaryDirectory() as folder:

        def with_checkpoint():
            PIPELINE.run(2**29, seed=1, checkpoint=Path(folder, f"{time.time_ns()}.json"))

        contestants = {"none": lambda: PIPELINE.run(2**29, seed=1), "checkpoint": with_checkpoint}
        report("n = 2^29", interleaved(contestants, rounds=3), ours="none")


def coverage(count=200):
    print("\n| Points | Runs | Covered | Missed with no doubt | Doubted | Met | Median n |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for family in FAMILIES:
        runs = list(tolerance_runs(HELD_OUT, family, int(count), repeats=5))
        for label, is_rare in ((family, False), (f"{family}, rare events", True)):
            some = [(truth, run) for kind, truth, run in runs if (kind == "rare") == is_rare]
            held = np.array([covers(run, truth) for truth, run in some])
            doubted = np.array([is_doubted(run) for _, run in some])
            met = ["tolerance-not-met" not in codes(run) for _, run in some]
            shares = [f"{np.mean(each):.1%}" for each in (held, ~held & ~doubted, doubted, met)]
            median = statistics.median_low(run.n for _, run in some)
            print(f"| {label} | {len(some):,} | {' | '.join(shares)} | {median:,} |", flush=True)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (scaling, threads, dask, upkeep, coverage, tasks)}
    for name in sys.argv[1:2] or sections:
        sections[name](*sys.argv[2:])
