"""Finding control variates in the graph of an integrand."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcdsl._errors import MeanError
from mcdsl._estimate.readout.subject import Control
from mcdsl._exact import derive, has_no_mean
from mcdsl._graph.node import Node, cost, has_opaque, leaves, ordered, rewrite
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.inputs import Inputs
from mcdsl._plan.context import Context
from mcdsl._plan.lowering import unit_of
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.control_variate import ControlVariate
from mcdsl._stages.techniques.margin import Probed

_MOST_SUBEXPRESSIONS = 12
_MOST_CANDIDATES = 12
_MOST_CHOSEN = 4
_WIDEST = 8
_LARGEST_GRAPH = 2000
_MOST_NODES_DERIVED, _SMALL_GRAPH = 2000, 10
_LEAST_SAVING = 0.8
_AFFINE = ("add", "subtract", "multiply", "divide", "negative", "astype", "reshape")


def as_stage(node: Node, inputs: Inputs, **options: Any) -> ControlVariate:
    return ControlVariate(inputs.function_for(node), **options)


def whole(plan: Plan) -> Node:
    """All the outputs as one node."""
    nodes = plan.integrand.nodes
    if len(nodes) == 1 and len(nodes[0].shape) <= 1:
        return nodes[0]
    return make("concatenate", *(as_float(flat(node)) for node in nodes), axis=1)


def derived(node: Node, inputs: Inputs) -> Control | None:
    """`node` as a control, if the quick rules give its mean."""
    if has_opaque([node]):
        return None
    try:
        mean = derive(node, inputs, "Auto()", "rules")
    except MeanError:
        return None
    return Control("Auto()", node, inputs.on_probes([node])[0], mean, mean_is_given=False)


def candidates(plan: Plan) -> list[Node]:
    """Functions that may follow the integrand closely, the most promising first."""
    roots, inputs = list(plan.integrand.nodes), plan.inputs
    found: list[Node] = []
    if len(order := ordered(roots)) <= _LARGEST_GRAPH:
        neighbours = [each for each in _neighbours(roots, order, inputs) if each not in roots]
        parts = [node for node in reversed(order) if _is_part(node)][:_MOST_SUBEXPRESSIONS]
        own = set(order)
        inner = [
            node for node in reversed(ordered(neighbours)) if _is_part(node) and node not in own
        ]
        found = [*neighbours, *parts, *inner[:_MOST_SUBEXPRESSIONS]]
    found += _polynomials([leaf for leaf in leaves(roots) if leaf.dtype.kind in "biuf"])
    return [
        node
        for node in dict.fromkeys(map(stripped, found))
        if node.size <= _WIDEST and len(node.shape) <= 1
    ]


def _is_part(node: Node) -> bool:
    return (
        bool(node.args)
        and node.size <= _WIDEST
        and node.dtype.kind in "biuf"
        and stripped(node) == node
    )


def stripped(node: Node) -> Node:
    """`node` without the shifts and factors that a fitted coefficient supplies anyway."""
    while node.op.name in _AFFINE:
        varying = [arg for arg in node.args if not arg.is_constant]
        is_reciprocal = node.op.name == "divide" and node.args[0].is_constant
        if len(varying) > 1 or is_reciprocal or varying[0].shape != node.shape:
            break
        node = varying[0]
    return node


def _neighbours(roots: list[Node], order: list[Node], inputs: Inputs) -> Iterator[Node]:
    """The integrand with a part replaced by one whose law is known."""
    names = {node.op.name for node in order}
    if "opaque" in names:
        return
    if names & {"mean", "sum", "matmul", "add"}:
        yield from rewrite(roots, functools.partial(_geometric, Probed(inputs)))
    if "exp" in names:
        yield from rewrite(roots, functools.partial(_linearised, Probed(inputs)))
    if names & {"max", "min"}:
        for share in (1, 2 / 3, 1 / 3):
            yield from rewrite(roots, functools.partial(_one_of, share))


def _geometric(on_probes: Probed, node: Node) -> Node:
    """A geometric mean in place of an arithmetic one of positive terms."""
    name, args = node.op.name, node.args
    varying = [arg for arg in args if not arg.is_constant]
    if name not in ("mean", "sum", "matmul", "add") or (name == "add" and len(varying) < 2):
        return node
    values = on_probes(varying)
    if not all(each.dtype.kind == "f" and (each > 0).all() for each in values):
        return node
    if name == "add" and not node.shape:
        sizes = np.array([each.mean() for each in values])
        first, second = (float(f"{share:.3g}") for share in sizes / sizes.sum())
        scale = float(f"{first**-first * second**-second:.6g}") if first and second else 1.0
        return build(lambda a, b: scale * np.exp(first * np.log(a) + second * np.log(b)), *args)
    if name == "matmul" and len(args[1].shape) == 1 and (args[1].value > 0).all():
        total = float(args[1].value.sum())
        return build(lambda a: total * np.exp(np.log(a) @ (args[1].value / total)), args[0])
    if name in ("mean", "sum"):
        mean = build(lambda a: np.exp(np.log(a).mean(node.params["axis"])), args[0])
        return mean if name == "mean" else build(operator.mul, args[0].size // node.size, mean)
    return node


def _linearised(on_probes: Probed, node: Node) -> Node:
    if node.op.name != "exp":
        return node
    centre = np.round(np.median(on_probes(node.args)[0]), 1)
    return build(lambda x: float(np.exp(centre)) * (x + float(1 - centre)), node.args[0])


def _one_of(share: float, node: Node) -> Node:
    """One element, this far along, in place of the greatest or least."""
    if node.op.name not in ("max", "min") or not isinstance(axis := node.params["axis"], int):
        return node
    place = max(round(share * node.args[0].shape[axis - 1]) - 1, 0)
    return make("index", node.args[0], key=(*[slice(None)] * axis, place))


def _polynomials(draws: Sequence[Node]) -> Iterator[Node]:
    for draw in draws:
        if draw.size <= _WIDEST:
            yield draw if len(draw.shape) <= 1 else flat(draw)
            yield build(np.square, as_float(draw if len(draw.shape) <= 1 else flat(draw)))
        else:
            yield build(lambda x: x.mean(axis=-1), flat(draw))
            yield build(lambda x: x[:, -1], flat(draw))
            yield build(lambda x: np.square(x).mean(axis=-1), as_float(flat(draw)))


def worthwhile(plan: Plan, nodes: Sequence[Node], context: Context, units: int) -> list[int]:
    """The positions of the candidates that pay for their cost."""
    controls: dict[int, Control] = {}
    room = _MOST_NODES_DERIVED
    for place, node in enumerate(nodes):
        if len(controls) == _MOST_CANDIDATES or context.is_late:
            break
        # Large candidates that have no mean must not crowd out the small ones that follow.
        if (size := len(ordered([node]))) <= max(room, _SMALL_GRAPH):
            room -= size
            if control := derived(node, plan.inputs):
                controls[place] = control
    if not controls or context.is_late:
        return []
    unit = unit_of(plan.changed(controls=(*controls.values(), *plan.controls)))
    table = unit.evaluate(unit.sampling.probe(context.generator("controls"), units))
    table = table[:, : unit.columns.fitted.stop]
    context.spend(units * len(unit.sampling.images))
    sizes = np.abs(table).max(axis=0)
    table = np.nan_to_num((table - table.mean(axis=0)) / sizes, posinf=0, neginf=0)
    table[:, np.abs(table).max(axis=0) < 1e-12] = 0
    ends = np.cumsum([unit.columns.outputs, *(control.node.size for control in controls.values())])
    outputs, *columns, users_own = np.split(table, ends, axis=1)
    by_place = dict(zip(controls, columns, strict=True))
    images, base = (
        len(unit.sampling.images),
        unit_of(plan).cost - len(unit.sampling.images) * cost(plan.integrand.nodes),
    )

    def price(places: list[int]) -> float:
        regressors = np.hstack([users_own, *(by_place[place] for place in places)])
        left = outputs - regressors @ np.linalg.lstsq(regressors, outputs, rcond=1e-7)[0]
        share = np.square(left).sum(axis=0) / np.maximum(np.square(outputs).sum(axis=0), 1e-300)
        work = base + images * cost([*plan.integrand.nodes, *(nodes[place] for place in places)])
        return float((share.mean() + 1e-20) * (work + 2.0 * regressors.shape[1]))

    chosen: list[int] = []
    open_places, best = list(controls), price([])
    while open_places and len(chosen) < _MOST_CHOSEN:
        lowest, place = min((price([*chosen, place]), place) for place in open_places)
        if not lowest < _LEAST_SAVING * best:
            break
        open_places.remove(place)
        if not has_no_mean(build(np.square, as_float(nodes[place])), plan.inputs, "rules"):
            chosen, best = [*chosen, place], lowest
    return chosen
