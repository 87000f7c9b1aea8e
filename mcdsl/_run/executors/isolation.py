"""Running blocks in child processes, where a crash can be laid to its draws and harms no one."""

import contextlib
import operator
import os
import pickle
import subprocess
import sys
import threading
from typing import Any

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._run.executors.packing import Packed
from mcdsl._run.executors.replies import Raised, reply
from mcdsl._run.ledger import Account, Span
from mcdsl._types import Array

# Not multiprocessing, whose children run the user's script again.
_SERVE = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from mcdsl._run.executors.isolation import serve; serve()"
)
_MOST_NAMED_INPUTS = 8


class KilledWorkerError(FunctionError):
    """Some draws end the process that evaluates them.

    Attributes:
        draws: those of the block, by name; empty if drawing them ends the process too.
    """

    draws: dict[str, Array]


class _ChildDiedError(Exception):
    pass


class Children:
    """A child process for each thread that asks."""

    def __init__(self) -> None:
        self._local = threading.local()
        self._started: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._is_closed = False

    def run(self, packed: Packed, label: str, span: Span) -> Tally:
        """The tally of an aligned run of blocks."""
        account = Account()
        for block in span:
            try:
                account.add(1, self._ask(packed, "run", block))
            except _ChildDiedError as death:
                raise self._report(packed, label, block, str(death)) from None
        return account.partial[0][1]

    def _report(self, packed: Packed, label: str, block: Span, ending: str) -> KilledWorkerError:
        draws: dict[str, Array] = {}
        with contextlib.suppress(_ChildDiedError):
            draws = self._ask(packed, "draws", block)
        ranges = [
            f"{name} from {np.min(each):.6g} to {np.max(each):.6g}"
            for name, each in draws.items()
            if each.dtype.kind in "biuf" and each.size
        ][:_MOST_NAMED_INPUTS]
        error = KilledWorkerError(
            f"{label} or another function killed a worker, and then a fresh process ({ending}), "
            f"on draws {block.start:,} to {block.stop - 1:,}"
            + (f", with {', '.join(ranges)}. This error's .draws holds them. " if ranges else ". ")
            + "Look for a crash in compiled code, or a lack of memory."
        )
        error.draws = draws
        return error

    def _ask(self, packed: Packed, method: str, block: Span) -> Any:
        child = self._child()
        is_new, self._local.token = self._local.token != packed.token, packed.token
        try:
            _send(child.stdin, (packed if is_new else None, method, block))
            answer = pickle.load(child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._local.child = None
            raise _ChildDiedError(f"exit code {child.wait()}") from None
        return answer.again() if isinstance(answer, Raised) else answer

    def _child(self) -> Any:
        if getattr(self._local, "child", None) is None:
            with self._lock:
                if self._is_closed:
                    raise _ChildDiedError
                pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
                # In a session of its own, Ctrl-C reaches only the run, which then closes this.
                child = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SERVE], start_new_session=True, **pipes
                )
                self._started.append(child)
            self._local.child, self._local.token = child, None
            _send(child.stdin, sys.path)
        return self._local.child

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for child in self._started:
            with contextlib.suppress(OSError), child:
                child.kill()


def _send(pipe: Any, message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def serve() -> None:
    """A child's life: it answers until its parent closes the pipe."""
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    # What the user's function prints must not get among the answers.
    os.dup2(2, 1)
    packed: Any = None
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            new, method, block = pickle.load(questions)
            packed = new or packed
            _send(answers, reply(packed, operator.methodcaller(method, block.start, block.stop)))
