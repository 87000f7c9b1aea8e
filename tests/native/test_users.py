"""The native back end in ordinary use: what "auto" chooses, and runs that are cut short."""

import functools
import signal
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from mcdsl import GBM, Data, Gamma, Map, Normal, Sample, load
from mcdsl._graph.backends.native import machine, stints
from mcdsl._run.under_way import RunUnderWay
from tests.support import codes, doubts_allowed

Z = Sample(Normal())
LOOKBACK = Sample(GBM(1, 0.1, 0.2, T=1, steps=32)) >> Map(lambda s: s.max(axis=1))


def is_compiled(pipeline, n):
    return "vector code" in pipeline.source(n=n)


def test_a_resumed_run_that_turns_native_and_is_cut_short_loses_no_draws(tmp_path, monkeypatch):
    earlier, path = LOOKBACK.run(n=100_000, seed=1, workers=1), tmp_path / "run.json"
    assert earlier.backend == "numpy"

    def ctrl_c(run):
        raise KeyboardInterrupt

    monkeypatch.setattr(RunUnderWay, "_carry_on", ctrl_c)
    with doubts_allowed():
        later = LOOKBACK.run(n=1e9, resume=earlier, checkpoint=path, workers=1)
    assert (later.n, later.value) == (earlier.n, earlier.value)
    assert load(path).n == earlier.n
    assert "interrupted" in codes(later)


def test_auto_does_not_compile_for_work_that_the_deadline_rules_out(monkeypatch):
    monkeypatch.setattr(RunUnderWay, "_carry_on", lambda run: False)
    monkeypatch.setattr("mcdsl._run.under_way.Pace", lambda *args: None)
    with doubts_allowed():
        used = [LOOKBACK.run(n=1e9, max_seconds=s, seed=1, workers=1).backend for s in (0.05, 60)]
    assert used == ["numpy", "native"]


def test_auto_does_not_compile_where_numpy_would_still_do_the_work():
    assert is_compiled(Z >> Map(lambda z: z > 3), 1e9)
    assert not is_compiled(Sample(Gamma(2)) >> Map(lambda x: x > 3), 1e9)
    assert not is_compiled(Z >> Map(lambda z: z[:, None] > np.linspace(-2, 2, 500)), 1e9)


def test_auto_does_not_compile_a_long_chain_of_functions_that_numpy_does_as_fast():
    def chain(function):
        return Z >> Map(lambda z: functools.reduce(lambda x, _: function(x), range(200), z))

    assert not is_compiled(chain(np.tanh), 1e9)
    assert is_compiled(chain(np.sin), 1e9)


def test_auto_shows_numpy_where_the_compiler_cannot_be_imported(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    assert not is_compiled(LOOKBACK, 1e9)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_the_compiler(monkeypatch):
    answered, compiled, library = threading.Event(), threading.Event(), machine.Library

    def slow(*args):
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            answered.wait(10)
            return library(*args)
        finally:
            compiled.set()

    monkeypatch.setattr(machine, "Library", slow)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            (Z >> Map(lambda z: z * 0.7182 + 0.2818)).run(n=100, backend="native", workers=1)
        assert not compiled.is_set()
    finally:
        answered.set()
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("seconds, longest", [(0.0, 8192), (1.0, 16)])
def test_a_native_call_lengthens_only_while_it_is_short(seconds, longest, monkeypatch):
    calls = []
    monkeypatch.setattr(stints, "time", SimpleNamespace(perf_counter=lambda: seconds * len(calls)))
    stints.Stints(16).cover(lambda first, count: calls.append(range(first, first + count)), 10_001)
    assert [draw for call in calls for draw in call] == list(range(10_001))
    assert max(map(len, calls)) == longest


@pytest.mark.parametrize("pipeline", [LOOKBACK, LOOKBACK >> Map(special.j0) >> Map(np.exp)])
def test_the_length_of_native_calls_changes_no_bit(pipeline, monkeypatch):
    def run():
        estimate = pipeline.run(n=20_003, seed=1, workers=1, backend="native")
        return estimate.value, estimate.stderr

    usual = run()
    monkeypatch.setattr(stints, "_SHORT_SECONDS", 0.0)
    assert run() == usual


@pytest.mark.parametrize("rows", [17, 70_001, 300_001])
def test_the_moments_of_sorted_rows_far_from_zero(rows):
    values = np.sort(np.random.default_rng(rows).normal(size=rows)) + 1e8
    with doubts_allowed():
        estimate = (Data(values) >> Map(np.negative)).run(backend="native", workers=1)
    assert estimate.backend == "native"
    assert estimate.value == pytest.approx(-values.mean(), rel=1e-14)
    assert estimate.stderr == pytest.approx(values.std(ddof=1) / rows**0.5, rel=1e-6)
