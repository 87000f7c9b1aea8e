"""The Sensitivity stage."""

from collections.abc import Sequence
from typing import Any, ClassVar

from attrs import field

from mcdsl._errors import PipelineError
from mcdsl._laws.simulators.outcomes import Outcomes
from mcdsl._limits import LIMITS
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import arrange, make_plan, target_plan
from mcdsl._stages.sources.integral import Integrand
from mcdsl._stages.targets.delta import Delta
from mcdsl._stages.targets.sensitivity.design import design_of, doubled
from mcdsl._stages.targets.sensitivity.groups import as_groups, groups_of
from mcdsl._stages.targets.sensitivity.independence import Factors
from mcdsl._stages.targets.sensitivity.readout import Indices
from mcdsl._stages.targets.sensitivity.surrogate import Surrogate, readable_noise
from mcdsl._stages.targets.sensitivity.tails import units_for_tails
from mcdsl._stages.techniques.antithetic.stage import Antithetic
from mcdsl._stages.techniques.auto.stage import Auto
from mcdsl._stages.techniques.control_variate import ControlVariate
from mcdsl._stages.techniques.points.replicates import replicates_filling
from mcdsl._stages.techniques.points.sobol import Sobol
from mcdsl._types import Json
from mcdsl._values import value_class

_PILOT_SHARE = 5
_SMALLEST_PILOT, _LARGEST_PILOT = 40, 2048


@value_class
class Sensitivity(Stage):
    """Changes the target to Sobol indices: each input's share of the output's variance.

    The output "first" is Var E[Y | Xᵢ] / Var Y, the share that an input explains alone. "total" is
    E Var[Y | the others] / Var Y, which counts its interactions too. A unit takes two evaluations
    and one more for each group, and `n` counts them all. `Auto()` gives far narrower intervals.

    Args:
        groups: a list of groups, or a dict of named ones. A group is an input's name or position,
            a coordinate such as "x[2]", or a list of those. By default each input or coordinate is
            one, except that those which depend on each other are one together.

    >>> from mcdsl import Map, Normal, Sample
    >>> cost = Sample(a=Normal(), b=Normal()) >> Map(lambda a, b: a + 2 * b)
    >>> round((cost >> Sensitivity()).run(n=1e6, seed=1)["first"]["b"].value, 1)
    0.8
    """

    groups: Any = field(default=None, converter=as_groups)
    phase: ClassVar[Phase] = Phase.TARGET

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        self._require_sound(context.stages)
        if not plan.inputs.laws:
            raise PipelineError(
                f"{label} evaluates the Map on new mixes of two draws, and the rows of Data are "
                "already observed. Sample laws that fit its columns, such as Choice(column)."
            )
        if any(isinstance(law, Outcomes) for law in plan.inputs.laws.values()):
            raise PipelineError(
                f"{label} needs separate inputs, and {context.stages[0]!r} is called as it is, so "
                "its random numbers cannot be told apart. Write Sample(name=law, ...) >> Map(f)."
            )
        factors = Factors.of(plan.inputs)
        groups = groups_of(self.groups, factors, plan.layout.size, label)
        design = design_of(plan, factors, groups)
        return plan.changed(
            f"Estimate the Sobol indices of {len(groups)} group(s). A unit takes two draws, A and "
            f"B, and {len(design.evaluations)} evaluations: a = Y(A), b = Y(B), and c = Y(A with "
            "one group from B).\n  Divided by mean((a - b)²), the total index is mean((a - c)²) "
            "and the first-order index is mean((a - b)² - (b - c)²).",
            sampling=doubled(plan.sampling, design),
            target=Indices(design, tuple(groups), plan.layout, units_for_tails(plan)),
        )

    def _require_sound(self, stages: Sequence[Stage]) -> None:
        own = next(place for place, stage in enumerate(stages) if stage is self)
        for place, stage in enumerate(stages):
            if place != own and (reason := _objection(stage, is_earlier=place < own)):
                raise PipelineError(f"{self!r} cannot stand with {stage!r}: {reason}")

    def take_over(self, stages: Sequence[Stage], context: Context) -> Plan | None:
        """Choose for `Auto()`, whose search is for a mean. `Sobol` gets its surrogate too."""
        self._require_sound(stages)
        kinds = set(map(type, stages))
        if Auto not in kinds and (Sobol not in kinds or Surrogate in kinds):
            return None
        own = [stage for stage in stages if not isinstance(stage, Auto)]
        ordered = arrange(own, context)
        plain = target_plan([stage for stage in ordered if stage.phase <= Phase.MAP], context)
        choice = context.remember("auto", lambda: _choice(own, self.apply(plain, context), context))
        if Auto not in kinds and not choice["pilot"]:
            context.stages = stages
            return None
        control = [Surrogate(choice["pilot"])] if choice["pilot"] else []
        points = [Sobol(choice["replicates"])] if choice["replicates"] else []
        what = [stage for stage in own if stage.phase <= Phase.TARGET]
        how = [stage for stage in own if stage.phase > Phase.TARGET]
        plan = make_plan([*what, *control, *how, *points], context)
        added = " >> ".join(map(repr, [*control, *points])) or "nothing"
        return plan.changed(f"Auto() added {added}.") if Auto in kinds else plan


def _objection(stage: Stage, is_earlier: bool) -> str | None:
    if isinstance(stage, Integrand):
        return (
            "an integral is one number, and the spread of the values behind it depends only on "
            "how it is drawn. For the indices of f(X), write Sample(law) >> Map(f)."
        )
    if isinstance(stage, Delta):
        reason = "it leaves no draws to compare. Put Delta last, or change each draw in a Map."
        return reason if is_earlier else None
    if stage.phase == Phase.TARGET:
        return "each says what is estimated. Run them as two pipelines."
    if stage.phase in (Phase.CONDITION, Phase.INTEGRATION):
        return "a conditional expectation has the output's mean, but not its variance."
    if stage.phase == Phase.PROPOSAL:
        return (
            "a proposal is aimed at where the output is large, and an index compares draws from "
            "all over the law. For a rare event, take the indices of its margin."
        )
    if isinstance(stage, ControlVariate) and not isinstance(stage.coefficient, str):
        return "the best coefficient differs from index to index. Leave coefficient= out."
    return None


def _choice(stages: Sequence[Stage], plan: Plan, context: Context) -> Json:
    """The size of a pilot for a surrogate, and the count of Sobol replicates; 0 for none."""
    mirrors = [stage for stage in stages if isinstance(stage, Antithetic)]
    pilot = min(context.left // _PILOT_SHARE, _LARGEST_PILOT)
    is_wanted = not context.is_late and not any(isinstance(stage, Surrogate) for stage in stages)
    each = plan.sampling.evaluations << len(mirrors)
    least = max((stage.replicates for stage in stages if isinstance(stage, Sobol)), default=2)
    is_affordable = _SMALLEST_PILOT <= pilot <= context.left - least * each
    if not (is_affordable and is_wanted and readable_noise(plan, stages)):
        pilot = 0
    noises = [law.noise for law in plan.inputs.laws.values()]
    dimensions = 2 * sum(noise.size for noise in noises if noise)
    is_placed = any(stage.phase == Phase.POINTS for stage in stages)
    if is_placed or not all(noises) or dimensions > LIMITS["Sobol dimensions"]:
        return {"pilot": pilot, "replicates": 0}
    units = (context.left - pilot) // each
    tunes = any(getattr(stage, "coefficient", None) == "pilot" for stage in stages)
    count = 16 if context.goal.is_open_ended else replicates_filling(units * (10 - tunes) // 10)
    return {"pilot": pilot, "replicates": count}
