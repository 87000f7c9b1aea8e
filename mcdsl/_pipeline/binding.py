"""`bind`. A bound stage holds plain numbers, and remembers how it was written and their names."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any

from attrs import evolve, field, frozen

from mcdsl._errors import ArgumentError, Note, suggest
from mcdsl._graph.parameters import parameter
from mcdsl._graph.tracing.bound import with_values
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.written import is_library_code
from mcdsl._pipeline.binding_functions import Offer, functions_in, with_functions
from mcdsl._plan.phases import Phase
from mcdsl._values import is_sympy, spell, substitute

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

Values = Mapping[str, Any]

_UNKNOWN: Offer = (1, ())


@frozen(eq=False)
class Binding:
    """A stage as it was written, and the values of its parameters.

    Attributes:
        steps: applied in turn, since a value may hold symbols that a later step fills.
        inherited: the steps that it takes from the stages before it, applied last.
        shared: the names that were symbols of the pipeline when it took their values. A function
            with no other bound argument is left as written, if it can be called so.
    """

    written: Stage
    offer: Offer
    steps: tuple[Values, ...] = ()
    inherited: tuple[Values, ...] = ()
    shared: frozenset[str] = frozenset()
    arguments: frozenset[str] = field()

    @arguments.default
    def _arguments(self) -> frozenset[str]:
        return frozenset(n for _, names in functions_in(self.written, self.offer) for n in names)

    @property
    def values(self) -> dict[str, Any]:
        return {
            name: each for step in (*self.steps, *self.inherited) for name, each in step.items()
        }

    @property
    def symbols(self) -> set[str]:
        """The names of its symbols, bound or not."""
        names = self.written._symbols()
        if names and self.written.phase == Phase.SOURCE:
            # An SDE counts the arguments that its coefficients still need among its symbols.
            for function, later in functions_in(self.written, self.offer):
                names -= {*later} & {*Parameters.of(function).required}
        return names.union(self.shared, *map(_symbols_in, self.steps))

    def open_names(self, with_arguments: bool = True) -> set[str]:
        """The parameters that its own steps leave."""
        names = self.written._symbols() | (self.arguments if with_arguments else set())
        for step in self.steps:
            names = _left(names, step)
        return names

    def added(self, values: Values, symbols: Set[str]) -> Binding:
        names = self.open_names()
        if not (step := {name: each for name, each in values.items() if name in names}):
            return self
        steps = (*self.steps, step)
        if self.steps and not _symbols_in(self.steps[-1]):
            steps = (*self.steps[:-1], {**self.steps[-1], **step})
        return evolve(self, steps=steps, shared=self.shared | (step.keys() & symbols))

    def replaced(self, values: Values) -> Binding:
        """With other values for names that are bound."""
        steps, left = [], dict(values)
        for step in reversed(self.steps):
            steps.append({name: left.pop(name, each) for name, each in step.items()})
        return evolve(self, steps=tuple(steps[::-1]))

    def stage(self, held: Mapping[str, float] | None = None) -> Stage:
        """The stage with its values. Those in `held` take the place of others, and keep names."""
        steps = [*self.steps, *self.inherited]
        if not steps:
            return self.written
        held = {name: value for name, value in (held or {}).items() if name in self.values}
        arguments = {name: _resolved(name, steps, held) for name in self.arguments & {*self.values}}

        def filled(function: Any, names: Sequence[str]) -> Any:
            own = {name: arguments[name] for name in names if name in arguments}
            return with_values(function, own, own.keys() <= self.shared) if own else function

        stage: Stage = with_functions(self.written, self.offer, filled)
        for step in steps if stage._symbols() else ():
            stage = stage._bound(_for_sympy(step, held))
        stage = copy.copy(stage) if stage is self.written else stage
        stage.__dict__["_binding"] = self
        return stage

    @functools.cached_property
    def notes(self) -> tuple[Note, ...]:
        """On the arguments that keep their defaults, though another value has their name."""
        values, notes = self.values, []
        for function, names in functions_in(self.written, self.offer):
            own, parameters = [n for n in names if n in values], Parameters.of(function)
            if not (parameters.signature and self.shared.issuperset(own)):
                continue
            for name in own if {*own} <= {*parameters.optional} else ():
                default = parameters.signature.parameters[name].default
                value = _resolved(name, [*self.steps, *self.inherited], {})
                if not (isinstance(default, numbers.Real) and default == value):
                    message = (
                        f"In {self.written!r} the argument {name!r} keeps its default, "
                        f"{spell(default)}, while the symbol {name} is bound to {spell(value)}. "
                        "To bind both, drop the default."
                    )
                    notes.append(Note("not-bound", message, doubt=False))
        return tuple(notes)


def binding_of(stage: Stage) -> Binding | None:
    return stage.__dict__.get("_binding")


def binding_notes(stages: Sequence[Stage]) -> list[Note]:
    return [note for each in filter(None, map(binding_of, stages)) for note in each.notes]


def bound(stages: Sequence[Stage], values: Values) -> list[Stage]:
    """The stages with `values` for their parameters."""
    bindings = _bindings(stages)
    known = {name for each in bindings for name in (*each.open_names(), *each.values)}
    for name, value in values.items():
        if name not in known:
            raise ArgumentError(
                f"bind: no unbound symbol is named {name!r}, nor any argument that follows the "
                f"draw. {suggest(name, sorted(known))}"
            )
        is_number = isinstance(value, numbers.Real) and not math.isnan(value)
        if not is_number and not is_sympy(value):
            raise ArgumentError(
                f"bind: {name} must be a number or a sympy expression, not {value!r}."
            )
    # A symbol that was never bound takes the value alone, so parts can have their own values.
    unbound = {name for each in bindings for name in each.open_names(with_arguments=False)}
    again = {name: value for name, value in values.items() if name not in unbound}
    symbols = {name for each in bindings for name in each.symbols}
    changed = [each.replaced(again).added(values, symbols) for each in bindings]
    return _stages(stages, changed)


def joined(stages: Sequence[Stage]) -> Sequence[Stage]:
    """The stages, of which each takes the values that were bound before it."""
    if not any(map(binding_of, stages[:-1])):
        return stages
    return _stages(stages, _bindings(stages))


def remade(stage: Stage, change: Callable[[Any], Stage]) -> Stage:
    """`change(stage)`, which keeps the names of its parameters."""
    binding = binding_of(stage)
    if binding is None:
        return change(stage)
    return evolve(binding, written=change(binding.written)).stage()


def spelled(stages: Sequence[Stage]) -> list[str]:
    """A text for each stage. Joined by `>>`, they build the stages again."""
    implied = len(stages) > 1 and stages[1].implies_source
    if not any(map(binding_of, stages)):
        return [repr(stage) for stage in stages[implied:]]
    bindings = _bindings(stages)
    values = {name: value for each in bindings for name, value in each.values.items()}
    symbols = {name for each in bindings for name in each.symbols}
    is_one_call = not _symbols_in(values) and all(
        not (each.open_names() - each.values.keys()) & values.keys()
        and each.arguments & symbols & each.values.keys() <= each.shared
        and all(values[name] == value for name, value in each.values.items())
        for each in bindings
    )
    bindings = bindings[implied:]
    if not is_one_call:
        return [repr(each.written) + "".join(map(_call_text, each.steps)) for each in bindings]
    texts = [repr(each.written) for each in bindings]
    if len(texts) > 1:
        texts = [f"({texts[0]}", *texts[1:-1], f"{texts[-1]})"]
    return [*texts[:-1], texts[-1] + _call_text(values)]


def _call_text(values: Values) -> str:
    parts = [
        f"{name}={spell(each)}" if name.isidentifier() else f"**{spell({name: each})}"
        for name, each in values.items()
    ]
    return f".bind({', '.join(parts)})"


def _offers(stages: Sequence[Stage]) -> list[Offer | None]:
    """For each stage, what the source gives it; None where a Map's outputs may reach it."""
    offer = None
    if stages[0].phase == Phase.SOURCE and is_library_code(type(stages[0])):
        args, keywords = stages[0]._arguments()
        offer = getattr(stages[0], "_offer", (len(args), tuple(keywords)))
    first_map = next((place for place, s in enumerate(stages) if s.phase == Phase.MAP), None)
    return [
        offer if place == first_map or stage.phase > Phase.TARGET or _has_names(stage) else None
        for place, stage in enumerate(stages)
    ]


