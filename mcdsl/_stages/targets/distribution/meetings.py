"""What the other stages of a pipeline mean for a target of the distribution."""

from collections.abc import Sequence

from mcdsl._errors import PipelineError
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.sources.integral import Integrand
from mcdsl._stages.targets.delta import Delta
from mcdsl._stages.techniques.control_variate import ControlVariate
from mcdsl._stages.techniques.importance.stage import Importance
from mcdsl._stages.techniques.points.directions import FITTED
from mcdsl._stages.techniques.post_stratify import PostStratify


def require_sound(
    targets: Sequence[Stage], stages: Sequence[Stage], plan: Plan, label: str, ranks: bool
) -> None:
    """`ranks` says whether a quantile or a shortfall is among the `targets`."""
    ours = [place for place, stage in enumerate(stages) if any(stage is each for each in targets)]
    for place, stage in enumerate(stages):
        if place in ours:
            continue
        if isinstance(stage, Delta) and place < ours[-1]:
            raise PipelineError(
                f"{label} describes draws, and {stage!r} before it leaves none: it applies to the "
                "target. Put Delta last, or use a Map to change each draw."
            )
        if reason := _objection(stage, plan, ranks):
            raise PipelineError(f"{label} cannot stand with {stage!r}: {reason}")


def _objection(stage: Stage, plan: Plan, ranks: bool) -> str | None:
    if isinstance(stage, Integrand):
        return (
            "an integral is one number, and the spread of the values behind it depends only on "
            "how it is drawn. For the distribution of f(X), write Sample(law) >> Map(f)."
        )
    if stage.phase == Phase.TARGET and not isinstance(stage, Delta):
        return "each says what is estimated. Run them as two pipelines."
    if stage.phase == Phase.CONDITION:
        return (
            "a conditional expectation has the output's mean, but not its distribution. Leave it "
            "out, or write P(Y ≤ x) as the Map's own comparison and condition that."
        )
    if not ranks:
        return None
    if stage.phase == Phase.INTEGRATION:
        return (
            "a quantile or a shortfall is read from single draws, and integrating an input out "
            "leaves none. Leave it out; it does work with CDF and Std."
        )
    if isinstance(stage, ControlVariate) and not isinstance(stage.coefficient, str):
        return "the best coefficient differs from level to level. Leave coefficient= out."
    if isinstance(stage, PostStratify) and not plan.inputs.laws:
        return (
            "reweighted rows give no interval for a quantile here. Use CDF with a list of values, "
            "which can be reweighted."
        )
    return None


def learns(stage: Stage) -> bool:
    """Whether a technique tunes itself to the integrand, and so needs to know where levels lie."""
    settings = (getattr(stage, name, None) for name in ("along", "allocation"))
    tunes = any(isinstance(each, str) and each in (FITTED, "neyman") for each in settings)
    return tunes or stage.phase in (Phase.PROPOSAL, Phase.CHOICE)


def learns_proposal(stage: Stage) -> bool:
    return isinstance(stage, Importance) and stage.proposal is None
