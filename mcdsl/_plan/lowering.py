"""From a finished plan to a kernel."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from mcdsl._estimate.readout.subject import Control, Subject
from mcdsl._graph.backends.numpy_code import generate
from mcdsl._graph.backends.numpy_stretches import generate_in_stretches
from mcdsl._graph.backends.protocol import Routine
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, cost, evaluate, has_opaque, ordered, substitute
from mcdsl._graph.ops import as_float, flat
from mcdsl._graph.tracing.traced import build
from mcdsl._graph.written import as_written, error_modes
from mcdsl._kernel.accumulators.moments import Columns
from mcdsl._kernel.kernel import Graphs, Kernel
from mcdsl._laws.base import Noise
from mcdsl._laws.probes import fixed_rng
from mcdsl._limits import check_limit
from mcdsl._plan.plan import Plan, require_real
from mcdsl._plan.safeguards import safeguards
from mcdsl._plan.sampling import Image, Sampling
from mcdsl._plan.watch import ImageValues, Watch
from mcdsl._types import Array

# Shorter numpy calls than this leave threads queueing for the interpreter lock.
_BLOCK_VALUES = 2**18
_BLOCK_NANOSECONDS = 1e7
_LARGEST_BLOCK_VALUES = 2**22
_SCALE_PROBES = 64
_SCALE_STEP = 256
_NOISE_COST = {"normal": 5.0, "uniform": 1.5}
_SAMPLER_COST = 25.0
_COLUMN_COST = 1.0


@frozen(eq=False)
class ColumnGroup:
    """One or more adjacent columns of a unit, as a graph over the feeds."""

    name: str
    label: str
    node: Node


@frozen(eq=False, slots=False)
class Unit:
    """The graph of one unit.

    Attributes:
        controls: the plan's controls in the order of their columns, the fitted ones first.
        watched: the graphs that each watch's gauge reads.
        probed: its columns on fixed draws, which every reading of a run can share.
    """

    sampling: Sampling
    parts: tuple[ColumnGroup, ...]
    columns: Columns
    controls: tuple[Control, ...]
    watched: Mapping[Watch, Sequence[Node]]
    probed: dict[str, Any] = field(factory=dict)

    def evaluate(self, feeds: dict[Node, Array]) -> Array:
        """The columns for the given feeds, of shape (units, columns)."""
        return np.column_stack(evaluate([part.node for part in self.parts], feeds))

    @functools.cached_property
    def cost(self) -> float:
        """Rough nanoseconds for one unit."""
        noise = sum(
            feed.leaf.size * _NOISE_COST[feed.supply.kind]
            for feed in self.sampling.feeds
            if isinstance(feed.supply, Noise)
        )
        computing = cost(part.node for part in self.parts)
        return noise + self.samplers_cost + computing + self.moments_cost

    @property
    def samplers_cost(self) -> float:
        return sum(
            feed.leaf.size * getattr(feed.supply, "_sampler_cost", _SAMPLER_COST)
            for feed in self.sampling.feeds
            if not isinstance(feed.supply, Noise)
        )

    @property
    def moments_cost(self) -> float:
        return self.columns.total * (_COLUMN_COST + 0.05 * self.columns.total)


def unit_of(plan: Plan) -> Unit:
    sampling = plan.sampling.finished()
    controls = tuple(sorted(plan.controls, key=lambda control: control.fitting == "fixed"))
    images = _image_values(plan, sampling, controls)
    outputs = _averaged(
        [
            [_weighted(y, each.weight) for y in _less_excess(each.outputs, image, sampling)]
            for each, image in zip(images, sampling.images, strict=True)
        ]
    )
    controlled = _averaged([[_weighted(c, each.weight) for c in each.controls] for each in images])
    results = _less_offsets(outputs, controlled, controls)
    plain = [_root_weighted(node, sampling.images[0]) for node in images[0].outputs]

    parts = [ColumnGroup("y", plan.label, node) for node in results]
    parts += [
        ColumnGroup("control", c.label, node) for c, node in zip(controls, controlled, strict=True)
    ]
    size, total = plan.layout.size, sum(part.node.size for part in parts)
    fitted = slice(size, size + sum(c.node.size for c in controls if c.fitting != "fixed"))
    if plain == results:
        columns = Columns(size, fitted, slice(0, size), total)
    else:
        parts += [ColumnGroup("plain", plan.label, node) for node in plain]
        columns = Columns(size, fitted, slice(total, total + size), total + size)
    watches = (*safeguards(plan.label, size), *plan.watches)
    watched = {each: nodes for each in watches if (nodes := each.values(images)) is not None}
    return Unit(sampling, tuple(parts), columns, controls, watched)


def _image_values(plan: Plan, sampling: Sampling, controls: Sequence[Control]) -> list[ImageValues]:
    require_real(plan.integrand, plan.label)
    roots = [*plan.averaged.nodes, *(control.node for control in controls)]
    functions = [_columns(node) for node in (as_written(roots) if error_modes() else roots)]
    count, values = len(plan.averaged.nodes), []
    for image in sampling.images:
        nodes = substitute(functions, image.draws)
        weight = None if image.log_weight is None else build(np.square, _root_weight(image))
        values.append(ImageValues(nodes[:count], nodes[count:], weight, image.draws))
    return values


def _less_excess(outputs: Sequence[Node], image: Image, sampling: Sampling) -> Sequence[Node]:
    if sampling.combination is None or not sampling.combination.excess:
        return outputs
    excess = substitute(sampling.combination.excess, image.draws)
    return [build(operator.sub, *pair) for pair in zip(outputs, excess, strict=True)]


def _averaged(per_image: Sequence[Sequence[Node]]) -> list[Node]:
    return [_average(nodes) for nodes in zip(*per_image, strict=True)]


def _columns(node: Node) -> Node:
    return as_float(flat(node) if node.shape else node)


def _average(nodes: Sequence[Node]) -> Node:
    if len(nodes) == 1:
        return nodes[0]
    return build(lambda *each: functools.reduce(operator.add, each) * (1 / len(nodes)), *nodes)


def _times(node: Node, factor: Node) -> Node:
    """`factor * node`, which is 0 where the factor is, even if the function is undefined there."""
    factor = build(lambda w: w[:, None], factor) if node.shape else factor
    if node.op.name == "astype" and node.args[0].dtype == bool:
        return build(operator.mul, node, factor)
    return build(lambda y, w: np.where(w == 0, 0.0, y * w), node, factor)


def _root_weight(image: Image) -> Node:
    return build(lambda log_weight: np.exp(0.5 * log_weight), image.log_weight)


def _weighted(node: Node, weight: Node | None) -> Node:
    return node if weight is None else _times(node, weight)


def _root_weighted(node: Node, image: Image) -> Node:
    """√w·f, whose second moment under the proposal is that of f under the law."""
    return node if image.log_weight is None else _times(node, _root_weight(image))


def _less_offsets(
    outputs: list[Node], columns: list[Node], controls: Sequence[Control]
) -> list[Node]:
    for column, control in zip(columns, controls, strict=True):
        if control.offset is None:
            continue
        mean = np.reshape(control.mean.value, column.shape)[()]
        deviation = build(operator.sub, column, mean)
        offsets = np.split(control.offset, np.cumsum([node.size for node in outputs])[:-1])
        outputs = [
            build(operator.sub, node, _combination(deviation, offset, node.shape))
            for node, offset in zip(outputs, offsets, strict=True)
        ]
    return outputs


def _combination(deviation: Node, offset: Array, shape: tuple[int, ...]) -> Node:
    if deviation.shape:
        return build(operator.matmul, deviation, offset.T if shape else offset[0])
    if shape:
        return build(lambda each: each[:, None] * offset[:, 0], deviation)
    return build(operator.mul, deviation, float(offset[0, 0]))


def subject_of(plan: Plan, unit: Unit) -> Subject:
    return Subject(
        label=plan.label,
        layout=plan.layout,
        laws=plan.inputs.laws,
        integrand=tuple(plan.averaged.nodes),
        controls=plan.controls,
        stored=unit.controls,
        points=plan.points,
        columns=unit.columns,
        parts=tuple(part.node for part in unit.parts),
        feeds={feed.leaf: feed.supply for feed in unit.sampling.feeds},
        images=tuple(image.draws for image in unit.sampling.images),
        evaluations=unit.sampling.evaluations,
        weighted=unit.sampling.weighted,
        averaged=unit.sampling.combination is None,
        cost=unit.cost,
        probe=unit.sampling.probe,
        plain_std=plan.plain_std,
        checks=plan.checks,
        probed=unit.probed,
    )


def lower(plan: Plan, unit: Unit) -> Kernel:
    feeds = unit.sampling.feeds
    inputs = [feed.leaf for feed in feeds]
    cells = plan.points.groups * unit.columns.total**2
    check_limit("moments", cells, plan.label, "Use fewer strata, outputs or controls.")
    draws = [
        (("mirrored " * bool(place) + f"{place} " * (place > 1)) + name.params["name"], node)
        for place, image in enumerate(unit.sampling.images)
        for name, node in image.draws.items()
        if name.params["role"] != "noise"
    ]
    outputs = [(part.name, part.node) for part in unit.parts]
    gauged = [(watch.gauge.name, node) for watch, nodes in unit.watched.items() for node in nodes]
    routine = Routine("kernel", inputs, outputs + gauged).optimised()
    return Kernel(
        program=generate_in_stretches(routine),
        inputs=tuple((node.shape, node.dtype) for node in inputs),
        supplies=tuple(feed.supply for feed in feeds),
        points=plan.points,
        widths=tuple(part.node.shape for part in unit.parts),
        labels=tuple(part.label for part in unit.parts),
        columns=unit.columns,
        scales=_scales(plan, unit),
        witness=generate(Routine("witness", inputs, draws)),
        witnessed=tuple((name, node.shape, node.dtype) for name, node in draws),
        block=plan.points.block_size(_block_units(unit)),
        error_modes=error_modes(),
        is_opaque=has_opaque(node for _, node in outputs),
        gauges=tuple(watch.gauge for watch in unit.watched),
        gauged=tuple((node.shape, node.dtype) for _, node in gauged),
        graphs=Graphs(
            inputs,
            [part.node for part in unit.parts],
            routine,
            unit.cost,
            unit.samplers_cost,
            unit.moments_cost,
            unit.sampling.evaluated_draws(),
        ),
    )


def _block_units(unit: Unit) -> int:
    """A power of two that keeps a block in cache, unless an operation needs longer rows."""
    nodes = [node for node in ordered(part.node for part in unit.parts) if not node.is_constant]
    width = max(unit.columns.total // 2, *(node.size for node in nodes))
    units = min(_BLOCK_VALUES // width, int(_BLOCK_NANOSECONDS / unit.cost))
    units = max(units, *(node.op.least_draws for node in nodes), 256)
    units = min(units, _LARGEST_BLOCK_VALUES // width, *(node.op.most_draws for node in nodes))
    return 1 << max(units.bit_length() - 1, 0)


def _scales(plan: Plan, unit: Unit) -> Array | None:
    """Powers of two that bring extreme columns near 1, so that fourth powers stay finite."""
    if calls_model(plan.integrand.nodes):
        return None
    if unit.sampling.weighted:
        table = unit.evaluate(unit.sampling.probe(fixed_rng(2), _SCALE_PROBES))
    else:
        probes = [*plan.averaged.probes, *(control.probes for control in unit.controls)]
        probes += plan.averaged.probes if unit.columns.plain.start else ()
        table = np.column_stack([each.reshape(len(each), -1) for each in probes])
    return scales_for(table)


def scales_for(table: Array) -> Array | None:
    """A power of two for each column of a table of probes, unless all would be 1."""
    sizes = np.abs(table.astype(float))
    sizes[~np.isfinite(sizes)] = 0
    largest = sizes.max(axis=0)
    if not (steps := np.rint(np.frexp(largest)[1] / _SCALE_STEP)).any():
        return None
    exponents = steps.clip(-3, 3) * _SCALE_STEP
    # Tiny values of wildly different sizes are the foot of a peak, and say nothing of its height.
    alike = (sizes > 1e-30 * largest).sum(axis=0) >= np.maximum(
        np.count_nonzero(sizes, axis=0) * 0.9, 4
    )
    exponents[(exponents < 0) & ~alike] = 0
    return 2.0**-exponents if exponents.any() else None
