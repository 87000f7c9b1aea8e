"""Plans whose graphs hold bound parameters by name, for what differentiates or sweeps them.

A plan holds a name if it comes out the same, but for that name's value, when it is made again a
little to either side. Whatever took the bare number, as `math.exp` or a table does, shows there as
a constant that has moved.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import ArgumentError, McdslError, suggest
from mcdsl._graph.parameter_graphs import forms
from mcdsl._graph.tracing.agreement import agree
from mcdsl._graph.written import recording
from mcdsl._laws.probes import fixed_rng
from mcdsl._pipeline.binding import binding_of
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.lowering import unit_of
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import make_plan
from mcdsl._types import Array

_NUDGE = 1e-3
_PROBE_UNITS = 64
# A table of quantiles may be read at another scale.
_TOLERANCE = 1e-6
_UNBUILT = "the pipeline cannot be planned at values around it"


def parametric_plan(
    stages: Sequence[Stage], context: Context, names: Collection[str] | None = None
) -> Plan:
    """The plan of `stages` with formulas over these bound names, by default all of them.

    Its `parameters` and `lost` tell which names it holds. Pilots are run once, with plain numbers.
    """
    values, lost = _bound_numbers(stages, names)
    planner = _Planner(stages, context, ordinary := make_plan(stages, context))
    if ordinary.estimator is not None:
        lost |= dict.fromkeys(values, "the estimator has several terms, with graphs of their own")
        return evolve(ordinary, lost=lost)
    plan, losses = planner.attempt(values)
    if plan is None:
        kept = {name: each for name, each in values.items() if planner.attempt({name: each})[0]}
        plan, losses = planner.attempt(kept)
        losses = {**dict.fromkeys(values.keys() - kept.keys(), _UNBUILT), **losses}
    for stage in stages:
        if stage.phase in (Phase.TARGET, Phase.POINTS) and (binding := binding_of(stage)):
            outside = f"{binding.written!r} reads it outside the graph"
            losses |= dict.fromkeys(binding.values.keys() & values.keys(), outside)
    held = {name: value for name, value in values.items() if name not in losses}
    return evolve(plan or ordinary, parameters=held, lost=lost | losses, stages=ordinary.stages)


def _bound_numbers(
    stages: Sequence[Stage], names: Collection[str] | None
) -> tuple[dict[str, float], dict[str, str]]:
    """The names that stand for one number, and what is wrong with the others."""
    found: dict[str, list[Any]] = {}
    for binding in filter(None, map(binding_of, stages)):
        for step in (*binding.steps, *binding.inherited):
            for name, value in step.items():
                found.setdefault(name, []).append(value)
    values, lost = {}, {}
    for name in found if names is None else names:
        if name not in found:
            raise ArgumentError(f"No bound parameter is named {name!r}. {suggest(name, found)}")
        if any(getattr(each, "free_symbols", None) for each in found[name]):
            lost[name] = "it is bound to an expression of other symbols"
        elif len({float(each) for each in found[name]}) > 1:
            lost[name] = "it is bound to several values"
        elif not math.isfinite(found[name][0]):
            lost[name] = "it is infinite"
        else:
            values[name] = float(found[name][0])
    return values, lost


@frozen
class _Planner:
    """Makes the plan `ordinary` again with parameters."""

    stages: Sequence[Stage]
    context: Context
    ordinary: Plan

    def attempt(self, values: Mapping[str, float]) -> tuple[Plan | None, dict[str, str]]:
        """The plan with these parameters, if there is one, and where it loses any."""
        plan = self._plan_at(values)
        if plan is None or not agree([_probed(plan)], [_probed(self.ordinary)], _TOLERANCE):
            return None, dict.fromkeys(values, _UNBUILT)
        outline = _outline(plan)
        if not self._loss(outline, values, list(values)):
            return plan, {}
        losses = {name: loss for name in values if (loss := self._loss(outline, values, [name]))}
        # Some may be lost only when they move together.
        rest = [name for name in values if name not in losses]
        if loss := self._loss(outline, values, rest):
            losses |= dict.fromkeys(rest, loss)
        return plan, losses

    def _loss(
        self, outline: Mapping[str, Any], values: Mapping[str, float], names: Sequence[str]
    ) -> str | None:
        """What changes as these names move."""
        # No two move in a rational ratio, so that their moves cannot cancel.
        steps = {
            name: _NUDGE * (abs(values[name]) or 1) * math.exp(-place / len(names) - 0.1)
            for place, name in enumerate(names)
        }
        for side in (1, -1) if names else ():
            moved = {name: value + side * steps.get(name, 0) for name, value in values.items()}
            with recording():
                if (plan := self._plan_at(moved)) is None:
                    return _UNBUILT
            for place, content in _outline(plan).items():
                if content != outline[place]:
                    return place
        return None

    def _plan_at(self, values: Mapping[str, float]) -> Plan | None:
        context = evolve(self.context, target=None, spent=self.context.spent)
        try:
            stages = [
                binding.stage(values) if (binding := binding_of(stage)) else stage
                for stage in self.stages
            ]
            plan = make_plan(stages, context)
            return evolve(plan, sampling=plan.sampling.finished().with_bare_samplers())
        except McdslError:
            return None


def _outline(plan: Plan) -> dict[str, Any]:
    """All but parameters' values that decides the estimate, by what its change would mean."""
    unit = unit_of(plan)
    means = [np.ravel(control.mean.value).tolist() for control in plan.controls]
    return {
        "a law's own sampler takes it": [feed.supply for feed in unit.sampling.feeds],
        "a function or a table takes its bare number, or branches at its value": forms(
            [part.node for part in unit.parts]
        ),
        "the mean of a control depends on it": means,
    }


def _probed(plan: Plan) -> Array:
    unit = unit_of(plan)
    if not plan.inputs.laws:
        return np.column_stack([each.reshape(len(each), -1) for each in plan.integrand.probes])
    return unit.evaluate(unit.sampling.probe(fixed_rng(), _PROBE_UNITS))