def _has_names(stage: Stage) -> bool:
    """Whether it is a source whose own functions take its inputs by name."""
    return bool((getattr(stage, "_offer", None) or _UNKNOWN)[1])


def _bindings(stages: Sequence[Stage]) -> list[Binding]:
    pairs = zip(stages, _offers(stages), strict=True)
    return [binding_of(stage) or Binding(stage, offer or _UNKNOWN) for stage, offer in pairs]


def _stages(old: Sequence[Stage], bindings: Sequence[Binding]) -> list[Stage]:
    """The stages of these bindings, where each takes the values that were bound before it."""
    earlier: dict[str, Any] = {}
    symbols: set[str] = set()
    stages = []
    for stage, binding, offer in zip(old, bindings, _offers(old), strict=True):
        names = _inheritable(binding, offer, earlier.keys()) if earlier else ()
        step = {name: each for name, each in earlier.items() if name in names}
        if step != (binding.inherited or ({},))[0]:
            shared = binding.shared | (step.keys() & symbols)
            binding = evolve(binding, inherited=(step,) * bool(step), shared=shared)
        stages.append(stage if binding_of(stage) is binding else binding.stage())
        steps = binding.steps
        symbols |= binding.shared
        earlier |= {name: _resolved(name, steps, {}, False) for each in steps for name in each}
    return stages


