"""The plot of an output's distribution."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError, ReliabilityWarning
from mcdsl._estimate.display.text import describe
from mcdsl._estimate.estimate import Estimate
from mcdsl._graph.ops import flat, make
from mcdsl._pipeline.pipeline import Composable, Pipeline, Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._run.inspection import planned
from mcdsl._stages.targets.distribution.aims import table_of
from mcdsl._stages.targets.distribution.stages import Quantile, levels_of
from mcdsl._types import Array
from mcdsl._values import spell, value_class
from mcdsl.plot._axes import LEGEND_STYLE, axes, literal, output_place, require_matplotlib

_USUAL_LEVELS = (0.05, 0.5, 0.95)
_POINTS, _MOST_MARKED = 61, 9
_OUTERMOST, _FAR = 0.002, 0.02
_WIDE_RANGE = 300


def distribution(
    pipeline: Any,
    n: float | None = None,
    *,
    levels: Any = None,
    seed: int | None = None,
    output: str | int | None = None,
    ax: Any = None,
) -> Any:
    """The distribution function of the last `Map`, inside its 95% band, with some quantiles.

    It is one run of many quantiles, with the pipeline's own techniques. The band holds at each
    level by itself. Where a marked level is far out, the axis of probability magnifies the tails.

    Args:
        pipeline: a pipeline.
        n: the budget of the run.
        levels: the quantiles to mark; by default the pipeline's own, or 5%, 50% and 95%.
        seed: decides the numbers.
        output: the name or place of the Map's output to draw, if there are several.
        ax: the axes to draw on.
    """
    require_matplotlib()
    if not isinstance(pipeline, Composable):
        raise ArgumentError(f"plot.distribution needs a pipeline, not {spell(pipeline):.80}.")
    marked = levels_of(pipeline.stages if levels is None else [Quantile(levels)])
    marked = marked or list(_USUAL_LEVELS)
    problem = [stage for stage in pipeline.stages if stage.phase <= Phase.MAP]
    techniques = [stage for stage in pipeline.stages if stage.phase > Phase.TARGET]
    labels = planned(problem).layout.labels()
    place = output_place(labels, output, "distribution")
    problem += [_OneOutput(place)] if len(labels) > 1 else []
    is_far = min(marked[0], 1 - marked[-1]) < _FAR
    grid = np.union1d(_grid(marked, is_far), marked)
    # The band itself shows where the draws run out.
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        run = Pipeline((*problem, Quantile(grid), *techniques)).run(n, seed=seed)
    ax = axes(ax)
    _draw_curve(ax, grid, run, is_far)
    for colour, level in enumerate(marked[:_MOST_MARKED], 1):
        _mark(ax, level, run[int(grid.searchsorted(level))], f"C{colour}")
    doubts = [note.code for note in run.warnings if note.doubt and note.code != "few-beyond"]
    ax.legend(title=", ".join(doubts) or None, loc="lower right", **LEGEND_STYLE)
    ax.set(xlabel=literal(labels[place] or "output"), ylabel="probability of no more than this")
    return ax


@value_class
class _OneOutput(Stage):
    """Keeps one of the flat outputs."""

    place: int
    phase: ClassVar[Phase] = Phase.MAP

    def apply(self, plan: Plan, context: Context) -> Plan:
        values = plan.integrand
        node, column = [(each, k) for each in values.nodes for k in range(each.size)][self.place]
        kept = evolve(
            values,
            nodes=(make("index", flat(node), key=(slice(None), column)),),
            names=None,
            probes=(table_of(values.probes)[:, self.place],),
            far_probes=lambda: [table_of(values.far_probes())[:, self.place]],
        )
        return plan.changed(integrand=kept)


def _grid(marked: Sequence[float], is_far: bool) -> Array:
    """Levels that lie evenly on the axis, and reach a little beyond the marked ones."""
    from scipy.special import expit, logit

    low, high = min(_OUTERMOST, marked[0] / 3), min(_OUTERMOST, (1 - marked[-1]) / 3)
    grid: Array = low + (1 - 2 * low) * np.sin(np.linspace(0, np.pi / 2, _POINTS)) ** 2
    if is_far:
        grid = expit(np.linspace(logit(low), -logit(max(high, 1e-15)), _POINTS))
    return grid


def _draw_curve(ax: Any, grid: Array, run: Estimate, is_far: bool) -> None:
    values = np.maximum.accumulate(run.value)
    ends = np.array(run.ci())
    seen = ends[np.isfinite(ends)]
    low, high = ends.clip(seen.min(initial=values[0]), seen.max(initial=values[-1]))
    has_atoms = len(np.unique(values)) < 0.8 * len(values)
    ax.plot(values, grid, drawstyle="steps-post" if has_atoms else "default", linewidth=1.2)
    if has_atoms:
        # A step may stand anywhere between two levels, so the band takes in both.
        grid, low, high = grid.repeat(2)[1:-1], low[:-1].repeat(2), high[1:].repeat(2)
    ax.fill_betweenx(grid, low, high, alpha=0.25, linewidth=0, label="95% band")
    if is_far:
        ax.set_yscale("logit")
        ax.yaxis.set_major_formatter(lambda p, _: f"{100 * p:.12g}%")
        ax.minorticks_off()
    if values[0] > 0 and values[-1] > _WIDE_RANGE * values[0]:
        ax.set_xscale("log")


def _mark(ax: Any, level: float, quantile: Estimate, colour: str) -> None:
    (text,) = describe(quantile._summary, 0.95)
    label = f"{100 * level:.12g}%: {text}"
    ax.plot(quantile.value, level, "o", color=colour, markersize=5, label=label)
    ax.hlines(level, *np.clip(quantile.ci(), *ax.get_xlim()), color=colour, linewidth=2)
