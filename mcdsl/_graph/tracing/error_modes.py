"""What numpy does about floating-point errors in a user's function: what the user asked for."""

import contextlib
import contextvars
import sys
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from mcdsl._errors import FunctionError

Modes: TypeAlias = Mapping[str, Any]
"""The arguments of an `np.errstate`."""

_modes = contextvars.ContextVar[Modes | None]("error modes", default=None)


class FloatingPointFunctionError(FunctionError, FloatingPointError):
    """A function met a floating-point error that an `np.errstate` of the user's says to raise."""


def strict_modes() -> Modes | None:
    """The present `np.errstate`, if it asks for more than numpy's default warnings."""
    modes: dict[str, Any] = dict(np.geterr())
    if modes["under"] == "ignore" and set(modes.values()) <= {"ignore", "warn"}:
        return None
    return {**modes, "call": np.geterrcall()}


@contextlib.contextmanager
def under(modes: Modes | None) -> Iterator[None]:
    """Within it, users' functions that are called as they are run under `modes`."""
    token = _modes.set(modes)
    try:
        yield
    finally:
        _modes.reset(token)


def for_users_code() -> contextlib.AbstractContextManager[Any]:
    modes = _modes.get()
    return contextlib.nullcontext() if modes is None else np.errstate(**modes)


def heeds_errors(function: Any) -> bool:
    """Whether the traced function has asked to hear of errors in `function`."""
    modes: Mapping[str, Any] = np.geterr()
    special = sys.modules.get("scipy.special")
    if special is not None and vars(special).get(function.__name__) is function:
        modes = {**modes, **special.geterr(), "memory": "ignore"}
    return set(modes.values()) != {"ignore"}


def failure(label: str, error: Exception, advice: str = "") -> FunctionError:
    kind = FloatingPointFunctionError if isinstance(error, FloatingPointError) else FunctionError
    return kind(f"{label} raised {type(error).__name__}: {error}{advice}")
