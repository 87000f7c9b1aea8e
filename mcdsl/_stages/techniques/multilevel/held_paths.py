"""Trying the Map on paths that keep their values while the grid gets finer.

Nothing about such a path changes but the number of its columns, so what the Map makes of them
shows whether it was written for one grid. It works on a Map that cannot be traced too. A
sound Map may count on the roughness of real paths, so those must bear out what held ones suggest.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import Node, constant, evaluate, ordered, remembered
from mcdsl._graph.tracing.capture import batch_length
from mcdsl._laws.probes import fixed_rng
from mcdsl._stages.techniques.multilevel.coupling import Ladder
from mcdsl._types import Array

_LEVELS = 3
_PATHS = 256
_MOST_VALUES = 2**19
_MOST_COLUMNS = 512
_MOST_BORDERS = 8
_MOST_MARGINS = 16
_ROUNDING = 1e-9
# Times that were rounded to four digits are still meant to be even.
_EVEN_ENOUGH = 1e-4
_THRESHOLDS = COMPARISONS | {"minimum", "maximum"}


def try_the_map(ladder: Ladder) -> tuple[bool, bool, str | None]:
    """Whether it grows, whether it weighs uneven steps alike, and any other tie to the steps."""

    def verdicts() -> tuple[bool, bool, str | None]:
        held = HeldPaths(ladder)
        if held.grows():
            return True, False, None
        return False, held.weighs_uneven_steps_alike(), held.tie_to_the_steps()

    plans = [ladder.plain(level) for level in range(_LEVELS + 1)]
    # The trials see the laws only through fixed draws, and so may their key.
    arrays = [*plans[-1].inputs.draw.probes, *(law.grid for law in ladder.processes.values())]
    key = "held paths", *(constant(each).key for each in arrays)
    return remembered(key, [node for plan in plans for node in plan.integrand.nodes], verdicts)


class HeldPaths:
    """Fixed draws of level 0, each value held over the finer times that are nearest to it."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder = ladder
        inputs = ladder.plain(_LEVELS).inputs
        width = sum(node.size for node in inputs.laws)
        count, rng = int(np.clip(_MOST_VALUES // width, 4, _PATHS)), fixed_rng(7)
        self._finest = [law.sample(rng, count) for law in inputs.laws.values()]
        self._grids = {
            place: ladder.processes[node]._grid
            for place, node in enumerate(ladder.base.inputs.laws)
            if node in ladder.processes
        }
        levels = range(_LEVELS + 1)
        self._draws = self._real(0)
        self._on_held, self._on_real = (
            np.array([self._outputs(level, draws(level)) for level in levels])
            for draws in (self._held, self._real)
        )
        self._rounding = _ROUNDING * np.abs(self._on_held[0]).mean(axis=0)

    def _real(self, level: int) -> list[Array]:
        draws, every = list(self._finest), 2 ** (_LEVELS - level)
        for place, grid in self._grids.items():
            draws[place] = draws[place][..., 0 if grid.shows_start else every - 1 :: every]
        return draws

    def _held(self, level: int) -> list[Array]:
        draws, parts = list(self._draws), 2**level
        for place, grid in self._grids.items():
            hidden = not grid.shows_start
            nearest = (np.arange(hidden, grid.steps * parts + 1) + parts // 2) // parts
            draws[place] = draws[place][..., np.maximum(nearest - hidden, 0)]
        return draws

    def _values(self, level: int, nodes: Sequence[Node], draws: Sequence[Array]) -> list[Array]:
        leaves = self._ladder.plain(level).inputs.laws
        rows = np.arange(batch_length([node.shape for node in leaves], len(draws[0])))
        given = {node: each[rows % len(each)] for node, each in zip(leaves, draws, strict=True)}
        try:
            results = evaluate(nodes, given)
        except FunctionError:
            # No real path stands still, so a function need not be able to take one that does.
            results = [np.zeros((len(rows), node.size)) for node in nodes]
        tables = [each.reshape(len(rows), -1)[: len(draws[0])].astype(float) for each in results]
        return [np.nan_to_num(each, posinf=0, neginf=0) for each in tables]

    def _outputs(self, level: int, draws: Sequence[Array], more: Sequence[Node] = ()) -> Array:
        nodes = self._ladder.plain(level).integrand.nodes
        return np.hstack(self._values(level, [*nodes, *more], draws))

    def grows(self) -> bool:
        """Whether an output moves ever farther as the steps double, as a sum does."""
        changes = np.abs(np.diff([self._on_held, self._on_real], axis=1)).mean(axis=2)
        rise = (changes[:, 1:] > 1.3 * changes[:, :-1]).all(axis=(0, 1))
        return bool((rise & (changes[0, 0] > self._rounding)).any())

    def _fades(self) -> bool:
        spreads = np.array([_spread(self._on_held), _spread(self._on_real)])
        falls = (spreads[:, -1] <= 0.5 * spreads[:, 0]) & (spreads[:, -1] <= 0.75 * spreads[:, -2])
        return bool((falls.all(axis=0) & (spreads[0, 0] > self._rounding)).any())

    def _keeps_moving(self) -> bool:
        earlier, last = np.abs(np.diff(self._on_held[-3:], axis=0)).mean(axis=1)
        if_held = (last > 0.6 * earlier) & (
            last > 0.02 * _spread(self._on_held)[0] + self._rounding
        )
        if (if_held & (last > 1.5 * earlier)).any() and self._ignores_the_length():
            return True
        moves = np.diff(self._on_real[-3:], axis=0)
        earlier, last = np.abs(moves.mean(axis=1))
        is_clear = last > 4 * moves[1].std(axis=0) / np.sqrt(moves.shape[1])
        return bool((if_held & is_clear & (last > 0.8 * earlier)).any())

    def _ignores_the_length(self) -> bool:
        """Whether the graph shows that the Map cannot allow for the length of a step."""
        graphs = [ordered(self._ladder.plain(level).integrand.nodes) for level in (2, 3)]
        first, second = ({node for node in graph if node.is_constant} for graph in graphs)
        return first == second and not any(node.is_opaque for node in graphs[0])

    def tie_to_the_steps(self) -> str | None:
        """A sign, in words, that the Map means something else on every grid."""
        if self._fades():
            return "fades to a constant as the steps double, as when their length is written in"
        if self._keeps_moving():
            return "does not settle as the steps double, as when their length is written in"
        if self._compares_a_sum():
            return "compares a sum or count over the steps with a fixed number"
        if any(self._reads_fixed_columns(place) for place in self._grids):
            return "reads fixed column numbers, which are other times on each grid"
        return None

    def _compares_a_sum(self) -> bool:
        first, second, third = (self._compared(level) for level in (1, 2, 3))
        return any(
            third.get(key, 0) > 1.7 * second.get(key, 0) > 1.7**2 * size > 0
            for key, size in first.items()
        )

    def _compared(self, level: int) -> Mapping[tuple[str, float], float]:
        """For each fixed threshold in the graph, the size of what meets it."""
        met: dict[Node, tuple[str, float]] = {}
        for node in self._thresholds(level):
            other, fixed = sorted(node.args, key=lambda arg: arg.is_constant)
            is_number = fixed.is_constant and not fixed.shape and fixed.dtype.kind in "if"
            # To ask whether a count is at least 1 means the same on any grid.
            if is_number and abs(fixed.value) > (other.dtype.kind in "iu"):
                met[other] = node.op.name, float(fixed.value)
        sizes: dict[tuple[str, float], float] = {}
        values = self._values(level, list(met), self._held(level)) if met else []
        for key, each in zip(met.values(), values, strict=True):
            sizes[key] = max(sizes.get(key, 0.0), np.abs(each).max(axis=1).mean())
        return sizes

    def _thresholds(self, level: int) -> list[Node]:
        nodes = ordered(self._ladder.plain(level).integrand.nodes)
        return [node for node in nodes if node.op.name in _THRESHOLDS]

    def _reads_fixed_columns(self, place: int) -> bool:
        """Whether the same column numbers, counted from either end, stand out on two grids."""
        grid = self._grids[place]
        ahead = np.arange(min(grid.steps, _MOST_COLUMNS) + 1 + grid.shows_start)
        for columns, starts_anywhere in ((ahead, not grid.shows_start), (-1 - ahead, False)):
            first = _standing_out(self._influence(1, place, columns), starts_anywhere)
            if first.any():
                second = _standing_out(self._influence(2, place, columns), starts_anywhere)
                if (first.any(axis=0) & (first == second).all(axis=0)).any():
                    return True
        return False

    def _influence(self, level: int, place: int, columns: Array) -> Array:
        """How far each output moves when one column is set to an extreme value."""
        held = self._held(level)
        width = len(columns) * sum(each[0].size for each in held)
        count = int(np.clip(_MOST_VALUES // width, 2, min(len(held[0]), 16)))
        paths = held[place]
        extremes = np.array([paths.max(axis=(0, -1)), paths.min(axis=(0, -1))])[
            np.arange(count) % 2
        ]
        held = [each[:count] for each in held]
        before, influence = self._outputs(level, held), []
        for some in np.array_split(columns, min(-(-count * width // _MOST_VALUES), len(columns))):
            draws = [np.concatenate([each] * len(some)) for each in held]
            for row, column in enumerate(some):
                draws[place][row * count : (row + 1) * count, ..., column] = extremes
            after = self._outputs(level, draws).reshape(len(some), count, -1)
            influence.append(_distance(after, before))
        return np.vstack(influence)

    def weighs_uneven_steps_alike(self) -> bool:
        """Whether a long step and a short one beside it count the same, as in a plain mean."""
        margins = [
            arg
            for node in self._thresholds(_LEVELS)
            for arg in node.args
            if not arg.is_constant and not arg.shape
        ]
        nodes = ordered(self._ladder.plain(_LEVELS).integrand.nodes)
        ranked = {node.args[0].shape[-1] for node in nodes if node.op.name in ("median", "sort")}
        for place, grid in self._grids.items():
            even = np.arange(1, grid.steps + 1) / grid.steps
            if np.abs(grid.ends / grid.ends[-1] - even).max() < _EVEN_ENOUGH:
                continue
            if self._finest[place].shape[-1] in ranked:
                return True
            contrasts = np.abs(np.diff(np.log(grid.widths)))
            for step in np.argsort(-contrasts)[:_MOST_BORDERS]:
                border = ((step + 1) << _LEVELS) - (not grid.shows_start)
                if contrasts[step] > _ROUNDING and self._is_blind_to(
                    place, border, contrasts[step], margins[-_MOST_MARGINS:]
                ):
                    return True
        return False

    def _is_blind_to(
        self, place: int, border: int, contrast: float, margins: Sequence[Node]
    ) -> bool:
        draws = self._held(_LEVELS)
        ends = draws[place][..., -1:]
        flat = np.broadcast_to(ends, draws[place].shape)

        def outputs(columns: Array) -> Array:
            draws[place] = flat.copy()
            draws[place][..., columns] = np.roll(ends, 1, axis=0)
            return self._outputs(_LEVELS, draws, margins)

        within = np.arange(1, 2**_LEVELS)
        plain = outputs(within[:0])
        near, whole = (
            np.array([outputs(border + side * within[:length]) for side in (-1, 1)])
            for length in (1, len(within))
        )
        # An extreme, or a sum of moves, does not care how long a value lasts.
        counts_time = (_distance(whole, near) > 0).all(axis=0)
        near, whole = _distance(near, plain), _distance(whole, plain)
        with np.errstate(all="ignore"):
            ratios = np.divide(*np.where((near > 0).all(axis=0), near, whole))
            return bool((counts_time & (np.abs(np.log(ratios)) < contrast / 2)).any())


def _spread(outputs: Array) -> Array:
    spread: Array = np.abs(outputs - np.median(outputs, axis=1, keepdims=True)).mean(axis=1)
    return spread


def _distance(after: Array, before: Array) -> Array:
    """The change beyond rounding, summed over the paths."""
    change = np.abs(after - before)
    total: Array = np.where(change > 1e-12 * np.abs(before), change, 0.0).sum(axis=-2)
    return total


def _standing_out(influence: Array, first_counts: bool) -> Array:
    """Where influence starts, stops or spikes. The path's own ends may well be special."""
    switches = (influence[:-1] > 0) != (influence[1:] > 0)
    spikes = influence[:-1] > 3 * np.maximum(influence[1:], np.roll(influence, 1, axis=0)[:-1])
    marks: Array = switches | spikes
    marks[0] = first_counts & (influence[0] > 3 * influence[1])
    return marks
