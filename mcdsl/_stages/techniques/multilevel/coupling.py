"""The plans of the corrections: a fine and a coarse path of one Brownian motion.

The other techniques plan level 0 once. A correction keeps their mirrors, proposal and weights,
and fills in each step of level 0's Brownian motion with a bridge. The bridge is independent of
all that they did, so the weights stay right at every level.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, PipelineError
from mcdsl._graph.blocks import allocate
from mcdsl._graph.node import Node, Op, evaluate, leaf, leaves, substitute
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.inputs import Inputs
from mcdsl._laws.processes.process import Process
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Feed, Image, Sampling
from mcdsl._stages.techniques.control_variate import ControlVariate
from mcdsl._stages.techniques.multilevel.jump_cuts import JumpCuts
from mcdsl._types import Array


def subdivide(
    detail: Array, normals: Array, parts: int, drivers: int, out: Array | None = None
) -> Array:
    """Independent normals for `parts` sub-steps of each step, whose sum is the step's own move."""
    draws = len(detail)
    out = allocate(draws, detail.shape[1:]) if out is None else out
    by_step = detail.reshape(draws, -1, parts, drivers)
    shift = by_step.sum(axis=2, keepdims=True)
    shift *= -(parts**-0.5)
    shift += normals.reshape(shift.shape)
    shift *= parts**-0.5
    np.add(by_step, shift, out=out.reshape(by_step.shape))
    return out


