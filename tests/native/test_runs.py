"""`backend=`: the choice, and every feature of a run under the native back end."""

import _thread
import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import special

from mcdsl import (
    SDE,
    Choice,
    Map,
    Normal,
    Sample,
    Sobol,
    Uniform,
    load,
    merge,
)
from mcdsl._errors import ArgumentError, MissingExtraError
from mcdsl._graph.backends.native import function, machine
from mcdsl._kernel.native import compiler, kernel
from mcdsl._run import backends
from mcdsl._run.under_way import RunUnderWay
from tests.kinds import CALL, PRICE
from tests.native.problems import EULER
from tests.support import assert_agrees, codes, doubts_allowed

Z = Sample(Normal())


def bits(estimate):
    return estimate.n, np.ravel(estimate.value).tobytes(), np.ravel(estimate.stderr).tobytes()


@pytest.fixture
def free_start(monkeypatch):
    """So that "auto" turns native on a run of a few million draws."""
    monkeypatch.setattr(backends, "_STARTING", 0.0)


@pytest.mark.mostly_sweep
def test_each_kind_of_run_is_right(kind, small_blocks):
    pipeline, truth = kind
    with doubts_allowed():
        estimate = pipeline.run(n=300_000, seed=1, backend="native", workers=1)
    assert estimate.backend == "native"
    assert "safe-route" not in {note.code for note in estimate._notes}
    assert_agrees(estimate, truth)


@pytest.mark.parametrize("pipeline", [CALL, CALL >> Sobol()], ids=["random", "Sobol"])
def test_the_bits_depend_on_no_number_of_threads(pipeline, small_blocks):
    runs = [pipeline.run(n=600_001, seed=1, backend="native", workers=k) for k in (1, 2, 7)]
    assert len({bits(each) for each in runs}) == 1


def test_the_bits_are_those_of_avx2_alone(monkeypatch):
    if "+avx2" not in machine.host().features:
        pytest.skip("needs AVX2")
    own = CALL.run(n=600_000, seed=1, backend="native")
    monkeypatch.setenv("MCDSL_NATIVE_TARGET", "avx2")
    assert machine.host().cpu == "x86-64-v3"
    assert bits(CALL.run(n=600_000, seed=1, backend="native")) == bits(own)
    monkeypatch.setenv("MCDSL_NATIVE_TARGET", "fast")
    with pytest.raises(ArgumentError, match="can only be 'avx2'"):
        CALL.run(n=100, backend="native")


def test_a_seed_and_a_source_give_the_same_draws_whatever_the_maps():
    alone = (Z >> Map(lambda z: z)).run(n=600_000, seed=1, backend="native")
    among = Z >> Map(lambda z: (np.asanyarray(z) * 1.0, np.sin(z)))
    assert among.run(n=600_000, seed=1, backend="native").value[0] == pytest.approx(
        alone.value, abs=1e-15
    )


def test_each_process_of_an_executor_compiles_for_itself():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = CALL.run(n=600_000, seed=1, backend="native", executor=pool)
    assert bits(remote) == bits(CALL.run(n=600_000, seed=1, backend="native"))


def test_a_kernel_is_compiled_once(monkeypatch):
    (Z >> Map(lambda z: np.cos(z) + 0.125)).run(n=600_000, seed=1, backend="native")
    monkeypatch.setattr(machine, "Library", None)
    monkeypatch.setattr(function, "Module", None)
    (Z >> Map(lambda x: np.cos(x) + 0.125)).run(n=600_000, seed=2, backend="native")


def test_a_changed_global_is_seen():
    table = np.array([1.0, 2.0])
    pipeline = Z >> Map(lambda z: np.take(table, (z > 0).astype(int)) + 0 * np.asanyarray(z))
    first = pipeline.run(n=1000, seed=1, backend="native")
    table *= 3
    assert pipeline.run(n=1000, seed=1, backend="native").value == pytest.approx(3 * first.value)


