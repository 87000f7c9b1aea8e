"""The source that draws from laws."""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import evaluate
from mcdsl._graph.written import untraced
from mcdsl._laws.dependent.entries import checked_entries, inputs_of, is_independent
from mcdsl._laws.dependent.group import InputGroup
from mcdsl._pipeline.binding import binding_notes
from mcdsl._pipeline.binding_functions import Offer
from mcdsl._pipeline.pipeline import Source
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Sampling
from mcdsl._stages.sources.related_inputs import related_notes
from mcdsl._stages.sources.requirements import watch_of
from mcdsl._stages.sources.rounded_draws import rounding_notes
from mcdsl._types import Array
from mcdsl._values import value_class


@value_class
class Sample(Source):
    """Draws from laws, which functions receive by position or by name.

    Each law is drawn independently of the others. A named input may instead be a number, or a
    function of other named inputs that gives a law or a value. A `Joint` brings its own names.

    >>> from mcdsl import Map, Normal
    >>> beam = Sample(load=Normal(3, 1), strength=Normal(5, 1))
    >>> failure = beam >> Map(lambda load, strength: load > strength)
    >>> round(failure.run(n=1e6, seed=1).value, 2)
    0.08
    >>> from mcdsl import Uniform
    >>> spread = Sample(h=Uniform(1, 2), x=lambda h: Normal(0, h)) >> Map(lambda x: x**2)
    >>> round(spread.run(n=1e6, seed=1).value, 1)
    2.3
    """

    laws: tuple[Any, ...]
    names: tuple[str, ...] | None

    def __init__(self, /, *laws: Any, **named: Any) -> None:
        self.__attrs_init__(*checked_entries(laws, named, "Sample"))  # type: ignore[attr-defined]
        self.__dict__["_related"] = related_notes(laws, named)

    def _rebuilt(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Self:
        bound = super()._rebuilt(args, keywords)
        # Binding builds each law afresh, which hides what they were made from.
        bound.__dict__["_related"] = self.__dict__["_related"]
        return bound

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        unnamed = len(self.laws) - len(self.names or ())
        return self.laws[:unnamed], dict(zip(self.names or (), self.laws[unnamed:], strict=True))

    @property
    def _offer(self) -> Offer:
        args, keywords = self._arguments()
        if self.names is None:
            return sum(each._count if isinstance(each, InputGroup) else 1 for each in args), ()
        return 0, (*(name for group in args for name in group._names), *keywords)

    def start(self, context: Context) -> Plan:
        inputs = inputs_of(self.laws, self.names, context.placement)
        plan = Plan(
            inputs=inputs,
            integrand=inputs.seen,
            sampling=Sampling.of(inputs.laws),
            label=repr(self),
            watches=tuple(itertools.starmap(watch_of, enumerate(inputs.requirements))),
        )
        texts = dict.fromkeys(origin.text for origin in inputs.origins) or (
            f"{node.params['name']} ~ {law!r}" for node, law in inputs.laws.items()
        )
        caveats = [note for law in inputs.laws.values() for note in law.caveats]
        notes = [*self.__dict__["_related"], *caveats, *inputs.seen.notes]
        return plan.changed(f"Draw {', '.join(texts)}.", notes)

    def tune(self, plan: Plan, context: Context) -> Plan:
        notes = [*rounding_notes(plan, context), *binding_notes(context.stages)]
        return plan.changed(notes=notes) if notes else plan

    def look(self, n: int, rng: np.random.Generator) -> tuple[Sequence[str] | None, list[Array]]:
        if all(map(is_independent, self.laws)):
            for law in self.laws:
                law.require_bound()
            return self.names, [law.sample(rng, n) for law in self.laws]
        # Nothing audits a trace here, so the functions are called as they are.
        with untraced():
            inputs = inputs_of(self.laws, self.names)
        draws = {node: law.sample(rng, n) for node, law in inputs.laws.items()}
        inputs.require_met(draws)
        return inputs.seen.names, [np.array(each) for each in evaluate(inputs.seen.nodes, draws)]


def positional_or_named(
    args: tuple[Any, ...], named: dict[str, Any], source: str, noun: str
) -> tuple[tuple[Any, ...], tuple[str, ...] | None]:
    if args and named:
        raise ArgumentError(f"{source} takes its inputs all by position or all by name, not both.")
    if not args and not named:
        raise ArgumentError(f"{source} needs at least one {noun}.")
    return (args, None) if args else (tuple(named.values()), tuple(named))
