"""A kernel packed for another process, and what that process does with it."""

import contextlib
import functools
import os
import pickle
import secrets
import sys
import threading
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from attrs import frozen

from mcdsl._errors import ArgumentError, FunctionError, McdslError
from mcdsl._kernel.kernel import Worker
from mcdsl._kernel.streams import STREAM_VERSION, Stream
from mcdsl._run.blas import single_threaded_blas
from mcdsl._run.executors import by_name, by_value
from mcdsl._run.executors.handles import Place, handle_at
from mcdsl._store.fingerprints.marks import are_identical
from mcdsl._store.fingerprints.of_kernel import kernel_marks

_ADVICE = "Install the same versions of mcdsl and of the packages that you use on every worker."
_unpacking = threading.Lock()
# An executor may run tasks in this very process, whose own code must then be left as it is.
_originals = weakref.WeakValueDictionary[tuple[int, str], Any]()


class WorkerMismatchError(ArgumentError):
    """A worker cannot rebuild the kernel, or would compute something else with it.

    Attributes:
        package: the one that differs there, if that is known.
    """

    package: str | None = None


@frozen
class Packed:
    """A kernel and a stream, as they travel. `token` is unique."""

    token: str
    content: bytes


def pack(worker: Worker, stream: Stream, whole: Collection[str] = ()) -> Packed:
    """`whole` names installed packages to be sent like the user's own code."""
    kernel = worker.kernel
    content, expected = _pickled((STREAM_VERSION, kernel, stream), kernel.labels[0], whole)
    packed = Packed(secrets.token_hex(16), pickle.dumps((content, expected, kernel_marks(kernel))))
    _originals[os.getpid(), packed.token] = worker
    return packed


def pack_function(function: Any, label: str, whole: Collection[str] = ()) -> Packed:
    """For a function so costly that a worker's copy is not tried against the original."""
    packed = Packed(secrets.token_hex(16), pickle.dumps(_pickled(function, label, whole)))
    _originals[os.getpid(), packed.token] = function
    return packed


def _pickled(thing: Any, label: str, whole: Collection[str]) -> tuple[bytes, Any]:
    """Its bytes, and what a worker should find of all that travels by name."""
    left_behind: dict[int, Place] = {}
    while True:
        pickler = by_value.Pickler(whole, left_behind)
        try:
            content = pickler.dumps(thing)
            break
        except Exception as error:
            if (found := pickler.handles()).keys() <= left_behind.keys():
                raise _unsendable(label, error, whole) from error
            left_behind = left_behind | found
    expected = by_name.readings(pickler.by_name, pickler.names)
    expected |= {place: by_name.reading(handle_at(place)) for place in pickler.used_places}
    return content, expected


def _unsendable(label: str, error: Exception, whole: Collection[str]) -> McdslError:
    if whole:
        return WorkerMismatchError(
            f"executor: {', '.join(sorted(whole))} is otherwise on a worker than here, and cannot "
            f"be sent ({error}). {_ADVICE} Then restart the workers."
        )
    return FunctionError(
        f"executor: {label} or another function cannot be sent to workers ({error}). "
        "Open files, locks and connections inside the function, or use workers= for threads."
    )


def unpacked(packed: Packed) -> contextlib.AbstractContextManager[Worker]:
    return _unpacked(packed, _rebuilt)


def unpacked_function(packed: Packed) -> contextlib.AbstractContextManager[Any]:
    return _unpacked(packed, _rebuilt_function)


@contextlib.contextmanager
def _unpacked(packed: Packed, rebuild: Callable[[Packed], tuple[Any, Any]]) -> Iterator[Any]:
    if (original := _originals.get((os.getpid(), packed.token))) is not None:
        yield original
        return
    with _unpacking:
        thing, modules = rebuild(packed)
    with single_threaded_blas(), _imports.answered_by(modules):
        yield thing


def _loaded(content: bytes, expected: Any) -> tuple[Any, Mapping[str, Any]]:
    if place := by_name.first_difference(expected):
        mismatch = WorkerMismatchError(
            f"executor: {'.'.join(map(str, place))} is otherwise on a worker than here, and "
            "cannot be sent. Set it in its module's file and restart the workers, or use workers= "
            "for threads."
        )
        mismatch.package = place[0].partition(".")[0]
        raise mismatch
    try:
        return by_value.loads(content)
    except Exception as error:
        raise WorkerMismatchError(
            f"executor: a worker cannot load the pipeline ({error}). {_ADVICE}"
        ) from None


@functools.lru_cache(maxsize=1)
def _rebuilt_function(packed: Packed) -> tuple[Any, Mapping[str, Any]]:
    return _loaded(*pickle.loads(packed.content))


@functools.lru_cache(maxsize=1)
def _rebuilt(packed: Packed) -> tuple[Worker, Mapping[str, Any]]:
    content, expected, marks = pickle.loads(packed.content)
    (version, kernel, stream), modules = _loaded(content, expected)
    # Files, the environment and compiled libraries do not travel.
    with single_threaded_blas(), _imports.answered_by(modules):
        if version != STREAM_VERSION or not are_identical(marks, kernel_marks(kernel)):
            raise WorkerMismatchError(
                "executor: a worker gets other values than this process for the same draws. "
                f"{_ADVICE} Give them the same files and environment."
            )
    return kernel.worker(stream), modules


class _Imports:
    """Puts copies of modules where `import` finds them, for as long as some task needs them."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._modules: Mapping[str, Any] = {}
        self._displaced: dict[str, Any] = {}
        self._holders = 0

    @contextlib.contextmanager
    def answered_by(self, modules: Mapping[str, Any]) -> Iterator[None]:
        if not modules:
            yield
            return
        with self._changed:
            self._changed.wait_for(lambda: not self._holders or self._modules is modules)
            if not self._holders:
                self._displaced = {name: sys.modules.get(name) for name in modules}
                self._modules = modules
                sys.modules.update(modules)
            self._holders += 1
        try:
            yield
        finally:
            with self._changed:
                self._holders -= 1
                if not self._holders:
                    self._restore()
                    self._changed.notify_all()

    def _restore(self) -> None:
        for name, module in self._displaced.items():
            if module is None:
                sys.modules.pop(name, None)
            else:
                sys.modules[name] = module


_imports = _Imports()
