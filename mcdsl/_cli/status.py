"""Exit codes, and the report of a failure."""

import enum
import traceback
from pathlib import Path

from mcdsl._cli.terminal import tell
from mcdsl._recipes.errors import UsageError, describe_failure


class Status(enum.IntEnum):
    DONE = 0
    FAILED = 1
    MISUSED = 2
    INTERRUPTED = 130


def report(error: BaseException, path: Path, in_full: bool, pipeline: str | None = None) -> Status:
    if in_full:
        tell("".join(traceback.format_exception(error)))
    where = f"{path}, pipeline {pipeline!r}" if pipeline else path
    tell(f"error: {where}: {describe_failure(error, path)}")
    return Status.MISUSED if isinstance(error, UsageError) else Status.FAILED
