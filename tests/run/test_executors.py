"""The same bits from threads, process pools and a Dask cluster on loopback."""

import importlib
import multiprocessing
import os
import pickle
import sys
import threading
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pytest

from mcdsl import ArgumentError, FunctionError, Law, Map, Sample
from mcdsl._run.ledger import Account
from tests.kinds import CALL, KINDS, Z, bits
from tests.run.scripts import local_client, started
from tests.support import codes

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, SPAWN) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    with local_client(2) as connected:
        yield connected


def dying_once(marker):
    """Ends the first worker process that gets a whole block after some have been done."""
    parent, blocks = os.getpid(), []

    def function(z):
        z = np.asanyarray(z)
        blocks.extend([1] * (len(z) > 1000))
        if os.getpid() != parent and len(blocks) > 4 and not marker.exists():
            marker.touch()
            os._exit(1)
        return z**2

    return Z >> Map(function)


@pytest.mark.mostly_sweep
def test_every_kind_gives_the_same_bits_everywhere(kind, pool, client, small_blocks):
    pipeline = kind[0]
    expected = bits(pipeline.run(n=2**15, seed=1, workers=1))
    with ThreadPoolExecutor(3) as threads:
        for executor in (threads, pool, client):
            estimate = pipeline.run(n=2**15, seed=1, executor=executor)
            assert bits(estimate) == expected
            assert "executor-failed" not in codes(estimate)


@pytest.mark.sweep
def test_a_dask_worker_may_die_midway(client, tmp_path):
    pipeline = dying_once(marker := tmp_path / "died")
    estimate = pipeline.run(n=2**22, seed=1, executor=client)
    assert marker.exists()
    assert not estimate.warnings
    assert bits(estimate) == bits(pipeline.run(n=2**22, seed=1))


def test_threads_finish_the_run_of_a_client_that_is_closed_midway(client, monkeypatch):
    other, add = type(client)(client.cluster, set_as_default=False), Account.add

    def add_and_close(*arguments):
        add(*arguments)
        if threading.current_thread() is threading.main_thread():
            other.close()

    expected = bits(CALL.run(n=2**23, seed=1))
    monkeypatch.setattr(Account, "add", add_and_close)
    estimate = CALL.run(n=2**23, seed=1, executor=other)
    assert (bits(estimate), codes(estimate)) == (expected, {"executor-failed"})


@pytest.mark.sweep
def test_a_large_constant_reaches_dask_workers(client):
    table = np.arange(2e6)
    pipeline = Z >> Map(lambda z: table[(np.asanyarray(z) > 0) * 1])
    assert bits(pipeline.run(2**18, seed=1, executor=client)) == bits(pipeline.run(2**18, seed=1))


@pytest.mark.sweep
def test_child_processes_finish_the_run_of_a_pool_that_breaks(tmp_path):
    pipeline = dying_once(tmp_path / "died")
    with ProcessPoolExecutor(1, SPAWN) as executor:
        estimate = pipeline.run(n=2**21, seed=1, executor=executor)
        assert codes(estimate) == {"executor-failed"}
        assert bits(estimate) == bits(pipeline.run(n=2**21, seed=1))
        with pytest.raises(ArgumentError, match="shut down or broken"):
            pipeline.run(executor=executor)


def crashing(limit):
    parent = os.getpid()

    def function(z):
        z = np.asanyarray(z)
        if len(z) > 5000 and z.max() > limit:
            assert os.getpid() != parent, "it was run in the caller"
            print("a solver's last words")
            os._exit(139)
        return z**2

    return Z >> Map(function)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "limit"), [("pool", 0), ("pool", 4.7), ("dask", 4.7)])
def test_a_task_that_kills_workers_is_reported_with_its_draws(name, limit):
    with (
        ProcessPoolExecutor(1, SPAWN) if name == "pool" else local_client(1) as executor,
        pytest.raises(FunctionError, match=r"killed a worker.*exit code 139.*x from") as caught,
    ):
        crashing(limit).run(n=1e8, seed=1, executor=executor)
    assert caught.value.draws["x"].max() > limit


