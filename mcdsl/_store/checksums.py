"""Checksums of a file's content, which survive other programs' ways of writing JSON.

jq and JavaScript hold every number as a double. They write 1.0 as 1, choose their own exponents,
and JavaScript drops the sign of a zero.
"""

import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

# In version 1, these entries hold floats, as do the values of an array that is not `whole`.
_FLOATS = frozenset(
    {"value", "stderr", "seconds", "level", "abs_tol", "rel_tol", "max_seconds"}
    | {"summary", "numbers", "slack"}
)
_OFTEN_SIGNED = frozenset({"value", "low", "high"})
_SIGNED = _OFTEN_SIGNED | {"mean", "bounded_mean", "coefficient", "comoment", "numbers", "tail"}
_MOST_GUESSES = 2**12
_MOST_GUESSED_BYTES = 2**27


def checksum(body: dict[str, Any]) -> str:
    return _digest(_text(_as_doubles(body)))


def verified(body: dict[str, Any], stated: Any) -> dict[str, Any] | None:
    """The content that has the `stated` checksum, if `body` is a way to write it."""
    if body["version"] > 1:
        return body if stated == checksum(body) else None
    if stated == _digest(_text(body)):
        return body
    body = _retyped(body, False)
    return body if stated == _digest(_text(body)) else _with_signs(body, stated)


def _text(body: dict[str, Any]) -> str:
    return json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _as_doubles(item: Any) -> Any:
    if type(item) is bool:
        return item
    if isinstance(item, int | float):
        return item + 0.0
    if isinstance(item, dict):
        return {name: _as_doubles(each) for name, each in item.items()}
    return list(map(_as_doubles, item)) if isinstance(item, list | tuple) else item


def _retyped(item: Any, is_float: bool) -> Any:
    """With the types that version 1 wrote, since its checksum tells 1 from 1.0."""
    if isinstance(item, dict):
        is_float = is_float or item.get("whole") is False
        return {
            name: _retyped(each, name != "shape" and (is_float or name in _FLOATS))
            for name, each in item.items()
        }
    if isinstance(item, list):
        return [_retyped(each, is_float) for each in item]
    if type(item) is int and is_float:
        return float(item)
    return int(item) if type(item) is float and not is_float and item.is_integer() else item


def _with_signs(body: dict[str, Any], stated: Any) -> dict[str, Any] | None:
    """Look for the zeros of a version 1 file that were negative.

    A number such as an output's least value stands in several places, with one sign in all.
    """
    names: list[tuple[str, int]] = []
    for field, (numbers, index) in list(_zeros(body, "")):
        numbers[index] = f"\0{len(names)}"
        names.append((field, index))
    pieces = re.split(r'"\\u0000(\d+)"', text := _text(body))
    if len(pieces) != 2 * len(names) + 1:
        return None
    names = [names[int(each)] for each in pieces[1::2]]
    alone = [{name} for name in dict.fromkeys(names)]
    likely = [{name} for name in dict.fromkeys(names) if name[0] in _OFTEN_SIGNED]
    fields = [{name for name in names if name[0] == field} for field in dict(names)]
    for groups in (likely, fields, alone):
        choices = itertools.chain.from_iterable(
            itertools.combinations(groups, size) for size in range(1, len(groups) + 1)
        )
        for choice in itertools.islice(
            choices, min(_MOST_GUESSES, _MOST_GUESSED_BYTES // len(text))
        ):
            negative = set().union(*choice)
            pieces[1::2] = ["-0.0" if name in negative else "0.0" for name in names]
            if stated == _digest(guess := "".join(pieces)):
                return dict(json.loads(guess))
    return None


def _zeros(item: Any, field: str) -> Iterator[tuple[str, tuple[list[Any], int]]]:
    if isinstance(item, dict):
        for name, each in item.items():
            yield from _zeros(each, field if name == "values" else name)
    elif isinstance(item, list):
        for index, each in enumerate(item):
            if type(each) is float and each == 0 and field in _SIGNED:
                yield field, (item, index)
            else:
                yield from _zeros(each, field)
