"""A fitted sum of simple terms as a control, since its indices follow from its coefficients."""

import hashlib
import operator
from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np
from attrs import evolve, frozen

from mcdsl._graph.node import Node, Op, cost, evaluate, has_opaque, substitute
from mcdsl._graph.ops import flat, make
from mcdsl._graph.tracing.traced import build
from mcdsl._kernel.accumulators.base import Accumulator, Block
from mcdsl._laws.base import Noise, normal_to_uniform
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Image, Sampling
from mcdsl._plan.watch import Watch
from mcdsl._run.calls.gate import current_gate
from mcdsl._stages.targets.sensitivity.basis import SCORES, Basis
from mcdsl._stages.targets.sensitivity.corrected_products import CorrectedProducts
from mcdsl._stages.targets.sensitivity.design import Design
from mcdsl._stages.targets.sensitivity.fitting import Fit, fitted
from mcdsl._stages.targets.sensitivity.independence import has_noise_for_each_coordinate
from mcdsl._stages.techniques.antithetic.stage import Antithetic
from mcdsl._types import Array, Json
from mcdsl._values import value_class

_MOST_COORDINATES = 64
_LEADING_COORDINATES = 8
_CLEAR_WIN = 1.5
_DRAWS_IN_CACHE = 4096
_NANOSECONDS_FOR_A_TERM, _NANOSECONDS_FOR_A_GROUP = 12.0, 30.0

Coordinates = dict[Node, Array]
"""For some leaves, the first flat coordinates of their base noise."""


@value_class
class Surrogate(Stage):
    """Fits a sum g of orthonormal terms to `pilot` draws, and leaves only r = Y - g to chance.

    The estimate is sound for any g, so a poor fit costs accuracy and nothing else.
    """

    pilot: int
    # It is written before any mirror, which must reflect the noise that it reads.
    phase: ClassVar[Phase] = Phase.MIRROR

    def apply(self, plan: Plan, context: Context) -> Plan:
        design, label = plan.sampling.combination, repr(self)
        # A Model's first call is planned without the target.
        if not (isinstance(design, Design) and (read := readable_noise(plan, context.stages))):
            return plan
        if (gate := current_gate.get()) is not None and gate.is_inspected:
            return plan.changed(f"Control with a surrogate, fitted to {self.pilot:,} calls.")
        single = Sampling.of(plan.inputs.laws).in_base_noise(label, read).finished()
        bases = [each for owner in read for each in _bases(plan, single, owner, read[owner])]
        pilot = plan.changed(sampling=single, target=None)
        found = context.remember("fit", lambda: self._fit(pilot, design, read, bases, context))
        fit = Fit(**found)
        terms, share = fit.terms, float(fit.left.mean())
        nanoseconds = _NANOSECONDS_FOR_A_TERM * len(terms)
        nanoseconds += _NANOSECONDS_FOR_A_GROUP * len(design.swapped) * design.outputs[0].size
        # Calls of an opaque function may be all that the user pays for.
        dearer = 0 if has_opaque(design.outputs) else nanoseconds / (cost(design.outputs) + 50)
        if not terms or _CLEAR_WIN * share * (1 + dearer) > 1:
            return plan.changed("The surrogate that fits the pilot draws best does not pay.")

        twins = {design.twins[owner]: places for owner, places in read.items()}
        sampling = plan.sampling.in_base_noise(label, [*read, *twins])
        inside = [
            np.hstack([_taken(masks[owner], places) for owner, places in read.items()])
            for masks in design.swapped
        ]
        identity = hashlib.sha256(repr((found, design.mark)).encode()).hexdigest()
        outputs = make("stack", *map(flat, design.outputs), axis=1)
        columns = design.values.nodes
        op = Op(
            "surrogate_control",
            CorrectedProducts(fit, bases, np.array(inside)),
            "fresh",
            nanoseconds / (len(columns) * columns[0].size),
            identity,
            most_draws=_DRAWS_IN_CACHE,
        )
        args = (_noise(sampling, read), _noise(sampling, twins), outputs)
        better = Node(op, args, {}, (len(columns), columns[0].size), np.float64)
        last = slice(None) if columns[0].shape else 0
        excess = [
            build(operator.sub, column, make("index", better, key=(slice(None), place, last)))
            for place, column in enumerate(columns)
        ]
        noises = [sampling.feed_of(owner).leaf for owner in (*read, *twins)]
        image = Image({**sampling.images[0].draws, **{each: each for each in noises}})
        return plan.changed(
            f"Control with a surrogate g of {len(terms)} terms, which leaves {share:.1%} of the "
            f"variance on {self.pilot:,} pilot draws. The parts of its own variance are exact, so "
            "only those of Y - g, and its covariances with Y - g, are left to chance.",
            sampling=evolve(
                sampling, images=(image,), combination=evolve(design, excess=tuple(excess))
            ),
        )

    def _fit(
        self,
        plan: Plan,
        design: Design,
        read: Coordinates,
        bases: Sequence[Basis],
        context: Context,
    ) -> Json:
        outputs = substitute([flat(design.outputs[0])], plan.sampling.images[0].draws)
        watch = Watch(_Keeper(), lambda images: [_noise(plan.sampling, read), *outputs])
        tally = context.pilot(plan.changed(watches=(watch,)), self.pilot, "surrogate")[1]
        rows = cast(_Rows, tally.accumulators[_Keeper.name])
        tables = {k: b(rows.noise[:, k], range(1, len(b.knots))) for k, b in enumerate(bases)}
        return fitted(tables, rows.outputs).as_json()


