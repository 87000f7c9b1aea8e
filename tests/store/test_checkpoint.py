"""Surviving a kill, Ctrl-C, an exception and a full disk."""

import contextlib
import errno
import os
import random
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from mcdsl import (
    ArgumentError,
    FunctionError,
    Map,
    ReliabilityWarning,
    SavedRunError,
    Sobol,
    load,
    merge,
)
from mcdsl._run.ledger import Account
from mcdsl._store import locks
from mcdsl._store.checkpoint import Checkpoint, checkpoint_at
from tests.kinds import CALL, PRICE, Counted, Z, bits
from tests.run.scripts import started, wait_until
from tests.support import assert_agrees, codes, doubts_allowed

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@contextlib.contextmanager
def dying_at_every_second_checkpoint():
    """As after a kill, nothing is written once the run has died."""

    class Killed(BaseException):
        pass

    writes, write = [], Checkpoint.write

    def update(self, seconds, estimate):
        write(self, estimate())
        writes.append(1)
        if len(writes) % 2 == 0:
            raise Killed

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        patch.setattr(Checkpoint, "update", update)
        patch.setattr(Checkpoint, "write", lambda self, estimate: None)
        yield


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("to_a_tolerance", [pytest.param(False, marks=pytest.mark.sweep), True])
def test_every_kind_ends_with_the_same_bits_however_often_it_dies(
    kind, to_a_tolerance, path, small_blocks
):
    pipeline, goal = kind[0], {"n": 2**16, "seed": 1}
    alone = pipeline.run(**goal)
    if to_a_tolerance:
        goal = {"abs_tol": 1.5 * float(np.max(alone.ci()[1] - alone.value)), "seed": 1}
        alone = pipeline.run(**goal)
    for workers in (1, 2):
        with dying_at_every_second_checkpoint():
            pipeline.run(**goal, checkpoint=path, workers=workers)
    assert path.exists()
    assert bits(pipeline.run(**goal, checkpoint=path)) == bits(alone)


SCRIPT = """
import time
import numpy as np
from mcdsl import *

lengths = []

def slow(z):
    z = np.asanyarray(z)
    lengths.append(len(z))
    if len(z) > 1000:
        time.sleep({pause} if sum(lengths) < {stall_at} else 1000)
    return np.sin(z) ** 2

print("ready", flush=True)
estimate = (Sample(Normal()) >> Map(slow)).run({options}, seed=5, workers=2)
print(estimate.value.hex(), estimate.stderr.hex(), *[note.code for note in estimate.warnings])
"""


def script(options, pause=0, stall_at=1e99):
    return SCRIPT.format(options=options, pause=pause, stall_at=stall_at)


@pytest.mark.sweep
@posix_only
@pytest.mark.parametrize("goal", ["n=2e6", "abs_tol=4e-4"])
def test_a_run_killed_at_random_moments_ends_with_the_same_bits(goal, tmp_path, path):
    with started(tmp_path, script(goal)) as process:
        alone = process.communicate()[0]
    options = f"{goal}, checkpoint='run.json'"
    moments, kept = random.Random(1), [0]
    for _ in range(2):
        # It stalls rather than finish, however late the kill comes.
        with started(tmp_path, script(options, pause=0.02, stall_at=8e5)):
            wait_until(lambda: path.exists() and load(path).n > kept[-1])
            time.sleep(moments.uniform(0, 0.25))
        kept.append(load(path).n)
        assert codes(load(path)) == {"unfinished"}
    with started(tmp_path, script(options)) as process:
        assert process.communicate() == (alone, "")
    assert {each.name for each in tmp_path.iterdir()} == {"run.json", "script.py"}


@posix_only
def test_ctrl_c_gives_the_estimate_so_far(tmp_path, path):
    with started(tmp_path, script("n=1e14, checkpoint='run.json'")) as process:
        wait_until(path.exists)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=30)
    assert output.split()[1::2] == [load(path).value.hex(), "interrupted"]
    assert "ReliabilityWarning: [interrupted]" in errors


@posix_only
@pytest.mark.sweep
def test_ctrl_c_does_not_wait_for_a_slow_block(tmp_path):
    with started(tmp_path, script("n=1e6", stall_at=0)) as process:
        process.stdout.readline()
        time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]


@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupted_run_resumes_to_the_same_bits(workers):
    function = Counted(limit=500_000)
    pipeline = Z >> Map(function)
    with pytest.warns(ReliabilityWarning, match="interrupted"):
        partial = pipeline.run(n=2**21, seed=1, workers=workers)
    assert_agrees(partial, PRICE)
    function.limit = np.inf
    assert bits(pipeline.run(resume=partial)) == bits(pipeline.run(n=2**21, seed=1))


