"""Several pipelines side by side."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError, McdslError, Note, suggest
from mcdsl._estimate.display.frame import import_pandas
from mcdsl._estimate.display.html import notes_html, ratio_text
from mcdsl._estimate.display.legible import legible
from mcdsl._estimate.display.table import html_table, markdown_table, markdown_text, text_table
from mcdsl._estimate.display.text import describe
from mcdsl._estimate.doubts import variance_ratio
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.picking import UnknownOutputError
from mcdsl._kernel.kernel import Worker
from mcdsl._kernel.streams import Stream
from mcdsl._pipeline.pipeline import Composable
from mcdsl._plan.average import estimator_of
from mcdsl._run.calls.model_calls import model_of
from mcdsl._run.entry import checked_seed
from mcdsl._run.inspection import planned

_WARM_UP_EVALUATIONS = 2**14
_COLUMNS = (
    "value",
    "stderr",
    "n",
    "seconds",
    "variance_ratio",
    "cost_ratio",
    "relative_efficiency",
)


@frozen(eq=False)
class Row:
    """One pipeline's estimate, with its gains over the first pipeline.

    It also answers for its estimate: `row.value`, `row.stderr`, `row.ci()` and so on.

    Attributes:
        variance_ratio: σ₁²/σ², the first's variance for each evaluation over this one's.
        cost_ratio: C/C₁, this one's time for each evaluation over the first's.
    """

    estimate: Estimate
    variance_ratio: Any
    cost_ratio: float

    @property
    def gain(self) -> Any:
        """How many times sooner it reaches a given error than the first; below 1 is a loss."""
        return self.variance_ratio / self.cost_ratio

    @property
    def relative_efficiency(self) -> Any:
        """R = (C·σ²)/(C₁·σ₁²): the time to a given error, with the first's as 1."""
        with np.errstate(divide="ignore"):
            return np.divide(self.cost_ratio, self.variance_ratio)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "estimate":
            raise AttributeError(name)
        return getattr(self.estimate, name)


class Comparison(Mapping[str, Row]):
    """A table of estimates, indexed by name, with their gains over the first."""

    def __init__(self, estimates: Mapping[str, Estimate]) -> None:
        if not estimates:
            raise ArgumentError("compare needs at least one pipeline.")
        first = next(iter(estimates.values()))
        self._rows = {name: _row(estimate, first) for name, estimate in estimates.items()}

    def __getitem__(self, name: str) -> Row:
        if name not in self._rows:
            raise UnknownOutputError(f"There is no pipeline {name!r}. {suggest(name, self._rows)}")
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """Plain numbers and lists, by name and then by column."""
        return {
            name: {
                column: np.asarray(getattr(row, column)).tolist() for column in (*_COLUMNS, "gain")
            }
            | {"warnings": [note.code for note in row.estimate.warnings]}
            for name, row in self._rows.items()
        }

    def to_pandas(self) -> Any:
        """A pandas frame with a row for each pipeline."""
        return import_pandas().DataFrame.from_dict(self.to_dict(), orient="index")

    def to_markdown(self) -> str:
        """The table in Markdown, with any warnings under it."""
        notes = "\n".join(f"- {markdown_text(note)}" for note in self._notes())
        return markdown_table(*self._table()) + (f"\n\n{notes}" if notes else "")

    def __repr__(self) -> str:
        return legible("\n".join([text_table(*self._table()), *self._notes()]))

    def _repr_html_(self) -> str:
        return f"<div>{html_table(*self._table())}{notes_html(self._notes())}</div>"

    def _notes(self) -> list[str]:
        notes: list[tuple[str, Note]] = [
            (name, note) for name, row in self.items() for note in row.estimate.warnings
        ]
        return [f"{name}: {note}" for name, note in notes]

    def _table(self) -> tuple[list[str], list[list[str]]]:
        level = next(iter(self._rows.values())).estimate.level
        header = [
            "",
            f"estimate ({100 * level:.10g}%)",
            "n",
            "variance ratio",
            "cost ratio",
            "R",
            "gain",
        ]
        lines = []
        for name, row in self._rows.items():
            estimate = row.estimate
            ratios = (row.variance_ratio, row.cost_ratio, row.relative_efficiency, row.gain)
            columns = np.broadcast_arrays(*map(np.ravel, (estimate.value, *ratios)))[1:]
            texts = describe(estimate._summary, level)
            for label, text, *numbers in zip(
                estimate._layout.labels(), texts, *columns, strict=True
            ):
                lines.append(
                    [f"{name} {label}".strip(), text, f"{estimate.n:,}", *map(ratio_text, numbers)]
                )
        return header, lines


def _row(estimate: Estimate, first: Estimate) -> Row:
    cost_ratio = (estimate.seconds / estimate.n) / (first.seconds / first.n)
    ratio = np.full(estimate._layout.size, np.nan)
    if estimate._layout == first._layout:
        ours, theirs = estimate._summary, first._summary
        with np.errstate(all="ignore"):
            ratio = np.square(theirs.stderr / ours.stderr) * (first.n / estimate.n)
        # A run that saw no spread has no variance to compare.
        ratio[(ours.unseen > 0) | (theirs.unseen > 0)] = np.nan
        if first.plan == "plain":
            # Then the other run's own measure of plain Monte Carlo stands in.
            ratio = np.where(theirs.unseen > 0, variance_ratio(ours), ratio)
    if estimate is first:
        ratio[:] = 1
    return Row(estimate, estimate._layout.shaped(ratio), cost_ratio)


def compare(
    pipelines: Mapping[str, Composable],
    n: float | None = None,
    seed: int | None = None,
    **options: Any,
) -> Comparison:
    """Run each pipeline with the same budget and seed, and tabulate its gains over the first.

    Imports and derived means are got out of the way first, so that the times compare fairly.
    Other keywords go to `run`.

    >>> import numpy as np
    >>> from mcdsl import Antithetic, Map, Sample, Uniform
    >>> plain = Sample(Uniform()) >> Map(np.exp)
    >>> table = compare({"plain": plain, "pairs": plain >> Antithetic()}, n=1e6, seed=1)
    >>> round(table["pairs"].variance_ratio)
    31
    """
    if not isinstance(pipelines, Mapping) or not all(
        isinstance(p, Composable) for p in pipelines.values()
    ):
        raise ArgumentError('compare needs a dict of pipelines, as in {"plain": pipeline, ...}.')
    seed = checked_seed(seed)
    estimates = {}
    for name, pipeline in pipelines.items():
        try:
            warm_up(pipeline)
            estimates[name] = uninterrupted(pipeline.run(n, seed=seed, **options))
        except McdslError as error:
            error.add_note(f"This was in the pipeline {name!r}.")
            raise
    return Comparison(estimates)


def uninterrupted(estimate: Estimate) -> Estimate:
    """Ctrl-C ends a run with an estimate; it should end a study of many runs altogether."""
    if any(note.code == "interrupted" for note in estimate.warnings):
        raise KeyboardInterrupt
    return estimate


def warm_up(pipeline: Composable) -> None:
    """Import, derive and tabulate what the run will need, so that it is timed for its draws."""
    import scipy.special  # noqa: F401

    if model_of(pipeline.stages) is not None:
        return
    try:
        kernel = estimator_of(planned(pipeline.stages, _WARM_UP_EVALUATIONS)).kernel(0)
        Worker(kernel, Stream(0)).run(0, min(kernel.points.least, kernel.block))
    except ArgumentError:
        # The design needs a larger budget than this; the run itself reports any real mistake.
        return
