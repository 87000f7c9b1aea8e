"""Numbers and settings as people type them."""

import argparse
import ast
import contextlib
import decimal
import inspect
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mcdsl._cli.recipes.errors import UsageError
from mcdsl._errors import suggest

_GROUPED = re.compile(r"[1-9]\d{0,2}([, '\u00a0\u202f])\d{3}(\1\d{3})*")
_POWER = re.compile(r"(\d{1,2})(?:\*\*|\^)(\d{1,2})")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_MOST_DIGITS = 100


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        number = _whole(text.strip())
        if number is None or number < least:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number of at least {least}. "
                "Write it like 1000000, 1e6, 1_000_000, 1,000,000 or 2^20."
            )
        return number

    return parse


def _whole(text: str) -> int | None:
    if power := _POWER.fullmatch(text):
        return int(int(power[1]) ** int(power[2]))
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    # Much of the world writes 100.000 for a hundred thousand.
    if re.fullmatch(r"\d+\.000", text):
        return None
    try:
        number = decimal.Decimal(text)
    except decimal.InvalidOperation:
        return None
    is_whole = number.is_finite() and number.adjusted() < _MOST_DIGITS and number == int(number)
    return int(number) if is_whole else None


def positive(below: float = math.inf) -> Callable[[str], float]:
    def parse(text: str) -> float:
        with contextlib.suppress(ValueError):
            number = float(text[:-1]) / 100 if text.endswith("%") else float(text)
            if 0 < number < below:
                return number
        span = "above 0, such as 0.01" if below == math.inf else f"between 0 and {below:g}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number {span}.")

    return parse


def settings_from(assignments: Sequence[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """`name=value` pairs as keywords, each of the same kind as its default."""
    settings = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not defaults:
            raise UsageError(
                f"--set {assignment}: this recipe has no parameters. Make `recipe` a function "
                "with keyword defaults, as in `def recipe(strike=100): ...`."
            )
        if name not in defaults:
            raise UsageError(f"--set: there is no parameter {name!r}. {suggest(name, defaults)}")
        if not equals:
            raise UsageError(f"--set {name} has no value. Write --set {name}=VALUE.")
        settings[name] = _like(defaults[name], text, f"--set {assignment}")
    return settings


def _like(default: Any, text: str, label: str) -> Any:
    literal = _literal(text)
    if isinstance(default, str):
        return literal if isinstance(literal, str) else text
    if isinstance(default, bool):
        if text.lower() not in _TRUTHS:
            raise UsageError(f"{label}: write true or false.")
        return _TRUTHS[text.lower()]
    if literal is None:
        return None
    if isinstance(default, numbers.Real) or (_GROUPED.fullmatch(text) and _is_unknown(default)):
        return _number(text, isinstance(default, numbers.Integral), label)
    if isinstance(default, list | tuple) or hasattr(default, "__array__"):
        if isinstance(literal, str):
            raise UsageError(f"{label}: write a list, as in [1, 2, 3].")
        values = literal if isinstance(literal, list | tuple) else [literal]
        if isinstance(default, list | tuple):
            return tuple(values) if isinstance(default, tuple) else list(values)
        import numpy as np

        return np.array(literal)
    if isinstance(literal, str) and not _is_unknown(default):
        raise UsageError(f"{label}: write a Python literal; the default is {default!r}.")
    return literal


def _is_unknown(default: Any) -> bool:
    return default is None or default is inspect.Parameter.empty


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError):
        return text


def _number(text: str, prefer_whole: bool, label: str) -> float:
    # "1,250" could be either of two numbers, so no comma is taken here.
    if prefer_whole and "," not in text and (count := _whole(text)) is not None:
        return count
    with contextlib.suppress(ValueError):
        if not math.isnan(number := float(text)):
            return number
    raise UsageError(f"{label}: {text!r} is not a number. Write it like 1250, 0.05 or 1e-3.")
