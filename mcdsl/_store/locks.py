"""One writer for each checkpoint, by a lock that the system releases when its holder dies.

A POSIX record lock, unlike `flock`, is not inherited by the workers of a forked pool, which may
outlive their parent. It does not keep out other threads, so this process lists what it holds.
"""

import contextlib
import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

_held: dict[tuple[int, int, int, str], object] = {}


class LockedError(OSError):
    """Someone else holds the lock."""


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock file `path`, which is removed afterwards."""
    folder, claim = path.parent.stat(), object()
    key = (os.getpid(), folder.st_dev, folder.st_ino, os.path.normcase(path.name))
    # Closing any descriptor of the file drops the process's lock, so only its holder opens it.
    if _held.setdefault(key, claim) is not claim:
        raise LockedError
    try:
        descriptor = _acquired(path)
        try:
            yield
        finally:
            _release(path, descriptor)
    finally:
        del _held[key]


def _acquired(path: Path) -> int:
    while True:
        with contextlib.ExitStack() as on_failure:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            on_failure.callback(os.close, descriptor)
            try:
                _lock(descriptor)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN, errno.EDEADLK):
                    raise LockedError from None
                logging.getLogger("mcdsl").warning(
                    "%s cannot be locked (%s), so a second writer would go unnoticed.", path, error
                )
            # The last holder may have removed the file between the opening and the locking.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    on_failure.pop_all()
                    return descriptor


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(path: Path, descriptor: int) -> None:
    # POSIX must remove the file while it is locked. Windows removes none that anyone has open.
    steps: list[Callable[[], None]] = [path.unlink, lambda: os.close(descriptor)]
    for step in reversed(steps) if sys.platform == "win32" else steps:
        with contextlib.suppress(OSError):
            step()
