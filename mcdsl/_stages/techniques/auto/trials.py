"""Trying a stack on a few pilot draws, and foreseeing what it would do with the whole budget."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from attrs import evolve, frozen

from mcdsl._estimate.doubts import is_heavy, is_sparse
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import arrange, finish_plan, target_plan
from mcdsl._stages.sources.sample import Sample
from mcdsl._types import Array, Json

_TRIAL_SHARE = 160
_SMALLEST_TRIAL, _LARGEST_TRIAL = 256, 2**15
# Even points gain as a power of their number; this much of the pilot's exponent is believed.
_RATE_BELIEVED = 0.7


def sample_of(stages: Sequence[Stage]) -> Sample:
    """Only pipelines that draw from laws are searched."""
    return cast(Sample, stages[0])


@frozen(eq=False)
class Trial:
    """What a stack showed.

    Attributes:
        variance: each output's variance for one evaluation, as foreseen at the whole budget.
        plain: each output's variance under plain Monte Carlo, as this stack measures it.
        cost: nanoseconds for one evaluation, counted from the graph.
        doubtful: whether too few draws carried the variance for it to be believed.
        kurtosis: how unevenly the variance is spread over draws.
    """

    stages: tuple[Stage, ...]
    plan: Plan
    variance: Array
    plain: Array
    cost: float
    doubtful: bool
    kurtosis: float
    tuned: dict[str, Json]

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
        self._laws = tuple(target.inputs.laws.values())
        self._plans: dict[Any, tuple[Plan, dict[str, Json]]] = {((), self._laws): (target, {})}

    def run(self, stages: Sequence[Stage]) -> Trial:
        main = self.context
        context = evolve(main, stream=main.pilot_stream("auto"), tuned={})
        try:
            return self._run(stages, context)
        finally:
            main.spent = context.spent

    def _run(self, stages: Sequence[Stage], context: Context) -> Trial:
        ordered = arrange([stage for stage in stages if stage.phase != Phase.TARGET], context)
        plan, context.tuned = self._opening(ordered, context)
        # Coefficients belong to one set of controls.
        context.tuned.pop("coefficients", None)
        plan = finish_plan(
            plan, [stage for stage in ordered if stage.phase > Phase.PROPOSAL], context
        )
        term, moments = context.pilot(plan, self.size, "trial")
        summary = term.read_mean(moments).summary
        with np.errstate(all="ignore"):
            variance = np.square(summary.stderr) * summary.evaluations
            if plan.points.replicated:
                scales = term.kernel().scales
                unit_variance = moments.powers[:, 0] / moments.units
                unit_variance /= 1 if scales is None else np.square(scales[: len(variance)])
                gain = np.nan_to_num(unit_variance * term.evaluations_per_unit / variance, nan=1.0)
                each = moments.units / plan.points.groups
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
            float(moments.units / max(summary.carriers.min(), 1e-9)),
            context.tuned,
        )

    def _opening(self, ordered: Sequence[Stage], context: Context) -> tuple[Plan, dict[str, Json]]:
        """The plan up to its proposal, made once for each set of such stages and constructions."""
        laws = tuple(law.suited_to(context.placement) for law in sample_of(ordered).laws)
        if ((), laws) not in self._plans:
            maps = [stage for stage in ordered if stage.phase <= Phase.MAP]
            self._plans[(), laws] = target_plan(maps, context), {}
        done: tuple[Stage, ...] = ()
        for stage in ordered:
            if Phase.MAP < stage.phase <= Phase.PROPOSAL:
                plan, tuned = self._plans[done, laws]
                done = (*done, stage)
                if (done, laws) not in self._plans:
                    context.tuned = {
                        key: each for key, each in tuned.items() if key != "directions"
                    }
                    self._plans[done, laws] = stage.apply(plan, context), context.tuned
        return self._plans[done, laws]