def readable_noise(plan: Plan, stages: Sequence[Stage]) -> Coordinates:
    """The noise that stays with its part of the draw in every evaluation of a unit."""
    # A given mirror moves a draw, and leaves its noise behind.
    if any(isinstance(stage, Antithetic) and stage.mirror is not None for stage in stages):
        return {}
    design, read = cast(Design, plan.sampling.combination), {}
    for owner, law in plan.inputs.laws.items():
        if law.noise is None:
            continue
        if all(masks[owner].all() or not masks[owner].any() for masks in design.swapped):
            read[owner] = np.arange(law.noise.size)
        elif has_noise_for_each_coordinate(law):
            read[owner] = np.arange(owner.size)
    if sum(map(len, read.values())) > _MOST_COORDINATES:
        read = {owner: places[:_LEADING_COORDINATES] for owner, places in read.items()}
    return read if sum(map(len, read.values())) <= _MOST_COORDINATES else {}


def _taken(mask: Array, places: Array) -> Array:
    """Whether each of these coordinates of a leaf's noise comes from the second draw."""
    is_split = mask.any() and not mask.all()
    return mask.ravel()[places] if is_split else np.full(len(places), mask.any())


def _noise(sampling: Sampling, read: Coordinates) -> Node:
    parts = [
        make("index", flat(sampling.feed_of(owner).leaf), key=(slice(None), slice(len(places))))
        for owner, places in read.items()
    ]
    return make("concatenate", *parts, axis=1)


def _bases(plan: Plan, sampling: Sampling, owner: Node, places: Array) -> list[Basis]:
    law, feed = plan.inputs.laws[owner], sampling.feed_of(owner)
    is_normal = cast(Noise, feed.supply).kind == "normal"
    noise = SCORES if is_normal else normal_to_uniform(SCORES)
    if owner.dtype.kind not in "biuf" or not has_noise_for_each_coordinate(law):
        return [Basis.of(is_normal, noise)] * len(places)
    together = np.repeat(noise, owner.size).reshape(-1, *owner.shape)
    (draws,) = evaluate([sampling.images[0].draws[owner]], {feed.leaf: together})
    return [Basis.of(is_normal, each) for each in draws.reshape(len(noise), -1).T[places]]


@frozen(eq=False)
class _Rows(Accumulator):
    """Every unit of a pilot, whose length is bounded."""

    noise: Array
    outputs: Array

    def merge(self, other: "_Rows") -> "_Rows":
        return _Rows(np.vstack([self.noise, other.noise]), np.vstack([self.outputs, other.outputs]))


@frozen
class _Keeper:
    name: ClassVar[str] = "rows"
    kind: ClassVar[type[Accumulator]] = _Rows
    takes: ClassVar[int] = 2

    def measure(self, block: Block, values: Sequence[Array]) -> _Rows:
        return _Rows(*map(np.array, values))
