"""Exit codes, and the report of a failure."""

import argparse
import enum
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from mcdsl._cli.recipes.errors import UsageError, describe_failure
from mcdsl._cli.terminal import tell

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Pipeline


class Status(enum.IntEnum):
    DONE = 0
    FAILED = 1
    MISUSED = 2
    INTERRUPTED = 130


def report(
    error: BaseException,
    options: argparse.Namespace,
    name: str | None = None,
    pipeline: "Pipeline | None" = None,
    path: Path | None = None,
) -> Status:
    """Tell of an error in the file at `path`, which by default is the command's own."""
    if options.traceback:
        tell("".join(traceback.format_exception(error)))
    path = path or options.path
    where = f"{path}, pipeline {name!r}" if name else path
    tell(f"error: {where}: {describe_failure(error, path, pipeline.stages if pipeline else ())}")
    return Status.MISUSED if isinstance(error, UsageError) else Status.FAILED
