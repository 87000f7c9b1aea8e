"""What the plots share."""

from collections.abc import Sequence
from typing import Any

from mcdsl._errors import ArgumentError, import_extra, suggest

TRUTH_STYLE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}
LEGEND_STYLE: dict[str, Any] = {"edgecolor": "none", "fontsize": "small"}
_LONGEST_LABEL = 60


def require_matplotlib() -> None:
    import_extra("matplotlib", "plot")


def axes(ax: Any) -> Any:
    if ax is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure(layout="constrained")
        ax = figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """A user's text as a label, which matplotlib must not read as a formula."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    if len(line) > _LONGEST_LABEL:
        line = f"{line[: _LONGEST_LABEL - 3]}..."
    return line.replace("$", r"\$")


def output_place(labels: Sequence[str], output: str | int | None, plot: str) -> int:
    """Where the chosen output stands among the flat outputs."""
    if output is None and len(labels) == 1:
        return 0
    if output is None:
        first = repr(labels[0]) if labels[0][0] != "[" else 0
        raise ArgumentError(
            f"plot.{plot}: there are {len(labels)} outputs. Pick one, as in output={first}."
        )
    if isinstance(output, str) and output in labels:
        return labels.index(output)
    if isinstance(output, int) and -len(labels) <= output < len(labels):
        return output % len(labels)
    advice = suggest(output, filter(None, labels[:100]))
    raise ArgumentError(f"plot.{plot}: there is no output {output!r}. {advice}")
