"""A saved run as a document: strict JSON with a version and a checksum."""

import contextlib
import json
from pathlib import Path
from typing import Any, NoReturn

from mcdsl._errors import SavedRunError
from mcdsl._limits import check_limit
from mcdsl._store import disk
from mcdsl._store.checksums import checksum, verified

FORMAT = "mcdsl run"
FORMAT_VERSION = 2
_SMALLER = "Use fewer strata, outputs or controls."


def write_document(path: Path, body: dict[str, Any], is_reserved: bool = False) -> None:
    body = {"format": FORMAT, "version": FORMAT_VERSION, **body}
    entries = [
        f'"{name}": {json.dumps(each, allow_nan=False)}'
        for name, each in {**body, "checksum": checksum(body)}.items()
    ]
    content = ("{" + ",\n ".join(entries) + "}\n").encode()
    check_limit("bytes in a saved run", len(content), str(path), _SMALLER)
    disk.write(path, content, is_reserved)


def read_document(path: Path) -> dict[str, Any]:
    body = _parsed(path, _content(path))
    version: Any = body.get("version")
    if type(version) not in (int, float) or not version >= 1 or version % 1:
        raise damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise SavedRunError(
            f"{path} has format version {version}, from a newer mcdsl; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade mcdsl."
        )
    stated = body.pop("checksum", None)
    with contextlib.suppress(ValueError, OverflowError, RecursionError):
        if content := verified(body, stated):
            return content
    raise damaged(path, "its content does not match its checksum")


def _content(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise SavedRunError(f"{path} is not a file. Give the path of a saved run.")
        check_limit("bytes in a saved run", path.stat().st_size, str(path), "It is no saved run.")
        return disk.patiently(path.read_bytes)
    except OSError as error:
        raise SavedRunError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _parsed(path: Path, content: bytes) -> dict[str, Any]:
    try:
        body = json.loads(content, parse_constant=_refuse_constant, parse_int=_whole)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100]:
            raise damaged(path, "it is cut short or is not valid JSON") from None
        body = None
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise SavedRunError(
            f"{path} is not a saved run, or is damaged. Give a file that estimate.save() or "
            "checkpoint= wrote."
        )
    return body


def _whole(token: str) -> float:
    return -0.0 if token == "-0" else int(token)


def _refuse_constant(token: str) -> NoReturn:
    raise ValueError(token)


def damaged(path: Path, cause: str) -> SavedRunError:
    return SavedRunError(f"{path} is damaged: {cause}. Use another copy, or start the run again.")
