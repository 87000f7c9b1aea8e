"""Gauss's rule on panels, and what it cannot see: beside a pole, and beyond the last panel.

Results are arrays whose last two axes are the five fields of an integral, and the outputs.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from mcdsl._types import Array

VALUE, MASS, ERROR, DIVERGES, UNDEFINED = range(5)
ORDER = 15
_NODES, _WEIGHTS = legendre.leggauss(ORDER)
_TO_SERIES = legendre.legvander(_NODES, ORDER - 1).T * _WEIGHTS * (np.arange(ORDER) + 0.5)[:, None]
# The series' last two coefficients, and its values and slopes at the panel's two ends.
_AT_ENDS = legendre.legvander([-1.0, 1.0], ORDER - 1)
_SLOPES = _AT_ENDS * np.arange(ORDER) * np.arange(1, ORDER + 1) / 2
_CHECKS = np.vstack([_TO_SERIES[-2:], _AT_ENDS @ _TO_SERIES, _SLOPES @ _TO_SERIES])
_GAP = (1 - _NODES[-1]) / 2
_POLE_DISTANCES = np.array([1e-6, 3e-8, 1e-9])
_TAIL_BASELINE = 1.5


def on_panels(
    at: Callable[[Array, Array], Array], lines: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Gauss's rule on each panel, its error, and the least error that can be hoped for.

    Two more points, just inside the ends, show a jump or a spike beyond the outermost nodes.
    """
    half = (high - low) / 2
    inset = np.minimum(2e-14 * np.maximum(np.abs(low), 1), half * _GAP)
    scores = np.column_stack(
        [low + inset, (low + half)[:, None] + half[:, None] * _NODES, high - inset]
    )
    values = at(lines, scores)
    panels = np.einsum("pnfk,n->pfk", values[:, 1:-1], _WEIGHTS) * half[:, None, None]
    error = 0.0
    for field in (VALUE, UNDEFINED) if panels[:, UNDEFINED].any() else (VALUE,):
        checks = np.einsum("pnk,cn->pck", values[:, 1:-1, field], _CHECKS)
        expected = checks[:, 2:4] - checks[:, 4:] * (inset / half)[:, None, None]
        checks[:, 2:4] = (expected - values[:, [0, -1], field]) * _GAP
        scale = 1.0 if field == VALUE else 1e-3 * panels[:, MASS]
        error = error + np.abs(checks[:, :4]).sum(axis=1) * 2 * half[:, None] * scale
    # Rounding a node moves its value, and no splitting would cure that.
    noise = np.abs(values[:, 1, VALUE] - values[:, -2, VALUE]) * 1e-15 * np.abs(low)[:, None]
    return panels, np.asarray(error), noise


def near_pole(
    at: Callable[[Array, Array], Array], lines: Array, low: Array, high: Array, panels: Array
) -> Array:
    """Judge panels that cannot be split by how fast the function grows towards them."""
    offsets = np.r_[_POLE_DISTANCES, -_POLE_DISTANCES]
    masses = at(lines, (low + high)[:, None] / 2 + offsets)[:, :, MASS]
    shells = (masses[:, :3] + masses[:, 3:]) * _POLE_DISTANCES[:, None]
    rates = np.log(shells[:, :-1] / shells[:, 1:]) / -np.diff(np.log(_POLE_DISTANCES))[:, None]
    rate = np.where(np.isfinite(rates), rates, 1.0).max(axis=1)
    panels[:, DIVERGES] += rate < 0.004
    rate = np.clip(rate, 0.004, 1)
    within = np.minimum(
        ((high - low)[:, None] / _POLE_DISTANCES[-1]) ** rate / rate * shells[:, -1], 1e300
    )
    panels[:, ERROR] += panels[:, MASS] / rate + within
    return panels


def add_tail(result: Array, places: Array, masses: Array, sound: Array) -> None:
    """Allow for what lies beyond the last of `places` at which the function is finite."""
    last = len(places) - 1 - np.argmax(sound[:, ::-1], axis=1)
    before = np.maximum(np.searchsorted(places, places - _TAIL_BASELINE, side="right") - 1, 0)[last]
    end, inner = (np.take_along_axis(masses, i[:, None], 1)[:, 0] for i in (last, before))
    rate = np.log(inner / end) / (places[last] - places[before])
    matters = end > 1e-15 * result[:, MASS]
    result[:, DIVERGES] += matters & (inner > 0) & (rate < 1e-3) & (places[last] > 5)
    result[:, ERROR] += np.where(end > 0, 3 * end / np.fmax(rate, 1e-3), 0.0)
