"""Errors and notes. Every message names the stage, the cause and the fix."""

import contextlib
import difflib
import importlib
import re
from collections.abc import Iterable, Iterator
from types import ModuleType

from attrs import field, frozen

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    """`text` with the characters that a terminal would obey written as escapes."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class McdslError(Exception):
    """The base of every error that a mistake in using mcdsl can raise."""

    def __str__(self) -> str:
        return inert(super().__str__())


class ArgumentError(McdslError, ValueError):
    """An argument of a law, a stage or a run has no valid meaning."""


class PipelineError(McdslError, TypeError):
    """Stages are out of place, or techniques have no valid interval together."""


class FunctionError(McdslError, ValueError):
    """A function in a pipeline failed, or gave something that cannot be averaged."""


class MeanError(McdslError, ValueError):
    """An exact mean does not exist, cannot be derived, or was given wrongly."""


class LimitError(McdslError, ValueError):
    """A problem is larger than a stated limit."""


class SavedRunError(McdslError, ValueError):
    """A run cannot be saved, read, resumed or merged."""


class MissingExtraError(McdslError, ImportError):
    """An optional dependency is not installed."""


class ReliabilityWarning(UserWarning):
    """The interval may not hold the truth as often as it claims."""


@frozen
class Note:
    """One entry of `Estimate.warnings`.

    Attributes:
        code: a stable name for the kind of note.
        message: what was seen and what to try.
        doubt: whether it puts the interval in doubt, and so is raised as `ReliabilityWarning`.
    """

    code: str
    message: str = field(converter=inert)
    doubt: bool = True

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    names = [str(each) for each in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(map(repr, names))}." if names else "There are none to choose."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with the extra mcdsl[{extra}]. "
            f'In a clone of mcdsl, run: pip install ".[{extra}]"'
        ) from error


@contextlib.contextmanager
def outside_a_pipeline() -> Iterator[None]:
    """Within it, an error that would advise `bind` asks for a number instead."""
    try:
        yield
    except McdslError as error:
        advice = r"(?<=\. )[^.]*pipeline\.bind\(\S+=\.\.\.\)\."
        if re.search(advice, str(error)):
            error.args = (re.sub(advice, "Write a number for each parameter.", str(error)),)
        raise
