"""Plots of estimates."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, McdslError, ReliabilityWarning
from mcdsl._estimate.display.html import ratio_text
from mcdsl._estimate.estimate import Estimate
from mcdsl._pipeline.pipeline import Composable
from mcdsl._run.calls.model_calls import model_of
from mcdsl._values import real_number, spell
from mcdsl.plot._axes import (
    LEGEND_STYLE,
    TRUTH_STYLE,
    axes,
    literal,
    output_place,
    require_matplotlib,
)

_SMALLEST_RUN = 2**7
_LARGEST_EXTRA_RUN = 2**24
_MOST_RUNS = 12


def convergence(
    pipeline: Any,
    n: float | None = None,
    *,
    seed: int | None = None,
    expected: float | None = None,
    output: str | int | None = None,
    ax: Any = None,
) -> Any:
    """The estimate against n, inside the band of its interval.

    Each point is a run of its own with the same seed, so the plot costs up to one run more.

    Args:
        pipeline: a pipeline, a dict of named ones, or a finished estimate to end on.
        n: the budget of the last point.
        seed: decides the numbers.
        expected: the true value, drawn as a dashed line.
        output: the name or place of the output to draw, if there are several.
        ax: the axes to draw on.
    """
    require_matplotlib()
    truth = _checked_truth(expected)
    named = pipeline if isinstance(pipeline, Mapping) else {None: pipeline}
    ladders = {
        name: [_pick(run, output, "convergence") for run in _ladder(each, n, seed, output)]
        for name, each in named.items()
    }
    ax = axes(ax)
    for name, runs in ladders.items():
        counts = [run.n for run in runs]
        (line,) = ax.plot(counts, [run.value for run in runs], marker="o", markersize=3)
        low, high = np.transpose([run.ci(run.level) for run in runs])
        band = ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        if name is None:
            band.set_label(f"{100 * runs[-1].level:g}% interval")
        line.set_label("estimate" if name is None else literal(name))
    if truth is not None:
        ax.axhline(truth, label="expected", **TRUTH_STYLE)
    ax.set(xscale="log", xlabel="evaluations", ylabel=literal(output or "estimate"))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(**LEGEND_STYLE)
    return ax


def _ladder(given: Any, n: float | None, seed: int | None, output: Any) -> list[Estimate]:
    """Runs at budgets that rise to the last one's."""
    given = getattr(given, "estimate", given)
    pipeline = getattr(given, "pipeline", given)
    if isinstance(pipeline, Composable) and (model := model_of(pipeline.stages)):
        raise ArgumentError(
            f"plot.convergence makes a run for each point, and n caps the calls of {model!r}. "
            "Draw finished runs with plot.comparison."
        )
    if isinstance(given, Composable):
        last = given.run(n, seed=seed)
    elif not isinstance(given, Estimate):
        raise ArgumentError(
            f"plot.convergence needs a pipeline or an estimate, not {spell(given)}."
        )
    elif given.pipeline is None:
        raise ArgumentError(
            "plot.convergence: a loaded estimate has no pipeline to run again. Pass the pipeline."
        )
    elif n is not None or seed is not None:
        raise ArgumentError(
            "plot.convergence: an estimate has its own n and seed. Pass estimate.pipeline."
        )
    else:
        last = given
    _pick(last, output, "convergence")
    runs = [last]
    budget = min(last.n // 2, _LARGEST_EXTRA_RUN)
    least = min(_SMALLEST_RUN, max(last.n // 16, 2))
    step = max(2, math.ceil((max(budget, 1) / least) ** (1 / (_MOST_RUNS - 1))))
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        while budget >= least:
            try:
                runs.append(last.pipeline.run(budget, seed=last.seed, level=last.level))
            except McdslError:
                # The techniques need more evaluations, so the curve starts later.
                break
            budget //= step
    return sorted(runs, key=lambda run: run.n)


def comparison(
    estimates: Any,
    *,
    expected: float | None = None,
    output: str | int | None = None,
    ax: Any = None,
) -> Any:
    """Each estimate with its interval, beside its variance ratio over plain Monte Carlo.

    Args:
        estimates: what `compare` returned, or a dict of named estimates.
        expected: the true value, drawn as a dashed line.
        output: the name or place of the output to draw, if there are several.
        ax: the axes to draw on.
    """
    require_matplotlib()
    truth = _checked_truth(expected)
    given = estimates if isinstance(estimates, Mapping) else {}
    found: list[Any] = [getattr(each, "estimate", each) for each in given.values()]
    if not found or not all(isinstance(each, Estimate) for each in found):
        raise ArgumentError(
            "plot.comparison needs finished runs. Pass compare(pipelines), or a dict of estimates."
        )
    picked = [_pick(each, output, "comparison") for each in found]
    ax = axes(ax)
    rows = range(len(picked))
    ax.hlines(rows, *np.transpose([each.ci(each.level) for each in picked]), linewidth=2)
    ax.plot([each.value for each in picked], rows, "o", markersize=5)
    if truth is not None:
        ax.axvline(truth, zorder=0, **TRUTH_STYLE)
    _leave_out_blind_runs(ax, picked, truth)
    for row, each in enumerate(picked):
        ax.annotate(
            _gain(each),
            (1, row),
            xycoords=("axes fraction", "data"),
            xytext=(6, 0),
            textcoords="offset points",
            verticalalignment="center",
            fontsize="small",
        )
    ax.set_yticks(rows, [literal(name) for name in given])
    ax.set_ylim(len(picked) - 0.4, -0.6)
    levels = {f"{100 * each.level:g}%" for each in picked}
    label = f"estimate with its {' or '.join(sorted(levels))} interval"
    ax.set_xlabel(label if truth is None else f"{label}; dashed: expected")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    return ax


def _leave_out_blind_runs(ax: Any, estimates: list[Estimate], truth: float | None) -> None:
    """The bound of a run that saw no hit can be so wide that the other intervals would vanish."""
    seen = [each.ci(each.level) for each in estimates if not each._summary.unseen.any()]
    ends = [*np.ravel(seen), *([] if truth is None else [truth])]
    if 0 < len(seen) < len(estimates) and 0 < (span := np.ptp(ends)) < math.inf:
        ax.set_xlim(min(ends) - span / 4, max(ends) + span / 4)


def _gain(estimate: Estimate) -> str:
    ratio = estimate.variance_ratio
    doubts = [note.code for note in estimate.warnings if note.doubt]
    if doubts or math.isnan(ratio):
        _, bound = estimate.ci(estimate.level, side="upper")
        return f"no-hits: below {bound:.2g}" if doubts == ["no-hits"] else ", ".join(doubts)
    if ratio > 1e20:
        return "exact"
    if abs(ratio - 1) < 0.005:
        return ""
    size = ratio_text(float(f"{max(ratio, 1 / max(ratio, 1e-300)):.3g}"))
    return f"variance {'÷' if ratio > 1 else '×'} {size}"


def _pick(estimate: Estimate, output: str | int | None, plot: str) -> Estimate:
    place = output_place(estimate._layout.labels(), output, plot)
    shape = np.shape(estimate.value)
    return estimate[np.unravel_index(place, shape)] if shape else estimate


def _checked_truth(expected: Any) -> float | None:
    if expected is None:
        return None
    number = (
        float(expected) if hasattr(expected, "__float__") and not np.ndim(expected) else expected
    )
    return real_number(number, "expected", -math.inf)
