"""Trying a stack on a few pilot draws, and foreseeing what it would do with the whole budget."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._laws.base import Law
from mcdsl._laws.dependent.entries import is_independent
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.memory import Findings
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import apply_stage, arrange, finish_plan, target_plan
from mcdsl._stages.sources.sample import Sample
from mcdsl._types import Array

_TRIAL_SHARE = 160
_SMALLEST_TRIAL, _LARGEST_TRIAL = 256, 2**15
# Even points gain as a power of their number; this much of the pilot's exponent is believed.
_RATE_BELIEVED = 0.7


def written_laws(stages: Sequence[Stage], planned: Sequence[Law]) -> Sequence[Any]:
    """The inputs as a `Sample` holds them. Any other source has only those of its plan."""
    return stages[0].laws if isinstance(stages[0], Sample) else planned


@frozen(eq=False)
class Trial:
    """What a stack showed.

    Attributes:
        variance: each output's variance for one evaluation, as foreseen at the whole budget.
        plain: each output's variance under plain Monte Carlo, as this stack measures it.
        cost: nanoseconds for one evaluation, counted from the graph.
        doubtful: whether too few draws carried the variance for it to be believed.
        kurtosis: how unevenly the variance is spread over draws.
        findings: what each of `stages` learned as it applied, which the run need not learn again.
        tunes: whether a stage runs a pilot on the finished plan, as the run will too.
    """

    stages: tuple[Stage, ...]
    plan: Plan
    variance: Array
    plain: Array
    cost: float
    doubtful: bool
    kurtosis: float
    findings: tuple[Findings, ...]
    tunes: bool

    def gain_over(self, other: "Trial") -> float:
        """How many times sooner this reaches a given error, with the outputs weighted alike."""
        theirs = other.variance
        if other.doubtful and not self.doubtful:
            # A pilot that saw too little understates its variance.
            theirs = (
                np.maximum(theirs, self.plain)
                if other.plan.points.groups == 1
                else np.inf * self.plain
            )
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.variance / theirs, nan=1.0)
        return other.cost / self.cost / max(float(ratios.mean()), 1e-300)


class Bench:
    """Runs trials, and shares between them what their first stages traced and learned."""

    def __init__(self, context: Context, target: Plan) -> None:
        self.context = context
        self.size = min(max(context.budget // _TRIAL_SHARE, _SMALLEST_TRIAL), _LARGEST_TRIAL)
        self._estimand = target.estimand
        self._laws = tuple(target.inputs.laws.values())
        self._plans: dict[Any, Plan] = {((), self._laws): target}
        self._findings: dict[Any, Findings] = {}

    def run(self, stages: Sequence[Stage]) -> Trial:
        context = evolve(self.context, stream=self.context.pilot_stream("auto"), tuned={})
        ordered = arrange([stage for stage in stages if stage.phase != Phase.TARGET], context)
        plan, findings = self._applied(ordered, context)
        # What stages find as they tune belongs to one stack and one budget, and is not kept.
        spent = context.spent
        plan = finish_plan(plan, [], context)
        tunes = context.spent > spent
        term, tally = context.pilot(plan, self.size, "trial")
        summary = term.read_mean(tally).summary
        with np.errstate(all="ignore"):
            variance = np.square(summary.stderr) * summary.evaluations
            if plan.points.replicated:
                scales = term.kernel().scales
                unit_variance = tally.moments.powers[:, 0] / tally.units
                unit_variance /= 1 if scales is None else np.square(scales[: len(variance)])
                gain = np.nan_to_num(unit_variance * term.evaluations_per_unit / variance, nan=1.0)
                each = tally.units / plan.points.groups
                reach = math.log(max(context.budget / summary.evaluations, 1)) / math.log(
                    max(each, 4)
                )
                variance /= np.clip(gain, 1, each**3) ** (_RATE_BELIEVED * min(reach, 2))
        return Trial(
            tuple(stages),
            plan,
            variance,
            np.square(summary.plain_std),
            term.unit.cost / term.evaluations_per_unit,
            bool(
                (
                    is_sparse(summary)
                    | is_heavy(summary)
                    | (summary.low == summary.high) & (summary.unseen > 0)
                ).any()
            ),
            float(tally.units / max(summary.carriers.min(), 1e-9)),
            tuple(findings.get(id(stage), {}) for stage in stages),
            tunes,
        )

    def _applied(
        self, ordered: Sequence[Stage], context: Context
    ) -> tuple[Plan, dict[int, Findings]]:
        """The plan before it is tuned, and each stage's findings by its `id`.

        The opening, up to the proposal, is made once for each set of such stages and
        constructions. A later stage learns once for each opening.
        """
        laws = tuple(
            law.suited_to(context.placement) if is_independent(law) else context.placement
            for law in written_laws(ordered, self._laws)
        )
        maps = [stage for stage in ordered if stage.phase <= Phase.MAP]
        if ((), laws) not in self._plans:
            plain = target_plan(maps, context)
            self._plans[(), laws] = self._estimand.aimed(plain) if self._estimand else plain
        plan, findings = self._plans[(), laws], {}
        opening: tuple[Stage, ...] = ()
        for stage in ordered[len(maps) :]:
            key, memory = ((*opening, stage), laws), context.findings(stage, ordered)
            memory.update(self._findings.get(key, {}))
            plan = self._plans.get(key) or apply_stage(stage, plan, context)
            findings[id(stage)] = self._findings[key] = dict(memory)
            if stage.phase <= Phase.PROPOSAL:
                opening, self._plans[key] = key[0], plan
        return plan, findings
