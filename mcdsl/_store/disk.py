"""Writing a file whole or not at all, and never over another run's checkpoint."""

import contextlib
import errno
import glob
import hashlib
import os
import secrets
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from mcdsl._errors import ArgumentError, SavedRunError
from mcdsl._store.locks import LockedError, locked

_T = TypeVar("_T")
# On Windows a reader, a virus scanner or an indexer can hold a file for a moment.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def checked_path(path: Any, label: str) -> Path:
    try:
        text = os.fsdecode(path)
    except TypeError:
        text = ""
    if not text or "\0" in text:
        raise ArgumentError(f"{label} must be the path of a file, not {path!r}.")
    return Path(os.path.expanduser(text))


def patiently(action: Callable[[], _T]) -> _T:
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def write(path: Path, content: bytes, is_reserved: bool = False) -> None:
    """`is_reserved` says that the caller is within `reserved(path)`."""
    with _as_saved_run_errors(path):
        if path.exists() and not path.is_file():
            # A pipe or a device must be written to, never replaced.
            path.write_bytes(content)
            return
        real = Path(os.path.realpath(path))
        _require_writable(real)
        may_be_held = not is_reserved and _lock_file(real).exists()
        with locked(_lock_file(real)) if may_be_held else contextlib.nullcontext():
            _replace(real, content)


@contextlib.contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Be the only writer of `path`, and clear away the drafts that a kill left behind."""
    real = Path(os.path.realpath(path))
    with contextlib.ExitStack() as stack:
        with _as_saved_run_errors(path):
            _require_writable(real)
            stack.enter_context(locked(_lock_file(real)))
            _draft(real).touch(exist_ok=False)
            for draft in real.parent.glob(f"{glob.escape(_prefix(real))}????????.draft"):
                draft.unlink(missing_ok=True)
        yield


def _prefix(path: Path) -> str:
    name = path.name.lower() if sys.platform in ("win32", "darwin") else path.name
    return f".{name[:50]}.{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}."


def _draft(path: Path) -> Path:
    return path.with_name(f"{_prefix(path)}{secrets.token_hex(4)}.draft")


def _lock_file(path: Path) -> Path:
    return path.with_name(f"{_prefix(path)}lock")


def _require_writable(path: Path) -> None:
    """Replacing a file asks only the folder's leave, and the superuser is never denied."""
    if path.is_file():
        anyone_may = path.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)
        if not (anyone_may and os.access(path, os.W_OK)):
            raise PermissionError(errno.EACCES, "it is read-only")


def _replace(path: Path, content: bytes) -> None:
    draft = _draft(path)
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        patiently(lambda: os.replace(draft, path))
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def _as_saved_run_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except LockedError:
        raise SavedRunError(
            f"Cannot write {path}: another run is using it as its checkpoint. Give each run its "
            "own path, or wait for that one to end."
        ) from None
    except FileNotFoundError as error:
        message = f"Cannot write {path}: its folder does not exist. Create it first."
        raise SavedRunError(message) from error
    except OSError as error:
        fix = "Make it writable" if isinstance(error, PermissionError) else "Free some space"
        raise SavedRunError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged. "
            f"{fix}, or choose another path."
        ) from error