def test_ctrl_c_ends_an_endless_run(monkeypatch):
    carry_on = RunUnderWay._carry_on

    def interrupting(run):
        if run.start.is_readable and not timer.ident:
            timer.start()
        return carry_on(run)

    timer = threading.Timer(0.05, _thread.interrupt_main)
    monkeypatch.setattr(RunUnderWay, "_carry_on", interrupting)
    with doubts_allowed():
        estimate = EULER.run(n=1e12, seed=1, backend="native", workers=1)
    assert "interrupted" in codes(estimate)


def test_runs_resume_and_merge_across_back_ends(path):
    for first, second in (("numpy", "native"), ("native", "numpy")):
        earlier = CALL.run(n=10_000, seed=1, backend=first)
        earlier.save(path)
        resumed = CALL.run(n=30_000, resume=load(path), backend=second)
        merged = merge(load(path), CALL.run(n=20_000, seed=2, backend=second))
        assert load(path).backend == first
        for each in (resumed, merged):
            assert (each.backend, each.n) == ("native | numpy", 30_000)
            assert_agrees(each, PRICE)


def test_a_resumed_native_run_has_the_draws_of_a_whole_one():
    earlier = CALL.run(n=300_001, seed=1, backend="native")
    resumed, whole = (
        CALL.run(n=700_000, resume=earlier),
        CALL.run(n=700_000, seed=1, backend="native"),
    )
    assert resumed.backend == "native"
    assert (resumed.value, resumed.stderr) == pytest.approx((whole.value, whole.stderr), rel=1e-13)


def test_auto_counts_the_cost():
    assert "vector code" not in CALL.source(n=1e6)
    assert "vector code" in CALL.source(n=1e8)
    assert "vector code" not in CALL.source(n=1e8, backend="numpy")
    table = Sample(Normal(size=(2, 3))) >> Map(lambda z: z.sum(axis=(1, 2)))
    assert "vector code" in table.source(n=1e8)
    slow = Z >> Map(lambda z: special.gammaln(np.asanyarray(z) ** 2))
    assert "vector code" not in slow.source(n=1e7)


def test_auto_does_not_compile_a_long_traced_loop_for_a_short_run():
    def iterate(x):
        for _ in range(500):
            x = 0.5 * x + 0.25
        return x

    pipeline = Z >> Map(iterate)
    assert "vector code" not in pipeline.source(n=1e6)


def test_a_run_that_turns_native_has_the_bits_of_a_native_one(free_start, path, monkeypatch):
    goal = {"abs_tol": 0.012, "seed": 1}
    native = CALL.run(**goal, backend="native")
    assert CALL.run(**goal).backend == "native"
    assert bits(CALL.run(**goal)) == bits(native)
    with monkeypatch.context() as patch, doubts_allowed():
        patch.setattr(RunUnderWay, "_carry_on", lambda run: False)
        assert CALL.run(**goal, checkpoint=path).backend == "numpy"
    resumed = CALL.run(**goal, checkpoint=path)
    assert (bits(resumed), resumed.backend) == (bits(native), "native")


