"""An estimate as JSON values. docs/long-runs.md describes the format, and decoding.py reads it."""

import base64
import math
from typing import Any

import numpy as np

from mcdsl._errors import Note
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import Part, State
from mcdsl._estimate.summary import FittedControl, Summary
from mcdsl._kernel.accumulators.base import Sums
from mcdsl._store.disk import checked_path
from mcdsl._store.files import write_document
from mcdsl._store.fingerprints.marks import Marks
from mcdsl._types import Array

# Decimal digits would take twice the space, and far longer to write.
_LONGEST_LISTED_ARRAY = 200


def save(estimate: Estimate, path: Any) -> None:
    write_document(checked_path(path, "save: path"), encode(estimate))


def encode(estimate: Estimate) -> dict[str, Any]:
    layout, history = estimate._layout, estimate._history
    return {
        "value": _numbers(estimate._summary.value),
        "stderr": _numbers(estimate._summary.stderr),
        "n": estimate.n,
        "seed": _seed(estimate.seed),
        "seconds": estimate.seconds,
        "level": estimate.level,
        "plan": estimate.plan,
        "names": layout.names,
        "shapes": layout.shapes,
        **({"ticks": layout.ticks} if layout.ticks else {}),
        "controls": [_control(each) for each in estimate.controls],
        "notes": _notes(estimate._notes),
        "steps": estimate._steps,
        "tables": estimate._tables,
        "target": _marks(history.target.marks),
        "observed": history.observed,
        "curved": history.curved,
        "picked": history.picked,
        "correlation": _correlation(history.correlation),
        "edits": _notes(history.notes),
        "parts": [_part(part) for part in history.parts],
        "state": history.state and _state(history.state),
    }


def _seed(seed: int) -> int | str:
    """A program that holds numbers as doubles would round a long one, so that goes as text."""
    return seed if seed <= 2**53 else hex(seed)


def _numbers(array: Any) -> list[Any]:
    """A flat list. JSON has no token for what is not finite, so that goes as text."""
    numbers: list[Any] = np.ravel(array).tolist()
    if np.isfinite(array).all():
        return numbers
    return [each if math.isfinite(each) else repr(each) for each in numbers]


def _array(given: Any) -> dict[str, Any]:
    array = np.asarray(given)
    whole = array.dtype.kind in "iu"
    if array.size > _LONGEST_LISTED_ARRAY and not whole:
        packed = base64.b64encode(array.astype("<f8").tobytes()).decode()
        return {"shape": array.shape, "whole": whole, "values": packed}
    values = _numbers(array if whole else array.astype(float))
    return {"shape": array.shape, "whole": whole, "values": values}


def _correlation(matrix: Array | None) -> dict[str, Any] | None:
    """The entries above the diagonal, row by row."""
    return None if matrix is None else _array(matrix[np.triu_indices(len(matrix), 1)])


def _notes(notes: tuple[Note, ...]) -> list[dict[str, Any]]:
    return [{"code": n.code, "message": n.message, "doubt": bool(n.doubt)} for n in notes]


def _control(control: FittedControl) -> dict[str, Any]:
    mean = control.mean
    return {
        "name": control.name,
        "mean": _array(mean.value),
        "expr": None if mean.expr is None else str(mean.expr),
        "method": mean.method,
        "error": _array(mean.error),
        "coefficient": _array(control.coefficient),
    }


def _marks(marks: Marks) -> dict[str, Any]:
    return {
        name: mark
        if isinstance(mark, str)
        else {"numbers": _numbers(mark.numbers), "slack": _numbers(mark.slack)}
        for name, mark in marks.items()
    }


def _part(part: Part) -> dict[str, Any]:
    summary, distribution = part.summary, part.summary.distribution
    return {
        "seed": _seed(part.seed),
        "lap": part.lap,
        "backend": part.backend,
        "evaluations": int(summary.evaluations),
        "units": int(summary.units),
        "weighted": bool(summary.weighted),
        "summary": {name: _numbers(getattr(summary, name)) for name in Summary.columns()},
        "notes": _notes(part.notes),
        **({} if distribution is None else {"distribution": _sums(distribution.encode())}),
    }


def _sums(sums: Sums) -> dict[str, Any]:
    return {name: _array(each) for name, each in sums.items()}


def _state(state: State) -> dict[str, Any]:
    return {
        "stream_version": state.stream_version,
        "techniques": [_marks(each.marks) for each in state.techniques],
        "kernels": [_marks(each.marks) for each in state.kernels],
        "budget": int(state.budget),
        "spent": int(state.spent),
        "tuned": state.tuned,
        "goal": dict(state.goal),
        "reached": state.reached,
        "targets": state.targets and [int(each) for each in state.targets],
        "looks": [
            {"units": int(look.units), "stderr": _numbers(look.stderr)} for look in state.looks
        ],
        "earlier_correlation": _correlation(state.earlier_correlation),
        "accounts": [
            {
                "settled": account.settled and _sums(account.settled),
                "partial": [
                    {"blocks": blocks, "moments": _sums(sums)} for blocks, sums in account.partial
                ],
            }
            for account in state.accounts
        ],
    }
