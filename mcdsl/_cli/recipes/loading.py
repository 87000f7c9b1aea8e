"""Running a recipe file to get its pipelines."""

import contextlib
import importlib
import inspect
import linecache
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from attrs import frozen

from mcdsl._cli.recipes.decoding import read_source
from mcdsl._cli.recipes.errors import RecipeError, UsageError
from mcdsl._errors import suggest
from mcdsl._pipeline.pipeline import Composable, Pipeline
from mcdsl._store.own_code import is_users_file

LONE_NAME = "recipe"
_MODULE_NAME = "__recipe__"
_WHAT_A_RECIPE_IS = "a pipeline, a dict of named pipelines, or a function that returns either"


@frozen
class Recipe:
    """A recipe file that has been run.

    Attributes:
        remark: what the user should know about how the file was read.
    """

    path: Path
    source: str
    module: ModuleType
    remark: str | None

    @property
    def prose(self) -> str:
        return inspect.cleandoc(str(self.module.__doc__ or ""))

    @property
    def parameters(self) -> dict[str, Any]:
        """What can be set, with the defaults; `inspect.Parameter.empty` where there is none."""
        return _keywords(self.module.recipe) if callable(self.module.recipe) else {}

    def pipelines(self, settings: Mapping[str, Any]) -> dict[str, Pipeline]:
        found = self.module.recipe
        if callable(found):
            for name, value in {**self.parameters, **settings}.items():
                if value is inspect.Parameter.empty:
                    raise RecipeError(
                        f"recipe() has no default for {name!r}. Give it one, or --set {name}=VALUE."
                    )
            found = found(**settings)
        return _named_pipelines(found, "returns" if callable(self.module.recipe) else "is")

    def expected(self, settings: Mapping[str, Any]) -> Any:
        """The recipe's `expected` as it is written, or None where it does not hold."""
        given = getattr(self.module, "expected", None)
        defaults = self.parameters
        if callable(given) and not hasattr(given, "evalf"):
            values = {**defaults, **settings}
            asked = _keywords(given)
            takes_all = inspect.getfullargspec(given).varkw is not None
            return given(**{name: values[name] for name in values if takes_all or name in asked})
        unchanged = all((defaults[name] == value) is True for name, value in settings.items())
        return given if unchanged else None

    def helpers(self) -> list[ModuleType]:
        """The modules that were imported from the recipe's folder."""
        return list(_modules_in(self.path.resolve().parent).values())


@contextlib.contextmanager
def open_recipe(path: Path) -> Iterator[Recipe]:
    """Run a recipe file. The modules beside it can be imported until the block ends."""
    _require_file(path)
    source, remark = read_source(path)
    filename, folder = str(path.resolve()), path.resolve().parent
    # Tracebacks and lambdas' labels read the decoded text from here; no mtime makes it stay.
    linecache.cache[filename] = (
        len(source),
        None,
        [f"{x}\n" for x in source.split("\n")],
        filename,
    )
    module = ModuleType(_MODULE_NAME)
    module.__file__ = filename
    known = set(sys.modules)
    sys.modules[_MODULE_NAME] = module
    sys.path.insert(_after_standard_library(), str(folder))
    importlib.invalidate_caches()
    try:
        exec(compile(source, filename, "exec", dont_inherit=True), vars(module))
        _require_recipe(module)
        yield Recipe(path, source, module, remark)
    finally:
        with contextlib.suppress(ValueError):
            sys.path.remove(str(folder))
        for name in {_MODULE_NAME, *_modules_in(folder)} - known:
            sys.modules.pop(name, None)


def _after_standard_library() -> int:
    """Where a folder can join the path without its queue.py or random.py breaking late imports."""
    standard = sysconfig.get_path("stdlib")
    places = [i for i, each in enumerate(sys.path) if each == standard or "lib-dynload" in each]
    return max(places, default=-1) + 1


def _modules_in(folder: Path) -> dict[str, ModuleType]:
    found = {}
    for name, module in list(sys.modules.items()):
        filename = getattr(module, "__dict__", {}).get("__file__")
        top = str(folder / name.partition(".")[0])
        if isinstance(filename, str) and filename.startswith(top) and is_users_file(filename):
            found[name] = module
    return found


def _require_file(path: Path) -> None:
    if path.is_dir():
        names = sorted(each.name for each in path.glob("*.py"))
        raise UsageError(f"This is a folder. Name a recipe file in it. {suggest('', names)}")
    if not path.exists():
        names = sorted(each.name for each in path.parent.glob("*.py"))
        advice = suggest(path.name, names) if names else "`mcdsl new` writes a starter."
        raise UsageError(f"There is no such file. {advice}")


def _require_recipe(module: ModuleType) -> None:
    if "recipe" in vars(module):
        return
    pipelines = [name for name, each in vars(module).items() if isinstance(each, Pipeline)]
    fix = f"Add `recipe = {pipelines[-1]}`." if pipelines else f"It is {_WHAT_A_RECIPE_IS}."
    raise RecipeError(f"The file defines no name `recipe`. {fix}")


def _keywords(function: Callable[..., Any]) -> dict[str, Any]:
    return {
        each.name: each.default
        for each in inspect.signature(function).parameters.values()
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }


def _named_pipelines(found: Any, verb: str) -> dict[str, Pipeline]:
    if isinstance(found, Composable):
        return {LONE_NAME: Pipeline(found.stages)}
    if not isinstance(found, Mapping) or not found:
        raise RecipeError(f"`recipe` {verb} {_kind(found)}. It must be {_WHAT_A_RECIPE_IS}.")
    for name, each in found.items():
        if not isinstance(each, Composable):
            raise RecipeError(f"The entry {name!r} of `recipe` is {_kind(each)}, not a pipeline.")
    named = {str(name): Pipeline(each.stages) for name, each in found.items()}
    if len(named) < len(found):
        raise RecipeError("Two names in `recipe` read the same as text. Rename one.")
    return named


def _kind(thing: Any) -> str:
    if thing is None:
        return "None"
    if isinstance(thing, Mapping) and not thing:
        return "an empty dict"
    if type(thing).__name__ in ("Estimate", "Comparison"):
        return "the result of a run (leave the running to the command)"
    return f"of type {type(thing).__name__}"
