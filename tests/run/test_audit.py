"""A run is checked against the user's own functions, and done again where a shortcut is wrong."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

from mcdsl import (
    SDE,
    Antithetic,
    Auto,
    ControlVariate,
    FunctionError,
    Law,
    Map,
    Normal,
    Sample,
    Sobol,
    Transformed,
    load,
)
from mcdsl._graph.node import constant
from mcdsl._graph.ops import apply
from mcdsl._graph.rewriting import optimiser
from mcdsl._graph.tracing.array_functions import HANDLERS
from tests.kinds import CALL, PRICE, Z, bits
from tests.support import assert_agrees, codes, doubts_allowed

LIMIT = 3.7
CAPPED_MEAN = math.exp(2) * stats.norm.cdf(LIMIT - 2) + math.exp(2 * LIMIT) * stats.norm.sf(LIMIT)


def capped(z):
    return np.exp(2 * np.clip(z, None, LIMIT))


@pytest.fixture
def _wrong_trace(monkeypatch):
    """A planted fault that one draw in ten thousand shows."""
    monkeypatch.setitem(HANDLERS, np.clip, lambda a, *limits: a + 0.0)


@pytest.mark.usefixtures("_wrong_trace")
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("more", [[], [Antithetic()], [Sobol()], [ControlVariate(np.exp)]], ids=str)
def test_a_wrong_trace_is_given_up(more, workers):
    pipeline = Z >> Map(capped)
    for stage in more:
        pipeline >>= stage
    with doubts_allowed():
        estimate = pipeline.run(n=2**19, seed=1, workers=workers)
    assert "safe-route" in codes(estimate)
    assert_agrees(estimate, CAPPED_MEAN)


@pytest.mark.usefixtures("_wrong_trace")
@pytest.mark.parametrize(
    "pipeline",
    [
        Sample(Transformed(Normal(), capped)),
        Sample(SDE(lambda t, x: np.clip(x, None, 3), 1, 0, T=2, steps=2)) >> Map(lambda x: x),
        Z
        >> Map(
            lambda z: np.maximum(np.clip(z, -LIMIT, None) + LIMIT, 0) + (np.clip(z, -4, 9) < -4)
        ),
    ],
    ids=["in a law", "in a coefficient", "at an ordinary output"],
)
def test_wherever_it_stands(pipeline):
    with doubts_allowed():
        assert "safe-route" in codes(pipeline.run(n=2**18, seed=1))


@pytest.mark.usefixtures("_wrong_trace")
def test_the_checkpoint_holds_the_safe_run(path):
    with doubts_allowed():
        estimate = (Z >> Map(capped)).run(n=2**20, seed=1, checkpoint=path)
        assert bits(load(path)) == bits(estimate)
        assert_agrees((Z >> Map(capped)).run(n=2**22, checkpoint=path), CAPPED_MEAN)


def test_a_wrong_rewrite_is_given_up(monkeypatch):
    def clipped(node):
        return apply(np.minimum, node, constant(2.0)) if node.op.name == "exp" else node

    monkeypatch.setattr(optimiser, "simplified", clipped)
    monkeypatch.setattr(optimiser, "remembered", lambda what, roots, compute: compute())
    estimate = CALL.run(n=2**18, seed=1)
    assert codes(estimate) == {"safe-route"}
    assert_agrees(estimate, PRICE)


class Scratch:
    """z², by way of a buffer that every call shares."""

    def __init__(self, fails=False):
        self.buffer, self.fails, self.inside = np.empty(2**20), fails, 0

    def __call__(self, z):
        self.inside += 1
        try:
            z.flat[:1]
            self.buffer[: len(z)] = z
            time.sleep(0.002 * (threading.current_thread() is not threading.main_thread()))
            if self.fails and self.inside > 1:
                raise OSError("the file is in use")
            return self.buffer[: len(z)] * z
        finally:
            self.inside -= 1


@pytest.mark.parametrize("fails", [False, True], ids=["silently", "with an error"])
@pytest.mark.parametrize("pool", [False, True], ids=["threads", "executor"])
def test_shared_scratch_space_gives_the_bits_of_one_thread(fails, pool):
    pipeline = Z >> Map(Scratch(fails))
    alone = pipeline.run(n=2**19, seed=1, workers=1)
    with ThreadPoolExecutor(2) as executor:
        shared = pipeline.run(n=2**19, seed=1, workers=2, executor=executor if pool else None)
    assert (codes(alone), codes(shared)) == (set(), {"safe-route"})
    assert bits(shared) == bits(alone)
    assert_agrees(shared, 1.0)


def test_a_sampler_with_scratch_space():
    class Buffered(Law):
        buffer, another_call = np.empty(2**20), np.random.default_rng(0)

        def sample(self, rng, n):
            rng.random(out=self.buffer[:n])
            # Every race is lost, so that the test does not hang on how threads take turns.
            if threading.current_thread() is not threading.main_thread():
                self.another_call.random(out=self.buffer[:n])
            return self.buffer[:n].copy()

    alone, shared = (Sample(Buffered()).run(n=2**22, seed=1, workers=w) for w in (1, 2))
    assert codes(shared) == {"safe-route"}
    assert bits(shared) == bits(alone)


def test_a_functions_own_error_is_still_raised():
    def fails(z):
        if (z.flat[:] > 4.5).any() and len(z) > 5000:
            raise ValueError("diverged")
        return z

    with pytest.raises(FunctionError, match="diverged"):
        (Z >> Map(fails)).run(n=2**21, seed=1, workers=2)


@pytest.mark.parametrize("workers", [1, 2])
def test_mixing_that_only_a_later_block_shows_is_refused(workers):
    def all_or_nothing(z):
        return z * (z.flat[:].max() < 4.6 or len(z) < 2000)

    with pytest.raises(FunctionError, match="mixes draws"):
        (Z >> Map(all_or_nothing)).run(n=2**22, seed=1, workers=workers)


def test_sound_runs_keep_their_shortcuts(kind):
    with doubts_allowed():
        assert not codes(kind[0].run(n=2**15, seed=3)) & {"safe-route", "unrepeatable"}


def test_cancellation_is_no_mismatch():
    odd = Z >> Map(lambda z: np.exp(0.1 * z) * 3 - 3 * np.exp(-0.1 * z)) >> Antithetic()
    with doubts_allowed():
        assert "safe-route" not in codes(odd.run(n=2**14, seed=1))
        assert "safe-route" not in codes((CALL >> Auto()).run(n=2**14, seed=1))


def test_single_precision_is_no_mismatch():
    def average(z):
        path = np.full((len(z), 11), 100, np.float32)
        for step in range(10):
            path[:, step + 1] = path[:, step] * np.exp(0.1 * z[:, step])
        return path.mean(axis=1)

    estimate = (Sample(Normal(size=10)) >> Map(average)).run(n=20_000, seed=1)
    assert not codes(estimate)
    assert_agrees(estimate, 100 * np.exp(0.005 * np.arange(11)).mean())


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6])
def test_an_iteration_that_stops_for_the_whole_batch_is_no_mixing(tolerance):
    def kepler(z):
        root = np.zeros(len(z))
        while np.abs((new := 0.5 * np.sin(root) + z) - root).max() > tolerance:
            root = new
        return root**2

    def in_root(r):
        return r**2 * stats.norm.pdf(r - 0.5 * np.sin(r)) * (1 - 0.5 * np.cos(r))

    estimate = (Z >> Map(kepler)).run(n=2**17, seed=1, workers=2)
    assert not codes(estimate)
    assert_agrees(estimate, integrate.quad(in_root, -10, 10)[0])


def test_a_solver_with_one_step_size_for_the_batch_is_no_mixing():
    def decay(z):
        rate, start = np.exp(0.3 * z), np.ones(len(z))
        return integrate.solve_ivp(lambda t, y: -rate * y, (0, 1), start, rtol=1e-6).y[:, -1]

    estimate = (Z >> Map(decay)).run(n=2**16, seed=1)
    assert not codes(estimate)
    assert_agrees(estimate, stats.norm.expect(lambda z: np.exp(-np.exp(0.3 * z)), lb=-9, ub=9))


@pytest.mark.parametrize("workers", [1, 2])
def test_an_errstate_around_the_run_governs_the_users_function_alone(workers):
    rarely_undefined = Z >> Map(lambda z: np.where(z > -4, np.sqrt(z + 4), 0))
    with np.errstate(all="raise"):
        with pytest.raises(FloatingPointError, match="invalid value"):
            rarely_undefined.run(n=2**20, seed=1, workers=workers)
        controlled = CALL >> Antithetic() >> ControlVariate(np.exp)
        assert_agrees(controlled.run(n=2**18, seed=1, workers=workers), PRICE)
