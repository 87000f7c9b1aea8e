"""Native code gives what numpy gives on the same inputs."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from mcdsl._graph.backends.native import costs, function, ufuncs
from mcdsl._graph.backends.native.program import generate_native
from mcdsl._graph.node import evaluate
from tests.native.harness import computed, natively, routine_of

REALS = np.array([0, -0.0, 1, -1, 0.5, -2.5, 3, 0.1, 0.3, 1e300, 5e-324, np.inf, -np.inf, np.nan])
RARER_TYPES = ["ld", "?l", "ff", "bb", "BB", "LL", "ih", "fl"]


def edges(dtype):
    if dtype.kind == "f":
        with np.errstate(all="ignore"):
            return REALS.astype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    limits = np.iinfo(dtype)
    ordinary = np.array([0, 1, -1, 2, -2, 7, -7, 8, 63, 64]).astype(dtype)
    return np.append(ordinary, np.array([limits.min, limits.max], dtype))


def assert_same(found, expected, rtol=0.0):
    for ours, numpys in zip(found, expected, strict=True):
        assert (ours.shape, ours.dtype) == (numpys.shape, numpys.dtype)
        if rtol and ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, numpys, rtol=rtol, atol=rtol)
        else:
            np.testing.assert_array_equal(ours, numpys)


def by_numpy(routine, arrays):
    blocks = [np.asfortranarray(each) for each in arrays]
    return evaluate(routine.roots, dict(zip(routine.inputs, blocks, strict=True)))


@pytest.mark.parametrize(
    "types",
    ["dd", "ll", "??", *(pytest.param(each, marks=pytest.mark.sweep) for each in RARER_TYPES)],
)
def test_exact_ufuncs_give_numpys_bits(types):
    first, second = (each.ravel() for each in np.meshgrid(*(edges(np.dtype(t)) for t in types)))
    names = [*ufuncs.EXACT, *ufuncs.EXACT_ON_DOUBLES, *ufuncs.EXACT_ON_DOUBLES_AND_INTEGERS]
    applied = []
    for ufunc in (getattr(np, name) for name in names):
        try:
            taken = ufunc.resolve_dtypes((*[first.dtype, second.dtype][: ufunc.nin], None))[0]
        except TypeError:
            continue
        of_integers = ufunc.__name__ in ufuncs.EXACT_ON_DOUBLES_AND_INTEGERS and taken.kind != "f"
        if taken == "d" or of_integers or (taken != "e" and ufunc.__name__ in ufuncs.EXACT):
            applied.append(ufunc)

    def all_of(a, b):
        return [ufunc(*(a, b)[: ufunc.nin]) for ufunc in applied]

    with np.errstate(all="ignore"):
        expected = all_of(first, second)
    for ufunc, ours, numpys in zip(applied, natively(all_of, first, second), expected, strict=True):
        np.testing.assert_array_equal(ours, numpys, err_msg=ufunc.__name__, strict=True)
        if ours.dtype.kind == "f" and ufunc not in (np.maximum, np.minimum, np.fmax, np.fmin):
            assert (np.signbit(ours) == np.signbit(numpys))[ours == 0].all(), ufunc


def test_ties_and_nans_fall_as_in_numpy():
    x = np.random.default_rng(1).choice([0.1, 0.2, 0.3, -1.0, 2.5, np.inf, np.nan], (200, 7))
    names = "argmax argmin max min sum mean prod median sort cumsum cumprod any all"

    def all_of(x):
        along = [getattr(np, name)(x, axis=1) for name in names.split()]
        powers = [x**2, x**0.5, x**-1, x**0, x**1]
        rounded = [np.round(x * 5, places) for places in (0, 1, -1)]
        return [*along, *powers, *rounded, np.maximum.accumulate(x, axis=1), x * 3 + 0.1 > 1]

    with np.errstate(all="ignore"):
        assert_same(natively(all_of, x), all_of(np.asfortranarray(x)))


def test_a_product_and_a_sum_are_rounded_apart():
    x, y = np.random.default_rng(1).standard_normal((2, 1000))
    assert not natively(lambda x, y, z: x * y - z, x, y, x * y)[0].any()


def inner(draw, x):
    return draw(st.integers(1, x.ndim - 1))


def sliced(draw, x):
    axis = inner(draw, x)
    keys = [-1, 0, None, slice(None, None, -1), slice(None, None, 2), slice(-2, None)]
    keys += [[0, -1, 0]] * (x.ndim == 2)
    return x[(slice(None),) * axis + (draw(st.sampled_from(keys)),)]


def aligned(x, y):
    """`y`, cut down until it broadcasts against `x`."""
    while y.ndim > x.ndim:
        y = y.max(axis=1)
    y = y[(..., *[None] * (x.ndim - y.ndim))]
    for axis in range(1, x.ndim):
        if x.shape[axis] not in (1, y.shape[axis]):
            y = y.min(axis=axis, keepdims=True)
    return y


def matrix(draw, x):
    shape = (x.shape[-1], *draw(st.sampled_from([(), (1,), (4,), (6,)])))
    return np.random.default_rng(0).integers(-2, 3, shape) / 2


REDUCERS = [np.sum, np.mean, np.max, np.min, np.argmax, np.argmin, np.any, np.all, np.median]
# On small multiples of 1/2 all of these are exact, so that no tie can fall otherwise.
ON_ARRAYS = [
    lambda draw, x, y: draw(st.sampled_from(REDUCERS))(x, axis=inner(draw, x)),
    lambda draw, x, y: draw(st.sampled_from(REDUCERS[:4]))(x, axis=tuple(range(1, x.ndim))),
    lambda draw, x, y: x - x.max(axis=inner(draw, x), keepdims=True) * 1.0,
    lambda draw, x, y: draw(st.sampled_from([np.cumsum, np.sort]))(x, axis=inner(draw, x)),
    lambda draw, x, y: np.minimum.accumulate(x, axis=inner(draw, x)),
    lambda draw, x, y: sliced(draw, x),
    lambda draw, x, y: np.swapaxes(x, 1, -1),
    lambda draw, x, y: x.reshape(len(x), *draw(st.sampled_from([(-1,), (x.shape[-1], -1)]))),
    lambda draw, x, y: np.concatenate([x, x + aligned(x, y)], axis=inner(draw, x)),
    lambda draw, x, y: x @ matrix(draw, x),
    lambda draw, x, y: x * np.arange(x.shape[-1]),
]
ON_ANYTHING = [
    lambda draw, x, y: draw(st.sampled_from([np.add, np.multiply, np.maximum]))(x, aligned(x, y)),
    lambda draw, x, y: draw(st.sampled_from([np.less, np.equal]))(x, aligned(x, y)),
    lambda draw, x, y: np.where(x > 0, np.hypot(x * 1.0, 0.0), aligned(x, y)),
    lambda draw, x, y: np.stack([x, np.ones_like(x)], axis=draw(st.integers(1, x.ndim))),
    lambda draw, x, y: np.floor(x * 1.5).astype(int) % 3,
    lambda draw, x, y: np.interp(x * 1.0, [-1, 0, 2, 4], [1, 3, 2, 2]),
]


def check_random_graph(data, monkeypatch):
    draw, rng = data.draw, np.random.default_rng(1)
    shapes = draw(
        st.lists(
            st.sampled_from([(), (1,), (3,), (6,), (2, 6), (6, 6), (2, 3, 2)]),
            min_size=1,
            max_size=2,
        )
    )
    draws = draw(st.sampled_from([5, 16, 37]))
    arrays = [rng.integers(-4, 5, (draws, *shape)) / 2 for shape in shapes]

    def graph(*values):
        values = list(values)
        for _ in range(draw(st.integers(2, 9))):
            x, y = (values[-draw(st.integers(1, min(len(values), most)))] for most in (2, 9))
            step = draw(st.sampled_from(ON_ANYTHING + ON_ARRAYS * (x.ndim > 1)))
            values.append(step(draw, x, y))
        return [values[-1], *draw(st.lists(st.sampled_from(values), max_size=2))]

    monkeypatch.setattr(function, "LANES", draw(st.sampled_from([2, 4, 8, 16])))
    routine = routine_of(graph, *arrays)
    assert costs.compiling(routine.roots) > 0
    assert costs.saving(routine.roots, 1e6) > 0
    found = computed(generate_native(routine), routine, arrays)
    assert_same(found, by_numpy(routine, arrays), rtol=1e-12)


@settings(max_examples=25, phases=[Phase.generate])
@given(st.data())
def test_random_graphs(data):
    with pytest.MonkeyPatch.context() as monkeypatch:
        check_random_graph(data, monkeypatch)


@pytest.mark.sweep
@settings(max_examples=300, phases=[Phase.generate])
@given(st.data())
def test_many_random_graphs(data):
    with pytest.MonkeyPatch.context() as monkeypatch:
        check_random_graph(data, monkeypatch)
