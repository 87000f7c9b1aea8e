"""A twin of a function, in which names such as `np.zeros` lead to forms that can be traced.

The twin runs the same code on a view of the same globals. No module and no function is changed,
so nothing differs for another thread.
"""

import abc
import builtins
import dis
import functools
import itertools
from collections.abc import Iterator, Mapping
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FrameType,
    FunctionType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from mcdsl._graph.tracing.frames import author_of
from mcdsl._graph.tracing.scipy_forms import is_distribution, substitute_for
from mcdsl._graph.tracing.state import Imitation, current_trace
from mcdsl._graph.tracing.substitutes import (
    SUBSTITUTES,
    Columns,
    Table,
    as_table,
    polynomial,
    reduced_rows,
)
from mcdsl._types import Function
from mcdsl._values import Filled

_MODULES = ("numpy", "scipy", "scipy.stats", "scipy.special", "scipy.integrate", "math")
_MADE_IN_PYTHON = 1 << 9
_REDUCING = (np.maximum, np.minimum, np.add, np.logical_or, np.logical_and)
# An object with any other special method would behave otherwise than its imitation.
_PASSIVE = frozenset(
    {"__init__", "__post_init__", "__repr__", "__eq__", "__hash__", "__call__", "__replace__"}
    | {"__setattr__", "__delattr__", "__annotate_func__"}
)
_BY_ID = {id(real): substitute for real, substitute in SUBSTITUTES.items()}
_INTROSPECTION = frozenset({"globals", "eval", "exec", "__dict__"})
_MUTATORS = frozenset({"append", "extend", "add", "update", "setdefault", "put", "write"})


class Rebinding:
    """Makes the twins for one tracing. `extra` substitutes come first, and may be of built-ins."""

    def __init__(self, extra: Mapping[Any, Function] | None = None) -> None:
        self._extra = {id(real): substitute for real, substitute in (extra or {}).items()}
        self._twins: dict[FunctionType, FunctionType] = {}

    def of_callable(self, function: Any) -> Any:
        if isinstance(function, Filled):
            return self._filled(function)
        if type(function) is FunctionType and "when_traced" in vars(function):
            return self.of_callable(vars(function)["when_traced"])
        call = vars(type(function)).get("__call__")
        is_instance = isinstance(call, FunctionType) and _can_have_twin(call.__code__)
        return self._method(call, function) if is_instance else self(function)

    def __call__(self, thing: Any) -> Any:
        kind = type(thing)
        if (
            substitute := self._extra.get(id(thing))
            or _BY_ID.get(id(thing))
            or substitute_for(thing)
        ):
            return _Substituted(thing, self, substitute)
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
        if kind is MethodType:
            return self._method(thing.__func__, thing.__self__)
        if kind is BuiltinMethodType and thing.__name__ == "reduce" and _reduces(thing.__self__):
            return _Substituted(thing, self, functools.partial(reduced_rows, thing.__self__))
        if (
            (kind is ModuleType and _is_followed(thing))
            or is_distribution(thing)
            or _reduces(thing)
        ):
            return _Substituted(thing, self, None)
        if kind.__name__ == "Polynomial" and kind is np.polynomial.Polynomial:
            return _Substituted(thing, self, functools.partial(polynomial, thing))
        if _is_users_class(kind):
            return _imitation_of(thing, self)
        return Columns() if thing is np.c_ else as_table(thing)

    def _method(self, function: Any, owner: Any) -> MethodType:
        twin = self(function)
        is_followed = twin is not function and _is_users_class(type(owner))
        return MethodType(twin, _imitation_of(owner, self) if is_followed else owner)

    def _filled(self, filled: Filled) -> Filled:
        if (twin := self.of_callable(filled.function)) is filled.function:
            return filled

        def call(*args: Any, **options: Any) -> Any:
            return twin(*args, **options)

        # Values are matched to arguments by the signature.
        vars(call)["__wrapped__"] = filled.function
        return type(filled)(call, **filled.values)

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
        is_builtin = name not in self._real
        found = vars(builtins)[name] if is_builtin else self._real[name]
        if is_builtin and id(found) not in self._rebinding._extra:
            return found
        return found if current_trace.get() is None else self._rebinding(found)

    def get(self, name: str, default: Any = None) -> Any:
        return self._real.get(name, default)