class Failing(Law):
    draw_shape = ()

    def __init__(self, error):
        self.error = error

    def sample(self, rng, n):
        if n > 5000:
            raise self.error("the simulator gave up")
        return rng.random(n)


class OwnError(Exception):
    pass


@pytest.mark.parametrize("error", [TimeoutError, CancelledError, OSError, RuntimeError, OwnError])
def test_an_error_that_an_executor_could_raise_is_still_the_users(error, pool, client):
    with ThreadPoolExecutor(2) as threads:
        for executor in (None, threads, pool, client):
            with pytest.raises(error, match="the simulator gave up"):
                Sample(Failing(error)).run(n=2**20, seed=1, executor=executor, workers=2)


def test_an_executor_that_is_shut_down_is_refused(client):
    with (
        ThreadPoolExecutor(1) as threads,
        type(client)(client.cluster, set_as_default=False) as other,
    ):
        pass
    for executor in (threads, other):
        with pytest.raises(ArgumentError, match="shut down"):
            Z.run(executor=executor)


@pytest.mark.parametrize("name", ["pool", "client"])
def test_an_error_in_a_worker_reaches_the_user(name, request):
    pipeline = Z >> Map(lambda z: np.log(z + 4.2))
    with pytest.raises(FunctionError, match="NaN or infinity"):
        pipeline.run(n=1e6, seed=1, executor=request.getfixturevalue(name))


def test_a_function_that_cannot_be_sent_is_named(pool):
    lock = threading.Lock()
    pipeline = Z >> Map(lambda z: np.asanyarray(z) + lock.locked())
    with pytest.raises(FunctionError, match="cannot be sent"):
        pipeline.run(executor=pool)


@pytest.mark.parametrize("workers_can_import", [pytest.param(False, marks=pytest.mark.sweep), True])
def test_workers_get_a_module_that_they_lack_or_hold_stale(
    tmp_path, monkeypatch, workers_can_import
):
    name = f"helper_{workers_can_import}"
    source = "import numpy\nSHIFT = 1\ndef f(z): return numpy.asanyarray(z) + SHIFT\n"
    (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    helper = importlib.import_module(name)
    helper.SHIFT = 2
    pipeline = Z >> Map(helper.f)
    with ProcessPoolExecutor(1, SPAWN) as fresh:
        if not workers_can_import:
            sys.path.remove(str(tmp_path))
        estimate = pipeline.run(n=2**18, seed=1, executor=fresh)
    del sys.modules[name]
    assert bits(estimate) == bits(pipeline.run(n=2**18, seed=1))


@pytest.mark.sweep
def test_a_script_with_no_main_guard_is_told_so(tmp_path):
    script = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from mcdsl import *

with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    print(Sample(Normal()).run(executor=pool))
"""
    with started(tmp_path, script) as process:
        output, errors = process.communicate(timeout=60)
    assert not output
    assert "__main__" in [line for line in errors.splitlines() if "ArgumentError" in line][-1]


class Lazy(Executor):
    """Runs a task only when its result is asked for, and records the traffic."""

    def __init__(self):
        self.waiting, self.most_waiting, self.sizes = 0, 0, []

    def submit(self, function, *args):
        self.waiting += 1
        self.most_waiting = max(self.most_waiting, self.waiting)
        future = Future()

        def result(timeout):
            self.waiting -= 1
            self.sizes.append(len(pickle.dumps(outcome := function(*args))))
            return outcome

        future.result = result
        return future


def test_few_tasks_are_in_flight_and_only_moments_come_back():
    executor = Lazy()
    assert CALL.run(n=2**24, seed=1, executor=executor, workers=3).n == 2**24
    assert executor.most_waiting == 6
    *others, with_the_audits_share = sorted(executor.sizes)
    assert max(others) < 4000
    assert with_the_audits_share < 8000


def test_a_run_leaves_no_thread_behind():
    KINDS["plain"][0].run(n=2**20, seed=1, workers=4)
    for thread in [each for each in threading.enumerate() if each.name == "mcdsl"]:
        thread.join(10)
        assert not thread.is_alive()
