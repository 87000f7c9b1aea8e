"""Turning the base noise so that the direction that matters most is one of its coordinates."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._errors import ArgumentError, PipelineError, suggest
from mcdsl._graph.node import Node, evaluate, substitute
from mcdsl._graph.ops import flat, make
from mcdsl._graph.tracing.traced import build
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.parameters import numeric
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Feed, Sampling
from mcdsl._stages.techniques.points.steepest import fitted_directions
from mcdsl._types import Array

Place = tuple[int, int]
"""A feed's position, and a flat coordinate within it."""

FITTED = "fitted"
_CHUNK = 256


def aligned(
    plan: Plan, along: Any, context: Context, label: str, most: int = 1
) -> tuple[Sampling, Place]:
    """The sampling in which `along` is a coordinate of base noise, and the place of that one.

    Any direction gives a valid estimate, since turning a standard normal vector keeps its law.
    `most` is how many fitted directions are of use.
    """
    sampling = plan.sampling
    drawn = [feed.owner for feed in sampling.feeds if feed.owner and _has_noise(feed)]
    if along is None and sampling.leading:
        return _turned(sampling, sampling.leading)
    if isinstance(along, str) and along == FITTED and plan.inputs.named(FITTED) is None:
        sampling = sampling.in_base_noise(label, drawn or None)
        noisy = plan.changed(sampling=sampling)
        found = context.remember("directions", lambda: fitted_directions(noisy, context, most))
        return _turned(
            sampling, {sampling.feeds[place].leaf: np.array(part) for place, part in found}
        )
    chosen, within = _input_of(plan, along, label, drawn)
    owner = plan.inputs.noise_of(chosen, label)
    sampling = sampling.in_base_noise(label, [owner])
    feed = sampling.feed_of(owner)
    if chosen != owner and plan.inputs.origin(chosen).is_member and within is None:
        within = 0
    if within is None or (chosen != owner and chosen.dtype.kind not in "biuf"):
        return sampling, (sampling.feeds.index(feed), 0)
    direction = _in_noise(sampling, feed, chosen, plan.inputs.laws[owner], within, label)
    return _turned(sampling, {feed.leaf: direction[:, None]})


def _has_noise(feed: Feed) -> bool:
    return isinstance(feed.supply, Noise) or (
        feed.supply is not None and feed.supply.noise is not None
    )


def _input_of(plan: Plan, along: Any, label: str, drawn: Sequence[Node]) -> tuple[Node, Any]:
    """The input that `along` speaks of, and the coordinate or direction within it, if any."""
    draw = plan.inputs.seen
    if along is None:
        return (*drawn, *plan.inputs.draw.nodes)[0], None
    name, within = along, None
    if isinstance(along, tuple) and len(along) == 2 and isinstance(along[0], str):
        name, within = along
    if isinstance(name, str):
        if (owner := plan.inputs.named(name)) is None:
            raise ArgumentError(
                f"{label}: no input is named {name!r}. "
                f"{suggest(name, (*(draw.names or ()), FITTED))}"
            )
        return owner, within
    if len(draw.nodes) == 1:
        return draw.nodes[0], along
    if isinstance(along, numbers.Integral) and -len(draw.nodes) <= int(along) < len(draw.nodes):
        return draw.nodes[int(along)], None
    raise ArgumentError(
        f"{label}: with several inputs, along is an input's name or position, or a pair of a "
        "name and a coordinate or direction."
    )


