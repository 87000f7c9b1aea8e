"""Testing that a user's mirror preserves the law."""

from collections.abc import Mapping

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._graph.node import Node, evaluate, leaves
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.uniform import Uniform
from mcdsl._laws.inputs import Inputs
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._types import Array

_GRID = 2**14
_GRID_SLACK = 24 / _GRID
_DRAWS = 2**13
_MOST_VALUES = 2**19
_MOST_PAIRED_COORDINATES = 64
# Standard errors; with thousands of comparisons a sound mirror is still refused under 1e-7 of the
# time.
_THRESHOLD = 7.0
_LEVELS = np.array([0.002, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.998])


def require_preserved(inputs: Inputs, mirror: Mapping[Node, Node], label: str) -> None:
    """Refuse a mirror whose images are seen to follow another law."""
    involved = list(dict.fromkeys([*mirror, *leaves(mirror.values())]))
    laws = [inputs.laws[node] for node in involved]
    if (
        len(laws) == 1
        and isinstance(laws[0], ScalarLaw)
        and not involved[0].shape
        and laws[0].noise
    ):
        # An even grid of quantiles shows changes far smaller than a sample could.
        grid = np.asarray(laws[0].quantile((np.arange(_GRID) + 0.5) / _GRID))
        preserved = _same_quantiles(grid, evaluate([mirror[involved[0]]], {involved[0]: grid})[0])
    else:
        rng = fixed_rng(5)
        n = max(512, min(_DRAWS, _MOST_VALUES // sum(node.size for node in involved)))
        draws = {node: law.sample(rng, n) for node, law in zip(involved, laws, strict=True)}
        images = evaluate([mirror.get(node, node) for node in involved], draws)
        pairs = [
            _as_numbers(before, after) for before, after in zip(draws.values(), images, strict=True)
        ]
        preserved = _same_law(*(np.hstack(side) for side in zip(*pairs, strict=True)))
    if not preserved:
        raise FunctionError(
            f"{label} changes the law: its images do not follow {', '.join(map(repr, laws))}, so "
            f"the estimate would be biased. {_suggestion(laws[0])}"
        )


def _as_numbers(before: Array, after: Array) -> tuple[Array, Array]:
    both = np.stack([before, after]).reshape(2, len(before), -1)
    if both.dtype.kind not in "biuf":
        both = np.unique(both.astype(str), return_inverse=True)[1].reshape(both.shape)
    return both[0].astype(float), both[1].astype(float)


def _same_quantiles(grid: Array, images: Array) -> bool:
    before, after = (np.sort(side[:, 0]) for side in _as_numbers(grid, images))
    shift = int(_GRID_SLACK * _GRID)
    slack = 1e-9 * (before[-1] - before[0])
    inside = (after[shift:] >= before[:-shift] - slack) & (after[:-shift] <= before[shift:] + slack)
    return bool(np.isfinite(after).all() and inside.all())


def _same_law(before: Array, after: Array) -> bool:
    """Paired tests on each coordinate's quantiles and on how coordinates move together."""
    if not np.isfinite(after).all():
        return False
    cuts = np.quantile(before, _LEVELS, axis=0)
    cuts += 1e-9 * (cuts[-1] - cuts[0])
    below = [np.stack([side <= cut for cut in cuts]) for side in (before, after)]
    changes = below[1].astype(np.int8) - below[0]
    scores = [(changes.sum(axis=1), np.count_nonzero(changes, axis=1))]
    # Ranks are bounded, so their products obey the same normal bound whatever the tails.
    ranks = [side.mean(axis=0)[:, :_MOST_PAIRED_COORDINATES] - 0.5 for side in below]
    products = [rank.T @ rank for rank in ranks]
    mixed = ranks[0] * ranks[1]
    squares = sum((rank**2).T @ rank**2 for rank in ranks) - 2 * mixed.T @ mixed
    scores.append((products[1] - products[0], np.maximum(squares, 0)))
    return all(
        (np.abs(total) <= _THRESHOLD * np.sqrt(spread) + 1e-6).all() for total, spread in scores
    )


def _suggestion(law: Law) -> str:
    default = "Antithetic() with no mirror uses the law's own reflection"
    if isinstance(law, Uniform) and not any(np.ndim(each) for each in law.parameters):
        return f"{default}, lambda u: {sum(law.parameters):g} - u."
    return f"{default}."
