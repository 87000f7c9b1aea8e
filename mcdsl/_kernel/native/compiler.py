"""Whether native code can be compiled here."""

import functools
import importlib.metadata
import re

from mcdsl._errors import MissingExtraError

_OLDEST_LLVMLITE = (0, 50)


class NoCompilerError(MissingExtraError):
    """llvmlite is missing, too old or broken, here or on a worker."""


@functools.cache
def is_installed() -> bool:
    """Found without importing it. Another package may have brought one that is too old."""
    try:
        version = importlib.metadata.version("llvmlite")
    except importlib.metadata.PackageNotFoundError:
        return False
    return tuple(map(int, re.findall(r"\d+", version)[:2])) >= _OLDEST_LLVMLITE


def require_compiler() -> None:
    error = NoCompilerError(
        'backend="native" needs llvmlite {}.{} or later, on every worker too. It comes with the '
        'extra mcdsl[native]. In a clone of mcdsl, run: pip install ".[native]"'.format(
            *_OLDEST_LLVMLITE
        )
    )
    if not is_installed():
        raise error
    try:
        importlib.import_module("llvmlite.binding")
    except (ImportError, OSError) as cause:
        raise error from cause
