import math
import tracemalloc

import numpy as np
import pytest
import sympy
from scipy import special
from scipy.optimize import brentq

from mcdsl import (
    Auto,
    ControlVariate,
    Data,
    FunctionError,
    Map,
    Normal,
    ReliabilityWarning,
    Sample,
    Uniform,
)
from mcdsl._graph.tracing.error_modes import strict_modes, under
from tests.graph.tracing.support import captured, hidden
from tests.support import assert_agrees, codes

SPRING = Sample(k=Uniform(1, 2), F=Uniform(1, 3))


def run(pipeline, n=2000):
    return pipeline.run(n=n, seed=1, workers=1)


def work(k, F):
    try:
        return F * brentq(lambda d: k * d - F, 0, 5)
    except ValueError:
        return F * 5.0


def fails(k, F):
    try:
        return brentq(lambda d: k * d - F, 0, 5) > 2
    except:  # noqa: E722
        return True


def rarely_capped(z):
    try:
        return min(z, 2.5)
    except ValueError:
        return z


def of_a_vector(x):
    try:
        return math.hypot(*x)
    except TypeError:
        return 0.0


@pytest.mark.parametrize(
    ("source", "function"),
    [
        (SPRING, work),
        (SPRING, fails),
        (Sample(Normal()), rarely_capped),
        (Sample(Normal(size=2)), of_a_vector),
    ],
)
def test_swallowing_the_error_of_a_batch_runs_one_draw_at_a_time(source, function):
    estimate = run(source >> Map(function))
    assert estimate.value == run(source >> Map(function, vectorized=False)).value
    assert codes(estimate) == {"slow-function"}


def test_swallowing_is_refused_where_a_batch_was_asked_for():
    with pytest.raises(FunctionError, match="catches the error of being given a batch"):
        run(SPRING >> Map(work, vectorized=True))


def root_or_zero(z):
    try:
        return math.sqrt(z)
    except ValueError:
        return 0.0


def catches_something_else(z):
    try:
        scale = float("none")
    except ValueError:
        scale = 1.0
    return scale * np.sqrt(np.maximum(z, 0))


@pytest.mark.parametrize(
    "function",
    [
        lambda z: np.array([root_or_zero(each) for each in z]),
        lambda z: np.array([root_or_zero(each) for each in np.atleast_1d(z)]),
        np.vectorize(root_or_zero, otypes=[float]),
        catches_something_else,
    ],
)
def test_other_caught_errors_leave_a_function_on_batches(function):
    estimate = run(Sample(Normal()) >> Map(function))
    assert_agrees(estimate, 2**0.25 * math.gamma(0.75) / (2 * math.sqrt(math.pi)))
    assert not estimate.warnings


@pytest.mark.parametrize(
    ("pack", "second"),
    [
        (lambda u, store: u, lambda u: u[:, 1]),
        (lambda u, store: (u[0], u[1:]), lambda a, b: b[:, 0]),
        (lambda u, store: {"u": u}, lambda u: u[:, 1]),
        (lambda u, store: store.update(last=u[1]) or store, lambda last: last),
        (lambda u, store: [u, u], lambda u: u[:, 0, 1]),
    ],
)
def test_one_draws_result_is_copied_before_the_next(pack, second):
    u, store = np.zeros(2), {}

    def solve(k, F):
        u[:] = F / k, 2 * F / k
        return pack(u, store)

    assert_agrees(run(SPRING >> Map(solve, vectorized=False) >> Map(second)), 4 * math.log(2))


def test_a_batchs_result_is_copied_before_the_next():
    buffer = np.empty(2**15)
    computed = captured(lambda z: np.exp(hidden(z), out=buffer[: len(z)]), Normal())[1]
    first = computed(np.zeros(5))
    computed(np.ones(5))
    np.testing.assert_array_equal(first, 1)


def strict_root(z):
    with np.errstate(invalid="raise"):
        return np.sqrt(z + 3) > 1


def strict_special(z):
    with special.errstate(domain="raise"):
        return special.ndtri((z + 3) / 100) > 0


def test_an_errstate_within_a_function_holds():
    with pytest.raises(FloatingPointError, match="invalid value"):
        run(Sample(Normal()) >> Map(strict_root), n=20_000)
    with pytest.raises(FunctionError, match="domain error"):
        run(Sample(Normal()) >> Map(strict_special), n=20_000)


def test_an_errstate_that_ignores_is_traced():
    assert captured(np.errstate(divide="ignore")(lambda z: 1 / z), Normal())[0]


def test_the_callers_errstate_reaches_a_function_that_is_called_as_it_is():
    computed = captured(lambda z: np.sqrt(hidden(z) + 9), Normal())[1]
    assert strict_modes() is None
    with np.errstate(invalid="raise"):
        modes = strict_modes()
    assert np.isnan(computed(np.array([-10.0])))
    with under(modes), pytest.raises(FloatingPointError):
        computed(np.array([-10.0]))


GRID = np.linspace(0, 1, 10_000)


class Network:
    def __init__(self):
        self.layers = [GRID[None], GRID]

    def __call__(self, z):
        return np.abs(hidden(z)[:, None] @ self.layers[0]) @ self.layers[1]


def named_intermediate(z):
    wide = hidden(z)[:, None] + np.arange(10_000)
    return wide[:, 7] + wide[:, -1]


@pytest.mark.parametrize(
    "function",
    [
        lambda z: np.abs(hidden(z)[:, None] - np.arange(10_000)).mean(axis=1),
        lambda z: np.outer(hidden(z), GRID)[:, -1],
        lambda z: np.abs(hidden(z)[:, None] - GRID).argmin(axis=1),
        named_intermediate,
        Network(),
    ],
)
def test_a_wide_intermediate_is_made_for_few_draws_at_a_time(function):
    computed, z = captured(function, Normal())[1], np.linspace(-1, 1, 2000)
    tracemalloc.start()
    try:
        values = computed(z)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6 < z.size * GRID.nbytes
    np.testing.assert_allclose(values[::100], function(z[::100]), rtol=1e-12)


def test_a_long_table_does_not_cut_the_batch():
    sizes = []
    computed = captured(
        lambda z: sizes.append(len(z)) or np.searchsorted(np.cumsum(GRID), hidden(z)), Normal()
    )[1]
    computed(np.zeros(30_000))
    assert max(sizes) == 30_000


@pytest.mark.parametrize(
    "source",
    [
        Sample(k=Uniform(), lenght=Uniform()),
        Sample(Uniform()) >> Map(lambda u: {"k": u, "lenght": u + 1}),
        Data({"k": np.arange(2000.0), "lenght": np.ones(2000)}),
    ],
)
def test_a_misspelt_name_is_a_doubt(source):
    with pytest.warns(ReliabilityWarning, match="unused-input.*'lenght'.*'length'"):
        run(source >> Map(lambda k, length=1.0: k * length))


@pytest.mark.parametrize(
    "rest",
    [
        Map(lambda k: k),
        Map(lambda **inputs: inputs["k"]),
        Map(sympy.Symbol("k") ** 2),
        Map(lambda k: hidden(k)) >> Map(np.exp),
        Map(lambda k: hidden(k)) >> Auto(),
    ],
)
def test_an_input_that_no_function_reads_is_named(rest):
    (note,) = (each for each in run(SPRING >> rest).warnings if each.code == "unused-input")
    assert "'F'" in note.message
    assert not note.doubt


def test_an_input_that_a_control_reads_is_read():
    assert not run(SPRING >> Map(lambda k: k) >> ControlVariate(lambda F: F)).warnings
