"""What a `Sample` is given: laws, groups, constants, and functions of the other inputs."""

import functools
import graphlib
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law, Placement
from mcdsl._laws.dependent.group import InputGroup
from mcdsl._laws.inputs import Inputs
from mcdsl._laws.mixed import Mixed, is_random
from mcdsl._laws.parameters import NUMBER, numeric
from mcdsl._values import is_sympy


def checked_entries(
    args: Sequence[Any], named: Mapping[str, Any], label: str
) -> tuple[tuple[Any, ...], tuple[str, ...] | None]:
    """The entries, and the keywords of the last ones; None if the inputs go by position."""
    brought = [each._names if isinstance(each, InputGroup) else None for each in args]
    is_named = bool(named) or any(brought)
    if is_named and not all(brought):
        raise ArgumentError(f"{label} takes its inputs all by position or all by name, not both.")
    leading = [each if isinstance(each, InputGroup) else as_law(each, label) for each in args]
    rest = {name: _checked(each, name, label) for name, each in named.items()}
    if all(isinstance(each, numbers.Real | np.bool_) for each in (*leading, *rest.values())):
        raise ArgumentError(f"{label} needs at least one law.")
    names = [*(name for each in brought for name in each or ()), *named]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ArgumentError(f"{label} has two inputs named {twice!r}. Give one another name.")
    _require_no_circle({name: parents_of(name, each, names) for name, each in rest.items()}, label)
    return (*leading, *rest.values()), tuple(named) if is_named else None


def _checked(given: Any, name: str, label: str) -> Any:
    if isinstance(given, numbers.Real | np.bool_):
        numeric(given, f"{label}: {name}", NUMBER)
        return given
    is_formula = is_sympy(given) or (callable(given) and not isinstance(given, type))
    return given if is_formula and not is_random(given) else as_law(given, label)


def parents_of(name: str, entry: Any, names: Sequence[str]) -> tuple[str, ...]:
    """Those of the inputs `names` that an entry is a function of."""
    if is_sympy(entry):
        read = {str(symbol) for symbol in entry.free_symbols} - {name}
    elif isinstance(entry, Law | InputGroup) or not callable(entry):
        return ()
    elif (parameters := Parameters.of(entry)).signature is None:
        raise ArgumentError(
            f"The function for the input {name!r} does not tell which inputs it takes. Write one "
            "whose arguments have their names."
        )
    elif any(each.kind is each.VAR_KEYWORD for each in parameters.signature.parameters.values()):
        read = {*names} - {name} | {*parameters.required}
    else:
        read = {*parameters.optional} - {name} | {*parameters.required}
    return tuple(each for each in names if each in read)


def _require_no_circle(parents: Mapping[str, Sequence[str]], label: str) -> None:
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        raise ArgumentError(
            f"{label}: the inputs depend on each other in a circle: "
            f"{' needs '.join(error.args[1][::-1])}. Give one of them a law of its own, or tie "
            "their laws together with Joint."
        ) from None


def is_independent(entry: Any) -> bool:
    """Whether it is one input, and its own leaf."""
    return isinstance(entry, Law) and not isinstance(entry, Mixed | InputGroup)


def inputs_of(
    entries: Sequence[Any],
    keywords: Sequence[str] | None,
    placement: Placement = "random",
    adapt: Callable[[Law], Law] = lambda law: law,
) -> Inputs:
    """The inputs of checked entries. `adapt` gives the law to use in place of a leaf's own."""
    if all(map(is_independent, entries)):
        for law in entries:
            law.require_bound()
        inputs = Inputs.of([adapt(law.suited_to(placement)) for law in entries], keywords)
    else:
        from mcdsl._laws.dependent.network import Network

        inputs = Network(entries, keywords, parents_of, placement, adapt).inputs()
    return evolve(inputs, remade=functools.partial(inputs_of, entries, keywords, placement))
