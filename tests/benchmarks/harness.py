"""Timing contestants side by side. Run a benchmark as `python -m tests.benchmarks.NAME`."""

import statistics
import subprocess
import sys
import time


def interleaved(contestants, rounds=7, warm=True, clock=time.perf_counter):
    """Median seconds for each named callable. They take turns, so that drift hits all alike."""
    times = {name: [] for name in contestants}
    for turn in range(rounds + warm):
        for name, contestant in contestants.items():
            began = clock()
            contestant()
            if turn or not warm:
                times[name].append(clock() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def report(title, seconds, ours="mcdsl"):
    print(f"\n{title}\n\n| Contestant | Seconds | Times {ours} |\n| --- | ---: | ---: |")
    for name, taken in seconds.items():
        print(f"| {name} | {taken:.4g} | {taken / seconds[ours]:.2f} |", flush=True)


def in_new_process(code):
    """What a fresh interpreter prints for `code`."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return done.stdout.strip()
