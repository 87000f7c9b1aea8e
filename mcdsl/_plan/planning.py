"""From a list of stages to a plan."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from attrs import evolve

from mcdsl._errors import PipelineError
from mcdsl._plan.context import Context
from mcdsl._plan.lowering import unit_of
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Source, Stage

_DEFAULT_NANOSECONDS = 5e7
_DEFAULT_BUDGETS = (2**12, 2**17)
_OPEN_ENDED_FACTOR = 8


def check_order(stages: Sequence[Stage]) -> None:
    """Refuse stages that are out of place, in a whole pipeline or a fragment."""
    sources = [stage for stage in stages if stage.phase == Phase.SOURCE]
    if len(sources) > 1:
        raise PipelineError(
            f"A pipeline has one source, and this has two: {sources[0]!r} and {sources[1]!r}. "
            "Put several inputs in one, as in Sample(law_a, law_b)."
        )
    if sources and stages[0].phase != Phase.SOURCE:
        raise PipelineError(f"The source {sources[0]!r} stands after {stages[0]!r}. Put it first.")
    target = None
    for stage in stages:
        if target is not None and stage.phase == Phase.MAP:
            raise PipelineError(
                f"{stage!r} stands after {target!r}, which gives a result and not draws. "
                "Move the Map before it, or use Delta to change the result."
            )
        target = stage if stage.phase == Phase.TARGET else target


def require_source(stages: Sequence[Stage]) -> Source:
    if stages[0].phase != Phase.SOURCE:
        raise PipelineError(
            f"{' >> '.join(map(repr, stages))} has no source. "
            "Start with one, as in Sample(Normal()) >> ..."
        )
    return cast("Source", stages[0])


def make_plan(stages: Sequence[Stage], context: Context) -> Plan:
    """Let each stage rewrite the plan, then let each tune what it added."""
    require_source(stages)
    context.stages = stages
    for stage in stages:
        with context.planning(stage):
            whole = stage.take_over(stages, context)
        if whole is not None:
            return whole
    ordered = arrange(stages, context)
    plan = target_plan([stage for stage in ordered if stage.phase <= Phase.MAP], context)
    plan = finish_plan(plan, [stage for stage in ordered if stage.phase > Phase.MAP], context)
    return evolve(plan, stages=tuple(stages))


def arrange(stages: Sequence[Stage], context: Context) -> list[Stage]:
    """The stages in the order in which they apply, which the context is told of."""
    context.stages = ordered = sorted(stages, key=lambda stage: stage.phase)
    context.placement = next((s.placement for s in ordered if s.placement != "random"), "random")
    return ordered


def finish_plan(plan: Plan, remaining: Sequence[Stage], context: Context) -> Plan:
    for stage in remaining:
        plan = apply_stage(stage, plan, context)
    for stage in context.stages:
        with context.planning(stage):
            plan = stage.tune(plan, context)
    return plan


def apply_stage(stage: Stage, plan: Plan, context: Context) -> Plan:
    """Let `stage` rewrite the plan, with its own memory."""
    with context.planning(stage):
        return stage.apply(plan, context)


def target_plan(stages: Sequence[Stage], context: Context) -> Plan:
    """The plain plan of a source and its maps. It also settles the context's budget."""
    with context.planning(source := require_source(stages)):
        plan = source.start(context)
    for stage in stages[1:]:
        plan = apply_stage(stage, plan, context)
    context.target = context.target or plan
    if not context.budget:
        context.budget = context.goal.n or _default_budget(plan, context)
    return plan


def _default_budget(plan: Plan, context: Context) -> int:
    if plan.points.capacity:
        return plan.points.capacity
    least, most = _DEFAULT_BUDGETS
    affordable = int(min(most, max(least, _DEFAULT_NANOSECONDS / unit_of(plan).cost)))
    factor = _OPEN_ENDED_FACTOR if context.goal.is_open_ended else 1
    return factor << (affordable.bit_length() - 1)
