"""Importance sampling."""

import functools
import operator
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field

from mcdsl._errors import ArgumentError, PipelineError, suggest
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, leaf
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law
from mcdsl._laws.probes import far_draws, fixed_rng
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Feed, Image, like
from mcdsl._stages.techniques.importance.coverage import doubt_missed_mass, missed_mass
from mcdsl._stages.techniques.importance.proposal import with_learned_proposal
from mcdsl._types import Array
from mcdsl._values import value_class

_SUPPORT_PROBES = 1024
_MOST_PROBE_VALUES = 2**17


def _as_laws(proposal: Any) -> Any:
    if isinstance(proposal, Mapping):
        return {name: as_law(law, "Importance") for name, law in proposal.items()}
    if isinstance(proposal, tuple | list):
        return tuple(None if law is None else as_law(law, "Importance") for law in proposal)
    return None if proposal is None else as_law(proposal, "Importance")


@value_class
class Importance(Stage):
    """Samples a proposal q in place of the law p, and weights each value by p(X)/q(X).

    Args:
        proposal: a law; a dict of laws for some named inputs; or a tuple for positional ones,
            with None for those left alone. It must reach every draw where the integrand or a
            control is not zero. With none, a mixture is learned from pilot draws.
        margin: for learning a rare event, a function of the draw that is negative inside it. It
            is read from the comparison in the `Map` when left out.

    >>> from mcdsl import Map, Normal, Sample
    >>> rare = Sample(Normal()) >> Map(lambda z: z > 6) >> Importance()
    >>> f"{rare.run(n=100_000, seed=1).value:.0e}"
    '1e-09'
    """

    proposal: Any = field(default=None, converter=_as_laws)
    margin: Any = None
    phase: ClassVar[Phase] = Phase.PROPOSAL
    _positional: ClassVar[int] = 1

    def __attrs_post_init__(self) -> None:
        if self.margin is not None:
            require_function(self.margin, "Importance: margin")
            if self.proposal is not None:
                raise ArgumentError(
                    "Importance: margin serves to learn a proposal. Give one or the other."
                )

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        plan.require_laws(label)
        others = [stage for stage in context.stages if isinstance(stage, Importance)]
        if len(others) > 1 and any(stage.proposal is None for stage in others):
            raise PipelineError(
                "A draw comes from one proposal, and Importance() learns it for every input, so "
                "it cannot stand beside another Importance. Keep one."
            )
        if self.proposal is None:
            return with_learned_proposal(plan, self.margin, context, label)
        for owner, proposal in self._by_input(plan, label).items():
            proposal.require_bound()
            plan.inputs.require_leaf(owner, label, "Importance() learns a proposal for any input.")
            plan = _with_proposal(plan, owner, proposal.suited_to(context.placement), label)
        plan.require_reached(plan.integrand.nodes, plan.label)
        if self is not others[-1]:
            return plan
        found = context.remember("missed", lambda: missed_mass(plan, context))
        check = functools.partial(doubt_missed_mass, label, found)
        return plan.changed(checks=(*plan.checks, check)) if any(found) else plan

    def _by_input(self, plan: Plan, label: str) -> dict[Node, Law]:
        draw = plan.inputs.seen
        if isinstance(self.proposal, dict):
            if strange := [name for name in self.proposal if plan.inputs.named(name) is None]:
                raise ArgumentError(
                    f"{label}: no input is named {strange[0]!r}. "
                    f"{suggest(strange[0], draw.names or ())}"
                )
            return {
                draw.nodes[(draw.names or ()).index(name)]: law
                for name, law in self.proposal.items()
            }
        laws = self.proposal if isinstance(self.proposal, tuple) else (self.proposal,)
        if len(laws) != len(draw.nodes):
            raise ArgumentError(
                f"{label}: there are {len(draw.nodes)} inputs. Give a dict of proposals by name, "
                "or a tuple with one for each input."
            )
        return {node: law for node, law in zip(draw.nodes, laws, strict=True) if law is not None}


