"""Finding in a function's code the random numbers that do not come from its generator.

Repeating a call would show some of them, but not those in a rare branch or behind a fixed seed.
"""

import dis
import functools
import inspect
import itertools
import os
import random
from collections.abc import Iterator, Mapping, Sequence
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.tracing.frames import author_of

Steps = Sequence[dis.Instruction]

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAKERS = (
    *(np.random.default_rng, np.random.RandomState, random.Random),
    *(np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64),
)
_MOST_FUNCTIONS = 200
_FILLERS = ("PUSH_NULL", "PRECALL", "KW_NAMES", "EXTENDED_ARG")
_DELETE = "Delete that line and use rng. To fix some numbers, draw them outside the function."
_RENAMED = {
    "rand": "random",
    "random_sample": "random",
    "randn": "standard_normal",
    "randint": "integers",
    "randrange": "integers",
    "gauss": "normal",
    "normalvariate": "normal",
    "lognormvariate": "lognormal",
    "gammavariate": "gamma",
    "betavariate": "beta",
}
_WITH_OTHER_ARGUMENTS = {
    "expovariate": "rng.exponential(1 / rate)",
    "randint": "rng.integers(a, b + 1)",
    "sample": "rng.choice(items, k, replace=False)",
    "choices": "rng.choice(items, k, p=probabilities)",
    "triangular": "rng.triangular(low, mode, high)",
}


@frozen
class Stray:
    """A call that gives random numbers of its own.

    Attributes:
        is_certain: false for making a generator, where that may be seeded from `rng`.
    """

    text: str
    place: str
    fix: str
    is_certain: bool = True

    def refusal(self, label: str) -> FunctionError:
        return FunctionError(
            f"{label} calls {self.text} ({self.place}). Every random number must come from rng, "
            f"the generator that it gets as its first argument. {self.fix}"
        )


def strays(function: Any) -> list[Stray]:
    """Those in the user's own code that `function` leads to."""
    waiting, seen, found, stored = [function], set[FunctionType](), [], set[str]()
    while waiting and len(seen) < _MOST_FUNCTIONS:
        for each, owner in _functions(waiting.pop()):
            if each in seen or author_of(each.__code__.co_filename) != "user":
                continue
            seen.add(each)
            for code in _with_inner(each.__code__):
                steps = [s for s in dis.get_instructions(code) if s.opname not in _FILLERS]
                stored |= {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_ATTR")}
                for thing, text, step, rest in _named(steps, each, owner):
                    waiting.append(thing)
                    found.append(_stray(thing, text, _place(code, step), rest, each))
                found.append(_bare_rvs(code, steps))
    # A generator that the code itself stores may be the `rng` of an earlier call.
    return [each for each in found if each and stored.isdisjoint(each.text.split(".")[-2:-1])]


def _functions(thing: Any) -> Iterator[tuple[FunctionType, Any]]:
    """The functions that run when it is called, each with what its first argument is."""
    if isinstance(thing, functools.partial):
        for each in (thing.func, *thing.args, *thing.keywords.values()):
            yield from _functions(each)
    elif isinstance(thing, MethodType) and isinstance(thing.__func__, FunctionType):
        yield thing.__func__, thing.__self__
    elif isinstance(thing, FunctionType):
        yield thing, None
    elif isinstance(thing, type):
        if isinstance(start := inspect.getattr_static(thing, "__init__"), FunctionType):
            yield start, None
    elif isinstance(call := inspect.getattr_static(type(thing), "__call__", None), FunctionType):
        yield call, thing


def _named(
    steps: Steps, function: FunctionType, owner: Any
) -> Iterator[tuple[Any, str, dis.Instruction, Steps]]:
    """What each dotted name leads to, with its text, its first step and the steps that follow."""
    code = function.__code__
    closed = dict(zip(code.co_freevars, map(_held, function.__closure__ or ()), strict=True))
    if owner is not None and code.co_argcount:
        closed[code.co_varnames[0]] = owner
    for place, step in enumerate(steps):
        if not step.opname.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST")):
            continue
        scope = function.__globals__ if step.opname == "LOAD_GLOBAL" else closed
        text = step.argval[-1] if isinstance(step.argval, tuple) else step.argval
        if text in scope:
            thing, rest = scope[text], steps[place + 1 : place + 9]
            while rest and rest[0].opname in ("LOAD_ATTR", "LOAD_METHOD"):
                name, rest = rest[0].argval, rest[1:]
                thing, text = _attribute(thing, name), f"{text}.{name}"
            yield thing, text, step, rest


def _attribute(thing: Any, name: str) -> Any:
    """Found without running any code of the user's."""
    if isinstance(thing, _GENERATORS) or (thing is np and name == "random"):
        return getattr(thing, name, None)
    found = inspect.getattr_static(thing, name, None)
    if not isinstance(found, FunctionType) or isinstance(thing, type | ModuleType):
        return found
    is_method = inspect.getattr_static(type(thing), name, None) is found
    return MethodType(found, thing) if is_method else found


def _stray(thing: Any, text: str, place: str, rest: Steps, function: FunctionType) -> Stray | None:
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    # `if rng is None: rng = default_rng()` is a fall-back, which may never run.
    is_certain = not any(each is None for each in defaults)
    if any(thing is maker for maker in _MAKERS):
        return Stray(text, place, _DELETE, is_certain and _is_fixed(rest, function.__globals__))
    if thing is np.random.seed or thing is random.seed:
        return Stray(text, place, "Delete that line, draw from rng, and use run(seed=...).")
    owner = getattr(thing, "__self__", None) if inspect.isroutine(thing) else None
    if not isinstance(owner, _GENERATORS) or (name := thing.__name__).endswith("state"):
        return None
    if isinstance(owner, np.random.Generator):
        return Stray(text, place, "That one was made outside: pass rng on in its place.")
    if isinstance(owner, random.Random) and name in _WITH_OTHER_ARGUMENTS:
        return Stray(text, place, f"Write {_WITH_OTHER_ARGUMENTS[name]} in its place.")
    if hasattr(np.random.Generator, name := _RENAMED.get(name, name)):
        return Stray(text, place, f"Write rng.{name}(...) in its place.")
    return Stray(text, place, "Write a method of rng in its place.")


def _is_fixed(steps: Steps, scope: Mapping[str, Any]) -> bool:
    """Whether the call that `steps` finish has only arguments that no outcome changes."""
    names = [step.opname.removesuffix("_KW") for step in steps]
    return "CALL" in names and all(
        step.opname == "LOAD_CONST"
        or (step.opname == "LOAD_GLOBAL" and type(scope.get(step.argval)) is int)
        for step in steps[: names.index("CALL")]
    )


def _bare_rvs(code: CodeType, steps: Steps) -> Stray | None:
    """A call of scipy's `rvs`, in code that shows no way of giving it a generator."""
    if (step := next((each for each in steps if each.argval == "rvs"), None)) is None:
        return None
    keywords = [name for each in code.co_consts if type(each) is tuple for name in each]
    if "random_state" in (*keywords, *code.co_names) or any(
        after.opname == "CALL_FUNCTION_EX" or (after.opname == "CALL" and "rng" in last.argrepr)
        for last, after in itertools.pairwise(steps)
    ):
        return None
    return Stray("rvs", _place(code, step), "Write .rvs(..., random_state=rng).")


def _place(code: CodeType, step: dis.Instruction) -> str:
    return f"{os.path.basename(code.co_filename)}, line {step.positions and step.positions.lineno}"


def _held(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _with_inner(each)
