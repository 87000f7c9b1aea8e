"""The stage that chooses the others."""

import functools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from mcdsl._errors import Note
from mcdsl._exact import is_well_sampled
from mcdsl._graph import node
from mcdsl._graph.costly import calls_model
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import apply_stage, arrange, make_plan, target_plan
from mcdsl._stages.techniques.auto import controls
from mcdsl._stages.techniques.auto.for_model import planned_for_model
from mcdsl._stages.techniques.auto.search import SMALLEST_BUDGET, Move, Search, built
from mcdsl._stages.techniques.importance.coverage import doubt_missed_mass, left_out, missed_mass
from mcdsl._stages.techniques.importance.proposal import analysed_proposal
from mcdsl._stages.techniques.points.replicates import replicates_filling
from mcdsl._stages.techniques.points.sobol import Sobol
from mcdsl._types import Json
from mcdsl._values import value_class

_MOST_EXACT_OUTPUTS = 64
_SECONDS_TO_PLAN_A_NODE = 4e-4
_NO_TIME = "max_seconds leaves no time for pilots."
_NO_GAIN = Note(
    "no-gain", "Auto() found nothing that helps, so the pipeline ran as written.", doubt=False
)


@value_class
class Auto(Stage):
    """Chooses techniques by pilot runs, on top of those that are written beside it.

    It compares variance times a cost counted from the graph, so the seed still decides the
    numbers. `estimate.plan` shows its choice, `estimate.pipeline` runs that again, and
    `estimate.explain()` lists what it tried.

    >>> import numpy as np
    >>> from mcdsl import Map, Normal, Sample
    >>> soft = Sample(Normal(size=2)) >> Map(lambda z: np.log1p(np.exp(z).sum(axis=-1)))
    >>> (soft >> Auto()).run(n=2**17, seed=1).variance_ratio > 1000
    True
    """

    phase: ClassVar[Phase] = Phase.CHOICE

    def take_over(self, stages: Sequence[Stage], context: Context) -> Plan | None:
        own = [stage for stage in stages if not isinstance(stage, Auto)]
        # A stage that plans with the others goes first, and comes back here for its parts.
        if any(type(stage).take_over is not Stage.take_over for stage in own):
            return None
        ordered = arrange(own, context)
        target = target_plan([stage for stage in ordered if stage.phase <= Phase.MAP], context)
        if calls_model(target.integrand.nodes):
            whole = planned_for_model(own, target, context)
            return whole or make_plan(own, context).changed("Auto() added nothing.", [_NO_GAIN])
        target = _aimed(target, stages, context)
        context.reserve = 2 * _SECONDS_TO_PLAN_A_NODE * len(node.ordered(target.integrand.nodes))
        choice = context.remember("auto", lambda: _choose(own, target, context))
        chosen = _chosen_stages(own, choice, target, context)
        plan = make_plan(chosen, context)
        if missed := choice.get("missed"):
            check = functools.partial(doubt_missed_mass, "Auto()", missed)
            plan = plan.changed(checks=(*plan.checks, check))
        tried = "".join(f"\n  {line}" for line in choice["report"])
        if choice["moves"]:
            return plan.changed(f"Auto() compared these with the pipeline as written:{tried}")
        return plan.changed(f"Auto() added nothing:{tried}", [_NO_GAIN])


def _aimed(target: Plan, stages: Sequence[Stage], context: Context) -> Plan:
    """`target` with the aims of an estimand as its integrand, where the stages ask for one."""
    ordered, plan = context.stages, target
    # The targets are to see that something will learn from them.
    context.stages = [*ordered, *(stage for stage in stages if isinstance(stage, Auto))]
    for stage in ordered:
        if stage.phase == Phase.TARGET and stage.has_estimand:
            plan = apply_stage(stage, plan, context)
    context.stages = ordered
    return plan


def _choose(stages: Sequence[Stage], target: Plan, context: Context) -> Json:
    def without_trials(reason: str, *moves: str) -> Json:
        return {"moves": [[move, None] for move in moves], "report": [reason]}

    if not target.inputs.laws:
        return without_trials("Observed rows leave no choice in how to draw.")
    if context.is_late:
        return without_trials(_NO_TIME)
    # The user's own techniques would leave a variance that the exact answer does not have.
    undisturbed = all(
        stage.phase not in (Phase.CONDITION, Phase.INTEGRATION, Phase.CONTROL) for stage in stages
    )
    if (
        undisturbed
        and not target.needs_draws
        and target.layout.size <= _MOST_EXACT_OUTPUTS
        and controls.derived(controls.whole(target), target.inputs)
    ):
        reason = "The integrand's own mean has a closed form, so it is its own control."
        if not _needs_a_proposal(stages, target, context):
            return without_trials(reason, "exact")
        reason += " Only draws of a proposal can confirm it."
        findings = [*({} for _ in range(len(stages) + 1)), analysed_proposal(target, context)]
        return {**without_trials(reason, "exact", "learn"), "findings": findings}
    if context.budget < SMALLEST_BUDGET:
        return without_trials(f"Pilots need an n of at least {SMALLEST_BUDGET:,}.")
    return without_trials(_NO_TIME) if context.is_late else Search(stages, target, context).run()


def _needs_a_proposal(stages: Sequence[Stage], target: Plan, context: Context) -> bool:
    """Whether part of the mean lies where the run's plain draws would not go."""
    if context.budget < SMALLEST_BUDGET or any(stage.phase == Phase.PROPOSAL for stage in stages):
        return False
    if is_well_sampled(controls.whole(target), target.inputs):
        return False
    found = missed_mass(target, context)
    return bool(left_out(found, np.zeros(target.layout.size), context.budget / 10))


def _chosen_stages(
    stages: Sequence[Stage], choice: Json, target: Plan, context: Context
) -> list[Stage]:
    chosen: list[Stage] = list(stages)

    def recall() -> None:
        # Moves only add to the end of a stack, so each stage keeps its place.
        for stage, found in zip(chosen, choice.get("findings", ()), strict=False):
            context.findings(stage, chosen).update(found)

    for move in (Move(*each) for each in choice["moves"]):
        plan = target
        recall()
        if move.kind == "controls":
            # The candidates come from the integrand as conditioning leaves it.
            for stage in arrange(chosen, context):
                if stage.phase in (Phase.CONDITION, Phase.INTEGRATION):
                    plan = apply_stage(stage, plan, context)
        chosen = built(chosen, move, plan)
    recall()
    for place, stage in enumerate(chosen):
        if isinstance(stage, Sobol) and place >= len(stages):
            count = context.remember("replicates", lambda: _replicates(choice, context))
            chosen[place] = Sobol(count, stage.along)
    return chosen


def _replicates(choice: Json, context: Context) -> int:
    """As many replicates as fill the budget, since each must hold a power of two of points."""
    if context.goal.is_open_ended:
        return 16
    units: int = context.left // choice["images"]
    if choice["tunes"]:
        units = units * 9 // 10
    return replicates_filling(units)
