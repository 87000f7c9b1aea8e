"""How the integrand reads the time axis, and so what finer grids make of it."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import Note, PipelineError
from mcdsl._graph.node import Node, ordered
from mcdsl._laws.processes.process import Process
from mcdsl._stages.techniques.multilevel.coupling import Ladder
from mcdsl._stages.techniques.multilevel.held_paths import try_the_map

_ALONG_TIME = frozenset({"cumsum", "cumprod", "cummax", "cummin"})


@frozen
class _Use:
    """What one level's graph shows.

    Attributes:
        picked: the fixed places and spans that are picked from paths.
        reads_more: whether it may read more than the last value.
        reads_new_dates: whether it may read a time that level 0 does not have.
    """

    picked: dict[Any, str]
    reads_more: bool
    reads_new_dates: bool

    @classmethod
    def of(cls, ladder: Ladder, level: int) -> "_Use":
        plan = ladder.plain(level)
        paths = {node: law for node, law in plan.inputs.laws.items() if isinstance(law, Process)}
        picked: dict[Any, str] = {}
        reads_more = reads_new_dates = reads_all = False
        for node in ordered(plan.integrand.nodes):
            if (path := next((arg for arg in node.args if arg in paths), None)) is None:
                continue
            if node.op.name == "index" and (key := _time_key(node)) is not None:
                if _is_a_date(key, paths[path]):
                    picked[node.args[0].shape[:-1], repr(key)] = _spelled(key)
                if isinstance(key, slice) and key == slice(None):
                    paths[node] = paths[path]
                else:
                    reads_more |= not (isinstance(key, int | np.integer) and key == -1)
                    steps = np.arange(path.shape[-1]) + (not paths[path]._grid.shows_start)
                    reads_new_dates |= bool(np.any(steps[key] % 2**level))
            elif _keeps_time_last(node, path):
                paths[node] = paths[path]
                reads_all |= node.op.name in _ALONG_TIME
            else:
                reads_all = True
        reads_all |= any(node in paths for node in plan.integrand.nodes)
        return cls(picked, reads_more or reads_all, reads_new_dates or reads_all)


def _time_key(node: Node) -> Any:
    """What an index node asks of the last axis; None if that is not plain to see."""
    key = node.params["key"]
    if any(part is None for part in key) or key[-1] is Ellipsis:
        return None
    whole = len(key) == len(node.args[0].shape) + 1 or any(part is Ellipsis for part in key)
    return key[-1] if whole else slice(None)


def _keeps_time_last(node: Node, path: Node) -> bool:
    if node.op.name in ("sum", "mean", "prod", "max", "min", "any", "all"):
        return bool(np.max(node.params["axis"]) < len(path.shape))
    is_elementwise = node.op.storage == "elementwise" or node.op.name == "where"
    varies = any(arg.is_constant and arg.shape[-1:] not in ((), (1,)) for arg in node.args)
    return is_elementwise and not varies


def _is_a_date(key: Any, process: Process) -> bool:
    """Whether `key` names a time that moves when steps are cut."""
    if isinstance(key, slice):
        return any(abs(end or 0) > 1 for end in (key.start, key.stop))
    places = np.ravel(key)
    return bool(((places != -1) & ((places != 0) | (not process._grid.shows_start))).any())


def _spelled(key: Any) -> str:
    if isinstance(key, slice):
        return f"{key.start or ''}:{key.stop or ''}"
    return str(np.asarray(key).tolist())


def reads_only_the_end(ladder: Ladder) -> bool:
    return not _Use.of(ladder, 0).reads_more


def judge_the_map(ladder: Ladder) -> list[Note]:
    """Refuse an integrand that was written for one grid, and say what becomes of any other."""
    label, advice = ladder.plain(0).label, ladder.advice_on_dates
    longer = f"Multilevel() gives its Map ever longer paths, and {label}"
    first, second = _Use.of(ladder, 1), _Use.of(ladder, 2)
    if first.picked and first.picked == second.picked:
        raise PipelineError(
            f"{longer} reads the fixed place [..., {next(iter(first.picked.values()))}], which is "
            f"another time on each. {advice}"
        )
    if not any(use.reads_new_dates for use in (first, second, _Use.of(ladder, 3))):
        return []
    grows, is_misweighted, tie = try_the_map(ladder)
    if grows:
        raise PipelineError(
            f"{longer} grows with their length, so it has no limit. {advice} Only if an integral "
            "over continuous time is meant, work out the length of a step from s.shape[-1]."
        )
    if is_misweighted:
        raise PipelineError(
            f"{longer} gives long and short steps of the uneven grid the same weight, so its "
            f"limit is neither a mean over the dates nor one over time. {advice} Only if an "
            "integral over continuous time is meant, weigh the values by their steps' lengths, "
            "which are np.repeat(widths, k) / k for the widths of the given steps."
        )
    message = (
        f"{label} gets paths with ever more dates than the given ones, and the estimate is for "
        "that limit: a mean, an extreme or a barrier over the path becomes one in continuous "
        "time. That is another quantity if the dates, their number or their spacing are part of "
        f"the problem. {advice}"
    )
    notes = [Note("more-dates", message, doubt=False)]
    if tie:
        message = f"{longer} {tie}. Its limit is then not what it computes on the given grid."
        notes.append(Note("map-tied-to-grid", f"{message} {advice}"))
    return notes