def _in_noise(
    sampling: Sampling, feed: Feed, chosen: Node, law: Law, within: Any, label: str
) -> Array:
    """The direction of the feed's noise that moves the given combination of an input most."""
    size = chosen.size
    is_normal = isinstance(feed.supply, Noise) and feed.supply.kind == "normal"
    if isinstance(within, numbers.Integral):
        if not -size <= int(within) < size:
            raise ArgumentError(
                f"{label}: a draw has {size} coordinate(s), so none is number {within}."
            )
        weights: Array = np.eye(1, size, int(within) % size)[0]
        if isinstance(law, ScalarLaw) and feed.leaf.size == size:
            return weights
    else:
        weights = np.ravel(numeric(within, f"{label}: along"))
        if len(weights) != size or not weights.any():
            raise ArgumentError(
                f"{label}: a direction has {size} number(s), not all 0; this has {len(weights)}."
            )
        if not is_normal and np.count_nonzero(weights) > 1:
            raise PipelineError(
                f"{label}: only a Gaussian vector can be cut along a direction, and {law!r} is "
                "not one. Give a coordinate."
            )
    slopes = _slopes(sampling, feed, chosen, weights, is_normal)
    if is_normal and slopes.any():
        unit: Array = slopes / np.linalg.norm(slopes)
        return unit
    axis: Array = np.eye(1, feed.leaf.size, int(np.abs(slopes).argmax()))[0]
    return axis


def _slopes(sampling: Sampling, feed: Feed, chosen: Node, weights: Array, is_normal: bool) -> Array:
    # An input that is made from the noise may be a count, which a short step would not move.
    centre, step = (0.0, 1e-4 if chosen == feed.owner else 1.0) if is_normal else (0.5, 0.45)
    (draw,) = substitute([chosen], sampling.images[0].draws)
    others = sampling.probe(fixed_rng(), 1)
    slopes = []
    for start in range(0, feed.leaf.size, _CHUNK):
        steps = step * np.eye(min(_CHUNK, feed.leaf.size - start), feed.leaf.size, start)
        noise = (centre + np.vstack([steps, -steps])).reshape(-1, *feed.leaf.shape)
        feeds = {leaf: np.repeat(each, len(noise), axis=0) for leaf, each in others.items()}
        moved = (
            evaluate([draw], {**feeds, feed.leaf: noise})[0].reshape(2, len(steps), -1) @ weights
        )
        slopes.append(moved[0] - moved[1])
    finite: Array = np.nan_to_num(np.concatenate(slopes))
    return finite


def _turned(sampling: Sampling, directions: Mapping[Node, Array]) -> tuple[Sampling, Place]:
    """Turn the feeds so that their leading coordinates lie along the directions.

    Each feed has its rows of a matrix whose columns are the orthonormal directions.
    """
    leaves = list(directions)
    position_of = {feed.leaf: place for place, feed in enumerate(sampling.feeds)}
    positions = [position_of[leaf] for leaf in leaves]
    places = [
        (p, index) for p, leaf in zip(positions, leaves, strict=True) for index in range(leaf.size)
    ]
    matrix = np.vstack(list(directions.values()))
    if matrix.shape[1] == 1 and matrix.max() > 1 - 1e-12:
        return sampling, places[int(matrix.argmax())]
    # One Householder reflection for each direction; together they are I + left·right.
    size = len(matrix)
    left, right = np.zeros((size, 0)), np.zeros((0, size))
    for column, target in enumerate(
        sorted(range(size), key=lambda row: places[row][::-1])[: matrix.shape[1]]
    ):
        current = np.eye(1, size, target)[0] + left[target] @ right
        normal = current - matrix[:, column]
        if (length := np.linalg.norm(normal)) > 1e-7:
            normal /= length
            left = np.column_stack([left, -2 * (normal + left @ (right @ normal))])
            right = np.vstack([right, normal])
    if not left.size:
        return sampling, min(places, key=lambda place: place[::-1])
    columns = [flat(leaf) for leaf in leaves]
    noise = columns[0] if len(columns) == 1 else make("concatenate", *columns, axis=1)
    turned = build(lambda z: z + (z @ left) @ right, noise)
    replacements, start = {}, 0
    for leaf in leaves:
        key = (slice(None), slice(start, start := start + leaf.size))
        part = turned if len(leaves) == 1 else make("index", turned, key=key)
        replacements[leaf] = (
            part if part.shape == leaf.shape else make("reshape", part, shape=leaf.shape)
        )
    return sampling.substitute(replacements), min(places, key=lambda place: place[::-1])
