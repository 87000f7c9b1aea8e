"""How the integrand reads the time axis, and so whether finer grids lead it to a limit."""

from typing import Any

import numpy as np

from mcdsl._errors import PipelineError
from mcdsl._graph.node import Node, evaluate, ordered
from mcdsl._laws.processes.process import Process
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.multilevel.coupling import ANY_STEPS_ADVICE, Ladder

_DIVERGING = 1.3
_ROUNDING = 1e-9
_ALONG_TIME = frozenset({"cumsum", "cumprod", "cummax", "cummin"})


def _readings(plan: Plan) -> tuple[dict[Any, str], bool]:
    """The fixed places and spans that are picked from paths, and whether more is read."""
    paths = {node: law for node, law in plan.inputs.laws.items() if isinstance(law, Process)}
    picked: dict[Any, str] = {}
    reads_more = False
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
        elif _keeps_time_last(node, path):
            paths[node] = paths[path]
            reads_more |= node.op.name in _ALONG_TIME
        else:
            reads_more = True
    return picked, reads_more or any(node in paths for node in plan.integrand.nodes)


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
    return not _readings(ladder.plain(0))[1]


def require_a_limit(ladder: Ladder) -> None:
    """Refuse an integrand that was written for one number of steps."""
    label = ladder.plain(0).label
    picks = [_readings(ladder.plain(level))[0] for level in (1, 2)]
    if picks[0] and picks[0] == picks[1]:
        raise PipelineError(
            f"Multilevel() gives its Map ever longer paths, and {label} reads the fixed place "
            f"[..., {next(iter(picks[0].values()))}], which is another time on each. "
            + ANY_STEPS_ADVICE
        )
    outputs = [_on_held_paths(ladder, level) for level in range(3)]
    with np.errstate(all="ignore"):
        first, second = np.nansum(np.abs(np.diff(outputs, axis=0)), axis=1)
        moves = first > _ROUNDING * np.nansum(np.abs(outputs[0]), axis=0)
    if (moves & (second > _DIVERGING * first)).any():
        raise PipelineError(
            f"Multilevel() gives its Map ever longer paths, and {label} grows with their length, "
            "so it has no limit. For an integral over time, write T * s.mean(axis=-1), not a sum "
            "times a fixed step."
        )


def _on_held_paths(ladder: Ladder, level: int) -> Any:
    """The outputs on level 0's fixed paths, with each value held over the finer steps."""
    plan, base = ladder.plain(level), ladder.plain(0).inputs
    values = {}
    for node, law, probes in zip(
        plan.inputs.laws, base.laws.values(), base.draw.probes, strict=True
    ):
        values[node] = probes
        if isinstance(law, Process):
            repeats = np.where(law.grid > 0, 2**level, 1)
            values[node] = np.repeat(probes, repeats, axis=-1)
    outputs = evaluate(plan.integrand.nodes, values)
    return np.hstack([each.reshape(len(each), -1) for each in outputs]).astype(float)
