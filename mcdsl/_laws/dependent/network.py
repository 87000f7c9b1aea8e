"""From a `Sample`'s entries to its inputs: independent leaves, and graphs over them."""

import graphlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError, FunctionError, Note
from mcdsl._graph.node import Node
from mcdsl._graph.ops import full
from mcdsl._graph.tracing.bound import value_of, with_values
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.values import Values
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law, Placement, unbound_error
from mcdsl._laws.dependent.functions import input_from
from mcdsl._laws.dependent.group import InputGroup
from mcdsl._laws.dependent.scope import Scope
from mcdsl._laws.inputs import Inputs, Origin, default_names
from mcdsl._laws.mixed import is_random
from mcdsl._laws.parameters import NUMBER, numeric
from mcdsl._values import is_sympy, spell, substitute


class Network:
    """Builds each input after those that it depends on."""

    def __init__(
        self,
        entries: Sequence[Any],
        keywords: Sequence[str] | None,
        parents_of: Callable[[str, Any, Sequence[str]], tuple[str, ...]],
        placement: Placement,
        adapt: Callable[[Law], Law],
    ) -> None:
        self._scope = Scope(placement=placement, adapt=adapt)
        self._is_named = keywords is not None
        self._entries: dict[str, Any] = {}
        self._groups: dict[str, tuple[str, ...]] = {}
        self._constants: dict[str, Any] = {}
        self._nodes: dict[str, Node] = {}
        self._origins: dict[str, Origin] = {}
        self._notes: list[Note] = []
        unnamed = entries[: len(entries) - len(keywords or ())]
        counts = [each._count if isinstance(each, InputGroup) else 1 for each in unnamed]
        spare = iter(default_names(sum(counts)))
        for entry, count in zip(unnamed, counts, strict=True):
            names = tuple(next(spare) for _ in range(count))
            if isinstance(entry, InputGroup):
                names = entry._names or names
                self._groups |= dict.fromkeys(names, names)
            self._entries |= dict.fromkeys(names, entry)
        self._entries |= zip(keywords or (), entries[len(unnamed) :], strict=True)
        everyone = list(self._entries)
        self._parents = {n: parents_of(n, each, everyone) for n, each in self._entries.items()}

    def inputs(self) -> Inputs:
        for name in graphlib.TopologicalSorter(self._parents).static_order():
            if name not in self._origins:
                self._add(name)
        if not (laws := self._scope.laws):
            raise ArgumentError("Sample needs at least one law, and every input here is constant.")
        like = next(iter(laws))
        nodes = [self._nodes.get(n) or full(like, self._constants[n]) for n in self._entries]
        inputs = Inputs.over(laws, nodes, list(self._entries) if self._is_named else None)
        return evolve(
            inputs.requiring(self._scope.requirements),
            seen=evolve(inputs.seen, notes=tuple(self._notes)),
            origins=tuple(self._origins[name] for name in self._entries),
        )

    def _label(self, name: str) -> str:
        return f"Sample({name}={spell(self._entries[name])})"

    def _add(self, name: str) -> None:
        scope, entry, before = self._scope, self._entries[name], len(self._scope.laws)
        names, parents = self._groups.get(name, (name,)), self._parents[name]
        scope.name, scope.hides_a_path = name, False
        if name in self._groups:
            self._nodes |= zip(names, self._of_group(entry), strict=True)
        else:
            self._add_one(name, self._resolved(name))
        own = tuple(scope.laws)[before:]
        inherited = (node for each in parents for node in self._origins[each].reads)
        origin = Origin(
            name=name,
            text=f"{', '.join(names)} {'~' if own else '='} {spell(entry)}",
            own=own,
            reads=tuple(dict.fromkeys([*inherited, *own])),
            parents=parents,
            is_member=name in self._groups,
            hides_a_path=scope.hides_a_path,
        )
        marginals = entry._marginal_laws if origin.is_member else [None]
        for each, marginal in zip(names, marginals, strict=True):
            self._origins[each] = evolve(origin, name=each, marginal=marginal)

    def _of_group(self, group: InputGroup) -> list[Node]:
        group.require_bound()
        hidden = self._scope.root(group._hidden)
        return [formula(f, repr(group), hidden) for f in group._formulas(self._scope.laws[hidden])]

    def _resolved(self, name: str) -> Any:
        """A law, a node or a number. Functions get constant inputs as plain numbers."""
        entry, parents = self._entries[name], self._parents[name]
        if isinstance(entry, Law | numbers.Real | np.bool_):
            return entry
        label = self._label(name)
        if is_sympy(entry):
            if unbound := sorted({*map(str, entry.free_symbols)} - {*parents}):
                raise unbound_error(entry, unbound)
        elif (parameters := Parameters.of(entry)).required:
            parameters.keywords(list(self._entries), label, "no other input")
        if constants := {n: self._constants[n] for n in parents if n in self._constants}:
            entry = (substitute if is_sympy(entry) else with_values)(entry, constants)
        if not (random := [each for each in parents if each not in constants]):
            return _fixed_value(entry, label)
        inputs = self._scope.inputs([self._nodes[each] for each in random], random)

        def captured(function: Any) -> Values:
            values = inputs.capture(function, label)
            self._notes += values.notes
            return values

        if is_sympy(entry):
            return captured(entry).nodes[0]
        return input_from(entry, inputs.seen, label, captured)

    def _add_one(self, name: str, given: Any) -> None:
        if isinstance(given, Node):
            self._nodes[name] = given
        elif is_random(given):
            law = as_law(given, self._label(name))
            if law is not self._entries[name] and (symbols := sorted(law._symbols())):
                raise ArgumentError(
                    f"{self._label(name)}: bind cannot reach the symbol {symbols[0]} inside a "
                    f"function. Make {symbols[0]} an argument of the function."
                )
            self._nodes[name] = self._scope.drawn(law, name)
        elif isinstance(given, numbers.Integral | np.bool_):
            self._constants[name] = int(given) if is_sympy(given) else given
        else:
            self._constants[name] = numeric(given, self._label(name), NUMBER)


def _fixed_value(function: Any, label: str) -> Any:
    """The result of a function that reads no random input."""
    value = value_of(function, label)
    if not is_random(value) and not np.array_equal(value, value_of(function, label)):
        raise FunctionError(
            f"{label} gives another value each time that it is called, so it is no constant. "
            "Return a law, such as Normal(0, 1), in place of a draw of one."
        )
    return value