class _Followed(Imitation):
    """Anything through whose attributes substitutes are reached."""

    def __init__(self, real: Any, rebinding: Rebinding, substitute: Function | None) -> None:
        vars(self).update(_real=real, _rebinding=rebinding, _substitute=substitute)

    def __getattr__(self, name: str) -> Any:
        return self._rebinding(getattr(self._real, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real, name, value)

    def __eq__(self, other: Any) -> bool:
        return bool(self._real == (other._real if issubclass(type(other), _Followed) else other))

    def __hash__(self) -> int:
        return hash(self._real)


class _Substituted(_Followed):
    """A function, a module or a distribution."""

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        if current_trace.get() is None:
            return self._real(*args, **options)
        result = self._substitute(*args, **options) if self._substitute else NotImplemented
        return self._rebinding(self._real(*args, **options)) if result is NotImplemented else result


class _Object(_Followed):
    """An object of one of the user's classes, through which its methods' twins are reached."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def __repr__(self) -> str:
        return repr(self._real)


class _CallableObject(_Object):
    def __call__(self, /, *args: Any, **options: Any) -> Any:
        return self._rebinding(self._real.__call__)(*args, **options)


def _imitation_of(thing: Any, rebinding: Rebinding) -> _Object:
    return (_CallableObject if callable(thing) else _Object)(thing, rebinding, None)


def _reduces(thing: Any) -> bool:
    return type(thing) is np.ufunc and thing in _REDUCING


def _is_users_class(kind: type) -> bool:
    """Whether it is a plain class, all of the user's own, that has methods."""
    is_ours = str(kind.__module__).partition(".")[0] in ("numpy", "scipy", "mcdsl")
    if is_ours or type(kind) not in (type, abc.ABCMeta) or not kind.__flags__ & _MADE_IN_PYTHON:
        return False
    classes = [each for each in kind.__mro__ if each not in (object, abc.ABC)]
    members = [(n, m) for each in classes for n, m in vars(each).items() if callable(m)]
    methods = [m for n, m in members if n not in _PASSIVE or n == "__call__"]
    return (
        all(name in _PASSIVE or name[:2] != "__" for name, _ in members)
        and all(
            author_of(m.__code__.co_filename) == "user" for m in methods if type(m) is FunctionType
        )
        and any(type(m) is FunctionType for m in methods)
    )


def _is_followed(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return module.__name__ in _MODULES or (isinstance(file, str) and author_of(file) == "user")


def _is_replaced(cell: CellType) -> bool:
    try:
        held = cell.cell_contents
    except ValueError:
        return False
    is_followed = is_distribution(held) or _is_users_class(type(held))
    return callable(held) or type(held) in (ModuleType, np.ndarray) or is_followed


@functools.lru_cache(maxsize=1024)
def _can_have_twin(code: CodeType) -> bool:
    """Whether it is the user's, is not seen to have side effects, and compares no identities.

    A function that logs or counts its draws would fall silent if it were traced.
    """
    if author_of(code.co_filename) != "user":
        return False
    for each in _with_inner(code):
        steps = list(dis.get_instructions(each))
        if not _INTROSPECTION.isdisjoint(each.co_names) or any(
            _has_effect(steps[place : place + 3], code) for place in range(len(steps) - 1)
        ):
            return False
    return not any(map(_compares_identities, _with_inner(code)))


@functools.lru_cache(maxsize=1024)
def _compares_identities(code: CodeType) -> bool:
    return "id" in code.co_names or any(
        step.opname == "IS_OP" and before.opname != "LOAD_CONST"
        for before, step in itertools.pairwise(dis.get_instructions(code))
    )


def may_tell_an_imitation(frame: FrameType) -> bool:
    """Whether a call that begins compares identities, and a twin has handed it an imitation."""
    return any(map(_compares_identities, _with_inner(frame.f_code))) and any(
        _holds_an_imitation(each, depth=2) for each in frame.f_locals.values()
    )


def _holds_an_imitation(thing: Any, depth: int) -> bool:
    if depth and type(thing) in (list, tuple, set, dict):
        held = [*thing, *thing.values()] if type(thing) is dict else thing
        return any(_holds_an_imitation(each, depth - 1) for each in held)
    return issubclass(type(thing), _Followed | Table)


def _has_effect(steps: list[dis.Instruction], outermost: CodeType) -> bool:
    """Whether `steps` begin by setting an attribute, or by changing an outer name or container."""
    first, second, last = steps[0], steps[1], steps[-1]
    is_outer = first.opname.endswith("_GLOBAL") or (
        first.opname.endswith("_DEREF") and first.argval in outermost.co_freevars
    )
    if first.opname == "STORE_ATTR" or (is_outer and not first.opname.startswith("LOAD_")):
        return True
    if not (is_outer or first.argval == "self") or first.argval in ("np", "numpy"):
        return False
    method = second if is_outer else last
    if method.opname in ("LOAD_ATTR", "LOAD_METHOD") and method.argval in _MUTATORS:
        return True
    # `counts[0] += 1` copies the container and the key before it reads them.
    return second.opname.startswith("LOAD_") and (
        last.opname == "STORE_SUBSCR" or (last.opname == "COPY" and last.arg == 2)
    )


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _with_inner(each)
