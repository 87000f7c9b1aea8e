"""Quantile, Shortfall, CDF, Std and Describe."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import field

from mcdsl._errors import ArgumentError, PipelineError, suggest
from mcdsl._laws.parameters import FINITE, Rule, numeric
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.targets.distribution.estimand import OfDistribution
from mcdsl._stages.targets.distribution.meetings import require_sound
from mcdsl._stages.targets.distribution.questions import Asked, Question
from mcdsl._types import Array
from mcdsl._values import snapshot, spell, value_class

_LEVEL: Rule = (
    lambda p: (p > 0) & (p < 1),
    "a probability strictly between 0 and 1, such as 0.99 for the 99th percentile",
)
_TAILS = {"upper": Asked.UPPER_SHORTFALL, "lower": Asked.LOWER_SHORTFALL}
_DESCRIBED = (0.025, 0.25, 0.5, 0.75, 0.975)


def _listed(given: Any) -> Any:
    return list(given) if isinstance(given, range) else snapshot(given)


class DistributionTarget(Stage):
    """The first of these in a pipeline plans for them all, since they share their draws."""

    phase: ClassVar[Phase] = Phase.TARGET
    has_estimand: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if not self._symbols():
            self.questions()

    def questions(self) -> Sequence[Question]:
        raise NotImplementedError

    def apply(self, plan: Plan, context: Context) -> Plan:
        if plan.estimand is not None:
            return plan
        together = [stage for stage in context.stages if isinstance(stage, DistributionTarget)]
        label = " >> ".join(map(repr, together))
        questions = [question for stage in together for question in stage.questions()]
        names = [question.name for question in questions]
        if twice := [name for name in names if names.count(name) > 1]:
            raise PipelineError(
                f"{label} gives the output {twice[0]!r} twice. Keep one such stage, and give it "
                "a list if you want several levels."
            )
        ranks = any(question.asked.is_ranked for question in questions)
        require_sound(together, context.stages, plan, label, ranks)
        estimand = OfDistribution.of(questions, plan, context, label)
        return estimand.aimed(plan).changed(estimand.step)

    def _numbers(self, given: Any, name: str, rule: Rule) -> Array:
        label = f"{type(self).__name__}: {name}"
        if symbols := sorted(self._symbols()):
            raise ArgumentError(f"{label} has no value for {symbols[0]}. Give it one with bind.")
        numbers = np.array(numeric(given, label, rule), float)
        if numbers.ndim > 1:
            raise ArgumentError(f"{label} must be a number or a flat list, not {spell(given)}.")
        return numbers


def levels_of(stages: Sequence[Stage]) -> list[float]:
    """Those of the quantiles and shortfalls that the stages ask for, in rising order."""
    asked = [q for each in stages if isinstance(each, DistributionTarget) for q in each.questions()]
    return sorted({p for q in asked if q.asked.is_ranked for p in q.numbers.ravel().tolist()})


@value_class
class Quantile(DistributionTarget):
    """Changes the target to each output's p-quantile, inf{x: P(Y ≤ x) ≥ p}.

    The estimate is a value that was drawn. Its interval holds every x at which the estimate of
    P(Y ≤ x) is within its error of p, so it needs no density and may be lopsided.

    Args:
        p: a probability, or a list of them.

    >>> from mcdsl import Poisson, Sample
    >>> (Sample(Poisson(4)) >> Quantile(0.9)).run(n=100_000, seed=1).ci()
    (7.0, 7.0)
    """

    p: Any = field(converter=_listed)

    def questions(self) -> Sequence[Question]:
        return [Question("quantile", Asked.QUANTILE, self._numbers(self.p, "p", _LEVEL))]


@value_class
class Shortfall(DistributionTarget):
    """Changes the target to the mean of the worst outcomes: q + E(Y − q)⁺/(1 − p).

    q is the p-quantile. For the lower tail it is q − E(q − Y)⁺/p. An atom at q counts only as far
    as it fills the tail. The error is that of the mean excess, which needs a finite variance.

    Args:
        p: a probability, or a list of them.
        tail: "upper" for the outcomes above q, or "lower" for those below it.

    >>> from mcdsl import Sample, Uniform
    >>> round((Sample(Uniform()) >> Shortfall(0.9)).run(n=1e6, seed=1).value, 2)
    0.95
    """

    p: Any = field(converter=_listed)
    tail: Any = "upper"

    def questions(self) -> Sequence[Question]:
        if not isinstance(self.tail, str) or self.tail not in _TAILS:
            raise ArgumentError(
                f"Shortfall: tail cannot be {spell(self.tail)}. {suggest(self.tail, _TAILS)}"
            )
        return [Question("shortfall", _TAILS[self.tail], self._numbers(self.p, "p", _LEVEL))]


@value_class
class CDF(DistributionTarget):
    """Changes the target to P(Y ≤ x), which is the mean of an indicator.

    Args:
        x: a number, or a list of them.

    >>> from mcdsl import Sample, Uniform
    >>> (Sample(Uniform()) >> CDF([0.2, 0.7])).run(n=1e6, seed=1).value.round(2).tolist()
    [0.2, 0.7]
    """

    x: Any = field(converter=_listed)

    def questions(self) -> Sequence[Question]:
        return [Question("cdf", Asked.CDF, self._numbers(self.x, "x", FINITE))]


@value_class
class Std(DistributionTarget):
    """Changes the target to each output's standard deviation, the root of its unbiased variance.

    The error comes from that of the first two moments, so the fourth must be finite.

    >>> from mcdsl import Normal, Sample
    >>> round((Sample(Normal(1e7, 2)) >> Std()).run(n=1e6, seed=1).value, 1)
    2.0
    """

    def questions(self) -> Sequence[Question]:
        return [Question("std", Asked.STD)]


@value_class
class Describe(DistributionTarget):
    """Gives the outputs "mean", "std", "2.5%", "25%", "50%", "75%" and "97.5%".

    >>> from mcdsl import Normal, Sample
    >>> round((Sample(Normal()) >> Describe()).run(n=1e6, seed=1)["97.5%"].value, 1)
    2.0
    """

    def questions(self) -> Sequence[Question]:
        levels = (Question(f"{100 * p:g}%", Asked.QUANTILE, np.array(p)) for p in _DESCRIBED)
        return [Question("mean", Asked.MEAN), Question("std", Asked.STD), *levels]
