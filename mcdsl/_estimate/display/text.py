"""Printing numbers to the digits that their error justifies."""

import math

import numpy as np

from mcdsl._estimate.display.legible import legible
from mcdsl._estimate.intervals import half_width, interval
from mcdsl._estimate.summary import Summary
from mcdsl._expectation import Expectation

_MOST_DIGITS = 15
_LONGEST_MEAN = 600

_WRITTEN_OUT = 1e6


class Text(str):
    """Text that a REPL shows as it would be printed."""

    __slots__ = ()

    def __new__(cls, text: str) -> "Text":
        return super().__new__(cls, legible(text))

    def __repr__(self) -> str:
        return str.__str__(self)


def mean_line(name: str, mean: Expectation) -> str:
    """A control's exact mean. Its formula is made only now, since that needs sympy."""
    text = repr(mean)
    if len(text) > _LONGEST_MEAN:
        text = f"{text[: _LONGEST_MEAN // 2]} ... {text[-_LONGEST_MEAN // 2 :]}"
    return f"In {name}, E[C] = {text}."


def with_error(value: float, error: float) -> str:
    """`value ± error`, with two digits of the error."""
    if error == 0 or not math.isfinite(error):
        return f"{value:.{_MOST_DIGITS}g} ± {error:g}"
    size = math.floor(math.log10(max(abs(value), error)))
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    if size - last >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {error:.1g}"
    if -4 <= size < 10 and last <= 4:
        value, error, decimals = round(value, -last) + 0.0, round(error, -last), max(0, -last)
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    decimals = max(0, size - last)
    unit = 10.0**size
    return f"({value / unit:.{decimals}f} ± {error / unit:.{decimals}f})e{size}"


def describe(summary: Summary, level: float) -> list[str]:
    """Each output with its two-sided interval."""
    low, high = interval(summary, level)
    with np.errstate(invalid="ignore"):
        lean = np.abs(low + high - 2 * summary.value)
    lopsided = (summary.unseen > 0) | (lean > 0.2 * (high - low))
    lopsided &= high - low > 1e-12 * np.abs(summary.value)
    lopsided |= np.isfinite(low) != np.isfinite(high)
    lines = []
    for place, (value, error) in enumerate(
        zip(summary.value, half_width(summary, level), strict=True)
    ):
        if not lopsided[place]:
            lines.append(with_error(float(value), float(error)))
            continue
        if not math.isfinite(error):
            error = min(value - low[place], high[place] - value) or abs(value) or 1.0
        digits = 2 + max(0, math.floor(math.log10(max(abs(value), error) / error)))
        # Whole numbers of a few digits are written out, since they may be counts.
        short = [abs(end) for end in (low[place], high[place]) if abs(end) < _WRITTEN_OUT]
        digits = max([digits, *(len(f"{end:.0f}") for end in short)])
        ends = f"[{low[place]:.{digits}g}, {high[place]:.{digits}g}]"
        lines.append(f"{value:.{digits}g} in {ends}")
    return lines
