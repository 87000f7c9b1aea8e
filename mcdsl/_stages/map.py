"""The stage that says what is averaged."""

from typing import Any, ClassVar

from mcdsl._errors import ArgumentError, Note
from mcdsl._graph.node import ordered
from mcdsl._graph.tracing.agreement import PLAIN_ADVICE, Advice
from mcdsl._graph.tracing.bound import passed_over
from mcdsl._graph.tracing.capture import capture
from mcdsl._graph.tracing.values import Unread
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._values import spell, value_class

_MOST_LISTED = 8
_AXES = (
    f"{PLAIN_ADVICE.axes} Or use Map(f, vectorized=False) to get one draw at a time. For a "
    "percentile or the spread over all draws, add Quantile(p) or Std() after the Map."
)
_CHANCE = (
    "Make that randomness an input of Sample, or let the function draw from a generator that it "
    "is given: Simulate(f) calls f(rng)."
)


@value_class
class Map(Stage):
    """Applies `f` to the draw, or to the value of the `Map` before it.

    `f` is numpy code over a batch whose first axis counts draws, or a sympy expression. The last
    `Map` gives shape (n,) or (n, k), or a dict of named outputs. With `vectorized=False`, `f`
    gets one draw at a time. If it has an argument for each entry of a vector, it gets the entries.

    >>> from mcdsl import Sample, Uniform
    >>> moments = Sample(Uniform()) >> Map(lambda u: {"first": u, "second": u**2})
    >>> round(moments.run(n=1e6, seed=1)["second"].value, 2)
    0.33
    """

    f: Any
    vectorized: bool | None = None
    phase: ClassVar[Phase] = Phase.MAP

    def __attrs_post_init__(self) -> None:
        require_function(self.f, "Map")
        if self.vectorized not in (None, True, False):
            raise ArgumentError(f"Map: vectorized must be True or False, not {self.vectorized!r}.")

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        advice = Advice(_AXES, _CHANCE) if plan.inputs.laws else Advice(_AXES)
        values = capture(self.f, plan.integrand, label, self.vectorized, advice=advice)
        argument = "the draw" if plan.integrand is plan.inputs.seen else "Y"
        step = f"Let Y be {spell(self.f)} of {argument}."
        if values.reason:
            step += f" It is called as it is, because {values.reason}."
        given = plan.integrand.names or len(plan.integrand.nodes)
        notes = values.notes + passed_over(self.f, given, label)
        return plan.changed(step, notes, integrand=values, label=label)

    def tune(self, plan: Plan, context: Context) -> Plan:
        """Note the names that no function reads, once every stage has shown what it reads."""
        unread = (context.target or plan).integrand.unread
        if not unread:
            return plan
        read = set(ordered([*plan.integrand.nodes, *(control.node for control in plan.controls)]))
        inputs = plan.inputs
        parents = {name for origin in inputs.origins for name in origin.parents}
        idle = [
            name
            for name, each in unread.items()
            if inputs.laws and each.node in inputs.seen.nodes and each.node not in read
            if not each.near_miss and name not in parents
        ]
        notes = [_misspelt(name, each) for name, each in unread.items() if each.near_miss]
        if idle:
            listed = ", ".join(map(repr, idle[:_MOST_LISTED])) + ", ..." * (
                len(idle) > _MOST_LISTED
            )
            message = (
                f"No function reads {listed}. Add a parameter of that name, or drop the input."
            )
            notes.append(Note("unused-input", message, doubt=False))
        return plan.changed(notes=notes)


def _misspelt(name: Any, unread: Unread) -> Note:
    return Note(
        "unused-input",
        f"{unread.label} does not read {name!r}, while its parameter {unread.near_miss!r} keeps "
        "its default. If they are meant to be one, spell them alike.",
    )