def _inheritable(binding: Binding, offer: Offer | None, known: Set[str]) -> set[str]:
    """Its open names, less the symbols that may stand for the draw or for a Map's outputs."""
    names = binding.open_names()
    if offer is None:
        return names - binding.open_names(with_arguments=False)
    if offer[1]:
        return names - {*offer[1]}
    args, keywords = binding.written._arguments()
    for formula in (*args[:1], keywords.get("margin")):
        symbols = _symbols_in({"": formula}) & names
        if not hasattr(formula, "variables") and symbols <= known:
            names -= symbols
    return names


def _symbols_in(values: Values) -> set[str]:
    return {str(s) for each in values.values() if is_sympy(each) for s in each.free_symbols}


def _left(names: set[str], step: Values) -> set[str]:
    return names - step.keys() | _symbols_in({n: step[n] for n in names & step.keys()})


def _for_sympy(step: Values, held: Mapping[str, float]) -> Values:
    if not step.keys() & held.keys():
        return step
    from mcdsl._graph.parameter_symbols import NamedNumber

    return {n: NamedNumber(n, held[n]) if n in held else each for n, each in step.items()}


def _resolved(
    name: str, steps: Sequence[Values], held: Mapping[str, float], as_number: bool = True
) -> Any:
    """The value of `name`, with those of the symbols in it that later steps give."""
    if name in held:
        return parameter(name, held[name])
    place = next(place for place, step in enumerate(steps) if name in step)
    value = steps[place][name]
    if not is_sympy(value):
        return value
    for step in steps[place + 1 :]:
        value = substitute(value, _for_sympy(step, held))
    if value.free_symbols or not as_number:
        return value
    from mcdsl._graph.tracing.from_sympy import to_numpy

    return int(value) if getattr(value, "is_Integer", False) else to_numpy(value, {})
