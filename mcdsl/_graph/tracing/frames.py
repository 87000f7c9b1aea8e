"""Watching the Python frames that a call runs through, on this thread alone."""

import functools
import importlib.util
import os
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Literal, TypeAlias, TypeVar

import attr

import mcdsl

_T = TypeVar("_T")

Author: TypeAlias = Literal["mcdsl", "numpy", "python", "package", "user"]
"""Whose code a frame runs. "numpy" takes in scipy and sympy; "package" is any other installed."""

Listener: TypeAlias = Callable[[FrameType, str, Any], Any]
"""A local trace function, as `sys.settrace` describes them."""

# What an argument raises for being of the wrong kind, or for being a batch, is none of these.
_UNRELATED = (KeyError, ImportError, OSError, StopIteration, GeneratorExit, ZeroDivisionError)


@functools.cache
def _folders() -> tuple[tuple[str, Author], ...]:
    specs = [importlib.util.find_spec(name) for name in ("numpy", "scipy", "sympy", "mpmath")]
    numeric = [os.path.dirname(spec.origin) + os.sep for spec in specs if spec and spec.origin]
    own = os.path.dirname(mcdsl.__file__) + os.sep
    # Our values are attrs classes, whose helpers ask for types.
    return (
        (own, "mcdsl"),
        (os.path.dirname(attr.__file__) + os.sep, "mcdsl"),
        *((folder, "numpy") for folder in numeric),
    )


@functools.lru_cache(maxsize=4096)
def author_of(filename: str) -> Author:
    for folder, author in _folders():
        if filename.startswith(folder):
            return author
    if "site-packages" in filename or "dist-packages" in filename:
        return "package"
    if filename.startswith("<attrs generated"):
        return "mcdsl"
    is_standard = filename.startswith(("<frozen ", os.path.dirname(os.__file__) + os.sep))
    return "python" if is_standard else "user"


def author(frame: FrameType) -> Author:
    return author_of(frame.f_code.co_filename)


def may_be_about_an_argument(error: BaseException) -> bool:
    return not isinstance(error, _UNRELATED)


def watched(
    call: Callable[[], _T], enter: Callable[[FrameType], Listener | None]
) -> tuple[_T, bool]:
    """The result of `call`, and whether `enter` was shown each frame that is not mcdsl's own.

    A debugger or coverage tool is set aside meanwhile, since coverage.py would take the thread's
    one hook back if events were passed on to it. It sees the function in its other calls.
    """
    importing = False

    def on_call(frame: FrameType, event: str, arg: Any) -> Listener | None:
        nonlocal importing
        code = frame.f_code
        if importing or author_of(code.co_filename) == "mcdsl":
            return None
        frame.f_trace_lines = False
        # What a module does on its first import must not make the first run differ.
        importing = code.co_name == "_find_and_load"
        return during_import if importing else enter(frame)

    def during_import(frame: FrameType, event: str, arg: Any) -> Listener:
        nonlocal importing
        importing = event != "return"
        return during_import

    def hooked() -> _T:
        # At a prompt, Python 3.11 heeds only a hook that is set in here.
        sys.settrace(on_call)
        return call()

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        # At a debugger's prompt, hooks are off until `call_tracing` turns them on.
        return sys.call_tracing(hooked, ()), sys.gettrace() is on_call
    finally:
        # Any other hook is that of a debugger which the function has just started.
        if sys.gettrace() in (on_call, None):
            sys.settrace(previous)
