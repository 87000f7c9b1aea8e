"""What a worker sends back. Errors travel as results, apart from those of the executor itself."""

import pickle
import traceback
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import cloudpickle
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._kernel.kernel import Worker
from mcdsl._run.executors.packing import Packed, unpacked
from mcdsl._run.executors.threads import Outcome, run_span
from mcdsl._run.ledger import Span

_T = TypeVar("_T")


class WorkerTracebackError(Exception):
    """Shows where in a worker an error was raised."""


@frozen
class Raised:
    error: BaseException

    def again(self) -> NoReturn:
        raise self.error

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            content = cloudpickle.dumps(self.error)
        except Exception:
            content = b""
        summary = "".join(traceback.format_exception_only(self.error)).strip()
        return _arrived, (content, summary, "".join(traceback.format_exception(self.error)))


def _arrived(content: bytes, summary: str, where: str) -> Raised:
    try:
        error = pickle.loads(content)
    except Exception:
        error = FunctionError(f"A worker raised {summary}")
    error.__cause__ = WorkerTracebackError(f"\n{where}")
    return Raised(error)


def reply(work: Worker | Packed, action: Callable[[Worker], _T]) -> _T | Raised:
    try:
        if not isinstance(work, Packed):
            return action(work)
        with unpacked(work) as worker:
            return action(worker)
    except BaseException as error:
        return Raised(error)


def run_task(work: Worker | Packed, span: Span) -> Outcome | Raised:
    """A task, as an executor's worker runs it."""
    return reply(work, lambda worker: run_span(worker, span))
