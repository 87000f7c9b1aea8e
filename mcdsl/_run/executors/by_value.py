"""Pickling the user's own code whole, so that no worker can hold an older copy of it.

Functions and classes go by value, as cloudpickle sends those of a script. A module goes as a copy
of the entries that the code can name, and shares its dictionary with its functions.
"""

import contextlib
import functools
import importlib
import importlib.util
import io
import pickle
import sys
import threading
from collections.abc import Collection, Iterator
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any, cast

import cloudpickle

from mcdsl._run.executors.handles import Place, handle_at, handles_in
from mcdsl._store.own_code import (
    is_users_file,
    is_users_module,
    module_of,
    modules_imported_by,
    names_in,
)

_IDENTITY = ("__name__", "__package__", "__path__", "__file__")
_LOOKS_UP_BY_TEXT = frozenset({"getattr", "globals", "vars", "eval", "exec", "__dict__"})
_CACHED_FUNCTION = type(functools.cache(len))
_DISPATCHING_CODE = cast(FunctionType, functools.singledispatch(len)).__code__
# cloudpickle keeps one list of modules for the whole process.
_registering = threading.Lock()


class ModuleCopy:
    """Stands for a module. Unlike a real one, it can be given its dictionary."""

    def __getattr__(self, name: str) -> Any:
        if (look_up := vars(self).get("__getattr__")) is not None:
            return look_up(name)
        raise AttributeError(f"module {vars(self).get('__name__')!r} has no attribute {name!r}")


def _module_copy(entries: dict[str, Any]) -> ModuleCopy:
    module = ModuleCopy()
    module.__dict__ = entries
    return module


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _dispatching(registry: dict[type, Any]) -> Any:
    function = functools.singledispatch(registry[object])
    for kind, each in registry.items():
        function.register(kind, each)
    return function


def _as_new_class(reduced: Any) -> Any:
    """cloudpickle would write the methods, with these globals, into a class that a worker has."""
    make, args, *rest = reduced
    if not make.__name__.startswith("_make_skeleton"):
        return reduced
    # The last argument but one is the id by which it looks for that class.
    return make, (*args[:-2], None, args[-1]), *rest


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles one thing, with all of the user's code that it can reach.

    Attributes:
        whole: installed packages to treat as the user's own.
        left_behind: by id, the objects that cannot be pickled, which workers take from their own
            modules.
        names: all that the pickled code names.
        by_name: the functions, classes and modules that went by name.
        used_places: those of `left_behind` that the code refers to.
    """

    def __init__(self, whole: Collection[str], left_behind: dict[int, Place]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self.whole, self.left_behind = whole, left_behind
        self.names: set[str] = {"__getattr__"}
        self.by_name: list[Any] = []
        self.used_places: set[Place] = set()
        self._homes: dict[str, ModuleType] = {}
        self._unsent: dict[ModuleType, dict[str, Any]] = {}
        self._imported: dict[str, ModuleType] = {}

    def dumps(self, thing: Any) -> bytes:
        # Each entry may bring code that names further entries.
        self.dump(thing)
        while entries := self._newly_named():
            self.dump(entries)
        self.dump(self._imported)
        return self._file.getvalue()

    def _newly_named(self) -> list[tuple[ModuleType, str, Any]]:
        for module in self._imported.values():
            self._unsent.setdefault(module, dict(vars(module)))
        is_any = bool(self.names & _LOOKS_UP_BY_TEXT)
        return [
            (module, name, unsent.pop(name))
            for module, unsent in self._unsent.items()
            for name in list(unsent)
            if name in self.names or (is_any and not name.startswith("__"))
        ]

    def persistent_id(self, thing: Any) -> Place | None:
        if (place := self.left_behind.get(id(thing))) is not None:
            self.used_places.add(place)
        return place

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, ModuleType) and self._is_own(thing):
            self._homes[thing.__name__] = thing
            self._unsent.setdefault(thing, dict(vars(thing)))
            identity = {name: each for name, each in vars(thing).items() if name in _IDENTITY}
            return _module_copy, (self.globals_ref.setdefault(id(vars(thing)), identity),)
        if type(thing) is _CACHED_FUNCTION and self._is_own(module_of(thing)):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        is_dispatching = isinstance(thing, FunctionType) and thing.__code__ is _DISPATCHING_CODE
        if is_dispatching and self._is_own(module_of(thing.__wrapped__)):
            return _dispatching, (dict(thing.registry),)
        if not isinstance(thing, FunctionType | type | ModuleType):
            return super().reducer_override(thing)
        # A decorator can give a function another module than that of its globals.
        named = sys.modules.get(getattr(thing, "__module__", None) or "")
        with _by_value(named) if named and self._is_own(named) else contextlib.nullcontext():
            reduced = super().reducer_override(thing)
        if reduced is NotImplemented:
            self.by_name.append(thing)
        elif self._is_own(home := module_of(thing)) or home is None:
            self._read(thing, home)
        # An error's class must be known again when it comes back to the caller.
        is_class = isinstance(thing, type) and not issubclass(thing, BaseException)
        return _as_new_class(reduced) if is_class and reduced is not NotImplemented else reduced

    def _is_own(self, module: Any) -> bool:
        if is_users_module(module):
            return True
        is_python = str(getattr(module, "__file__", "")).endswith(".py")
        return is_python and module.__name__.partition(".")[0] in self.whole

    def _read(self, thing: Any, home: ModuleType | None) -> None:
        if home is not None:
            self._homes[home.__name__] = home
        if not isinstance(thing, FunctionType):
            return
        names = names_in(thing.__code__)
        self.names.update(names)
        if home is not None and {"globals", "eval", "exec"}.intersection(names):
            self._unsent.setdefault(home, dict(vars(home)))
        for name in modules_imported_by(thing):
            _load_if_own(name)
            if self._is_own(module := sys.modules.get(name)):
                self._imported[name] = sys.modules[name]
            elif module is not None:
                self.by_name.append(module)

    def handles(self) -> dict[int, Place]:
        """After a failure: what cannot be pickled in the modules that were met."""
        found: dict[int, Place] = {}
        for home, module in self._homes.items():
            for name, entry in list(vars(module).items()) if home != "__main__" else ():
                if not name.startswith("__"):
                    found = dict(handles_in(entry, (home, name))) | found
        return found


def _load_if_own(name: str) -> None:
    """A module that only a rare branch imports may be stale on a worker too."""
    parent = name.rpartition(".")[0]
    if name in sys.modules or (parent and not is_users_module(sys.modules.get(parent))):
        return
    with contextlib.suppress(ImportError):
        spec = importlib.util.find_spec(name)
        if spec and any(map(is_users_file, spec.submodule_search_locations or _origin(spec))):
            importlib.import_module(name)


def _origin(spec: ModuleSpec) -> list[str]:
    return [str(spec.origin)] if spec.has_location else []


@contextlib.contextmanager
def _by_value(module: ModuleType) -> Iterator[None]:
    with _registering, contextlib.ExitStack() as stack:
        is_listed = module.__name__ in cloudpickle.list_registry_pickle_by_value()
        if not is_listed and module.__name__ in sys.modules:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: Place) -> Any:
        return handle_at(place)


def loads(content: bytes) -> tuple[Any, dict[str, ModuleCopy]]:
    """The thing that was pickled, and by name the modules that its code imports as it runs."""
    unpickler = _Unpickler(io.BytesIO(content))
    thing = unpickler.load()
    while isinstance(entries := unpickler.load(), list):
        for module, name, entry in entries:
            vars(module)[name] = entry
    return thing, entries
