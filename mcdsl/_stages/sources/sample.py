"""The source that draws from laws."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law
from mcdsl._laws.inputs import Inputs
from mcdsl._pipeline.binding import binding_notes
from mcdsl._pipeline.pipeline import Source
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Sampling
from mcdsl._stages.sources.related_inputs import related_notes
from mcdsl._stages.sources.rounded_draws import rounding_notes
from mcdsl._types import Array
from mcdsl._values import value_class


@value_class
class Sample(Source):
    """Draws from independent laws, which functions receive by position or by name.

    >>> from mcdsl import Map, Normal
    >>> beam = Sample(load=Normal(3, 1), strength=Normal(5, 1))
    >>> failure = beam >> Map(lambda load, strength: load > strength)
    >>> round(failure.run(n=1e6, seed=1).value, 2)
    0.08
    """

    laws: tuple[Law, ...]
    names: tuple[str, ...] | None

    def __init__(self, /, *laws: Any, **named: Any) -> None:
        given, names = positional_or_named(laws, named, "Sample", "law")
        self.__attrs_init__(tuple(as_law(law, "Sample") for law in given), names)  # type: ignore[attr-defined]
        self.__dict__["_related"] = related_notes(given, names)

    def _rebuilt(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Self:
        bound = super()._rebuilt(args, keywords)
        # Binding builds each law afresh, which hides what they were made from.
        bound.__dict__["_related"] = self.__dict__["_related"]
        return bound

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (
            (self.laws, {})
            if self.names is None
            else ((), dict(zip(self.names, self.laws, strict=True)))
        )

    def start(self, context: Context) -> Plan:
        for law in self.laws:
            law.require_bound()
        inputs = Inputs.of([law.suited_to(context.placement) for law in self.laws], self.names)
        plan = Plan(
            inputs=inputs,
            integrand=inputs.draw,
            sampling=Sampling.of(inputs.laws),
            label=repr(self),
        )
        drawn = ", ".join(f"{node.params['name']} ~ {law!r}" for node, law in inputs.laws.items())
        caveats = [note for law in inputs.laws.values() for note in law.caveats]
        return plan.changed(f"Draw {drawn}.", [*self.__dict__["_related"], *caveats])

    def tune(self, plan: Plan, context: Context) -> Plan:
        notes = [*rounding_notes(plan, context), *binding_notes(context.stages)]
        return plan.changed(notes=notes) if notes else plan

    def look(self, n: int, rng: np.random.Generator) -> tuple[Sequence[str] | None, list[Array]]:
        for law in self.laws:
            law.require_bound()
        return self.names, [law.sample(rng, n) for law in self.laws]


def positional_or_named(
    args: tuple[Any, ...], named: dict[str, Any], source: str, noun: str
) -> tuple[tuple[Any, ...], tuple[str, ...] | None]:
    if args and named:
        raise ArgumentError(f"{source} takes its inputs all by position or all by name, not both.")
    if not args and not named:
        raise ArgumentError(f"{source} needs at least one {noun}.")
    return (args, None) if args else (tuple(named.values()), tuple(named))
