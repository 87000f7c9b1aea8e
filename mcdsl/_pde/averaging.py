"""A payoff averaged around each node, so that a kink or a jump counts wherever it falls."""

import numpy as np

from mcdsl._subdivision import subdivide
from mcdsl._types import Array, Function

_PIECES = 8
_SHORTEST = 2.0**-39
_MOST_PIECES = 2**17
_TOLERANCE = 1e-10
_POINTS = np.linspace(0, 1, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6


def hat_averages(payoff: Function, nodes: Array) -> Array:
    """For each node, the mean of `payoff` weighted by the hat that spans its two cells.

    `payoff` gives shape (points, outputs). Pieces of cells are halved while two rules disagree.
    """
    widths = np.diff(nodes)
    totals = np.zeros(0)

    def judge(cell: Array, start: Array, end: Array) -> Array:
        nonlocal totals
        length = end[0] - start[0]
        # Just inside the cell, since the payoff may be undefined at the end of the range.
        shares = np.clip(start[:, None] + length * _POINTS, 1e-12, 1 - 1e-12)
        states = nodes[cell, None] + shares * widths[cell, None]
        values = payoff(states.ravel()).reshape(*states.shape, -1)
        totals = totals if totals.size else np.zeros((len(nodes), values.shape[-1]))
        gaps = np.abs((_BOOLE - _SIMPSON) @ values) * length
        rough: Array = (gaps > _TOLERANCE * np.abs(values).max(axis=1)).any(axis=1)
        rough &= length > _SHORTEST and len(cell) < _MOST_PIECES
        masses = (_BOOLE * length * widths[cell, None])[~rough]
        for side, hat in enumerate((1 - shares[~rough], shares[~rough])):
            np.add.at(
                totals, cell[~rough] + side, np.einsum("pq,pqo->po", masses * hat, values[~rough])
            )
        return rough

    cells, pieces = np.divmod(np.arange(len(widths) * _PIECES), _PIECES)
    subdivide(judge, cells, pieces / _PIECES, (pieces + 1) / _PIECES)
    averages: Array = totals / ((np.append(widths, 0) + np.append(0, widths)) / 2)[:, None]
    return averages
