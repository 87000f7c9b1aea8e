"""The result of a run."""

import os
import warnings
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from mcdsl._errors import ArgumentError, Note, ReliabilityWarning, inert
from mcdsl._estimate.display.frame import estimate_frame, side_by_side
from mcdsl._estimate.display.html import estimate_html
from mcdsl._estimate.display.legible import legible
from mcdsl._estimate.display.table import text_table
from mcdsl._estimate.display.text import Text, describe, mean_line
from mcdsl._estimate.doubts import doubts, variance_ratio
from mcdsl._estimate.history import History
from mcdsl._estimate.intervals import interval
from mcdsl._estimate.picking import picked
from mcdsl._estimate.summary import FittedControl, Layout, Summary
from mcdsl._types import Array

_MOST_PRINTED_OUTPUTS = 20


@frozen(eq=False, repr=False, kw_only=True)
class Estimate:
    """A Monte Carlo estimate with its error.

    Its numbers are floats for one output and arrays for several. `estimate["name"]` or
    `estimate[0]` is the estimate of one output, and `estimate["first"]["load"]` that of a labelled
    entry within it.

    Attributes:
        seed: repeats the run.
        seconds: the time spent.
        level: the confidence level at which it prints.
        plan: the techniques used, as DSL text.
        controls: each control's exact mean and coefficient.
        pipeline: the pipeline that ran, with `Auto` replaced by its choice; None once loaded.
    """

    _summary: Summary
    _layout: Layout
    _history: History
    seed: int
    seconds: float
    level: float
    plan: str = field(converter=inert)
    controls: tuple[FittedControl, ...] = ()
    pipeline: Any = None
    _notes: tuple[Note, ...] = ()
    _steps: tuple[str, ...] = ()
    _tables: tuple[str, ...] = ()

    @property
    def value(self) -> Any:
        """The estimate."""
        return self._layout.shaped(self._summary.value.copy())

    @property
    def stderr(self) -> Any:
        """Its standard error."""
        return self._layout.shaped(self._summary.stderr.copy())

    @property
    def n(self) -> int:
        """The evaluations of the integrand that were spent, pilots included."""
        return self._summary.evaluations

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the outputs, if they have any."""
        return self._layout.names

    @property
    def backend(self) -> str:
        """The back end that ran, such as "numpy"; "native | numpy" where both had a part."""
        used = {name for part in self._history.parts for name in part.backend.split(" | ")}
        return " | ".join(sorted(used))

    @property
    def _covariance(self) -> Array | None:
        """That of the flat outputs' errors. A file of format version 1 does not hold it."""
        if (correlation := self._history.correlation) is None:
            return None
        with np.errstate(all="ignore"):
            scales = np.outer(self._summary.stderr, self._summary.stderr)
            return np.where(correlation == 0, 0.0, correlation * scales)

    @property
    def variance(self) -> Any:
        """n·stderr²: the variance for each evaluation."""
        with np.errstate(all="ignore"):
            return self._layout.shaped(self.n * np.square(self._summary.stderr))

    @property
    def variance_ratio(self) -> Any:
        """Plain Monte Carlo's variance over `variance`."""
        return self._layout.shaped(variance_ratio(self._summary))

    @property
    def efficiency(self) -> Any:
        """1/(stderr²·seconds)."""
        with np.errstate(all="ignore"):
            return self._layout.shaped(1 / (np.square(self._summary.stderr) * self.seconds))

    @property
    def warnings(self) -> list[Note]:
        """What to know before trusting the estimate, each with a `.code` and a `.message`."""
        return [Note(note.code, legible(note.message), note.doubt) for note in self._all_notes]

    @property
    def _all_notes(self) -> list[Note]:
        """The warnings as they are worded, whatever the terminal can show."""
        found = doubts(self._summary, self._layout, self.level, self._history.observed)
        return [*found, *self._notes]

    def ci(
        self,
        level: float = 0.95,
        side: str = "two-sided",
        bounds: tuple[float, float] | None = None,
    ) -> tuple[Any, Any]:
        """The confidence interval `(low, high)`.

        It is Student's interval, or the exact binomial one for a plain indicator.

        Args:
            level: the probability that it holds the truth.
            side: "two-sided"; "upper" for an upper bound alone; or "lower".
            bounds: `(a, b)` that the integrand never leaves. The interval is then valid at
                every n, and wider.
        """
        low, high = interval(self._summary, level, side, bounds)
        return self._layout.shaped(low), self._layout.shaped(high)

    def explain(self) -> str:
        """The estimator that ran, in words and formulas, with its result."""
        means = [mean_line(control.name, control.mean) for control in self.controls]
        return Text("\n".join([*self._steps, *means, "", repr(self)]))

    def to_pandas(self) -> Any:
        """A pandas frame with a row for each output: value, stderr, low and high at `level`."""
        return estimate_frame(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this estimate to a JSON file, for `load`. A file there is replaced whole."""
        from mcdsl._store.encoding import save

        save(self, path)

    def __getitem__(self, key: Any) -> "Estimate":
        positions, layout = picked(self._layout, key)
        summary, history = self._summary.pick(positions), self._history.pick(positions)
        return evolve(self, summary=summary, layout=layout, history=history)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def _repr_html_(self) -> str:
        return estimate_html(self)

    def __repr__(self) -> str:
        results = describe(self._summary, self.level)
        footing = f"({100 * self.level:.10g}%, n = {self.n:,})"
        if table := side_by_side(self._layout, results):
            lines = [text_table(*table, left=len(table[0])), footing]
        elif self._layout.shape:
            labels = [legible(label) for label in self._layout.labels()]
            width = max(map(len, labels))
            lines = [
                f"{label:<{width}}  {text}" for label, text in zip(labels, results, strict=True)
            ]
            if len(lines) > _MOST_PRINTED_OUTPUTS:
                lines[_MOST_PRINTED_OUTPUTS // 2 : -_MOST_PRINTED_OUTPUTS // 2] = ["..."]
            lines.append(footing)
        else:
            lines = [f"{results[0]} {footing}"]
        return legible("\n".join([*lines, *self._tables, *map(str, self.warnings)]))


def history_of(given: object, label: str) -> History:
    if not isinstance(given, Estimate):
        fix = "Pass load(path)." if isinstance(given, str | os.PathLike) else "Pass a run's result."
        raise ArgumentError(f"{label} needs an Estimate, not {given!r:.80}. {fix}")
    return given._history


def raise_doubts(estimate: Estimate, stacklevel: int) -> None:
    """Warn of each doubt, `stacklevel` frames up from the caller."""
    for note in estimate.warnings:
        if note.doubt:
            warnings.warn(str(note), ReliabilityWarning, stacklevel=stacklevel + 1)
