"""The choice for a costly model. It goes by rule, since trials would use up the calls."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from mcdsl._exact import has_no_mean
from mcdsl._graph.node import Node, leaves
from mcdsl._graph.ops import as_float, flat
from mcdsl._graph.tracing.traced import build
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import make_plan
from mcdsl._stages.targets.delta import Delta, asks_for_means
from mcdsl._stages.targets.distribution.stages import Quantile, Shortfall, levels_of
from mcdsl._stages.techniques.auto import controls
from mcdsl._stages.techniques.importance.space import MOST_SEPARATE_OUTPUTS
from mcdsl._stages.techniques.importance.stage import Importance
from mcdsl._stages.techniques.points.latin_hypercube import LatinHypercube
from mcdsl._types import Json

_FEWEST_REPLICATES, _REPLICATES_FOR_EACH_CONTROL = 10, 2
_FEWEST_UNITS = 30
_MOST_CONTROLS = 200
_FAR_LEVEL, _LEFT_BY_A_CLIMB = 0.02, 0.8


def planned_for_model(stages: Sequence[Stage], target: Plan, context: Context) -> Plan | None:
    """None if there is nothing to add to `stages`."""
    choice = context.remember("for a model", lambda: _choice(stages, target, context))
    added: list[Stage] = [Importance()] if choice["learns"] else []
    if choice["controls"]:
        added += [controls.as_stage(node, target.inputs) for node in _linear(target)]
    if choice["replicates"]:
        added.append(LatinHypercube(choice["replicates"]))
    if not added:
        return None
    step = f"Auto() spends no calls of a Model on trials. It added {' >> '.join(map(repr, added))}."
    return make_plan([*stages, *added], context).changed(step)


def _choice(stages: Sequence[Stage], target: Plan, context: Context) -> Json:
    choice = {"learns": False, "controls": False, "replicates": 0}
    phases, laws = {stage.phase for stage in stages}, target.inputs.laws.values()
    if not laws or phases & {Phase.PROPOSAL, Phase.POINTS}:
        return choice
    is_mean = asks_for_means(stages)
    if _learns(stages, target, context) if is_mean else _aims_far(stages, target, context):
        return {**choice, "learns": True}
    evaluations = make_plan(stages, context).sampling.evaluations
    if (units := context.left // evaluations) < _FEWEST_UNITS:
        return choice
    may_control = is_mean and not phases & {Phase.CONTROL, Phase.MIRROR}
    count = sum(node.size for node in _linear(target)) if may_control else 0
    # Controls are fitted on the replicates' means, so each needs replicates of its own.
    least = _FEWEST_REPLICATES + _REPLICATES_FOR_EACH_CONTROL * count
    if count > _MOST_CONTROLS or units < 2 * least:
        count, least = 0, _FEWEST_REPLICATES
    replicates = min(range(least, least + least // 2), key=lambda each: units % each)
    is_placeable = all(law.noise is not None for law in laws)
    return {**choice, "controls": count > 0, "replicates": replicates * is_placeable}


def _learns(stages: Sequence[Stage], target: Plan, context: Context) -> bool:
    """Whether an output is an event, which the first pilots of Importance() find to be rare."""
    # It takes scipy's optimisers, which are a large import.
    from mcdsl._stages.techniques.importance.surrogate.proposal import NO_GUIDE, obstacle

    has_event = any(controls.stripped(node).dtype == bool for node in target.integrand.nodes)
    if not has_event or obstacle(target, None, context.left):
        return False
    return NO_GUIDE not in make_plan([*stages, Importance()], context).steps


def _aims_far(stages: Sequence[Stage], target: Plan, context: Context) -> bool:
    """Whether all the targets are levels that few plain draws would pass."""
    from mcdsl._stages.techniques.importance.surrogate.proposal import obstacle

    targets = [s for s in stages if s.phase == Phase.TARGET and not isinstance(s, Delta)]
    if not all(isinstance(each, Quantile | Shortfall) for each in targets):
        return False
    if max(min(p, 1 - p) for p in levels_of(targets)) > _FAR_LEVEL:
        return False
    if sum(len(levels_of([each])) for each in targets) * target.layout.size > MOST_SEPARATE_OUTPUTS:
        return False
    # The aims will be comparisons, at places that only a pilot can find.
    aims = tuple(build(lambda y: y > 0, node) for node in target.integrand.nodes)
    aimed = target.changed(integrand=evolve(target.integrand, nodes=aims))
    return not obstacle(aimed, None, int(_LEFT_BY_A_CLIMB * context.left))


def _linear(target: Plan) -> list[Node]:
    """The inputs whose means are known, and whose variances are finite."""
    numbers = [leaf for leaf in leaves(target.integrand.nodes) if leaf.dtype.kind in "biuf"]
    return [
        node
        for node in (flat(each) if len(each.shape) > 1 else each for each in numbers)
        if node.size <= _MOST_CONTROLS
        and controls.derived(node, target.inputs)
        and not has_no_mean(build(np.square, as_float(node)), target.inputs, "rules")
    ]
