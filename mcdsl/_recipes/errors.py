"""What can be wrong with a recipe, told in terms of the user's own files."""

import site
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

from mcdsl._errors import McdslError

_MOST_FRAMES = 8


class RecipeError(McdslError):
    """A file is not a recipe that can be run."""


class UsageError(McdslError):
    """A command asks for a file, a parameter or a pipeline that is not there."""


def is_users_file(filename: str) -> bool:
    """Whether a file is neither mcdsl's, Python's, an installed package's nor generated."""
    if filename.startswith("<") or not Path(filename).is_absolute():
        return False
    libraries: list[str | Path] = [
        Path(__file__).parents[1],
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("purelib"),
        sysconfig.get_path("platlib"),
        site.getusersitepackages(),
    ]
    path = Path(filename).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(
        path.is_relative_to(Path(each).resolve()) for each in libraries
    )


def describe_failure(error: BaseException, recipe: Path) -> str:
    """The error's message, then the lines of the user's code that led to it."""
    if isinstance(error, SyntaxError) and error.lineno:
        *place, message = traceback.format_exception_only(error)
        return (message + "".join(place)).rstrip()
    if isinstance(error, SystemExit):
        message = f"The recipe called exit({error.code!r}). Put scripts under a main guard."
    elif isinstance(error, McdslError):
        message = str(error)
    else:
        message = "".join(traceback.format_exception_only(error)).rstrip()
    frames = [
        frame
        for each in _causes(error)
        for frame in traceback.extract_tb(each.__traceback__)
        if Path(frame.filename) == recipe.resolve() or is_users_file(frame.filename)
    ]
    # Frames of whatever called the command stand before the recipe's own.
    folder = recipe.resolve().parent
    while frames and not Path(frames[0].filename).is_relative_to(folder):
        del frames[0]
    frames = [frame for frame in frames if Path(frame.filename).suffix]
    return "\n".join([message, "".join(traceback.format_list(frames[-_MOST_FRAMES:]))]).rstrip()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen: list[BaseException] = []
    while error is not None and error not in seen:
        seen.append(error)
        yield error
        error = error.__cause__