def _with_proposal(plan: Plan, owner: Node, proposal: Law, label: str) -> Plan:
    sampling, law = plan.sampling, plan.inputs.laws[owner]
    name = owner.params["name"]
    if sampling.feed_of(owner).leaf != owner:
        raise PipelineError(
            f"{label}: {name} has a proposal already, and a draw comes from one. Keep one."
        )
    if proposal.draw_shape != law.draw_shape:
        raise ArgumentError(
            f"{label}: the proposal draws shape {proposal.draw_shape} and {law!r} shape "
            f"{law.draw_shape}. Give it the same size."
        )
    drawn = leaf(name, owner.shape, proposal.sample(fixed_rng(), 2).dtype, role="proposal")
    densities = [_log_density(each, drawn, label) for each in (law, proposal)]
    if proposal.discrete != law.discrete:
        raise PipelineError(
            f"{label}: of {law!r} and its proposal one is discrete and one is not, so the ratio "
            "of their densities has no meaning. Use a proposal of the same kind."
        )
    image = sampling.images[0]
    terms = [build(operator.sub, *densities), *([image.log_weight] if image.log_weight else [])]
    log_weight = functools.reduce(lambda a, b: build(operator.add, a, b), terms)
    feeds = tuple(
        Feed(drawn, proposal, owner) if feed.owner == owner else feed for feed in sampling.feeds
    )
    missed = _missed_draws(plan, owner, proposal)
    if calls_model(plan.integrand.nodes) and (missed or _overshoots(law, proposal)):
        raise PipelineError(
            f"{label}: the proposal must have the support of {law!r}, since a Model is not "
            "called outside it, nor called to check that it is zero where the proposal never goes."
        )
    if missed and sampling.missed:
        missed = {
            node: np.concatenate([each, sampling.missed[node]]) for node, each in missed.items()
        }
    changed = evolve(
        sampling,
        feeds=feeds,
        images=(Image({**image.draws, owner: like(owner, drawn)}, log_weight),),
        missed=missed or sampling.missed,
    )
    step = f"Draw {name} from q = {proposal!r} instead, and weight Y and any control by p/q."
    return plan.changed(step, proposal.caveats, sampling=changed)


def _overshoots(law: Law, proposal: Law) -> bool:
    (low, high), (least, most) = law.support, proposal.support
    return bool(np.any(least < low) or np.any(most > high))


def _log_density(law: Law, draw: Node, label: str) -> Node:
    try:
        return formula(law.log_density, repr(law), draw)
    except NotImplementedError:
        raise PipelineError(
            f"{label} weights by a ratio of densities, and {law!r} has no known density. "
            "Importance() with no proposal needs none."
        ) from None


def _missed_draws(plan: Plan, owner: Node, proposal: Law) -> dict[Node, Array]:
    """Draws of all the inputs in which this one lies where the proposal never goes."""
    rng, law = fixed_rng(6), plan.inputs.laws[owner]
    width = sum(node.size for node in plan.inputs.laws)
    count = max(32, min(_SUPPORT_PROBES, _MOST_PROBE_VALUES // width))

    def near_and_far(each: Law, n: int) -> Array:
        far = far_draws(each, rng, n)
        return np.concatenate([each.sample(rng, n), far])

    with np.errstate(all="ignore"):
        candidates = np.concatenate(
            [near_and_far(law, count), *_past_the_edges(law, proposal, rng, count)]
        )
        outside = np.isneginf(proposal.log_density(candidates)) & np.isfinite(
            law.log_density(candidates)
        )
        outside &= ~_underflows(proposal, candidates)
        if not outside.any():
            return {}
        total = int(outside.sum())
        others = {
            node: rng.permutation(near_and_far(each, total))[:total]
            for node, each in plan.inputs.laws.items()
        }
    return {**others, owner: candidates[outside].astype(owner.dtype)}


def _underflows(proposal: Law, candidates: Array) -> Array:
    """Where a density of 0 is only rounding: inside a continuous support, far from all its mass."""
    if proposal.discrete or candidates.dtype.kind != "f":
        return np.zeros(len(candidates), bool)
    low, high = proposal.support
    inside = ((candidates >= low) & (candidates <= high)).reshape(len(candidates), -1).all(axis=1)
    typical = proposal.sample(fixed_rng(), 256)
    beyond = (candidates < typical.min(axis=0)) | (candidates > typical.max(axis=0))
    whole_line = np.ndim(typical) == 1 or bool(np.isfinite(low).any() or np.isfinite(high).any())
    rounding: Array = inside & beyond.reshape(len(candidates), -1).any(axis=1) & whole_line
    return rounding


def _past_the_edges(law: Law, proposal: Law, rng: np.random.Generator, count: int) -> list[Array]:
    """The proposal's draws with one coordinate moved just outside its support, to find slivers."""
    draws = proposal.sample(rng, count)
    if draws.dtype.kind not in "iuf":
        return []
    batches = []
    for edge, side in zip(proposal.support, (-1, 1), strict=True):
        if np.isfinite(edge).any():
            moved = draws.reshape(count, -1).astype(float)
            coordinate = rng.integers(moved.shape[1], size=count)
            edges = np.broadcast_to(edge, law.draw_shape).ravel()[coordinate]
            gaps = (
                1.0
                if law.discrete
                else np.ptp(moved, axis=0)[coordinate] * np.logspace(-8, 0, count)
            )
            moved[np.arange(count), coordinate] = edges + side * gaps
            batches.append(moved[np.isfinite(edges)].reshape(-1, *law.draw_shape))
    return batches
