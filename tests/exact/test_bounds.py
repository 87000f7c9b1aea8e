"""Bounds hold every value in a box, and a box that shows no break point has none."""

import numpy as np
import pytest
from scipy import special

from mcdsl._exact.bounds.features import Features
from mcdsl._graph.node import constant, evaluate, leaf
from mcdsl._graph.ops import apply, make
from mcdsl._graph.tracing.traced import build

X, Y = leaf("x"), leaf("y")
UFUNCS = {
    each.__name__: each
    for module in (np, special)
    for each in vars(module).values()
    if isinstance(each, np.ufunc) and each.nin <= 2 and each.nout == 1 and not each.signature
}
# These warn when their order is not whole.
OF_ORDERS = ("kn", "yn", "expn", "smirnov", "smirnovi", "pdtri")
KNOTS = np.linspace(-3, 3, 41)
TABLE = np.random.default_rng(0).normal(size=41)


def row(x, y):
    return np.stack([x, y, 1 - x, 0.5 * x * y], axis=-1)


COMPOUNDS = {
    **{
        name: lambda x, y, name=name: getattr(np, name)(row(x, y), axis=1)
        for name in ("sum", "prod", "cumprod", "max", "min", "sort", "median", "argmax", "argsort")
    },
    "running maximum": lambda x, y: np.maximum.accumulate(row(x, y), axis=1),
    "any": lambda x, y: (row(x, y) > 1).any(-1) ^ ~(row(x, y) > -1).all(-1),
    "matrix": lambda x, y: row(x, y) @ TABLE[:8].reshape(4, 2),
    "table": lambda x, y: np.interp(x, KNOTS, TABLE),
    "rounding": lambda x, y: np.round(x, 1) + y.astype(int) % 3 + (x.astype(int) & 1),
    "powers": lambda x, y: x[:, None] ** np.array([-2, -1, 0, 0.5, 3, 12]),
    "polynomial": lambda x, y: x**3 - 2 * x * y + (x - y) * (x + y) / 3 - x,
    "branches": lambda x, y: np.where(x > y, np.log(x - y), np.sqrt(y - x)),
    "complex": lambda x, y: np.abs(np.exp(1j * x) * (y + 2j)) + (np.exp(1j * x) * 1j).real,
}


def graphs():
    for name, ufunc in UFUNCS.items():
        if {"d" * ufunc.nin + "->d", "d" * ufunc.nin + "->?"} & set(
            ufunc.types
        ) and name not in OF_ORDERS:
            for args in [(X,)] if ufunc.nin == 1 else [(X, Y), (constant(1.5), X)]:
                node = apply(ufunc, *args)
                if node.dtype.kind in "bif" and Features(node, [X, Y]).is_complete:
                    yield pytest.param(node, id=name)
    for name, function in COMPOUNDS.items():
        yield pytest.param(build(function, X, Y), id=name)
    yield pytest.param(make("lookup", make("astype", X, dtype="int64"), constant(TABLE)), id="take")


@pytest.mark.parametrize("node", list(graphs()))
def test_nothing_in_a_box_escapes_its_bounds_or_its_gauges(node):
    rng = np.random.default_rng(1)
    starts, widths = rng.normal(0, 2, (2, 300)), 10 ** rng.uniform(-3, 0.5, (2, 300))
    features = Features(node, [X, Y])
    seen = features.within(
        {X: (starts[0], starts[0] + widths[0]), Y: (starts[1], starts[1] + widths[1])}
    )
    x, y = starts[..., None] + widths[..., None] * np.linspace(0, 1, 65)
    for across in (y, y[:, ::-1]):
        values = evaluate([node], {X: x.ravel(), Y: across.ravel()})[0].reshape(300, 65, -1) * 1.0
        slack = 1e-13 * (1 + np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
        inside = (seen.low[:, None] <= values + slack) & (values - slack <= seen.high[:, None])
        assert features.is_complete
        assert (inside | np.isnan(values)).all()
        # Over a short box, a jump or a kink stands out from the other third differences.
        calm = (
            ~seen.breaks.any(axis=1) & (widths.max(axis=0) < 0.1) & np.isfinite(values).all((1, 2))
        )
        thirds = np.abs(np.diff(values[calm], 3, axis=1))
        beside = np.maximum(thirds[:, :-6], thirds[:, 6:])
        assert (thirds[:, 3:-3] <= 10 * beside + 10 * slack[calm].max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("node", list(graphs()))
def test_bounds_hold_on_a_half_line(node):
    x, y = np.abs(np.random.default_rng(2).normal(0, 3, (2, 200))) + 0.5
    box = np.array([0.5, -np.inf]), np.array([np.inf, -0.5])
    seen = Features(node, [X, Y]).within({X: box, Y: box})
    for side, sign in enumerate((1, -1)):
        values = evaluate([node], {X: sign * x, Y: sign * y})[0].reshape(200, -1) * 1.0
        assert ((seen.low[side] <= values) & (values <= seen.high[side]) | np.isnan(values)).all()


def test_an_unknown_operation_is_not_taken_for_smooth():
    features = Features(build(lambda x: special.j0(x) + (x > 1), X), [X])
    seen = features.within({X: (np.array([0.0, 2.0]), np.array([1.5, 3.0]))})
    assert not features.is_complete
    assert seen.breaks.tolist() == [[True], [False]]
    assert np.isinf(seen.high).all()
