"""Whether it matters to the integrand that some draws round to an end of their law's support."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._errors import FunctionError, Note
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, evaluate, ordered
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.gamma_family import Beta, Gamma
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.joint.independent import Independent
from mcdsl._laws.piles import Pile
from mcdsl._laws.probes import fixed_rng
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._types import Array

_HARMLESS_SHARE = 0.1
"""The share of a standard error up to which a bias leaves the interval as it is."""
_CERTAIN_HITS = 10
_OPEN_ENDED_DRAWS = 10**8
_UPPER_TAILS = 2.0 ** -np.array([53, *range(1, 53, 4)])
_OF_RANDOM_SHAPE = {"gamma_of_normal": Gamma, "beta_of_normal": Beta}


def rounding_notes(plan: Plan, context: Context) -> list[Note]:
    """The true values of piled draws lie between an end and its neighbour.

    So the bias is up to the pile's mass times the change in the integrand between those two.
    """
    if calls_model(plan.integrand.nodes):
        return []
    notes = []
    n = context.goal.n or (_OPEN_ENDED_DRAWS if context.goal.is_open_ended else context.budget)
    resolution = _HARMLESS_SHARE * (n**-0.5 if context.placement == "random" else 1 / n)
    for node, text, piles in _watched(plan):
        for pile, at_end, beside in piles:
            usual, rounded, sound = (
                _outputs(plan, moved) for moved in ({}, {node: at_end}, {node: beside})
            )
            with np.errstate(all="ignore"):
                breaks = np.isfinite(sound) & ~np.isfinite(rounded)
                gaps = np.abs(np.where(breaks, usual, rounded) - sound)
                bias = pile.mass * np.where(np.isfinite(gaps), gaps, 0).mean(axis=0)
                spread = np.where(np.isfinite(usual), usual, 0).std(axis=0)
            cause = (
                f"About {100 * pile.mass:.2g}% of the draws of {text} "
                f"are too near {pile.end:g} for floating point to tell them from it"
            )
            cure = "Draw the logarithm, or the distance from that end, as the input."
            hits = pile.mass * breaks.any(axis=1).mean() * context.budget
            if hits >= _CERTAIN_HITS and not plan.sampling.weighted:
                raise FunctionError(f"{cause}, and there {plan.label} is not finite. {cure}")
            if (bias > resolution * spread).any():
                effect = f"which may shift the mean by {bias.max():.2g}"
                notes.append(Note("rounded-draws", f"{cause}, {effect}. {cure}"))
                break
    for node, law in plan.inputs.laws.items():
        if plan.sampling.weighted and _leans_on_the_top(plan, node, law, resolution):
            text = (
                f"{node.params['name']} ~ {law!r} gets no uniform nearer to 1 than 1e-16, and part "
                "of the mean lies beyond. Write it as Transformed(Exponential(), f) or "
                "Transformed(Normal(), f), which reach much farther."
            )
            notes.append(Note("rounded-draws", text))
    return notes


def _watched(plan: Plan) -> Iterator[tuple[Node, str, Iterator[tuple[Pile, Array, Array]]]]:
    """Each draw that may pile up, with its description and its piles."""
    inputs, n = plan.inputs, len(plan.inputs.draw.probes[0])
    for node, law in inputs.laws.items():
        yield node, f"{node.params['name']} ~ {law!r}", _piled_draws(law, n)
    for node, origin in zip(inputs.seen.nodes, inputs.origins, strict=False):
        if origin.marginal is not None:
            yield node, f"{origin.name} ~ {origin.marginal!r}", _piled_draws(origin.marginal, n)
    for node in ordered(inputs.seen.nodes) if inputs.origins else ():
        if kind := _OF_RANDOM_SHAPE.get(node.op.name):
            text = f"a {kind.__name__} law with random parameters"
            yield node, text, _piled_by_shape(kind, *inputs.on_probes([node, *node.args[1:]]))


def _piled_by_shape(kind: Any, draws: Array, *shapes: Array) -> Iterator[tuple[Pile, Array, Array]]:
    """A pile for each end, whose mass the fixed draws show, or the worst few of their shapes."""
    law = kind(*(np.broadcast_to(each, draws.shape).ravel() for each in shapes))
    for end, group in itertools.groupby(law._piles, key=lambda pile: pile.end):
        piles = list(group)
        least = sum(each.mass for each in piles) / draws.size
        pile = evolve(piles[0], mass=max(least, float(np.mean(draws == end))))
        yield pile, np.full(draws.shape, pile.end), np.full(draws.shape, pile.neighbour)


@np.errstate(all="ignore")
def _leans_on_the_top(plan: Plan, node: Node, law: Law, share: float) -> bool:
    """Whether over `share` of the mean comes from the last uniform below 1, as weights allow."""
    if not (isinstance(law, Pushforward) and isinstance(law.law, Uniform)):
        return False
    shape, parts = (len(plan.inputs.draw.probes[0]), *law.law.draw_shape), []
    for tail in _UPPER_TAILS:
        try:
            draws = law.transform(np.full(shape, 1 - tail))
        except FunctionError:
            return False
        sizes = np.nan_to_num(np.abs(_outputs(plan, {node: draws})), posinf=0)
        parts.append(tail * sizes.mean(axis=0))
        if not (parts[0] > share * sum(parts)).any():
            return False
    return True


def _outputs(plan: Plan, moved: dict[Node, Array]) -> Array:
    draw = plan.inputs.draw
    draws = len(draw.probes[0])
    try:
        values = evaluate(
            plan.integrand.nodes, dict(zip(draw.nodes, draw.probes, strict=True)) | moved
        )
    except FunctionError:
        return np.full((draws, plan.layout.size), np.nan)
    return np.hstack([each.reshape(draws, -1) for each in values]).astype(float)


def _piled_draws(law: Law, n: int) -> Iterator[tuple[Pile, Array, Array]]:
    """For each pile, `n` draws with its coordinate at the end, and the same just beside the end."""
    if isinstance(law, Pushforward):
        for pile, *pair in _piled_draws(law.law, n):
            try:
                at_end, beside = (np.asarray(law._applied(each)) for each in pair)
            except FunctionError:
                continue
            yield pile, at_end, beside
    elif isinstance(law, Independent):
        for place, part in enumerate(law.laws):
            for pile, *pair in _piled_draws(part, n):
                at_end, beside = (_with_coordinate(law, n, place, each) for each in pair)
                yield pile, at_end, beside
    else:
        for pile in law._piles:
            ends = (pile.end, pile.neighbour)
            at_end, beside = (_with_coordinate(law, n, pile.coordinate, each) for each in ends)
            yield pile, at_end, beside


def _with_coordinate(law: Law, n: int, coordinate: int, value: float | Array) -> Array:
    draws = np.array(law.sample(fixed_rng(8), n), order="C")
    draws.reshape(n, -1)[:, coordinate] = value
    return draws
