"""The plot of Sobol indices."""

from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.summary import Layout
from mcdsl._types import Array
from mcdsl.plot._axes import LEGEND_STYLE, axes, literal, output_place, require_matplotlib

MOST_GROUPS = 20
_BAR = 0.38


def indices(estimate: Estimate, *, output: str | int | None = None, ax: Any = None) -> Any:
    """Each group's first-order and total index with their intervals, the largest total on top.

    Args:
        estimate: the result of a pipeline with `Sensitivity`.
        output: the name or place of the output to draw, if there are several.
        ax: the axes to draw on.
    """
    require_matplotlib()
    if not isinstance(estimate, Estimate) or (found := outputs_and_groups(estimate)) is None:
        raise ArgumentError(
            "plot.indices needs a whole estimate of Sobol indices, as from "
            "(pipeline >> Sensitivity()).run()."
        )
    outputs, groups = found
    place = output_place(outputs, output, "indices")
    value, low, high = (
        np.reshape(each, (2, len(outputs), len(groups)))[:, place]
        for each in (estimate.value, *estimate.ci(estimate.level))
    )
    shown = np.argsort(-value[1], kind="stable")[:MOST_GROUPS]
    ax = axes(ax)
    _bars(ax, value[:, shown], low[:, shown], high[:, shown])
    ax.set_yticks(range(len(shown)), [literal(groups[each]) for each in shown])
    ax.set_ylim(len(shown) - 0.5, -0.5)
    of = f" of {literal(outputs[place])}" if outputs[place] else ""
    label = f"share of the variance{of}, with its {100 * estimate.level:g}% interval"
    if len(shown) < len(groups):
        label += f"\nthe largest {len(shown)} of {len(groups)}"
    if doubts := [note.code for note in estimate.warnings if note.doubt]:
        label += f"\nin doubt: {literal(', '.join(doubts))}"
    ax.set_xlabel(label)
    ax.legend(loc="lower right", **LEGEND_STYLE)
    return ax


def _bars(ax: Any, value: Array, low: Array, high: Array) -> None:
    # An interval may be endless, and nothing far outside 0 to 1 is of interest.
    low, high = np.clip([low, high], np.minimum(value, -0.25), np.maximum(value, 1.25))
    for kind, name in enumerate(("first order", "total")):
        rows = np.arange(value.shape[1]) + (kind - 0.5) * _BAR
        ax.barh(rows, value[kind], _BAR, label=name)
        ax.hlines(rows, low[kind], high[kind], color="0.15", linewidth=1.2)
    ax.axvline(0, color="0.15", linewidth=0.8)


def outputs_and_groups(estimate: Estimate) -> tuple[list[str], tuple[str, ...]] | None:
    """The labels of both, if the estimate holds Sobol indices."""
    layout = estimate._layout
    if not layout.holds_indices:
        return None
    ticks = [each or () for each in layout.ticks_of(0)]
    if len(ticks) == 2 and ticks[0]:
        return list(ticks[0]), ticks[-1]
    return Layout(None, (layout.shapes[0][:-1],)).labels(), ticks[-1]
