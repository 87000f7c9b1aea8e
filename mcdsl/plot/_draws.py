"""Plots of draws, before any technique acts on them."""

import contextlib
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, McdslError
from mcdsl._estimate.summary import Layout
from mcdsl._graph.node import evaluate
from mcdsl._graph.tracing.capture import Values
from mcdsl._laws.base import Law
from mcdsl._pipeline.pipeline import Composable
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import require_real
from mcdsl._plan.planning import require_source
from mcdsl._run.inspection import planned
from mcdsl._stages.sources.sample import Sample
from mcdsl._stages.techniques.control_variate import ControlVariate
from mcdsl._types import Array
from mcdsl._values import spell, whole_number
from mcdsl.plot._axes import (
    LEGEND_STYLE,
    TRUTH_STYLE,
    axes,
    literal,
    output_place,
    require_matplotlib,
)

_BINS = 60
_MOST_WHOLE_BINS = 200
_TAIL = 0.001
_FAR_TAIL = 2.0


def histogram(
    source: Any,
    n: float | None = None,
    *,
    seed: int | None = None,
    bins: Any = None,
    output: str | int | None = None,
    ax: Any = None,
) -> Any:
    """The histogram of a law's draws under its density, or of the values that a pipeline averages.

    Args:
        source: a law, a pipeline, or an array of draws.
        n: the number of draws; by default 20,000, or all the rows of `Data`.
        seed: decides the numbers.
        bins: as for matplotlib's `hist`. By default, far outliers are counted but not drawn.
        output: the name or place of the value to draw, if a draw gives several.
        ax: the axes to draw on.
    """
    require_matplotlib()
    law = None
    if _is_array(source):
        table, name = _numbers(source, "histogram"), "draw"
        labels = Layout(None, (table.shape[1:],)).labels()
    else:
        pipeline = _as_pipeline(source)
        ((table, labels),) = _evaluated(pipeline, [], n, 20_000, seed)
        last = _problem(pipeline)[-1]
        name = (
            spell(last.f)
            if hasattr(last, "f")
            else repr(source if pipeline is not source else last)
        )
        if isinstance(last, Sample) and len(labels) == 1:
            law = next((each for each in last.laws if isinstance(each, Law)), None)
    place = output_place(labels, output, "histogram")
    values = _finite(table.reshape(len(table), -1)[:, place], "histogram")
    counts, edges = np.histogram(values, _edges(values) if bins is None else bins)
    ax = axes(ax)
    ax.stairs(counts / np.diff(edges) / len(values), edges, fill=True, alpha=0.6, label="draws")
    if law is not None and not law.discrete and not law.draw_shape:
        grid = np.linspace(edges[0], edges[-1], 402)[1:-1]
        with contextlib.suppress(NotImplementedError, McdslError), np.errstate(all="ignore"):
            ax.plot(grid, np.exp(law.log_density(grid)), color="0.15", label="density", linewidth=1)
            ax.legend(**LEGEND_STYLE)
    label = literal(labels[place] if labels[place][:1].isalpha() else name + labels[place])
    if outside := len(values) - counts.sum():
        label += f" ({outside:,} of {len(values):,} draws lie outside)"
    ax.set(xlabel=label, ylabel="density")
    return ax


def _edges(values: Array) -> Any:
    low, high = values.min(), values.max()
    inner_low, inner_high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    if spread := inner_high - inner_low:
        low = low if inner_low - low < _FAR_TAIL * spread else inner_low
        high = high if high - inner_high < _FAR_TAIL * spread else inner_high
    if high - low <= _MOST_WHOLE_BINS and high < 2**50 and (values == np.round(values)).all():
        return np.arange(low - 0.5, high + 1)
    return np.linspace(low, high, _BINS + 1) if high > low else 1


def paths(
    process: Any,
    n: float = 20,
    *,
    seed: int | None = None,
    component: int | None = None,
    ax: Any = None,
) -> Any:
    """Sample paths against time, a colour for each component.

    Args:
        process: a process, a pipeline that samples one, or an array of paths.
        n: the number of paths.
        seed: decides the numbers.
        component: the one component to draw; by default, all.
        ax: the axes to draw on.
    """
    require_matplotlib()
    times = None
    if _is_array(process):
        drawn = _numbers(process, "paths")
        drawn = np.atleast_2d(drawn)[: whole_number(n, "n")]
    else:
        pipeline = _as_pipeline(process)
        drawn = pipeline.draws(n, seed)
        if isinstance(drawn, tuple | dict):
            inputs = list(drawn.values() if isinstance(drawn, dict) else drawn)
            if len(inputs) > 1:
                raise ArgumentError("plot.paths: the source has several inputs. Pass one process.")
            (drawn,) = inputs
        times = getattr(getattr(pipeline.stages[0], "laws", [None])[0], "grid", None)
    if drawn.ndim not in (2, 3):
        raise ArgumentError(
            f"plot.paths needs draws of shape (n, steps) or (n, components, steps), not "
            f"{drawn.shape}. For one number a draw, use plot.histogram."
        )
    by_component = drawn.reshape(len(drawn), -1, drawn.shape[-1]).swapaxes(0, 1)
    places = range(len(by_component))
    if component is not None and component not in places:
        raise ArgumentError(f"plot.paths: component must be 0 to {places[-1]}, not {component!r}.")
    ax = axes(ax)
    along = np.arange(1, drawn.shape[-1] + 1) if times is None else times
    for place in places if component is None else [component]:
        style = {"color": f"C{place}", "linewidth": 0.8, "alpha": 0.6}
        lines = ax.plot(along, by_component[place].T, **style)
        lines[0].set_label(f"component {place}")
    if len(places) > 1:
        ax.legend(**LEGEND_STYLE)
    ax.set(xlabel="step" if times is None else "time", ylabel="value")
    return ax


