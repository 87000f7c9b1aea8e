"""From a plan to a learning problem, and from the learned mixture back to the plan."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, Note, PipelineError
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, Op, leaf, substitute
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._laws.base import Noise
from mcdsl._plan.context import Context
from mcdsl._plan.memory import Findings
from mcdsl._plan.plan import Plan, require_real
from mcdsl._plan.sampling import Feed, Image, Sampling
from mcdsl._stages.techniques.importance.coverage import once_for_graph
from mcdsl._stages.techniques.importance.integrand import NoiseIntegrand
from mcdsl._stages.techniques.importance.leads import leads_in
from mcdsl._stages.techniques.importance.mixture import Mixture
from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._stages.techniques.importance.search import learn
from mcdsl._stages.techniques.importance.space import NoiseSpace, aims_of
from mcdsl._types import Array, Json

_PILOT_SHARE = 0.45
_ROUNDS_IN_THE_BUDGET = 18
_MOST_ROUND_VALUES = 2**22


def with_learned_proposal(plan: Plan, margin: Any, context: Context, label: str) -> Plan:
    require_real(plan.integrand, plan.label)
    space = NoiseSpace.of(plan.inputs)
    if not space.normals:
        raise PipelineError(
            f"{label} learns a proposal for base noise, and no input is a transform of base "
            "noise. Give a proposal, or give the law by its quantile function (InverseCDF)."
        )
    given = None if margin is None else _given_margin(plan, margin, label)
    if calls_model(plan.integrand.nodes):
        # It takes scipy's optimisers, which are a large import.
        from mcdsl._stages.techniques.importance.surrogate.proposal import with_guide

        plan = with_guide(plan, given, context, label)
        return plan.changed(checks=(*plan.checks, _bounded_events))
    plateaus = _plateaus(plan)

    def by_pilots() -> Json:
        learned, spent = _learned(
            plan, space, given, context.generator("proposal"), plateaus, context
        )
        context.spend(spent)
        return learned

    saved = context.remember("proposal", by_pilots)
    notes = [] if saved["complete"] else [_incomplete(label)]
    if saved["mixture"] is None:
        return plan.changed("The pilots found no proposal better than the law itself.", notes)
    mixture = Mixture.from_json(saved["mixture"], plateaus)
    tilted = ", and of independently tilted coordinates" if mixture.products else ""
    step = (
        f"Draw the base noise from a learned mixture q of {len(mixture.parts)} Gaussians, one of "
        f"them the law p itself{tilted}, and weight Y and any control by p/q."
    )
    checks = (*plan.checks, _bounded_events) if saved["complete"] else plan.checks
    return plan.changed(step, notes, sampling=_sampling(plan, mixture, space), checks=checks)


def analysed_proposal(plan: Plan, context: Context) -> Findings:
    """What `Importance()` would learn of a traced plan, found once and not counted in n."""

    def find(rng: np.random.Generator) -> Json:
        return _learned(plan, NoiseSpace.of(plan.inputs), None, rng, _plateaus(plan), context)[0]

    return {"proposal": once_for_graph(("proposal", context.left), plan, context, find)}


def _plateaus(plan: Plan) -> Plateaus | None:
    return Plateaus.of([law for law in plan.inputs.laws.values() if law.noise is not None])


def _bounded_events(subject: Subject, observed: Observed, reading: Reading) -> Reading:
    """The law's own share bounds the weights, so an event's weighted values have no heavy tail.

    They may still be too few to show their variance, which is judged apart.
    """
    if subject.controls:
        return reading
    tail = np.where(subject.indicators, 0, reading.summary.tail)
    return evolve(reading, summary=evolve(reading.summary, tail=tail))


def _incomplete(label: str) -> Note:
    return Note(
        "regions-missed",
        f"{label} was still finding separate parts of the event when its share of n ran out, so "
        "the estimate may be too low. Raise n.",
    )


def _given_margin(plan: Plan, margin: Any, label: str) -> Node:
    values = plan.inputs.capture(margin, f"The margin of {label}")
    require_real(values, label)
    if len(values.nodes) > 1 or values.nodes[0].shape or values.nodes[0].dtype == bool:
        raise FunctionError(
            f"The margin of {label} must give one number for each draw, negative inside the "
            "event: write 6 - z for z > 6."
        )
    return as_float(values.nodes[0])


def _learned(
    plan: Plan,
    space: NoiseSpace,
    given: Node | None,
    rng: np.random.Generator,
    plateaus: Plateaus | None,
    context: Context,
) -> tuple[Json, int]:
    """The mixture, and the evaluations that it took."""
    aims = aims_of(plan, given)
    dimensions = space.point.size
    budget = int(_PILOT_SHARE * context.left) // len(aims)
    size = min(
        budget // _ROUNDS_IN_THE_BUDGET, 2500 + 40 * dimensions, _MOST_ROUND_VALUES // dimensions
    )
    size = max(size, min(200, budget // 6), 1)
    mixtures, complete, spent = [], True, 0
    for node, margin in aims:
        integrand = NoiseIntegrand(
            space.function(node, margin, rng),
            dimensions,
            margin is not None,
            rng,
            size,
            budget,
            plateaus,
            functools.partial(leads_in, node, space),
            lambda: context.is_late,
        )
        learned = learn(integrand)
        spent += integrand.spent
        complete &= learned.complete
        mixtures.append(learned.mixture)
    joined = _joined(mixtures)
    return {"mixture": joined and joined.to_json(), "complete": complete}, spent


def _joined(mixtures: Sequence[Mixture | None]) -> Mixture | None:
    """One mixture in which each output's has an equal share."""
    if not (found := [mixture for mixture in mixtures if mixture is not None]):
        return None
    # Every mixture starts with the law, which also serves the outputs that wanted nothing else.
    parts = [found[0].parts[0], *(part for mixture in found for part in mixture.parts[1:])]
    shares = [len(mixtures) - len(found) + sum(mixture.shares[0] for mixture in found)]
    shares += [share for mixture in found for share in mixture.shares[1 : len(mixture.parts)]]
    products = [product for mixture in found for product in mixture.products]
    shares += [share for mixture in found for share in mixture.shares[len(mixture.parts) :]]
    return Mixture(parts, shares, products=products)


