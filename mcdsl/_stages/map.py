"""The stage that says what is averaged."""

from typing import Any, ClassVar

from mcdsl._errors import ArgumentError
from mcdsl._graph.tracing.capture import capture
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._values import spell, value_class


@value_class
class Map(Stage):
    """Applies `f` to the draw, or to the value of the `Map` before it.

    `f` is numpy code over a batch whose first axis counts draws, or a sympy expression. The last
    `Map` gives shape (n,) or (n, k), or a dict of named outputs. With `vectorized=False`, `f`
    gets one draw at a time.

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
        values = capture(self.f, plan.integrand, repr(self), self.vectorized)
        argument = "the draw" if plan.integrand is plan.inputs.draw else "Y"
        step = f"Let Y be {spell(self.f)} of {argument}."
        return plan.changed(step, values.notes, integrand=values, label=repr(self))
