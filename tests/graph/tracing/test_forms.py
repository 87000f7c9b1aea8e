"""Functions that are traced as simpler ones, held against themselves at their edges."""

import pickle

import cloudpickle
import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

from mcdsl import SDE, Map, Normal, Sample
from mcdsl._graph.node import ordered
from mcdsl._graph.tracing.scipy_forms import DISTRIBUTIONS
from mcdsl._laws.inputs import Inputs
from tests.graph.tracing.support import captured

EDGES = np.array([np.nan, -np.inf, -40, -1, -0.0, 1e-300, 0.3, 0.5, 1, 2, 2.5, 5, 40, np.inf])
ROWS = np.vstack([np.random.default_rng(1).choice(EDGES, (200, 4)), np.full(4, np.nan)])
KNOTS, VALUES = [-1, 0, 0.5, 2, 5], [3, 1, 4, 1, 5]


@np.errstate(all="ignore")
def assert_equal_at_the_edges(function, is_row=False, must_trace=True):
    is_traced, computed = captured(function, Normal(size=4) if is_row else Normal())
    assert is_traced or not must_trace
    draws = ROWS if is_row else EDGES
    ours, theirs = computed(draws), function(draws.copy())
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours * 1.0, theirs * 1.0, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions(name):
    family = getattr(stats, name)
    frozen = family(*[2.5, 1.5][: family.numargs], loc=0.5, scale=2)
    for method in ("cdf", "sf", "pdf", "logpdf", "logcdf", "logsf", "ppf", "isf"):
        function = getattr(frozen, method)
        must_trace = method in ("cdf", "sf", "ppf", "isf")
        assert_equal_at_the_edges(lambda z: function(z), must_trace=must_trace)  # noqa: B023


@pytest.mark.parametrize(
    "curve",
    [
        interpolate.CubicSpline(KNOTS, VALUES),
        interpolate.PchipInterpolator(KNOTS, VALUES, extrapolate=False),
        interpolate.Akima1DInterpolator(KNOTS, VALUES),
        interpolate.interp1d(KNOTS, VALUES, bounds_error=False),
        interpolate.interp1d(KNOTS, VALUES, bounds_error=False, fill_value=(7, 8)),
        interpolate.interp1d(KNOTS, VALUES, fill_value="extrapolate"),
    ],
)
def test_interpolators(curve):
    assert_equal_at_the_edges(lambda z: curve(z))


def test_an_interpolator_that_raises_out_of_its_range_still_does():
    curve = interpolate.interp1d([-9, 9], [0, 1])
    assert not captured(lambda z: curve(z), Normal())[0]


def written_through_views(x):
    left, right = np.hsplit(x, 2)
    left[:, 0] = 7
    np.flip(right, axis=1)[:, 0] = 8
    for copy in (np.roll(x, 0, axis=1), np.tile(x, 1), np.pad(x, 0), np.delete(x, 0, axis=1)):
        copy[:, 1] = 9
    return x


def tiled_and_filled(x):
    table = np.tile([1, 2], (len(x), 1))
    table[x[:, 0] > 1, 1] = 3.7
    return table


def by_positions(x):
    chosen, total = np.where(x[:, 0] > 0)[0], np.empty(len(x))
    total.fill(2)
    x[:, 0] = -1
    total[chosen] += x[chosen, 1]
    x[:, 1:].sort()
    return total + x[:, 1]