def _place(mixture: Mixture, normals: Array, selector: Array) -> Array:
    return mixture.place(normals.T, selector).T


def _log_weight(mixture: Mixture, points: Array) -> Array:
    return mixture.log_weight(points.T)


def _sampling(plan: Plan, mixture: Mixture, space: NoiseSpace) -> Sampling:
    point, normals, draws = space.point, space.normals, space.draws
    identity = hashlib.blake2b(repr(mixture.to_json()).encode(), digest_size=16).hexdigest()
    rows = len(mixture.parts) + sum(len(part.stds) for part in mixture.parts)
    cost = 2.0 + 0.1 * rows + 3.0 * rows / point.size
    cost += 2.0 * len(mixture.products) + 30.0 * mixture.shares[len(mixture.parts) :].sum()

    def node(name: str, function: Any, args: list[Node], shape: tuple[int, ...]) -> Node:
        op = Op(
            name,
            functools.partial(function, mixture),
            "fresh",
            cost,
            identity,
            most_draws=max(2**17 // rows, 2048),
        )
        return Node(op, args, {}, shape, np.float64)

    selector = leaf("u_part", role="selector")
    columns = [flat(each) for each in normals.values()]
    joined = columns[0] if len(columns) == 1 else make("concatenate", *columns, axis=1)
    placed = node("place_in_mixture", _place, [joined, selector], point.shape)
    moved = dict(zip(draws, substitute(list(draws.values()), {point: placed}), strict=True))
    feeds = [
        Feed(normals[feed.leaf], Noise("normal", normals[feed.leaf].shape), feed.owner)
        if feed.leaf in normals
        else feed
        for feed in plan.sampling.feeds
    ]
    shares = mixture.shares[1 : len(mixture.parts)]
    main = mixture.parts[1 + int(shares.argmax())].mean if len(shares) else 0
    length = float(np.linalg.norm(main))
    ends = np.cumsum([each.size for each in normals.values()])[:-1]
    leading = {}
    if length > 0.5:
        leading = dict(
            zip(normals.values(), np.split(np.reshape(main, (-1, 1)) / length, ends), strict=True)
        )
    return evolve(
        plan.sampling,
        feeds=(*feeds, Feed(selector, Noise("uniform"))),
        images=(
            Image(
                {**plan.sampling.images[0].draws, **moved},
                node("mixture_log_weight", _log_weight, [placed], ()),
            ),
        ),
        leading=leading,
    )
