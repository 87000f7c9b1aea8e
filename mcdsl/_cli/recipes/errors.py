"""What can be wrong with a recipe, told in terms of the user's own files."""

import linecache
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mcdsl._errors import McdslError
from mcdsl._store.own_code import is_users_file

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

_MOST_FRAMES = 8


class RecipeError(McdslError):
    """A file is not a recipe that can be run."""


class UsageError(McdslError):
    """A command asks for a file, a parameter or a pipeline that is not there."""


def describe_failure(error: BaseException, recipe: Path, stages: Sequence["Stage"] = ()) -> str:
    """The error's message, then the lines of the user's code that led to it."""
    if isinstance(error, SyntaxError) and error.lineno:
        # The compiler reads the line from disk again, and takes it for UTF-8.
        error.text = linecache.getline(error.filename or "", error.lineno) or error.text
        *place, message = traceback.format_exception_only(error)
        return (message + "".join(place)).rstrip()
    if isinstance(error, SystemExit):
        message = f"The recipe called exit({error.code!r}). Put scripts under a main guard."
    elif isinstance(error, McdslError):
        message = " ".join([str(error), *getattr(error, "__notes__", ())])
    else:
        message = "".join(traceback.format_exception_only(error)).rstrip()
    frames = [
        frame
        for each in _causes(error)
        for frame in traceback.extract_tb(each.__traceback__)
        if frame.filename == str(recipe.resolve()) or _is_users_frame(frame.filename)
    ]
    frames = frames or list(_definitions(stages, message))
    if not frames and not isinstance(error, McdslError):
        message += "\nThis did not come from the recipe's own code. --traceback shows from where."
    return "\n".join([message, "".join(traceback.format_list(frames[-_MOST_FRAMES:]))]).rstrip()


def _is_users_frame(filename: str) -> bool:
    """Compiled libraries name their sources by relative paths."""
    return Path(filename).is_absolute() and is_users_file(filename)


def _definitions(stages: Sequence["Stage"], message: str) -> Iterator[traceback.FrameSummary]:
    """Where the functions of the stages that a message names were written."""
    for stage in stages:
        for argument in vars(stage).values() if repr(stage) in message else ():
            code = getattr(argument, "__code__", None)
            if code is not None and is_users_file(code.co_filename):
                yield traceback.FrameSummary(code.co_filename, code.co_firstlineno, code.co_name)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        seen.append(error)
        yield error
        error = error.__cause__
