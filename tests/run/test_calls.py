"""A model's calls on workers, and in a checkpoint's journal."""

import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from mcdsl import (
    ControlVariate,
    FunctionError,
    LatinHypercube,
    Model,
    Normal,
    Pipeline,
    Sample,
    SavedRunError,
    load,
)
from tests.support import codes

# Runs this short raise doubts by chance, and no test here is about them.
pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

SOURCE = Sample(Normal(5, 1))


class Solver:
    """It raises `error` at its call number `crash_at`."""

    def __init__(self, crash_at=0, error=RuntimeError):
        calls = self.calls = []

        def count(x):
            calls.append(x)
            if len(calls) == crash_at:
                raise error("diverged")

        # A built-in hides the list and the crash from the marks of the model's code.
        self.hooks = iter(lambda: count, None).__next__

    def __call__(self, x):
        self.hooks()(x)
        return x * x


def test_by_default_calls_never_overlap():
    scratch, threads = np.zeros(1), set()

    def with_scratch(x):
        threads.add(threading.current_thread())
        scratch[0] = x
        time.sleep(0.001)
        return scratch[0]

    estimate = (SOURCE >> Model(with_scratch)).run(n=70, seed=1)
    assert threads == {threading.current_thread()}
    assert estimate.value == pytest.approx(SOURCE.run(n=70, seed=1).value)


@pytest.mark.parametrize("on_executor", [False, True])
def test_twenty_calls_keep_every_worker_busy(on_executor):
    meeting, order = threading.Barrier(4, timeout=30), iter(range(20))

    def meets(x):
        # The first call goes alone, and each of the next 16 needs three others in flight.
        if 1 <= next(order) <= 16:
            meeting.wait()
        return x

    with ThreadPoolExecutor(4) as pool:
        options = {"executor": pool} if on_executor else {"workers": 4}
        spread = (SOURCE >> Model(meets)).run(n=20, seed=1, **options)
        assert spread.ci() == (SOURCE >> Model(float)).run(n=20, seed=1).ci()


def test_processes_give_the_same_bits_and_report_a_crash(tmp_path):
    def solve(x):
        (tmp_path / f"{os.getpid()} {x}").touch(exist_ok=False)
        return np.sqrt(x - 4)

    pipeline = SOURCE >> Model(solve, on_failure=0)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        remote = pipeline.run(n=40, seed=1, executor=pool)
        makers = [path.name.split()[0] for path in tmp_path.iterdir()]
        with pytest.raises(FunctionError, match=r"raised ZeroDivisionError.* at x = "):
            (SOURCE >> Model(lambda x: x / 0)).run(n=40, executor=pool)
        with pytest.raises(FunctionError, match=r"executor failed .* called at x = "):
            (SOURCE >> Model(lambda x: os._exit(1))).run(n=40, executor=pool)
    assert len(makers) == 40
    assert str(os.getpid()) not in makers
    assert repr(remote) == repr(pipeline.run(n=40, seed=1))


@pytest.mark.sweep
def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    pipeline = SOURCE >> Model(lambda x: x * x)
    options = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with distributed.Client(n_workers=1, threads_per_worker=3, **options) as client:
        assert pipeline.run(n=30, seed=1, executor=client).ci() == pipeline.run(n=30, seed=1).ci()


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    "techniques",
    [(), (LatinHypercube(),), (ControlVariate(lambda x: x, coefficient="pilot"),)],
    ids=["plain", "latin", "pilot"],
)
@pytest.mark.parametrize("crash_at", [1, 7, 150])
@pytest.mark.parametrize("workers", [1, 3])
def test_a_crash_loses_only_its_own_call(techniques, crash_at, workers, tmp_path):
    def run(solver, **options):
        return Pipeline([SOURCE, Model(solver), *techniques]).run(n=160, **options)

    path, first, second = tmp_path / "run.json", Solver(crash_at), Solver()
    with pytest.raises(FunctionError, match="diverged"):
        run(first, checkpoint=path, workers=workers, seed=3)
    finished = run(second, checkpoint=path, workers=workers)
    assert len(first.calls) + len(second.calls) == 161
    assert finished.ci() == run(Solver(), seed=3).ci() == load(path).ci()
    assert "function-edited" not in codes(finished)