def test_a_small_run_imports_no_compiler():
    code = (
        "import sys, mcdsl; assert mcdsl.Sample(mcdsl.Normal()).run(n=1e6).backend == 'numpy'\n"
        "assert not [m for m in sys.modules if 'llvmlite' in m or 'backends.native' in m]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_without_the_extra(free_start, monkeypatch):
    for module in (compiler, backends):
        monkeypatch.setattr(module, "is_installed", lambda: False)
    for ask in (CALL.run, CALL.source):
        with pytest.raises(MissingExtraError, match=r'pip install "\.\[native\]"'):
            ask(backend="native")
    assert CALL.run(n=4e6, seed=1).backend == "numpy"


def test_auto_falls_back_where_a_worker_has_no_compiler(free_start, monkeypatch):
    def missing():
        raise pickle.loads(pickle.dumps(compiler.NoCompilerError("none")))

    monkeypatch.setattr(kernel, "require_compiler", missing)
    assert bits(CALL.run(n=4e6, seed=1)) == bits(CALL.run(n=4e6, seed=1, backend="numpy"))


def test_an_unknown_back_end_is_refused():
    with pytest.raises(ArgumentError, match="native"):
        CALL.run(backend="nativ")


def test_source_says_what_is_left_to_numpy():
    pipeline = Sample(Uniform(1, 2)) >> Map(lambda u: np.exp(special.gammaln(u)))
    assert "# Left to numpy: gammaln, since it has no native form." in pipeline.source(
        backend="native"
    )
    assert_agrees(pipeline.run(seed=1, backend="native"), 0.9227459506806306)


@pytest.mark.parametrize(
    "tie",
    [
        lambda k: np.floor(np.log10(k)),
        lambda k: np.floor(k ** (1 / 3)),
        lambda k: np.exp(np.log(k)) >= k,
        lambda k: (np.log(k)[:, None] * np.full(12, 0.1)).sum(axis=1) > 1.2 * np.log(k),
    ],
)
def test_a_last_bit_that_decides_a_tie_is_numpys(tie):
    values = np.array([8.0, 27, 64, 125, 343, 1e3, 1e5, 1e6, 1e15])
    pipeline = Sample(Choice(values)) >> Map(tie)
    assert "could decide a tie" in pipeline.source(backend="native")
    estimate = pipeline.run(n=100_000, seed=1, backend="native")
    assert estimate.backend == "native"
    assert_agrees(estimate, tie(values).mean())


RARE = 4.7
FAILURES = {
    "gave NaN or infinity": Z >> Map(lambda z: np.sqrt(RARE - z)),
    "a path blew up": Sample(
        SDE(lambda t, x: np.where(x > 3.3, np.inf, 0), lambda t, x: 1, 0.0, T=1, steps=2)
    )
    >> Map(lambda x: x[:, 0] > 0),
    "out of bounds": Z >> Map(lambda z: np.take(np.arange(2.0), 2 * (z > RARE))),
}


@pytest.mark.parametrize("message", FAILURES)
def test_a_rare_failure_is_reported_as_by_numpy(message):
    errors = []
    for backend in ("numpy", "native"):
        with pytest.raises(Exception, match=message) as caught:
            FAILURES[message].run(n=3e7, seed=1, backend=backend, workers=1)
        errors.append(caught.type)
    assert errors[0] is errors[1]


DOUBTFUL = {
    "heavy tails": Sample(Uniform()) >> Map(lambda u: u**-0.7),
    "no hits": Z >> Map(lambda z: z > 8),
    "a hidden NaN": Z >> Map(lambda z: np.sqrt(z + 4) > 2),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_the_doubts_are_numpys(name):
    with doubts_allowed():
        found = [codes(DOUBTFUL[name].run(n=1e6, seed=1, backend=b)) for b in ("numpy", "native")]
    assert found[0] == found[1] != set()


def test_the_audit_catches_wrong_native_code(monkeypatch):
    from mcdsl._graph.backends.native import ufuncs
    from mcdsl._graph.backends.native.values import where

    monkeypatch.setitem(ufuncs.EXACT, "absolute", lambda x: where(x > 4.5, x + 1.0, abs(x)))
    pipeline = Z >> Map(lambda z: np.abs(z + 0.015625))
    estimate = pipeline.run(n=3e6, seed=1, backend="native")
    assert "safe-route" in {note.code for note in estimate._notes}
    assert estimate.backend == "numpy"


def test_the_command_line_takes_a_back_end(path):
    from mcdsl._cli import main

    recipe = path.with_name("recipe.py")
    recipe.write_text("from mcdsl import *\nrecipe = Sample(Normal())\n")
    assert not main(
        ["run", str(recipe), "-n", "1000", "--backend", "native", "--checkpoint", str(path)]
    )
    assert load(path).backend == "native"


def test_threads_do_not_each_compile_the_same_code(monkeypatch):
    compiled, library = [], machine.Library
    monkeypatch.setattr(machine, "Library", lambda *args: compiled.append(args) or library(*args))
    wide = Sample(Normal(size=7)) >> Map(lambda z: z * 1.03125)
    wide.run(n=2**19, seed=1, backend="native", workers=7)
    assert 0 < len(compiled) == len(set(compiled))
