"""The one figure that sums up a recipe's results."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mcdsl import plot
from mcdsl._cli.recipes.errors import UsageError
from mcdsl._cli.recipes.loading import LONE_NAME
from mcdsl._cli.recipes.results import Result
from mcdsl._errors import import_extra
from mcdsl._run.calls.model_calls import model_of
from mcdsl._stages.model.stage import Model
from mcdsl.plot._axes import literal
from mcdsl.plot._indices import MOST_GROUPS, outputs_and_groups

_MOST_PANELS = 12
_WIDTH, _ROW_HEIGHT, _PANEL_HEIGHT = 7.0, 0.32, 0.85
_MOST_DRAWS_FOR_A_CURVE = 2**18
_STABLE_SVG = {"svg.hashsalt": "mcdsl", "svg.fonttype": "none"}


def check_plot_path(path: Path) -> None:
    """Refuse before the run what could not be saved after it."""
    canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
    if path.suffix[1:].lower() not in canvas.get_supported_filetypes():
        raise UsageError(f"--plot {path}: end the name in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise UsageError(f"--plot {path}: there is no folder {path.parent}.")


def save_figure(results: Sequence[Result], title: str, path: Path) -> None:
    figure = _figure(results)
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=150)


def figure_as_svg(results: Sequence[Result]) -> str:
    """The same text on every run, whatever the user's matplotlib settings."""
    text = io.StringIO()
    with import_extra("matplotlib.style", "plot").context(["default", _STABLE_SVG]):
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        _figure(results).savefig(text, format="svg", metadata=blank)
    return text.getvalue()


def _figure(results: Sequence[Result]) -> Any:
    """Bars for Sobol indices and a curve for quantiles, above the panels of intervals."""
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    indices = [each for each in results if outputs_and_groups(each.estimate)]
    others = [each for each in results if each not in indices]
    ranked = [each for each in others if _shows_one_distribution(each)]
    parts = [(_draw_indices, indices), (_draw_distribution, ranked), (_draw_means, others)]
    parts = [(draw, some) for draw, some in parts if some]
    if len(parts) == 1:
        heights = [draw(figure, some) for draw, some in parts]
    else:
        grid = figure.add_gridspec(len(parts), 1)
        heights = [
            draw(figure.add_subfigure(grid[k]), some) for k, (draw, some) in enumerate(parts)
        ]
        grid.set_height_ratios(heights)
    figure.set_size_inches(_WIDTH, sum(heights))
    return figure


def _shows_one_distribution(result: Result) -> bool:
    """Whether it has the levels of one output, and another run for their curve is cheap."""
    kept, stages = result.estimate._summary.distribution, result.estimate.pipeline.stages
    is_costly = any(isinstance(stage, Model) for stage in stages)
    return kept is not None and len(kept.samples) == 1 and not is_costly


def _draw_distribution(figure: Any, results: Sequence[Result]) -> float:
    """That of the last result, which by custom has the best techniques."""
    last, ax = results[-1].estimate, figure.subplots()
    plot.distribution(last.pipeline, min(last.n, _MOST_DRAWS_FOR_A_CURVE), seed=last.seed, ax=ax)
    if results[-1].name != LONE_NAME:
        ax.set_title(literal(results[-1].name), loc="left", fontsize="medium")
    return 3.2


def _draw_indices(figure: Any, results: Sequence[Result]) -> float:
    """A panel for each output of each result. It gives the height that they need."""
    panels = []
    for result in results:
        outputs, groups = outputs_and_groups(result.estimate) or ((), ())
        height = _ROW_HEIGHT * min(len(groups), MOST_GROUPS) + _PANEL_HEIGHT
        panels += [(result, place, height) for place in range(len(outputs))]
    if len(panels) > _MOST_PANELS:
        figure.supxlabel(f"The first {_MOST_PANELS} of {len(panels)} outputs", fontsize="medium")
        panels = panels[:_MOST_PANELS]
    heights = [height for _, _, height in panels]
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for ax, (result, place, _) in zip(axes, panels, strict=True):
        plot.indices(result.estimate, output=place, ax=ax)
        if result.name != LONE_NAME:
            ax.set_title(literal(result.name), loc="left", fontsize="medium")
    return sum(heights)


def _draw_means(figure: Any, results: Sequence[Result]) -> float:
    """The convergence of a lone estimate, or else a panel of intervals for each target."""
    first = results[0]
    pipeline = first.estimate.pipeline
    is_costly = pipeline is not None and model_of(pipeline.stages) is not None
    if len(results) == 1 and len(first.labels) == 1 and not is_costly:
        plot.convergence(first.estimate, expected=_known(first, 0), ax=figure.subplots())
        return 3.6
    panels = [
        (group, place) for group in _by_target(results) for place in range(len(group[0].labels))
    ]
    if len(panels) > _MOST_PANELS:
        figure.supxlabel(f"The first {_MOST_PANELS} of {len(panels)} outputs", fontsize="medium")
        panels = panels[:_MOST_PANELS]
    rows = [len(group) + 0.6 for group, _ in panels]
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=rows)[:, 0]
    for ax, (group, place) in zip(axes, panels, strict=True):
        label = group[0].labels[place]
        estimates = {_row_name(each.name, label): _output(each, place) for each in group}
        plot.comparison(estimates, expected=_known(group[0], place), ax=ax)
        if ax is not axes[-1]:
            ax.set_xlabel("")
    return float(_ROW_HEIGHT * sum(rows) + _PANEL_HEIGHT * len(rows) ** 0.8)


def _by_target(results: Sequence[Result]) -> list[list[Result]]:
    groups: list[list[Result]] = []
    for result in results:
        group = next((each for each in groups if result.shares_target(each[0])), None)
        if group is None:
            groups.append([result])
        else:
            group.append(result)
    return groups


def _row_name(pipeline: str, output: str) -> str:
    return (
        output if pipeline == LONE_NAME and output else ": ".join(filter(None, [pipeline, output]))
    )


def _output(result: Result, place: int) -> Any:
    shape = np.shape(result.estimate.value)
    return result.estimate[np.unravel_index(place, shape)] if shape else result.estimate


def _known(result: Result, place: int) -> float | None:
    value = float(result.truth.value[place])
    return None if np.isnan(value) else value
