"""A payoff averaged around each node, so that a kink or a jump counts wherever it falls."""

import numpy as np

from mcdsl._types import Array, Function

_PIECES = 8
_MOST_SPLITS = 36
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
    cell = np.repeat(np.arange(len(widths)), _PIECES)
    start, length = np.tile(np.arange(_PIECES) / _PIECES, len(widths)), 1 / _PIECES
    totals = np.zeros(0)
    for split in range(_MOST_SPLITS + 1):
        # Just inside the cell, since the payoff may be undefined at the end of the range.
        shares = np.clip(start[:, None] + length * _POINTS, 1e-12, 1 - 1e-12)
        states = nodes[cell, None] + shares * widths[cell, None]
        values = payoff(states.ravel()).reshape(*states.shape, -1)
        totals = totals if split else np.zeros((len(nodes), values.shape[-1]))
        gaps = np.abs((_BOOLE - _SIMPSON) @ values) * length
        rough = (gaps > _TOLERANCE * np.abs(values).max(axis=1)).any(axis=1)
        rough &= split < _MOST_SPLITS and len(cell) < _MOST_PIECES
        masses = (_BOOLE * length * widths[cell, None])[~rough]
        for side, hat in enumerate((1 - shares[~rough], shares[~rough])):
            np.add.at(
                totals, cell[~rough] + side, np.einsum("pq,pqo->po", masses * hat, values[~rough])
            )
        if not rough.any():
            break
        length /= 2
        cell, start = np.tile(cell[rough], 2), np.append(start[rough], start[rough] + length)
    averages: Array = totals / ((np.append(widths, 0) + np.append(0, widths)) / 2)[:, None]
    return averages
