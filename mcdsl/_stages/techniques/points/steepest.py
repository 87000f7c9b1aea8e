"""Finding the directions of base noise in which the integrand changes most."""

from typing import Any

import numpy as np

from mcdsl._graph.node import Node, evaluate, substitute
from mcdsl._laws.base import Noise
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.margin import margins_of
from mcdsl._types import Array

_MOST_GRADIENTS = 32
_FEWEST_GRADIENTS = 4
_PILOT_SHARE = 50
_FEWEST_DRAWS = 64
_MOST_VALUES = 2**21
_STEP = 1e-5
_NEGLIGIBLE = 1e-4


def fitted_directions(plan: Plan, context: Context, most: int) -> list[tuple[int, Any]]:
    """Up to `most` orthonormal directions, as rows for each feed's position.

    Only normal noise can be turned; where a uniform coordinate matters more, it is the answer.
    """
    sampling = plan.sampling
    feeds = [
        (place, feed) for place, feed in enumerate(sampling.feeds) if isinstance(feed.supply, Noise)
    ]
    leaves = [feed.leaf for _, feed in feeds]
    normal = np.repeat(
        [getattr(feed.supply, "kind", "") == "normal" for _, feed in feeds],
        [leaf.size for leaf in leaves],
    )
    slopes = _slopes(plan, leaves, normal, context)
    strength = np.square(slopes).sum(axis=0)
    if not strength.any() or strength[normal].sum() <= strength[~normal].max(initial=0):
        directions, moved = np.eye(1, len(normal), int(strength.argmax())).T, None
    else:
        _, sizes, rows = np.linalg.svd(slopes * normal, full_matrices=False)
        directions = rows[sizes > _NEGLIGIBLE * sizes[0]][:most].T * normal[:, None]
        directions *= np.where(slopes.sum(axis=0) @ directions < 0, -1, 1)
        moved = normal
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1]
    wanted = np.split(directions.any(axis=1) if moved is None else moved, ends)
    return [
        (place, part.tolist())
        for (place, _), part, used in zip(feeds, np.split(directions, ends), wanted, strict=True)
        if used.any()
    ]


def _slopes(plan: Plan, leaves: list[Node], normal: Array, context: Context) -> Array:
    """Gradients at random points, or failing that the slopes of a linear fit."""
    width = len(normal)
    allowed = min(
        max(context.budget // _PILOT_SHARE, _FEWEST_DRAWS),
        max(_MOST_VALUES // width, 256),
        context.budget // 4,
    )
    allowed = min(allowed, _FEWEST_DRAWS) if context.is_late else allowed
    rng = context.generator("directions")
    # An indicator has no gradient, but the margin of its comparison has.
    events = [node for node in plan.integrand.nodes if node.dtype == bool]
    margins = dict(zip(events, margins_of(events, plan.inputs), strict=True))
    nodes = [margins.get(node) or node for node in plan.integrand.nodes]
    nodes = substitute(nodes, plan.sampling.images[0].draws)

    def outputs(feeds: dict[Node, Array]) -> Array:
        table = np.hstack([each.reshape(len(each), -1) for each in evaluate(nodes, feeds)])
        context.spend(len(table))
        finite: Array = np.nan_to_num(table.astype(float), posinf=0, neginf=0)
        return finite

    points = min(allowed // (width + 1), _MOST_GRADIENTS)
    if points >= _FEWEST_GRADIENTS and not any(law.discrete for law in plan.inputs.laws.values()):
        feeds = {
            leaf: np.repeat(each, width + 1, axis=0)
            for leaf, each in plan.sampling.probe(rng, points).items()
        }
        steps = np.tile(np.eye(width + 1, width, -1), (points, 1))
        for leaf, step, kinds in zip(
            leaves, *(_by_leaf(each, leaves) for each in (steps, normal[None])), strict=True
        ):
            # Uniforms step towards the middle, by as much relative to their spread.
            size = (
                _STEP if kinds.all() else np.where(feeds[leaf] < 0.5, _STEP, -_STEP) / np.sqrt(12)
            )
            feeds[leaf] = feeds[leaf] + step.reshape(feeds[leaf].shape) * size
        table = outputs(feeds).reshape(points, width + 1, -1)
        changes = table[:, 1:] - table[:, :1]
        if changes.any():
            changes /= np.maximum(np.abs(changes).max(axis=(0, 1)), 1e-300)
            gradients: Array = changes.transpose(0, 2, 1).reshape(-1, width)
            return gradients
    feeds = plan.sampling.probe(rng, max(min(allowed, max(1024, 50 * width)), 2))
    table = outputs(feeds)
    noise = np.hstack([feeds[leaf].reshape(len(table), -1) for leaf in leaves])
    noise = np.where(normal, noise, (noise - 0.5) * np.sqrt(12))
    table -= table.mean(axis=0)
    table /= np.maximum(np.abs(table).max(axis=0), 1e-300)
    fitted: Array = (
        np.linalg.lstsq(noise, table)[0].T if len(table) > 4 * width else table.T @ noise
    )
    return fitted


def _by_leaf(table: Array, leaves: list[Node]) -> list[Array]:
    return np.split(table, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
