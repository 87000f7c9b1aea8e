"""Telling the user's own code from libraries, and reading what a piece of code refers to."""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_IMPORTS_BY_TEXT = frozenset({"import_module", "__import__", "modules"})


@functools.lru_cache(maxsize=4096)
def is_users_file(filename: str) -> bool:
    """Whether a file is neither mcdsl's, Python's, an installed package's nor generated."""
    if filename.startswith("<"):
        return False
    path = Path(filename).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(map(path.is_relative_to, _libraries()))


@functools.cache
def _libraries() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [site.getusersitepackages(), str(Path(__file__).parents[1])]
    return [Path(each).resolve() for each in folders]


def is_users_module(module: Any) -> bool:
    """Whether it is the user's Python code: a script, a session, a file or an editable install."""
    if not isinstance(module, ModuleType):
        return False
    entries = vars(module)
    if isinstance(file := entries.get("__file__"), str):
        return not file.endswith(tuple(EXTENSION_SUFFIXES)) and is_users_file(file)
    if "__path__" in entries:
        return any(map(is_users_file, entries["__path__"]))
    top = str(entries.get("__name__")).partition(".")[0]
    is_top = top == entries.get("__name__") and top not in sys.stdlib_module_names
    return top == "__main__" or (is_top and entries.get("__spec__") is None)


def module_of(thing: Any) -> ModuleType | None:
    """The module that a function's globals belong to, or that a class was defined in."""
    is_function = isinstance(thing, FunctionType)
    name = thing.__globals__.get("__name__") if is_function else getattr(thing, "__module__", None)
    return sys.modules.get(name) if isinstance(name, str) else None


def code_within(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_within(constant)


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals, attributes and modules that it names, also in quotes."""
    names: list[str] = []
    for each in code_within(code):
        names += [*each.co_names, *(text for text in each.co_consts if isinstance(text, str))]
    return tuple(dict.fromkeys(names))


@functools.lru_cache(maxsize=4096)
def _imports_in(code: CodeType) -> list[tuple[str, tuple[str, ...]]]:
    """Each import statement's module, with its leading dots, and the names taken from it."""
    found = []
    for each in code_within(code):
        steps = [step for step in dis.get_instructions(each) if step.opname != "EXTENDED_ARG"]
        for level, taken, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                found.append(("." * level.argval + step.argval, taken.argval or ()))
    return found


def modules_imported_by(function: FunctionType) -> list[str]:
    """The names of the modules that it may import as it runs, each after its parents."""
    names = names_in(function.__code__)
    wanted = list(names) if _IMPORTS_BY_TEXT.intersection(names) else []
    for name, taken in _imports_in(function.__code__):
        with contextlib.suppress(ImportError):
            name = importlib.util.resolve_name(name, function.__globals__.get("__package__"))
            wanted += [name, *(f"{name}.{each}" for each in taken)]
    paths = [name.split(".") for name in wanted]
    parents = [".".join(path[: end + 1]) for path in paths for end in range(len(path))]
    return [
        name
        for name in dict.fromkeys(parents)
        if name != "__main__" and all(map(str.isidentifier, name.split(".")))
    ]


@functools.lru_cache(maxsize=4096)
def instructions_digest(code: CodeType) -> str:
    """What it does, whatever its layout, its comments and the names of its locals."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    listing = []
    for step in steps:
        argument: Any = step.argval
        if isinstance(argument, CodeType):
            argument = instructions_digest(argument)
        elif isinstance(argument, frozenset):
            argument = sorted(map(ascii, argument))
        elif step.opcode in dis.hasjrel:
            argument = sum(other.offset < argument for other in steps)
        elif step.opcode in dis.haslocal or step.opcode in dis.hasfree:
            argument = step.arg
        listing.append((step.opname, argument))
    return hashlib.sha256(ascii(listing).encode()).hexdigest()[:16]