OF_ROWS = {
    "positions": by_positions,
    "roll": lambda x: np.roll(x, -5, axis=-1),
    "repeat": lambda x: x.repeat([1, 0, 2, 1], axis=1),
    "delete": lambda x: np.delete(x, [0, -2], axis=1),
    "array_split": lambda x: np.array_split(x, 3, axis=1)[0],
    "pad": lambda x: np.pad(x > 0, ((0, 0), (2, 1)), constant_values=1),
    "pad by the edge": lambda x: np.pad(x, ((0, 0), (2, 1)), mode="edge"),
    "tile": lambda x: np.tile(x[:, None, :], (2, 2)),
    "moveaxis": lambda x: np.moveaxis(x[:, :, None, None] + np.ones((2, 3)), 1, -1),
    "transpose": lambda x: x.reshape(-1, 2, 2).transpose(0, 2, 1),
    "views": written_through_views,
    "a tiled constant": tiled_and_filled,
    "piecewise": lambda x: np.piecewise(x, [x < 1, x < 0], [np.exp, 5, lambda y: -y]),
    "nan_to_num": lambda x: np.nan_to_num(x, nan=3, neginf=-9),
    "isclose": lambda x: np.isclose(x, x[:, ::-1], rtol=0.3),
    "isin": lambda x: np.isin(x, [0, 2, np.nan], invert=True),
    "interp": lambda x: np.interp(x, KNOTS, VALUES, left=-1, right=-2),
    "nanmax": lambda x: np.nanmax(x[:, :2], axis=1) - np.nanmin(x, 1),
    "nanmean": lambda x: np.nanmean(x, axis=1, keepdims=True),
    "so far": lambda x: np.logical_or.accumulate(x, axis=1) ^ np.logical_and.accumulate(x, axis=1),
    "a sum of a type": lambda x: np.clip(np.nan_to_num(x), -9, 9).sum(axis=1, dtype=int),
    "norm": lambda x: np.linalg.norm(x, np.inf, axis=1),
    "logsumexp": lambda x: special.logsumexp(x, axis=1),
    "cumulative": lambda x: integrate.cumulative_trapezoid(x, [0, 1, 3, 4], initial=0),
    "a first row": lambda x: np.insert(x.T, 0, 5, axis=0).T,
}


@pytest.mark.filterwarnings("ignore:All-NaN", "ignore:Mean of empty")
@pytest.mark.parametrize("name", OF_ROWS)
def test_functions_of_rows(name):
    assert_equal_at_the_edges(OF_ROWS[name], is_row=True)


class Contract:
    cap = 4

    def table(self, z):
        values = np.zeros(len(z))
        values += z
        return values

    def paid(self, z):
        return np.minimum(self.table(z), self.cap if isinstance(self, Contract) else 9)


class Extended(Contract):
    def table(self, z):
        return super().table(z) + np.ones(len(z))


class Empty(Contract):
    def __len__(self):
        return 0

    def paid(self, z):
        return np.minimum(self.table(z), 9 if self else 4)


@pytest.mark.parametrize("kind", [Contract, Extended, Empty])
def test_an_object_behaves_as_itself(kind):
    contract = kind()
    assert_equal_at_the_edges(lambda z: contract.paid(z), must_trace=kind is Contract)


def test_a_graph_of_scipys_private_functions_can_be_sent_to_a_worker():
    inputs = Inputs.of([Normal()])
    nodes = inputs.capture(lambda z: stats.beta.ppf(special.ndtr(z), 2, 3), "Map").nodes
    functions = [node.op.function for node in ordered(nodes)]
    assert pickle.loads(cloudpickle.dumps(functions)) == functions


def test_a_spline_of_time_is_compiled_into_the_loop():
    rate = interpolate.CubicSpline([0, 0.5, 1], [0, 0.25, 1])
    ours, theirs = (
        Sample(SDE(drift, 1, 1, T=1, steps=4)) >> Map(lambda x: x[:, -1])
        for drift in (lambda t, x: rate(t) * x, lambda t, x: t**2 * x)
    )
    assert not ours.stages[0].laws[0]._equation()[0].drift.is_opaque
    assert ours.run(n=999, seed=1).value == pytest.approx(theirs.run(n=999, seed=1).value)


EDGE_TABLE = np.array(KNOTS)


def floored_by_row(x):
    table = np.zeros((4, len(x)))
    table[:] = x.T
    table[table < 0] = 0
    table[table > 2] *= 2
    table[x.T == 1] = np.exp(x.T[x.T == 1])
    return table.T


@pytest.mark.parametrize(
    "function",
    [
        floored_by_row,
        lambda x: np.min([x, 2 * x, np.ones(x.shape)], axis=0),
        lambda x: np.argmax([x, x[:, ::-1]], 0),
        lambda x: EDGE_TABLE.searchsorted(x, side="right"),
        lambda x: np.einsum("...j,j->...", x, np.arange(1.0, 5)),
        lambda x: np.einsum("...i,...j", x, x[:, :2]),
        lambda x: np.einsum("ij,kj", x, np.arange(1.0, 9).reshape(2, 4)),
        lambda x: np.var(np.where(x > 4, 1j, np.clip(x, -1, 1)), axis=1),
    ],
)
def test_other_spellings(function):
    assert_equal_at_the_edges(function, is_row=True)
