"""Finding roughly where levels lie, however far out, so that techniques can aim at them.

A far level is reached in stages, by subset simulation: the outermost tenth of the draws start
Markov chains that never come back inside, and the outermost tenth of those start the next.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._graph.costly import calls_model, made_up_values
from mcdsl._graph.node import Node, evaluate
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._run.calls.gate import Mode, current_gate
from mcdsl._stages.targets.distribution.aims import columns_of, table_of
from mcdsl._stages.techniques.importance.space import NoiseSpace
from mcdsl._stages.techniques.margin import margins_of
from mcdsl._types import Array

_PILOT_SHARE = 0.1
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_VALUES = 20, 2000, 2**20
_STEPS = 10
_CALLS_FOR_A_CENTRE = 1
_NEAR_ENOUGH = 0.02
# An aim that begins a little inside the level still draws all that lies beyond it.
_INSIDE = 1.3
_LARGEST_ATOM_TO_TAKE_IN = 5
_FIRST_STRIDE, _BEST_ACCEPTANCE = 0.6, 0.4

_Scores = Callable[[Array], Array]


def typical_draws(plan: Plan, context: Context, is_needed: bool) -> Array:
    """A few rows of the outputs. A model is called for them only if they are needed."""
    values, draw = plan.integrand, plan.inputs.draw
    if not calls_model(values.nodes):
        return table_of(values.probes)
    if not is_needed or (gate := current_gate.get()) is None or gate.is_inspected:
        return np.zeros((1, plan.layout.size))
    # Observed rows are called for anyway, and the calls are remembered.
    context.spend(_CALLS_FOR_A_CENTRE * bool(plan.inputs.laws))
    few = [each[:_CALLS_FOR_A_CENTRE] for each in draw.probes]
    return _evaluated(values.nodes, dict(zip(draw.nodes, few, strict=True)))


def _evaluated(nodes: Sequence[Node], feeds: dict[Node, Array]) -> Array:
    if (gate := current_gate.get()) is None:
        return table_of(evaluate(nodes, feeds))
    with made_up_values() if gate.is_inspected else gate.opened(Mode.CALL):
        return table_of(evaluate(nodes, feeds))


def thresholds_of(plan: Plan, levels: Sequence[float], context: Context) -> list[list[float]]:
    """For each level and output, a value beyond which lie the draws on the level's rarer side."""
    space, outputs = NoiseSpace.of(plan.inputs), columns_of(plan.integrand)
    margins = [None] * len(outputs) if calls_model(outputs) else margins_of(outputs, plan.inputs)
    nodes = space.over_point([*outputs, *(m or y for m, y in zip(margins, outputs, strict=True))])
    rng, count = context.generator("levels"), plan.layout.size

    def table(points: Array) -> Array:
        context.spend(points.shape[1])
        return _evaluated(nodes, space.feeds(points, rng)).T

    rarest = {1: 1 - max(levels), -1: min(levels)}
    stages = count * sum(max(math.log10(_NEAR_ENOUGH / t) + 1, 0) // 1 for t in rarest.values())
    size = min(_PILOT_SHARE * context.left / (1 + stages), _MOST_VALUES / (space.point.size + 1))
    size = int(np.clip(size, min(_FEWEST_DRAWS, context.left // 4 + 1), _MOST_DRAWS))
    limit = context.spent + 2 * _PILOT_SHARE * context.left
    points = rng.standard_normal((space.point.size, size))
    first, found = table(points), np.zeros((len(levels), count))
    for output in range(count):
        for side in (1, -1):
            # Where most draws give 0, the margin of the graph says which are nearest to more.
            values = side * first[output]
            is_flat = np.min(values) == 0 and np.median(values) == 0
            scores = _scorer(output, count, side, is_flat)
            climb = _Climb(lambda p, scores=scores: scores(table(p)), rng, points, scores(first))  # type: ignore[misc]
            own = [k for k, level in enumerate(levels) if (level > 0.5) == (side > 0)]
            for place in sorted(own, key=lambda k: side * levels[k]):
                tail = min(levels[place], 1 - levels[place])
                while tail < _NEAR_ENOUGH * climb.share and context.spent + size <= limit:
                    if context.is_late or not climb.advance():
                        break
                threshold = climb.threshold(tail)
                found[place, output] = side * (max(threshold, 0.0) if is_flat else threshold)
    listed: list[list[float]] = np.nan_to_num(found, posinf=0, neginf=0).tolist()
    return listed


def _scorer(output: int, count: int, side: int, is_flat: bool) -> _Scores:
    def scores(table: Array) -> Array:
        values = side * table[output]
        if is_flat:
            values = np.where(values == 0, -np.abs(table[count + output]), values)
        # What is not finite counts as a miss here; the run itself reports it.
        return np.where(np.isfinite(values), values, -np.inf)

    return scores


class _Climb:
    """Draws of the law, given that they lie in its outermost `share`."""

    def __init__(
        self, score: _Scores, rng: np.random.Generator, points: Array, scores: Array
    ) -> None:
        self._score, self._rng, self._points, self._scores = score, rng, points, scores
        self.share, self._stride = 1.0, _FIRST_STRIDE

    def threshold(self, tail: float) -> float:
        scores, wanted = self._scores, tail / self.share
        inside = wanted * _INSIDE if tail < _NEAR_ENOUGH else wanted
        value = float(np.quantile(scores, max(1 - inside, 0), method="lower"))
        # An atom at the level counts with the tail, unless it would swamp it.
        is_small = (scores >= value).mean() <= _LARGEST_ATOM_TO_TAKE_IN * max(inside, _NEAR_ENOUGH)
        return float(np.nextafter(value, -np.inf)) if is_small and value else value

    def advance(self) -> bool:
        """False if no draw lies farther out than the rest."""
        size, rng = len(self._scores), self._rng
        cut = np.quantile(self._scores, 1 - 1 / _STEPS, method="lower")
        if not (elite := np.flatnonzero(self._scores > cut)).size or size < _STEPS:
            return False
        starts = np.resize(rng.permutation(elite), size // _STEPS)
        points, scores = [self._points[:, starts]], [self._scores[starts]]
        for _ in range(_STEPS):
            # This move keeps the normal law, so only the cut can refuse it.
            moved = self._stride * rng.standard_normal(points[-1].shape)
            moved += math.sqrt(1 - self._stride**2) * points[-1]
            try:
                new = self._score(moved)
            except FunctionError:
                return False
            stays = new > cut
            points.append(np.where(stays, moved, points[-1]))
            scores.append(np.where(stays, new, scores[-1]))
            self._stride = min(self._stride * math.exp(stays.mean() - _BEST_ACCEPTANCE), 1.0)
        self.share *= len(elite) / size
        self._points, self._scores = np.hstack(points[1:]), np.hstack(scores[1:])
        return True
