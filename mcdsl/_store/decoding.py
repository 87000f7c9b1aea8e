"""Reading a saved estimate. Text stays text: nothing in a file is evaluated or imported."""

import base64
import math
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mcdsl._errors import Note
from mcdsl._estimate.distribution import Distribution
from mcdsl._estimate.estimate import Estimate
from mcdsl._estimate.history import History, Look, Part, SavedAccount, State
from mcdsl._estimate.pooling import pool
from mcdsl._estimate.summary import FittedControl, Layout, Summary, Ticks
from mcdsl._expectation import Expectation
from mcdsl._kernel.accumulators.base import Sums
from mcdsl._store.files import damaged, read_document
from mcdsl._store.fingerprints.marks import Fingerprint, Sketch
from mcdsl._types import Array, Shape

_T = TypeVar("_T")
_NOT_FINITE = ("inf", "-inf", "nan")
_GOAL_FIELDS = ("n", "abs_tol", "rel_tol", "level", "max_seconds")


def read_estimate(path: Path) -> Estimate:
    body = read_document(path)
    try:
        return _estimate(_from_version_1(body) if body["version"] == 1 else body)
    except KeyError as error:
        raise damaged(path, f"it has no entry {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise damaged(path, f"an entry has the wrong form ({error})") from None


def _from_version_1(body: dict[str, Any]) -> dict[str, Any]:
    """With the entries that version 2 added."""
    state = body["state"] and {**body["state"], "looks": [], "earlier_correlation": None}
    parts = [{**part, "backend": "numpy"} for part in body["parts"]]
    return {**body, "state": state, "parts": parts, "correlation": None, "edits": []}


def _a(kind: type[_T], given: Any) -> _T:
    if type(given) is not kind:
        raise TypeError(f"{type(given).__name__} in place of {kind.__name__}")
    return given


def _within(given: Any, low: float, high: float = math.inf) -> Any:
    if type(given) not in (int, float) or not low <= given < high:
        raise ValueError(f"{given!r:.30} is out of range")
    return given


def _count(given: Any, least: int = 0) -> int:
    if _within(given, least, 2**63) % 1:
        raise ValueError(f"{given} is not a whole number")
    return int(given)


def _seed(given: Any) -> int:
    if type(given) is float:
        return _count(given)
    return _a(int, _within(int(given, 16) if isinstance(given, str) else given, 0))


def _texts(given: Any) -> tuple[str, ...]:
    return tuple(_a(str, each) for each in _a(list, given))


def _counts(given: Any) -> tuple[int, ...]:
    return tuple(_count(each) for each in _a(list, given))


def _numbers(given: Any, size: int | None = None) -> Array:
    if not all(type(each) in (int, float) or each in _NOT_FINITE for each in _a(list, given)):
        raise TypeError("something other than a number in a list of numbers")
    if size not in (None, len(given)):
        raise ValueError(f"{len(given)} numbers in place of {size}")
    return np.array(given, dtype=float)


def _array(given: Any) -> Array:
    shape = _counts(given["shape"])
    if isinstance(given["values"], str):
        values = np.frombuffer(base64.b64decode(given["values"], validate=True), "<f8").astype(
            float
        )
    else:
        values = _numbers(given["values"], math.prod(shape))
    return (values.astype(np.int64) if _a(bool, given["whole"]) else values).reshape(shape)


def _number_or_array(given: Any) -> Any:
    array = _array(given).astype(float)
    return array if array.ndim else float(array)


def _correlation(given: Any, outputs: int) -> Array | None:
    if given is None:
        return None
    matrix, above = np.eye(outputs), np.triu_indices(outputs, 1)
    matrix[above] = matrix.T[above] = _array(given).reshape(above[0].shape)
    return matrix


def _notes(given: Any) -> tuple[Note, ...]:
    return tuple(
        Note(_a(str, each["code"]), _a(str, each["message"]), _a(bool, each["doubt"]))
        for each in given
    )


def _fingerprint(given: Any) -> Fingerprint:
    marks = {
        name: mark
        if isinstance(mark, str)
        else Sketch(_numbers(mark["numbers"]), _numbers(mark["slack"], len(mark["numbers"])))
        for name, mark in given.items()
    }
    return Fingerprint(marks)


def _control(given: Any) -> FittedControl:
    method: Any = _a(str, given["method"])
    expr = None if given["expr"] is None else _a(str, given["expr"])
    mean = Expectation(
        _number_or_array(given["mean"]), expr, method, _number_or_array(given["error"])
    )
    return FittedControl(_a(str, given["name"]), mean, _number_or_array(given["coefficient"]))


def _part(given: Any, outputs: int) -> Part:
    columns, draws = given["summary"], given.get("distribution")
    summary = Summary.of(
        _numbers(columns["value"], outputs),
        evaluations=_count(given["evaluations"], 1),
        units=_count(given["units"], 1),
        weighted=_a(bool, given["weighted"]),
        distribution=None if draws is None else Distribution.decode(_sums(draws), outputs),
        **{
            name: _numbers(columns[name], outputs)
            for name in Summary.columns()[1:]
            if name in columns or name in ("stderr", "dof")
        },
    )
    return Part(
        _seed(given["seed"]),
        _count(given["lap"]),
        summary,
        _notes(given["notes"]),
        _a(str, given["backend"]),
    )


def _sums(given: Any) -> Sums:
    return {name: _array(each) for name, each in given.items()}


def _state(given: Any, outputs: int) -> State:
    goal = {name: given["goal"][name] for name in _GOAL_FIELDS}
    goal["n"] = None if goal["n"] is None else _count(goal["n"])
    return State(
        stream_version=_count(given["stream_version"]),
        techniques=tuple(_fingerprint(each) for each in given["techniques"]),
        kernels=tuple(_fingerprint(each) for each in given["kernels"]),
        budget=_count(given["budget"]),
        spent=_count(given["spent"]),
        tuned=_a(str, given["tuned"]),
        goal={name: None if each is None else _within(each, 0) for name, each in goal.items()},
        reached=_a(bool, given["reached"]),
        targets=None if given["targets"] is None else _counts(given["targets"]),
        looks=tuple(
            Look(_count(each["units"], 1), _numbers(each["stderr"], outputs))
            for each in given["looks"]
        ),
        earlier_correlation=_correlation(given["earlier_correlation"], outputs),
        accounts=tuple(
            SavedAccount(
                None if account["settled"] is None else _sums(account["settled"]),
                tuple(
                    (_count(run["blocks"], 1), _sums(run["moments"])) for run in account["partial"]
                ),
            )
            for account in given["accounts"]
        ),
    )


def _ticks(given: Any, shape: Shape) -> Ticks:
    ticks = tuple(None if labels is None else _texts(labels) for labels in _a(list, given))
    if any(each is not None and len(each) != n for each, n in zip(ticks, shape, strict=True)):
        raise ValueError("the labels do not fit the outputs")
    return ticks


def _layout(body: dict[str, Any]) -> Layout:
    names = None if body["names"] is None else _texts(body["names"])
    shapes = tuple(_counts(shape) for shape in body["shapes"])
    if "ticks" not in body:
        return Layout(names, shapes)
    parts = zip(_a(list, body["ticks"]), shapes, strict=True)
    return Layout(names, shapes, tuple(_ticks(*part) for part in parts))


def _estimate(body: dict[str, Any]) -> Estimate:
    layout = _layout(body)
    names = layout.names
    parts = tuple(_part(each, layout.size) for each in body["parts"])
    if not parts or not layout.shapes or len(names or layout.shapes) != len(layout.shapes):
        raise ValueError("it holds no result for some output")
    history = History(
        target=_fingerprint(body["target"]),
        parts=parts,
        observed=_a(bool, body["observed"]),
        curved=_a(bool, body["curved"]),
        picked=None if body["picked"] is None else _counts(body["picked"]),
        state=None if body["state"] is None else _state(body["state"], layout.size),
        correlation=_correlation(body["correlation"], layout.size),
        notes=_notes(body["edits"]),
    )
    return Estimate(
        summary=pool([part.summary for part in parts]),
        layout=layout,
        seed=_seed(body["seed"]),
        seconds=float(_within(body["seconds"], 0)),
        level=_within(body["level"], math.ulp(0), 1),
        plan=_a(str, body["plan"]),
        controls=tuple(_control(each) for each in body["controls"]),
        notes=_notes(body["notes"]),
        steps=_texts(body["steps"]),
        tables=_texts(body["tables"]),
        history=history,
    )
