"""Saved files on disk: strict JSON with a version and a checksum, replaced whole or not at all."""

import contextlib
import glob
import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any, NoReturn

from mcdsl._errors import ArgumentError, SavedRunError
from mcdsl._limits import check_limit

FORMAT = "mcdsl run"
FORMAT_VERSION = 1
_SMALLER = "Use fewer strata, outputs or controls."


def checked_path(path: Any, label: str) -> Path:
    try:
        text = os.fsdecode(path)
    except TypeError:
        text = ""
    if not text or "\0" in text:
        raise ArgumentError(f"{label} must be the path of a file, not {path!r}.")
    return Path(os.path.expanduser(text))


def _checksum(body: dict[str, Any]) -> str:
    """Of the content and not the bytes, so that a file may be indented or change line ends."""
    text = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def write_document(path: Path, body: dict[str, Any]) -> None:
    body = {"format": FORMAT, "version": FORMAT_VERSION, **body}
    entries = [
        f'"{name}": {json.dumps(each, allow_nan=False)}'
        for name, each in {**body, "checksum": _checksum(body)}.items()
    ]
    content = ("{" + ",\n ".join(entries) + "}\n").encode()
    check_limit("bytes in a saved run", len(content), str(path), _SMALLER)
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device must be written to, never replaced.
            path.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise _unwritable(path, error) from error


def _draft_prefix(path: Path) -> str:
    return f".{path.name[:50]}.{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]}."


def _draft(path: Path) -> Path:
    return path.with_name(f"{_draft_prefix(path)}{secrets.token_hex(4)}.draft")


def _replace(path: Path, content: bytes) -> None:
    draft = _draft(path)
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def prepare_to_write(path: Path) -> None:
    """Fail now if `path` cannot be written, and clear away drafts that a kill left behind."""
    real = Path(os.path.realpath(path))
    try:
        _draft(real).touch(exist_ok=False)
        for draft in real.parent.glob(f"{glob.escape(_draft_prefix(real))}????????.draft"):
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error


def _unwritable(path: Path, error: OSError) -> SavedRunError:
    if isinstance(error, FileNotFoundError):
        return SavedRunError(f"Cannot write {path}: its folder does not exist. Create it first.")
    return SavedRunError(
        f"Cannot write {path}: {error.strerror or error}. Any earlier file there is unchanged. "
        "Free some space, or choose another path."
    )


def read_document(path: Path) -> dict[str, Any]:
    try:
        if path.exists() and not path.is_file():
            raise SavedRunError(f"{path} is not a file. Give the path of a saved run.")
        check_limit("bytes in a saved run", path.stat().st_size, str(path), "It is no saved run.")
        content = path.read_bytes()
    except OSError as error:
        raise SavedRunError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        body = json.loads(content, parse_constant=_refuse_constant)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100]:
            raise damaged(path, "it is cut short or is not valid JSON") from None
        body = None
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise SavedRunError(
            f"{path} is not a saved run, or is damaged. Give a file that estimate.save() or "
            "checkpoint= wrote."
        )
    version = body.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise SavedRunError(
            f"{path} has format version {version}, from a newer mcdsl; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade mcdsl."
        )
    stated = body.pop("checksum", None)
    with contextlib.suppress(ValueError, RecursionError):
        if stated == _checksum(body):
            return body
    raise damaged(path, "its content does not match its checksum")


def _refuse_constant(token: str) -> NoReturn:
    raise ValueError(token)


def damaged(path: Path, cause: str) -> SavedRunError:
    return SavedRunError(f"{path} is damaged: {cause}. Use another copy, or start the run again.")
