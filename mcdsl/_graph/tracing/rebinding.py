"""A twin of a function, in which names such as `np.zeros` lead to forms that can be traced.

The twin runs the same code on a view of the same globals. No module and no function is changed,
so nothing differs for another thread.
"""

import dis
import functools
import itertools
import sys
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcdsl._graph.tracing.frames import author_of
from mcdsl._graph.tracing.state import Imitation, current_trace
from mcdsl._graph.tracing.substitutes import NORMAL_METHODS, SUBSTITUTES, as_table, normal
from mcdsl._types import Function

_MODULES = ("numpy", "scipy", "scipy.stats")
_BY_ID = {id(real): substitute for real, substitute in SUBSTITUTES.items()}
_INTROSPECTION = frozenset({"globals", "eval", "exec", "id"})


class Rebinding:
    """Makes the twins for one tracing."""

    def __init__(self) -> None:
        self._twins: dict[FunctionType, FunctionType] = {}

    def of_callable(self, function: Any) -> Any:
        call = vars(type(function)).get("__call__")
        is_instance = isinstance(call, FunctionType) and _can_have_twin(call.__code__)
        return MethodType(self(call), function) if is_instance else self(function)

    def __call__(self, thing: Any) -> Any:
        kind = type(thing)
        if id(thing) in _BY_ID:
            return _Substituted(thing, self, _BY_ID[id(thing)])
        if kind is FunctionType:
            has_twin = _can_have_twin(thing.__code__)
            return (
                _Substituted(thing, self, functools.partial(self._call_twin, thing))
                if has_twin
                else thing
            )
        if kind is functools.partial:
            bound = functools.partial(self(thing.func), *thing.args, **thing.keywords)
            return _Substituted(thing, self, bound)
        if kind is MethodType and _is_normal(thing.__self__) and thing.__name__ in NORMAL_METHODS:
            return _Substituted(thing, self, functools.partial(_normal_method, thing))
        if kind is MethodType:
            return MethodType(self(thing.__func__), thing.__self__)
        if (kind is ModuleType and _is_followed(thing)) or _is_normal(thing):
            return _Substituted(thing, self, None)
        return as_table(thing)

    def _call_twin(self, function: FunctionType, /, *args: Any, **options: Any) -> Any:
        return self._twin(function)(*args, **options)

    def _twin(self, function: FunctionType) -> FunctionType:
        if function in self._twins:
            return self._twins[function]
        own = function.__closure__ or ()
        # A cell that holds anything else is shared, so that `nonlocal` works as it did.
        cells = [CellType() if _is_replaced(cell) else cell for cell in own]
        scope = _Globals(function.__globals__, self)
        twin = FunctionType(function.__code__, scope, None, function.__defaults__, tuple(cells))
        twin.__kwdefaults__, self._twins[function] = function.__kwdefaults__, twin
        for cell, original in zip(cells, own, strict=True):
            if cell is not original:
                cell.cell_contents = self(original.cell_contents)
        return twin


class _Globals(dict[str, Any]):
    """A live view of a module's globals."""

    def __init__(self, real: dict[str, Any], rebinding: Rebinding) -> None:
        # The interpreter reads these without asking.
        super().__init__({name: each for name, each in list(real.items()) if name[:2] == "__"})
        self._real, self._rebinding = real, rebinding

    def __missing__(self, name: str) -> Any:
        found = self._real[name]
        return found if current_trace.get() is None else self._rebinding(found)

    def get(self, name: str, default: Any = None) -> Any:
        return self._real.get(name, default)


class _Substituted(Imitation):
    """A function, a module or a distribution, through which substitutes are reached."""

    def __init__(self, real: Any, rebinding: Rebinding, substitute: Function | None) -> None:
        vars(self).update(_real=real, _rebinding=rebinding, _substitute=substitute)

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        if current_trace.get() is None:
            return self._real(*args, **options)
        result = self._substitute(*args, **options) if self._substitute else NotImplemented
        return self._rebinding(self._real(*args, **options)) if result is NotImplemented else result

    def __getattr__(self, name: str) -> Any:
        return self._rebinding(getattr(self._real, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real, name, value)

    def __eq__(self, other: object) -> bool:
        return bool(self._real == (other._real if isinstance(other, _Substituted) else other))

    def __hash__(self) -> int:
        return hash(self._real)


def _is_followed(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return module.__name__ in _MODULES or (isinstance(file, str) and author_of(file) == "user")


def _is_normal(thing: Any) -> bool:
    norm = getattr(sys.modules.get("scipy.stats"), "norm", None)
    is_frozen = type(thing).__name__ == "rv_continuous_frozen"
    return norm is not None and type(thing.dist if is_frozen else thing) is type(norm)


def _normal_method(method: Any, x: Any, *args: Any, **options: Any) -> Any:
    owner = method.__self__
    if hasattr(owner, "dist"):
        args, options = owner.args, owner.kwds
    return normal(method.__name__, x, *args, **options)


def _is_replaced(cell: CellType) -> bool:
    try:
        held = cell.cell_contents
    except ValueError:
        return False
    return callable(held) or type(held) in (ModuleType, np.ndarray) or _is_normal(held)


@functools.lru_cache(maxsize=1024)
def _can_have_twin(code: CodeType) -> bool:
    """Whether it is the user's, sets no outer name or attribute, and compares no identities."""
    if author_of(code.co_filename) != "user":
        return False
    for each in _with_inner(code):
        if not _INTROSPECTION.isdisjoint(each.co_names):
            return False
        for before, step in itertools.pairwise(dis.get_instructions(each)):
            is_outer = step.opname.endswith("_GLOBAL") or step.argval in code.co_freevars
            if step.opname.startswith(("STORE_", "DELETE_")) and is_outer:
                return False
            if step.opname == "STORE_ATTR":
                return False
            if step.opname == "IS_OP" and before.opname != "LOAD_CONST":
                return False
    return True


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _with_inner(each)
