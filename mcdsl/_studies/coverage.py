"""How often a pipeline's interval holds the truth."""

import warnings
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError, ReliabilityWarning
from mcdsl._estimate.display.legible import legible
from mcdsl._estimate.display.text import describe
from mcdsl._estimate.intervals import interval
from mcdsl._estimate.summary import Layout, Summary
from mcdsl._kernel.streams import Stream
from mcdsl._laws.parameters import numeric
from mcdsl._pipeline.pipeline import Composable
from mcdsl._run.entry import checked_seed
from mcdsl._studies.compare import uninterrupted
from mcdsl._values import whole_number

_ROUNDING = 1e-14


@frozen(eq=False, repr=False)
class Coverage:
    """The share of runs whose interval held the truth.

    Attributes:
        level: the share that was promised.
        warned: the share of runs with a doubt about their interval.
        covered_or_warned: the share that held the truth or said that they might not.
    """

    _summary: Summary
    _layout: Layout
    level: float
    warned: float
    covered_or_warned: Any
    seed: int

    @property
    def runs(self) -> int:
        return self._summary.units

    @property
    def value(self) -> Any:
        """The share itself."""
        return self._layout.shaped(self._summary.value)

    @property
    def stderr(self) -> Any:
        return self._layout.shaped(self._summary.stderr)

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The exact binomial interval for the share."""
        low, high = interval(self._summary, level)
        return self._layout.shaped(low), self._layout.shaped(high)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        shares = zip(self._layout.labels(), describe(self._summary, 0.95), strict=True)
        held = "; ".join(f"{label} {text}".strip() for label, text in shares)
        runs = f"{self.runs:,} runs at level {self.level:g}"
        return legible(f"coverage {held} of {runs}; {self.warned:.1%} warned")


def coverage(
    pipeline: Composable,
    truth: Any,
    n: float | None = None,
    runs: int = 1000,
    seed: int | None = None,
    **options: Any,
) -> Coverage:
    """Run `pipeline` on `runs` independent seeds and count the intervals that hold `truth`.

    `truth` is a number, an array, or a dict for named outputs. Other keywords go to `run`.

    >>> from mcdsl import Sample, Uniform
    >>> 0.9 < coverage(Sample(Uniform()), 0.5, n=1000, runs=200, seed=1).value < 0.99
    True
    """
    if not isinstance(pipeline, Composable):
        raise ArgumentError(f"coverage needs a pipeline, not {pipeline!r}.")
    runs, seed = whole_number(runs, "runs"), checked_seed(seed)
    held, warned = [], []
    for each in Stream(seed).generator().integers(2**53, size=runs).tolist():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            estimate = uninterrupted(pipeline.run(n, seed=each, **options))
        target = _flat_truth(truth, estimate._layout)
        low, high = map(np.ravel, estimate.ci(estimate.level))
        slack = _ROUNDING * np.abs(target)
        held.append((low - slack <= target) & (target <= high + slack))
        warned.append([any(note.doubt for note in estimate.warnings)])
    share = np.mean(held, axis=0)
    stderr = np.sqrt(share * (1 - share) / runs)
    summary = Summary.of(share, stderr=stderr, dof=runs, trials=runs, evaluations=runs, units=runs)
    either = estimate._layout.shaped(np.logical_or(held, warned).mean(axis=0))
    return Coverage(summary, estimate._layout, estimate.level, float(np.mean(warned)), either, seed)


def _flat_truth(truth: Any, layout: Layout) -> Any:
    if isinstance(truth, dict):
        if set(truth) != set(layout.names or ()):
            raise ArgumentError(f"coverage: truth must name the outputs {layout.names}.")
        truth = np.concatenate([np.ravel(truth[name]) for name in layout.names or ()])
    flat = np.ravel(numeric(truth, "coverage: truth"))
    if len(flat) not in (1, layout.size):
        raise ArgumentError(f"coverage: truth has {len(flat)} values for {layout.size} outputs.")
    return flat