def control(
    pipeline: Any,
    g: Any = None,
    n: float | None = None,
    *,
    seed: int | None = None,
    output: str | int | None = None,
    ax: Any = None,
) -> Any:
    """The integrand against a control, on plain draws, with the fitted line.

    The tighter the points lie to the line, the more the control saves. Several controls are drawn
    as their best combination.

    Args:
        pipeline: a pipeline.
        g: a function of the draw to try; by default, the pipeline's own controls.
        n: the number of points; by default 1,000, or all the rows of `Data`.
        seed: decides the numbers.
        output: the name or place of the output to draw, if there are several.
        ax: the axes to draw on.
    """
    require_matplotlib()
    if not isinstance(pipeline, Composable):
        raise ArgumentError(f"plot.control needs a pipeline, not {spell(pipeline)}.")
    own = [stage.g for stage in pipeline.stages if isinstance(stage, ControlVariate)]
    functions = own if g is None else [ControlVariate(g).g]
    if not functions:
        raise ArgumentError(
            "plot.control: the pipeline has no ControlVariate. Add one, or give g=."
        )
    (table, labels), *controls = _evaluated(pipeline, functions, n, 1000, seed)
    place = output_place(labels, output, "control")
    y = _finite(table[:, place], "control")
    columns = _finite(np.hstack([each for each, _ in controls]), "control")
    centred = columns - columns.mean(axis=0)
    scale = np.where(centred.any(axis=0), np.abs(centred).max(axis=0), 1.0)
    fitted = y.mean() + centred / scale @ np.linalg.lstsq(centred / scale, y - y.mean())[0]
    lone = columns.shape[1] == 1
    x = columns[:, 0] if lone else fitted
    ax = axes(ax)
    ax.plot(x, y, ".", markersize=3, alpha=0.5)
    ends = [x.argmin(), x.argmax()]
    left = np.var(y - fitted) / np.var(y) if np.ptp(y) else 1.0
    ax.plot(x[ends], fitted[ends], label=f"variance × {left:.3g}", **TRUTH_STYLE)
    ax.legend(**LEGEND_STYLE)
    name = spell(functions[0]) if lone else f"the best combination of {columns.shape[1]}"
    ax.set(xlabel=f"control: {literal(name)}", ylabel=literal(f"integrand {labels[place]}"))
    return ax


def _is_array(given: Any) -> bool:
    return isinstance(given, list | tuple) or hasattr(given, "__array__")


def _numbers(given: Any, plot: str) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.asarray(given, dtype=float)).ndim and array.size:
            return array
    raise ArgumentError(f"plot.{plot} needs a law, a pipeline or an array of numbers.")


def _finite(values: Array, plot: str) -> Array:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ArgumentError(
            f"plot.{plot}: {bad:,} of {values.size:,} values are NaN or infinite. "
            "Run the pipeline to see a draw that causes it."
        )
    return values


def _as_pipeline(source: Any) -> Composable:
    return source if isinstance(source, Composable) else Sample(source)


def _problem(pipeline: Composable) -> list[Any]:
    require_source(pipeline.stages)
    return [stage for stage in pipeline.stages if stage.phase <= Phase.MAP]


def _evaluated(
    pipeline: Composable, functions: list[Any], n: float | None, default: int, seed: int | None
) -> list[tuple[Array, list[str]]]:
    """The integrand, then each function, on the same draws: a table with its columns' labels."""
    plan = planned(_problem(pipeline))
    drawn = pipeline.draws((plan.points.capacity or default) if n is None else n, seed)
    if not isinstance(drawn, tuple):
        drawn = tuple(drawn.values()) if isinstance(drawn, dict) else (drawn,)
    feeds = dict(zip(plan.inputs.given.nodes, drawn, strict=True))

    def table(values: Values) -> tuple[Array, list[str]]:
        require_real(values, plan.label)
        with np.errstate(all="ignore"):
            parts = evaluate(values.nodes, feeds)
        names = values.names and tuple(map(str, values.names))
        layout = Layout(names, tuple(node.shape for node in values.nodes))
        return np.hstack([p.reshape(len(p), -1) for p in parts]).astype(float), layout.labels()

    captured = [plan.inputs.capture(each, f"plot.control({spell(each)})") for each in functions]
    return [table(values) for values in (plan.integrand, *captured)]
