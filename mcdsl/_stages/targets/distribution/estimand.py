"""The targets of the distribution as a part of a plan."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import PipelineError
from mcdsl._estimate.distribution import SECTIONS
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Subject
from mcdsl._estimate.summary import Layout
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, evaluate, substitute
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.written import as_written, error_modes
from mcdsl._kernel.accumulators.ranked import Focus
from mcdsl._kernel.accumulators.sections import Dealer
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._limits import check_limit
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.watch import ImageValues, Watch
from mcdsl._stages.targets.distribution import aims
from mcdsl._stages.targets.distribution.meetings import learns, learns_proposal
from mcdsl._stages.targets.distribution.pilot import thresholds_of, typical_draws
from mcdsl._stages.targets.distribution.questions import (
    Answer,
    Asked,
    Question,
    answers_to,
    layout_of,
)
from mcdsl._stages.targets.distribution.readout import Asking, read_answers
from mcdsl._stages.techniques.importance.space import MOST_SEPARATE_OUTPUTS
from mcdsl._types import Array, Json

_SECTIONS_FOR_EACH_CONTROL, _MOST_SECTIONS = 8, 512
_EXACT_DEVIATIONS_OF_ROWS = 8
_TAILS = {Asked.UPPER_SHORTFALL: 1, Asked.LOWER_SHORTFALL: -1}
_STEPS = {
    Asked.MEAN: "the mean of Y",
    Asked.STD: "its standard deviation, from the means of Y - c and (Y - c)² for a fixed c",
    Asked.CDF: "P(Y ≤ x), as the mean of an indicator",
    Asked.QUANTILE: "the quantile q, where the weight of the draws crosses the level",
    Asked.UPPER_SHORTFALL: "the shortfall q + mean((Y - q)⁺)/(1 - p)",
    Asked.LOWER_SHORTFALL: "the shortfall q - mean((q - Y)⁺)/p",
}


@frozen(eq=False, slots=False, kw_only=True)
class OfDistribution:
    """The estimand of Quantile, Shortfall, CDF, Std and Describe.

    Attributes:
        outputs: those of the last Map.
        thresholds: where a pilot found the levels, if any technique wants to know.
        unreached: the outputs at draws of the law that the sampling never makes.
        is_transformed: whether a Delta follows.
    """

    label: str
    layout: Layout
    answers: tuple[Answer, ...]
    outputs: Values
    scales: aims.Scales
    thresholds: aims.Thresholds | None
    budget: int
    unreached: Array | None = None
    is_transformed: bool = False

    @classmethod
    def of(
        cls, questions: Sequence[Question], plan: Plan, context: Context, label: str
    ) -> "OfDistribution":
        layout = layout_of(questions, plan.layout)
        check_limit("outputs", layout.size, label, "Ask for fewer levels, or of fewer outputs.")
        answers = answers_to(questions, plan.layout.size)
        levels = sorted({answer.number for answer in answers if answer.asked.is_ranked})

        _require_aims_for_a_model(answers, plan, context.stages, label)
        found = context.remember("levels", lambda: _thresholds(levels, plan, context))
        scales = context.remember("scales", lambda: _scales(answers, plan, context))
        return cls(
            label=label,
            layout=layout,
            answers=answers,
            outputs=plan.integrand,
            scales=aims.Scales(*np.array(scales)),
            thresholds=None if found is None else dict(zip(levels, np.array(found), strict=True)),
            budget=context.budget,
        )

    @property
    def mark(self) -> str:
        asked = [(each.asked.value, each.number) for each in self.answers if not each.output]
        return repr((self.layout.names, self.layout.shapes, asked))

    @property
    def needs_draws(self) -> bool:
        return any(answer.asked.is_ranked for answer in self.answers)

    @property
    def needs_means(self) -> bool:
        return not all(answer.asked.is_ranked for answer in self.answers)

    @property
    def step(self) -> str:
        wanted = "; ".join(dict.fromkeys(_STEPS[answer.asked] for answer in self.answers))
        step = f"For {self.label}, estimate {wanted}."
        if self.needs_draws:
            step += " The errors of levels come from independent sections of the draws."
        if self.thresholds:
            near = ", ".join(f"{each[0]:.4g}" for each in list(self.thresholds.values())[:7])
            step += f" Techniques aim at what lies beyond {near}, as found by a pilot."
        return step

    @functools.cached_property
    def _aims(self) -> aims.Aims:
        return aims.aims_of(self.outputs, self.answers, self.scales, self.thresholds)

    def aimed(self, plan: Plan) -> Plan:
        own = self if plan.integrand is self.outputs else evolve(self, outputs=plan.integrand)
        return plan.changed(integrand=own._aims.values, estimand=own)

    def measured(self, plan: Plan) -> Plan:
        own = evolve(self, is_transformed=plan.target is not None)
        if not self.needs_draws:
            return plan.changed(estimand=own)
        if missed := plan.sampling.missed:
            own = evolve(own, unreached=aims.table_of(evaluate(self.outputs.nodes, missed)))
        plan = plan.changed(points=plan.points.in_whole_designs(self.budget), estimand=own)
        return plan.changed(watches=(*plan.watches, Watch(self._dealer(plan), self._gauged)))

    def _gauged(self, images: Sequence[ImageValues]) -> list[Node]:
        outputs = aims.columns_of(self.outputs)
        outputs = as_written(outputs) if error_modes() else outputs
        return [
            node
            for image in images
            for node in (*substitute(outputs, image.draws), image.weight)
            if node is not None
        ]

    def _dealer(self, plan: Plan) -> Dealer:
        points, sampling = plan.points, plan.sampling
        controls = sum(control.node.size for control in plan.controls)
        count = max(SECTIONS, 32 + _SECTIONS_FOR_EACH_CONTROL * controls)
        count = min(points.groups if points.replicated else count, _MOST_SECTIONS)
        ranked = [answer for answer in self.answers if answer.asked.is_ranked]
        wanted = {(answer.number, _TAILS.get(answer.asked, 0)) for answer in ranked}
        levels, tails = np.transpose(sorted(wanted))
        # What controls take from the variance, they do not take from the noise of thinning.
        focus = Focus.of(levels, tails, count, care=2 if controls else 1)
        if points.capacity:
            # Observed rows have one right answer, and are in memory anyway.
            exact = _EXACT_DEVIATIONS_OF_ROWS * (math.sqrt(points.capacity) / 2 + 2)
            focus = evolve(focus, exact=exact)
        outputs = plan.layout.size
        return Dealer(
            label=plan.label,
            focus=focus,
            count=count,
            period=0 if points.replicated else points.period,
            probabilities=points.cut.probabilities if points.cut else None,
            images=len(sampling.images),
            takes=len(sampling.images) * (len(self.outputs.nodes) + sampling.weighted),
            weighted=sampling.weighted,
            columns=(*self._asking.summed.tolist(), *range(outputs, outputs + controls)),
        )

    @functools.cached_property
    def _asking(self) -> Asking:
        return Asking(
            label=self.label,
            layout=self.layout,
            answers=self.answers,
            aims=self._aims,
            outputs=self.outputs.nodes,
            unreached=self.unreached,
            is_transformed=self.is_transformed,
        )

    def read(self, reading: Reading, tally: Tally, subject: Subject, scales: Array) -> Reading:
        with np.errstate(all="ignore"):
            return read_answers(self._asking, reading, tally, subject, scales)


def _require_aims_for_a_model(
    answers: Sequence[Answer], plan: Plan, stages: Sequence[Stage], label: str
) -> None:
    """Importance() would refuse these too, but only after pilots had spent calls."""
    if not any(learns_proposal(each) and getattr(each, "margin", None) is None for each in stages):
        return
    has_level = any(each.asked not in (Asked.MEAN, Asked.STD) for each in answers)
    is_aimable = has_level and len(answers) <= MOST_SEPARATE_OUTPUTS
    if not is_aimable and calls_model(plan.integrand.nodes):
        raise PipelineError(
            f"Importance() aims a Model at up to {MOST_SEPARATE_OUTPUTS} levels, and so cannot "
            f"serve {label}. Ask for a few levels of Quantile, Shortfall or CDF, or use Auto()."
        )


def _thresholds(levels: Sequence[float], plan: Plan, context: Context) -> Json:
    """None where no technique would use them."""
    if not (plan.inputs.laws and any(map(learns, context.stages))):
        return None
    if not levels:
        return []
    if calls_model(plan.integrand.nodes) and not any(map(learns_proposal, context.stages)):
        return None
    return thresholds_of(plan, levels, context)


def _scales(answers: Sequence[Answer], plan: Plan, context: Context) -> Json:
    wanted = {answer.asked for answer in answers} - {Asked.QUANTILE}
    if all(stage.phase != Phase.PROPOSAL for stage in context.stages):
        wanted -= {Asked.CDF}
    found = aims.Scales.of(typical_draws(plan, context, is_needed=bool(wanted)))
    return [found.centres.tolist(), found.units.tolist()]
