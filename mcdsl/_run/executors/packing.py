"""A kernel packed for another process, and what that process does with it."""

import contextlib
import functools
import os
import pickle
import sys
import sysconfig
import threading
from collections.abc import Iterator
from pathlib import Path

from mcdsl._errors import ArgumentError, FunctionError
from mcdsl._kernel.kernel import Kernel, Worker
from mcdsl._kernel.streams import STREAM_VERSION, Stream
from mcdsl._run.blas import single_threaded_blas
from mcdsl._run.executors.threads import Outcome, run_span
from mcdsl._run.ledger import Span
from mcdsl._store.fingerprints.marks import are_identical
from mcdsl._store.fingerprints.of_kernel import kernel_marks

# cloudpickle keeps one list of modules for the whole process.
_packing = threading.Lock()


class WorkerMismatchError(ArgumentError):
    """A worker cannot rebuild the kernel, or computes something else with it."""


def pack(kernel: Kernel, stream: Stream, with_modules: bool) -> bytes:
    """`with_modules` sends the user's own modules' functions whole, rather than by name."""
    import cloudpickle

    content = (STREAM_VERSION, kernel, stream, kernel_marks(kernel))
    with _packing, _own_modules_by_value() if with_modules else contextlib.nullcontext():
        try:
            packed: bytes = cloudpickle.dumps(content)
        except Exception as error:
            raise FunctionError(
                f"executor: {kernel.labels[0]} or another function cannot be sent to workers "
                f"({error}). Open files, locks and connections inside the function, or use "
                "workers= for threads."
            ) from error
    return packed


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    import cloudpickle

    library = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[2]) + os.sep)
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in sys.modules.copy().items()
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and name == module.__dict__.get("__name__")
        and name not in registered
        and file.endswith(".py")
        and not file.startswith(library)
        and "-packages" not in file
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def run_packed(packed: bytes, span: Span) -> Outcome:
    """A task, as a worker runs it."""
    with single_threaded_blas():
        return run_span(_unpacked(packed), span)


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Worker:
    advice = "Install the same versions of mcdsl and of your own code on every worker."
    try:
        version, kernel, stream, marks = pickle.loads(packed)
    except Exception as error:
        raise WorkerMismatchError(
            f"executor: a worker cannot load the pipeline ({error}). {advice}"
        ) from None
    # A function sent by name may see older globals there, or an older file.
    if version != STREAM_VERSION or not are_identical(marks, kernel_marks(kernel)):
        raise WorkerMismatchError(
            f"executor: a worker gets other values than this process for the same draws. {advice}"
        )
    return Worker(kernel, stream)
