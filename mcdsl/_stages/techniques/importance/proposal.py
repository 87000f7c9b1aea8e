"""From a plan to a learning problem, and from the learned mixture back to the plan."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, Note, PipelineError
from mcdsl._graph.node import Node, Op, evaluate, leaf, substitute
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import Noise
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan, require_real
from mcdsl._plan.sampling import Feed, Image, Sampling, like, noise_leaf
from mcdsl._stages.techniques.importance.integrand import NoiseIntegrand
from mcdsl._stages.techniques.importance.mixture import Mixture
from mcdsl._stages.techniques.importance.plateaus import Plateaus
from mcdsl._stages.techniques.importance.search import learn
from mcdsl._stages.techniques.margin import margin_of
from mcdsl._types import Array, Json

_PILOT_SHARE = 0.45
_ROUNDS_IN_THE_BUDGET = 18
_MOST_ROUND_VALUES = 2**22
_MOST_SEPARATE_OUTPUTS = 6


def with_learned_proposal(plan: Plan, margin: Any, context: Context, label: str) -> Plan:
    require_real(plan.integrand, plan.label)
    noises = {node: law.noise for node, law in plan.inputs.laws.items() if law.noise is not None}
    if not noises:
        raise PipelineError(
            f"{label} learns a proposal for base noise, and no input is a transform of base "
            "noise. Give a proposal, or give the law by its quantile function (InverseCDF)."
        )
    normals = {
        node: noise_leaf(node.params["name"], Noise("normal", noise.shape))
        for node, noise in noises.items()
    }
    point = leaf("point", (sum(each.size for each in normals.values()),), role="noise")
    draws = _draws_from(point, normals, plan)
    given = None if margin is None else _given_margin(plan, margin, label)
    plateaus = Plateaus.of([plan.inputs.laws[node] for node in noises])
    saved = context.remember(
        "proposal", lambda: _learned(plan, point, draws, given, plateaus, context)
    )
    notes = [] if saved["complete"] else [_incomplete(label)]
    if saved["mixture"] is None:
        return plan.changed("The pilots found no proposal better than the law itself.", notes)
    mixture = Mixture.from_json(saved["mixture"], plateaus)
    step = (
        f"Draw the base noise from a learned mixture q of {len(mixture.parts)} Gaussians, one of "
        "them the law p itself, and weight Y and any control by p/q."
    )
    return plan.changed(step, notes, sampling=_sampling(plan, mixture, point, normals, draws))


def _incomplete(label: str) -> Note:
    return Note(
        "regions-missed",
        f"{label} was still finding separate parts of the event when its share of n ran out, so "
        "the estimate may be too low. Raise n.",
    )


def _draws_from(point: Node, normals: dict[Node, Node], plan: Plan) -> dict[Node, Node]:
    draws, start = {}, 0
    for owner, noise in normals.items():
        law = plan.inputs.laws[owner]
        part = make("index", point, key=(slice(None), slice(start, start + noise.size)))
        part = make("reshape", part, shape=noise.shape)
        draws[owner] = like(owner, formula(law.from_normal, repr(law), part))
        start += noise.size
    return draws


def _given_margin(plan: Plan, margin: Any, label: str) -> Node:
    values = plan.inputs.capture(margin, f"The margin of {label}")
    require_real(values, label)
    if len(values.nodes) > 1 or values.nodes[0].shape or values.nodes[0].dtype == bool:
        raise FunctionError(
            f"The margin of {label} must give one number for each draw, negative inside the "
            "event: write 6 - z for z > 6."
        )
    return as_float(values.nodes[0])


def _aims(plan: Plan, given: Node | None) -> list[tuple[Node, Node | None]]:
    """What to learn for, each with its margin: every output, or all of many outputs at once."""
    aims: list[tuple[Node, Node | None]] = []
    for node in plan.integrand.nodes:
        margin = given or margin_of(node, plan.inputs)
        if not node.shape:
            aims.append((node, margin))
            continue
        each_own = margin is not None and bool(margin.shape)
        parts = node.args if node.op.name == "stack" and len(node.shape) == 1 else None
        for place in range(node.size if plan.layout.size <= _MOST_SEPARATE_OUTPUTS else 0):
            key = (slice(None), place)
            own = make("index", flat(margin), key=key) if margin and each_own else margin
            own = own or (margin_of(parts[place], plan.inputs) if parts else None)
            aims.append((make("index", flat(node), key=key), own))
    if plan.layout.size <= _MOST_SEPARATE_OUTPUTS:
        return aims
    table = make("concatenate", *(as_float(flat(node)) for node in plan.integrand.nodes), axis=1)
    return [(build(lambda y: np.abs(y).sum(axis=1), table), given)]


def _learned(
    plan: Plan,
    point: Node,
    draws: dict[Node, Node],
    given: Node | None,
    plateaus: Plateaus | None,
    context: Context,
) -> Json:
    aims, rng = _aims(plan, given), context.generator("proposal")
    unmoved = Sampling.of(
        {node: law for node, law in plan.inputs.laws.items() if node not in draws}
    )
    budget = int(_PILOT_SHARE * context.left) // len(aims)
    size = min(
        budget // _ROUNDS_IN_THE_BUDGET, 2500 + 40 * point.size, _MOST_ROUND_VALUES // point.size
    )
    size = max(size, min(200, budget // 6), 1)

    def on_points(nodes: Sequence[Node], points: Array) -> tuple[Array, Array]:
        count = points.shape[1]
        values, *margins = evaluate(nodes, {**unmoved.probe(rng, count), point: points.T})
        return values.astype(float), margins[0] if margins else np.full(count, np.nan)

    mixtures, complete = [], True
    for node, margin in aims:
        nodes = substitute([node, *([margin] if margin else [])], draws)
        integrand = NoiseIntegrand(
            functools.partial(on_points, nodes),
            point.size,
            margin is not None,
            rng,
            size,
            budget,
            plateaus,
        )
        learned = learn(integrand)
        context.spend(integrand.spent)
        complete &= learned.complete
        mixtures.append(learned.mixture)
    found = [mixture for mixture in mixtures if mixture is not None]
    if not found:
        return {"mixture": None, "complete": complete}
    # Every mixture starts with the law, which also serves the outputs that wanted nothing else.
    parts = [found[0].parts[0], *(part for mixture in found for part in mixture.parts[1:])]
    law_share = len(mixtures) - len(found) + sum(mixture.shares[0] for mixture in found)
    shares = [law_share, *(share for mixture in found for share in mixture.shares[1:])]
    return {"mixture": Mixture(parts, shares).to_json(), "complete": complete}


def _place(mixture: Mixture, normals: Array, selector: Array) -> Array:
    return mixture.place(normals.T, selector).T


def _log_weight(mixture: Mixture, points: Array) -> Array:
    return mixture.log_weight(points.T)


def _sampling(
    plan: Plan, mixture: Mixture, point: Node, normals: dict[Node, Node], draws: dict[Node, Node]
) -> Sampling:
    identity = hashlib.blake2b(repr(mixture.to_json()).encode(), digest_size=16).hexdigest()
    rows = len(mixture.parts) + sum(len(part.stds) for part in mixture.parts)
    cost = 2.0 + 0.1 * rows + 3.0 * rows / point.size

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
    main = mixture.parts[1 + int(mixture.shares[1:].argmax())].mean if len(mixture.parts) > 1 else 0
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