def test_ctrl_c_gives_the_estimate_so_far(tmp_path):
    path, first, second = tmp_path / "run.json", Solver(50, KeyboardInterrupt), Solver()
    assert "interrupted" in codes((SOURCE >> Model(first)).run(n=90, checkpoint=path))
    assert (SOURCE >> Model(second)).run(checkpoint=path).n == 90
    assert len(second.calls) == 41


KILLED = """
import os, sys
from mcdsl import *

def solve(x):
    with open(sys.argv[1] + ".log", "a") as log:
        log.write("-")
    if os.path.getsize(sys.argv[1] + ".log") == 13:
        os._exit(9)
    return {"square": x * x}

print((Sample(Normal(5, 1)) >> Model(solve)).run(n=40, checkpoint=sys.argv[1]).n)
"""


@pytest.mark.sweep
def test_a_kill_before_any_estimate_loses_one_call(tmp_path):
    path = tmp_path / "run.json"
    command = [sys.executable, "-c", KILLED, str(path)]
    assert subprocess.run(command, capture_output=True).returncode == 9
    with pytest.raises(SavedRunError, match="no estimate yet"):
        load(path)
    with open(tmp_path / "run.json.calls", "a") as journal:
        journal.write('{"inputs": {"x": 4.')
    assert subprocess.run(command, capture_output=True, text=True).stdout == "40\n"
    assert (tmp_path / "run.json.log").stat().st_size == 41


@pytest.mark.parametrize("policy", ["skip", 0])
def test_a_crashed_run_carries_on_with_another_policy(policy, tmp_path):
    path, first, second = tmp_path / "run.json", Solver(80), Solver()
    with pytest.raises(FunctionError):
        (SOURCE >> Model(first)).run(n=100, checkpoint=path)
    estimate = (SOURCE >> Model(second, policy)).run(n=100, checkpoint=path)
    assert len(second.calls) == 20
    squares = np.square([*first.calls[:-1], *second.calls])
    assert estimate.value == pytest.approx(squares.sum() / (99 if policy == "skip" else 100))
    lines = map(json.loads, (tmp_path / "run.json.calls").read_text().splitlines())
    assert [line["inputs"] for line in lines if "failure" in line] == [{"x": first.calls[-1]}]


@pytest.mark.parametrize("limit", [6.0, 7.5])
def test_the_calls_of_other_code_are_never_used_silently(limit, tmp_path):
    def model(factor, limit):
        def solve(x):
            return factor * x if x < limit else None

        return SOURCE >> Model(solve)

    path = tmp_path / "run.json"
    with contextlib.suppress(FunctionError):
        model(1, limit).run(n=400, seed=1, checkpoint=path)
    with pytest.raises(SavedRunError, match="another Model"):
        (SOURCE >> Model(abs)).run(n=400, checkpoint=path)
    with pytest.raises(SavedRunError, match="seed 1, not 2"):
        model(1, limit).run(n=400, seed=2, checkpoint=path)
    edited = model(2, 99).run(n=400, checkpoint=path)
    assert [note.code for note in load(path).warnings].count("function-edited") == 1
    assert "function-edited" in codes(edited)
    path.unlink()
    again = model(2, 99).run(n=400, seed=1, checkpoint=path)
    assert again.ci() == model(2, 99).run(n=400, seed=1).ci()


def test_a_stranger_in_the_place_of_the_journal_is_left_alone(tmp_path):
    (stranger := tmp_path / "run.json.calls").write_text("my notes")
    with pytest.raises(SavedRunError, match="left as it is"):
        (SOURCE >> Model(abs)).run(n=40, checkpoint=tmp_path / "run.json")
    assert stranger.read_text() == "my notes"
