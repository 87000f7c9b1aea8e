"""The results of a recipe's pipelines, as table rows and as JSON."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._cli.recipes.expected import Truth, entry_for, truth_of
from mcdsl._cli.recipes.loading import LONE_NAME
from mcdsl._estimate.display.html import ratio_text
from mcdsl._estimate.display.text import describe
from mcdsl._estimate.estimate import Estimate
from mcdsl._plan.phases import Phase
from mcdsl._studies.compare import Comparison
from mcdsl._types import Array

_ROUNDING = 1e-12
_MOST_OUTPUTS = 20


@frozen(eq=False)
class Result:
    """One pipeline's estimate, beside the truth where the recipe gives it."""

    name: str
    estimate: Estimate
    truth: Truth

    @property
    def labels(self) -> list[str]:
        return self.estimate._layout.labels()

    @property
    def distance(self) -> Array:
        """(value - expected)/stderr for each flat output; NaN where it has no meaning."""
        value = np.ravel(self.estimate.value)
        error = np.hypot(np.ravel(self.estimate.stderr), self.truth.stderr)
        gap = value - self.truth.value
        with np.errstate(all="ignore"):
            distance = np.where(np.abs(gap) <= _ROUNDING * np.abs(value), 0.0, gap / error)
        return np.where(self.estimate._summary.unseen > 0, np.nan, distance)

    def shares_target(self, other: "Result") -> bool:
        """Whether both are written as the same problem, or are known to have the same answer."""
        if self.labels != other.labels:
            return False
        if np.isfinite(self.truth.value).all() and np.isfinite(other.truth.value).all():
            return bool(np.array_equal(self.truth.value, other.truth.value))
        return self._problem() == other._problem()

    def _problem(self) -> list[str]:
        return [repr(each) for each in self.estimate.pipeline.stages if each.phase <= Phase.TARGET]


def with_truths(results: Sequence[Result], expected: Any, names: Sequence[str]) -> list[Result]:
    """`names` are those of all the recipe's pipelines, whether they ran or not."""
    return [
        evolve(each, truth=truth_of(entry_for(expected, each.name, names), each.estimate))
        for each in results
    ]


def table_of(results: Sequence[Result], timed: bool) -> tuple[list[str], list[list[str]], int]:
    """A header, rows, and how many columns hold names. Empty columns are left out."""
    rows = []
    for result in results:
        outputs = _output_cells(result, results[0] if timed else None)
        if len(outputs) > _MOST_OUTPUTS:
            outputs[_MOST_OUTPUTS // 2 : -_MOST_OUTPUTS // 2] = [{"output": "..."}]
        outputs[0] |= {"pipeline": result.name, "n": f"{result.estimate.n:,}"}
        if timed:
            outputs[0]["seconds"] = f"{result.estimate.seconds:.3f}"
        rows += outputs
    columns = ["pipeline", "output", "estimate", "expected", "off by"]
    columns += ["variance ratio", "gain", "n", "seconds"]
    if common_expected(results) is not None:
        columns.remove("expected")
    if [each.name for each in results] == [LONE_NAME]:
        columns.remove("pipeline")
    if all(row.get("variance ratio", "") in ("", "1") for row in rows):
        columns.remove("variance ratio")
    if not any(row.get("gain") for row in rows[min(len(results[0].labels), _MOST_OUTPUTS + 1) :]):
        columns.remove("gain")
    header = [name for name in columns if any(row.get(name) for row in rows)]
    left = len({"pipeline", "output"} & set(header))
    return header, [[row.get(name, "") for name in header] for row in rows], left


def common_expected(results: Sequence[Result]) -> str | None:
    """The one expected value of all the results, as text, if there is one."""
    first = results[0].truth
    if all((each.truth.value == first.value[0]).all() for each in results):
        return _truth_text(first.value[0], first.stderr[0])
    return None


def notes_of(results: Sequence[Result]) -> list[str]:
    """Each warning once, after the names of the pipelines that it is about."""
    about: dict[str, list[str]] = {}
    for result in results:
        for note in result.estimate._all_notes:
            about.setdefault(str(note), []).append(result.name)
    return [
        note if names == [LONE_NAME] else f"{', '.join(names)}: {note}"
        for note, names in about.items()
    ]


def _output_cells(result: Result, first: Result | None) -> list[dict[str, str]]:
    estimate, truth = result.estimate, result.truth
    texts = describe(estimate._summary, estimate.level)
    ratios, distances = np.ravel(estimate.variance_ratio), result.distance
    gains = np.full(len(texts), np.nan)
    if first is not None and result.shares_target(first):
        pair = Comparison({"first": first.estimate, "this": estimate})
        gains[:] = np.ravel(pair["this"].gain)
    return [
        {
            "output": label,
            "estimate": texts[place],
            "expected": _truth_text(truth.value[place], truth.stderr[place]),
            "off by": _distance_text(distances[place]),
            "variance ratio": _ratio_text(ratios[place]),
            "gain": _ratio_text(gains[place]),
        }
        for place, label in enumerate(result.labels)
    ]


def _truth_text(value: float, stderr: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.8g}" + (f" (se {stderr:.2g})" if stderr else "")


def _distance_text(distance: float) -> str:
    if math.isnan(distance):
        return ""
    return f"{distance:+.1f} se" if abs(distance) < 1000 else f"{distance:+.2g} se"


def _ratio_text(ratio: float) -> str:
    return "" if math.isnan(ratio) else ratio_text(float(f"{ratio:.3g}"))


def as_json(result: Result) -> dict[str, Any]:
    estimate = result.estimate
    entry = {
        "value": estimate.value,
        "stderr": estimate.stderr,
        "ci": estimate.ci(estimate.level),
        "level": estimate.level,
        "n": estimate.n,
        "seed": estimate.seed,
        "seconds": estimate.seconds,
        "variance_ratio": estimate.variance_ratio,
        "plan": estimate.plan,
        "warnings": [
            {"code": note.code, "message": note.message, "doubt": note.doubt}
            for note in estimate._all_notes
        ],
    }
    if estimate.names:
        entry["outputs"] = result.labels
    if not np.isnan(result.truth.value).all():
        shape = np.shape(estimate.value)
        entry["expected"] = result.truth.value.reshape(shape)
        entry["distance"] = result.distance.reshape(shape)
    return {key: _strict(each) for key, each in entry.items()}


def _strict(thing: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(thing, np.ndarray | np.generic):
        return _strict(thing.tolist())
    if isinstance(thing, list | tuple):
        return [_strict(each) for each in thing]
    if isinstance(thing, Mapping):
        return dict(thing)
    return None if isinstance(thing, float) and not math.isfinite(thing) else thing