def test_ctrl_c_before_any_new_block_loses_nothing(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    earlier = merge(Z.run(n=1000, seed=1), Z.run(n=1000, seed=2))
    monkeypatch.setattr(Account, "add", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Z.run(n=5000, seed=1)
    with pytest.warns(ReliabilityWarning, match="interrupted"):
        assert bits(Z.run(n=5000, resume=earlier)) == bits(earlier)


def test_a_function_may_run_a_pipeline_and_ctrl_c_there_reaches_the_outer_run():
    inner = Counted()

    def nested(z):
        z = np.asanyarray(z)
        return z + (Z >> Map(inner)).run(n=2**17, seed=1, workers=1).value

    with doubts_allowed():
        assert (Z >> Map(nested)).run(n=2**18, seed=1).value == pytest.approx(PRICE, abs=0.3)
    inner.draws, inner.limit = 0, 50_000
    with pytest.raises(KeyboardInterrupt):
        (Z >> Map(nested)).run(n=1000, seed=1)


def test_an_exception_in_the_function_keeps_the_work_before_it(path):
    function = Counted(limit=500_000, error=RuntimeError("licence server"))
    pipeline = Z >> Map(function)
    with pytest.raises(FunctionError, match="licence server"):
        pipeline.run(n=2**20, seed=1, workers=1, checkpoint=path)
    assert load(path).n > 0
    function.limit = np.inf
    assert bits(pipeline.run(n=2**20, checkpoint=path)) == bits(pipeline.run(n=2**20, seed=1))


def test_a_full_disk_leaves_the_last_checkpoint_and_the_run_goes_on(path, monkeypatch, caplog):
    first = CALL.run(n=10_000, seed=1, checkpoint=path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(ReliabilityWarning, match="checkpoint-failed.*No space"):
        assert CALL.run(n=300_000, checkpoint=path).n == 300_000
    assert len(caplog.records) == 1
    assert bits(load(path)) == bits(first)


def test_a_finished_checkpoint_answers_at_once_and_can_go_further(path):
    function = Counted()
    pipeline = Z >> Map(function)
    path.touch()
    first = pipeline.run(n=100_000, checkpoint=path)
    function.draws = 0
    assert bits(pipeline.run(n=100_000, checkpoint=path)) == bits(first)
    assert function.draws < 1000
    further = pipeline.run(n=200_000, checkpoint=path)
    assert bits(further) == bits(pipeline.run(n=200_000, resume=first)) == bits(load(path))
    with pytest.raises(ArgumentError, match="already has 200,000"):
        pipeline.run(n=1000, checkpoint=path)


def test_a_checkpoint_goes_with_resume(path, small_blocks):
    earlier = merge(Z.run(n=1000, seed=1), Z.run(n=1000, seed=2))
    with dying_at_every_second_checkpoint():
        Z.run(n=2**19, resume=earlier, checkpoint=path, workers=1)
    assert earlier.n < load(path).n < 2**19
    assert bits(Z.run(2**19, resume=earlier, checkpoint=path)) == bits(Z.run(2**19, resume=earlier))
    with pytest.raises(SavedRunError, match="other than the one"):
        Z.run(n=2**20, resume=Z.run(n=1000, seed=3), checkpoint=path)


def test_a_file_that_is_not_this_runs_is_left_alone(path):
    CALL.run(n=1000, seed=1, checkpoint=path)
    ours = path.read_bytes()
    for content, pipeline, seed, words in [
        (ours, CALL, 2, "seed 1, not 2"),
        (ours, Z, 1, "different things"),
        (ours, CALL >> Sobol(), 1, "other techniques"),
        (ours[:500], CALL, 1, "damaged"),
        (b"my thesis", CALL, 1, "not a saved run"),
    ]:
        path.write_bytes(content)
        with pytest.raises(SavedRunError, match=f"{words}.*left as it is"):
            pipeline.run(n=2000, seed=seed, checkpoint=path)
        assert path.read_bytes() == content


def test_a_path_that_cannot_be_written_fails_before_any_work(tmp_path):
    function = Counted()
    for path in (tmp_path / "missing" / "run.json", tmp_path):
        with pytest.raises(SavedRunError, match=r"does not exist|not a file"):
            (Z >> Map(function)).run(checkpoint=path)
    assert function.draws == 0


HOLDER = """
import multiprocessing, os, time
from mcdsl._store.checkpoint import checkpoint_at

with checkpoint_at("run.json"):
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
    child.start()
    print(child.pid, flush=True)
    time.sleep(60)
"""


@posix_only
def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path, path):
    """The first has forked a worker, which outlives it."""
    with started(tmp_path, HOLDER) as process:
        worker = int(process.stdout.readline())
        try:
            with pytest.raises(SavedRunError, match="another run is using it"):
                Z.run(n=100, seed=1, checkpoint=path)
            with pytest.raises(SavedRunError, match="another run is using it"):
                Z.run(n=100, seed=1).save(path)
            process.kill()
            process.wait()
            assert Z.run(n=100, seed=1, checkpoint=path).n == load(path).n == 100
        finally:
            os.kill(worker, signal.SIGKILL)
    assert {each.name for each in tmp_path.iterdir()} == {"run.json", "script.py"}


@posix_only
def test_a_second_thread_is_refused_under_any_name_of_the_file(tmp_path, path):
    (link := tmp_path / "link.json").symlink_to(path)
    with checkpoint_at(path), ThreadPoolExecutor(1) as thread:
        for name in (path, link):
            with pytest.raises(SavedRunError, match="another run is using it"):
                thread.submit(Z.run, n=100, checkpoint=name).result()
    assert Z.run(n=100, checkpoint=link).n == 100


def test_the_lock_of_windows_is_taken_and_given_back(path, monkeypatch):
    taken = []

    def locking(descriptor, mode, length):
        if taken:
            raise PermissionError(errno.EACCES, "Permission denied")
        taken.append(mode)

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(locks, "sys", SimpleNamespace(platform="win32"))
    Z.run(n=100, checkpoint=path)
    assert (taken, list(path.parent.iterdir())) == ([2], [path])
    with pytest.raises(SavedRunError, match="another run is using it"):
        Z.run(n=200, checkpoint=path)


def test_a_read_only_checkpoint_is_spared(path):
    Z.run(n=100, seed=1, checkpoint=path)
    path.chmod(0o444)
    with pytest.raises(SavedRunError, match="read-only"):
        Z.run(n=200, checkpoint=path)
    assert load(path).n == 100