def join_pairs(normals: Array, drivers: int, out: Array | None = None) -> Array:
    """The normals of steps twice as long."""
    draws = len(normals)
    out = allocate(draws, (normals.shape[1] // 2,)) if out is None else out
    pairs = normals.reshape(draws, -1, 2, drivers)
    np.add(pairs[:, :, 0], pairs[:, :, 1], out=out.reshape(draws, -1, drivers))
    out *= math.sqrt(0.5)
    return out


_SUBDIVIDE = Op("subdivide", subdivide, "elementwise", cost=1.0)
_JOIN_PAIRS = Op("join_pairs", join_pairs, "into")


def require_refinable(given: Inputs, finer: Inputs) -> None:
    """Refuse inputs with noise along a path, other than that of a process itself."""
    for first, ours in zip(given.origins, finer.origins, strict=True):
        is_path = all(isinstance(given.laws[node], Process) for node in first.own)
        if first.hides_a_path or not (is_path or ours.own == first.own):
            raise PipelineError(
                "Multilevel() cannot refine a path whose law differs between draws, as in "
                f"{first.text}. Make what is random a component of one SDE, or leave "
                "Multilevel() out."
            )


class Ladder:
    """The problem on ever finer grids, each built when it is first asked for.

    Attributes:
        processes: level 0's leaves that stand for paths, with their laws.
        tracked: the places of the controls whose given mean might be that of the limit. Their
            differences follow the outputs' in a correction.
        cuts: for the processes whose steps are not simply halved. They are set before any
            correction is built, and only where nothing reads the times that they move.
    """

    def __init__(self, base: Plan, context: Context) -> None:
        self.base = base
        self.processes = {
            node: law for node, law in base.inputs.laws.items() if isinstance(law, Process)
        }
        self.cuts: dict[Node, JumpCuts] = {}
        self._context = evolve(context, placement="random")
        self._control_stages = [stage for stage in base.stages if stage.phase == Phase.CONTROL]
        self._plain: dict[int, Plan] = {}
        self._paths: dict[tuple[int, Node], Node] = {}
        self._corrections: dict[int, Plan] = {}
        self.tracked = [place for place in range(len(base.controls)) if self._is_tracked(place)]

    @property
    def advice_on_dates(self) -> str:
        """How to write a Map that reads the given dates alone, at every level."""
        grid = next(iter(self.processes.values()))._grid
        dates, length = (
            ("::k", "(s.shape[-1] - 1)") if grid.shows_start else ("k - 1::k", "s.shape[-1]")
        )
        return (
            f"To keep the given dates, begin the Map with k = {length} // {grid.steps} and "
            f"s = s[..., {dates}], or leave Multilevel() out."
        )

    def process(self, owner: Node, level: int) -> Process:
        """The process that the corrections draw at `level`."""
        law: Any = self.processes[owner]
        if owner not in self.cuts or not level:
            return self.processes[owner]._subdivided(2**level)
        times = self.cuts[owner].grid(level).times
        uneven: Process = evolve(law, T=None, steps=None, times=times, construction=None)
        return uneven

    def plain(self, level: int) -> Plan:
        """The source and the maps alone, on the grid of `level`."""
        if level not in self._plain:
            self._plain[level] = self._refined(level)
        return self._plain[level]

    def _inputs(self, level: int) -> Inputs:
        def finer(law: Law) -> Law:
            return law._subdivided(2**level) if isinstance(law, Process) else law

        base = self.base.inputs
        if not (base.origins and base.remade):
            return Inputs.of([finer(law) for law in base.laws.values()], base.draw.names)
        inputs = base.remade(finer)
        require_refinable(base, inputs)
        return inputs

    def _refined(self, level: int) -> Plan:
        inputs = self._inputs(level)
        plan = Plan(inputs=inputs, integrand=inputs.seen, sampling=Sampling.of(inputs.laws))
        maps = [stage for stage in self.base.stages if stage.phase == Phase.MAP]
        refusal = (
            f"Multilevel() gives its Map ever longer paths, and with {2**level} times the steps"
        )
        try:
            for stage in maps:
                plan = stage.apply(plan, self._context)
        except FunctionError as error:
            cause = error.__cause__ or error
            raise PipelineError(f"{refusal} it failed: {cause}. {self.advice_on_dates}") from error
        if (plan.layout.names, plan.layout.shape) != (
            self.base.layout.names,
            self.base.layout.shape,
        ):
            raise PipelineError(
                f"{refusal} {plan.label} gives other outputs, which then have no limit. "
                + self.advice_on_dates
            )
        return plan

    def _is_tracked(self, place: int) -> bool:
        control = self.base.controls[place]
        if control.mean.method != "given" or not set(leaves([control.node])) & set(self.processes):
            return False
        try:
            return sum(node.size for node in self._control(place, 1)) == control.node.size
        except FunctionError:
            # It is written for the given grid alone, so its mean is too.
            return False

    def _control(self, place: int, level: int) -> Sequence[Node]:
        stage, plan = self._control_stages[place], self.plain(level)
        if isinstance(stage, ControlVariate):
            return plan.inputs.capture(stage.g, repr(stage)).nodes
        return [stage.apply(plan, self._context).controls[-1].node]

    def _columns(self, level: int) -> list[Node]:
        controls = [node for place in self.tracked for node in self._control(place, level)]
        nodes = [*self.plain(level).integrand.nodes, *controls]
        return [as_float(flat(node) if node.shape else node) for node in nodes]

    def correction(self, level: int) -> Plan:
        """The plan whose outputs are those of `level` less those of the level before."""
        if level not in self._corrections:
            self._corrections[level] = self._coupled(level)
        return self._corrections[level]

    def _coupled(self, level: int) -> Plan:
        fine, coarse = self.plain(level).inputs, self.plain(level - 1).inputs
        pairs = zip(self._columns(level), self._columns(level - 1), strict=True)
        nodes = tuple(build(operator.sub, *pair) for pair in pairs)
        probes = dict(zip(fine.draw.nodes, fine.draw.probes, strict=True))
        draws = min(len(each.draw.probes[0]) for each in (fine, coarse))
        probes |= zip(coarse.draw.nodes, coarse.draw.probes, strict=True)
        # Uncoupled draws, which only tell the compiler the sizes to expect.
        sizes = evaluate(nodes, {node: values[:draws] for node, values in probes.items()})
        return Plan(
            inputs=Inputs({**coarse.laws, **fine.laws}, fine.draw),
            integrand=Values(nodes, None, tuple(sizes), lambda: sizes),
            sampling=self._sampling(level),
            label=f"{self.plain(level).label}, at level {level} of Multilevel(),",
        )

    @functools.cached_property
    def _level_0(self) -> tuple[Sampling, list[dict[Node, Node]]]:
        """Level 0's sampling, and each image's draws with the steps' normals in place of paths."""
        base = self.base.sampling.finished()
        if base.missed:
            raise PipelineError(
                "Multilevel() needs a proposal that reaches every draw: where Importance never "
                "goes the integrand is zero on the given grid, but need not be on finer ones. "
                "Use a proposal with the law's whole support."
            )
        return base, [
            {**each.draws, **{n: self._normals_behind(n, each.draws[n]) for n in self.processes}}
            for each in base.images
        ]

    def _driven(self, owner: Node, level: int, normals: Node) -> Node:
        """The paths of one input at one level. Its equation is traced once."""
        slot = leaf("normals", normals.shape, role="noise")
        if (level, owner) not in self._paths:
            self._paths[level, owner] = build(self.process(owner, level)._forward, slot)
        return substitute([self._paths[level, owner]], {slot: normals})[0]

    def _sampling(self, level: int) -> Sampling:
        base, originals = self._level_0
        feeds = [evolve(f, supply=f.supply or Noise("uniform", f.leaf.shape)) for f in base.feeds]
        draws = [dict(each) for each in originals]
        grids = [self.plain(each).inputs.laws for each in (level, level - 1)]
        for owner, fine, coarse in zip(self.base.inputs.laws, *grids, strict=True):
            if owner not in self.processes:
                continue
            size = self.processes[owner].noise.shape[0] << level
            detail = leaf(f"bridge_{owner.params['name']}", (size,), role="noise")
            feeds.append(Feed(detail, Noise("normal", detail.shape)))
            for place, image in enumerate(draws):
                mirrored = build(np.negative, detail) if place.bit_count() % 2 else detail
                whole = image.pop(owner)
                normals, joined = self._bridged(owner, level, mirrored, whole)
                image[fine] = self._driven(owner, level, normals)
                image[coarse] = self._driven(owner, level - 1, whole if level == 1 else joined)
        images = [Image(each, old.log_weight) for each, old in zip(draws, base.images, strict=True)]
        return Sampling(tuple(feeds), tuple(images))

    def _bridged(self, owner: Node, level: int, detail: Node, whole: Node) -> tuple[Node, Node]:
        """The steps' normals at `level` and at the level before."""
        if cuts := self.cuts.get(owner):
            normals = build(functools.partial(cuts.subdivide, level), detail, whole)
            return normals, build(functools.partial(cuts.join_pairs, level), normals)
        drivers = self.processes[owner]._normals_per_step
        normals = make(_SUBDIVIDE, detail, whole, parts=2**level, drivers=drivers)
        return normals, make(_JOIN_PAIRS, normals, drivers=drivers)

    def _normals_behind(self, owner: Node, paths: Node) -> Node:
        try:
            return self.processes[owner]._normals_behind(paths)
        except NotImplementedError:
            raise PipelineError(
                "Multilevel() refines the Brownian motion behind a path, and the mirrored paths "
                f"of {self.processes[owner]!r} do not tell theirs. Use Antithetic() with no mirror."
            ) from None
