"""The file beside a checkpoint that takes a line for each call of a model, as the call ends."""

import contextlib
import json
import logging
import os
import time
import zlib
from pathlib import Path
from typing import IO, Any

from mcdsl._errors import Note, SavedRunError

FORMAT = "mcdsl calls"
FORMAT_VERSION = 1
_SECONDS_BETWEEN_SYNCS = 0.05

Line = dict[str, Any]


def journal_path(checkpoint: Path) -> Path:
    return checkpoint.with_name(checkpoint.name + ".calls")


class Journal:
    """Lines of JSON, each with a checksum. The checkpoint's lock covers it too.

    An empty checkpoint stands beside it until there is an estimate, so that deleting the
    checkpoint always means starting again.

    Attributes:
        header: says which run the calls belong to; None if there are none.
        lines: the calls that it held at the start.
        notes: says so, if a call could not be written.
    """

    def __init__(self, checkpoint: Path) -> None:
        self.path, self._checkpoint = journal_path(checkpoint), checkpoint
        self.header: Line | None = None
        self.lines: list[Line] = []
        self.notes: list[Note] = []
        self._file: IO[bytes] | None = None
        self._synced = 0.0
        self._is_torn = False
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise SavedRunError(f"Cannot read {self.path}: {error.strerror}.") from error
        lines = [line for each in content.splitlines() if (line := _verified(each))]
        kind = (lines[0].get("format"), lines[0].get("version")) if lines else None
        if content and kind != (FORMAT, FORMAT_VERSION):
            raise SavedRunError(
                f"{self.path} is no list of calls that this mcdsl can read. It was left as it is. "
                "Choose another path for the checkpoint, or delete that file."
            )
        if len(lines) > 1 and checkpoint.exists():
            self.header, *self.lines = lines
            self._is_torn = not content.endswith(b"\n")

    def add(self, line: Line, header: Line) -> None:
        """`header` is for a new journal. A full disk must not end the run."""
        try:
            if self._file is None:
                self._file = open(self.path, "ab" if self.header else "wb")  # noqa: SIM115
            text = b"\n" * self._is_torn
            if self.header is None:
                self._checkpoint.touch()
                text += _encoded({"format": FORMAT, "version": FORMAT_VERSION, **header})
            self._file.write(text + _encoded(line))
            self._file.flush()
            self.header, self._is_torn = self.header or header, False
            if time.perf_counter() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.perf_counter()
        except OSError as error:
            message = f"Some calls are missing from {self.path}: {error.strerror or error}."
            if not self.notes:
                logging.getLogger("mcdsl").warning(message)
            self.notes, self._is_torn = [Note("checkpoint-failed", message)], True

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()


def _encoded(line: Line) -> bytes:
    return json.dumps({**line, "checksum": _checksum(line)}).encode() + b"\n"


def _checksum(line: Line) -> int:
    return zlib.crc32(json.dumps(line).encode())


def _verified(text: bytes) -> Line | None:
    """None for a line that a kill cut short, or that is damaged. Its call is made again."""
    with contextlib.suppress(ValueError, RecursionError):
        line = json.loads(text)
        if isinstance(line, dict) and line.pop("checksum", None) == _checksum(line):
            return line
    return None
