"""Tracing a drift or diffusion, whether it is written for a batch of states or for one."""

from typing import Any

import numpy as np
from attrs import evolve

from mcdsl._graph.node import Node, constant, leaves, ordered
from mcdsl._graph.ops import as_float
from mcdsl._graph.parameters import is_parametric
from mcdsl._graph.tracing.leftovers import retiring
from mcdsl._graph.tracing.one_draw.lifting import over_draws, twin_for_one_draw
from mcdsl._graph.tracing.rebinding import Rebinding
from mcdsl._graph.tracing.traced import Traced, UntraceableError, trace
from mcdsl._graph.tracing.values import batch_length
from mcdsl._laws.processes.coefficient_probe import Probe
from mcdsl._laws.processes.coefficients import Coefficient
from mcdsl._laws.processes.time_loop import TIME
from mcdsl._types import Function

# A twin takes any new axis of this length for that of draws, so it is one that few choose.
_DRAWS = 47


def batch_graph(coefficient: Coefficient, probe: Probe, as_twin: bool = False) -> Node | None:
    """The function's graph, if it has one that agrees with it at every probed time."""
    batch = coefficient.batch
    if as_twin:
        batch = evolve(coefficient, function=Rebinding().of_callable(coefficient.function)).batch
    # The time is one number, so a vector's function may set it beside x[:, 0] or beside x.
    forms = [batch, lambda t, x: batch(t[:, None], x)][: 1 + len(probe.state.shape)]
    graphs = (_confirmed(form, coefficient, probe) for form in forms)
    return next(filter(None, graphs), None)


def one_state_graph(coefficient: Coefficient, probe: Probe) -> Node | None:
    """Likewise, for a function of one state."""
    twin = twin_for_one_draw(coefficient.function)

    def at_one(x: Any, t: Any) -> Any:
        result = twin(t, x)
        return list(result) if type(result) is tuple else result

    def form(t: Any, x: Any) -> Any:
        result = over_draws(at_one)(x, t)
        return result[:, None] * np.ones(x.shape[1]) if result.ndim < x.ndim else result

    return _confirmed(form, coefficient, probe)


def _confirmed(form: Function, coefficient: Coefficient, probe: Probe) -> Node | None:
    draws = batch_length([probe.states.shape], _DRAWS)
    probes = {probe.state: probe.states, TIME: np.full(len(probe.states), probe.times[-1])}
    try:
        with retiring(probes) as made:
            result = trace(form, TIME, probe.state, draws=draws, probes=probes, made=made)
            if result.dtype.kind not in "biuf" or result.shape[:1] != (draws,):
                return None
            node = as_float(result.node) if isinstance(result, Traced) else _fixed(result[0])
    except UntraceableError:
        return None
    is_sound = not _reckons_with_truths_of_time(node) and computes(node, coefficient, probe)
    return node if is_sound else None


def computes(node: Node, coefficient: Coefficient, probe: Probe) -> bool:
    """Whether the graph agrees with the function on the probe."""
    times = probe.times if TIME in leaves([node]) else probe.times[-1:]
    return all(_agrees(node, coefficient, probe, time) for time in times)


def _fixed(value: Any) -> Node:
    return constant(value if is_parametric(value) else value.astype(float))


def _reckons_with_truths_of_time(root: Node) -> bool:
    """The time is a Python float, for whose truth values + and ~ are arithmetic and not logic."""
    return any(
        node.dtype == bool and node.op.name in ("add", "invert") and leaves([node]) == [TIME]
        for node in ordered([root])
    )


def _agrees(node: Node, coefficient: Coefficient, probe: Probe, time: float) -> bool:
    try:
        direct = coefficient.batch(time, probe.states.copy())
    except Exception:
        return False
    (computed,) = probe.values([node], time)
    if direct.shape != (len(probe.states), *node.shape):
        return False
    gaps = np.abs(computed - direct)
    same = (computed == direct) | (gaps <= 1e-10 * np.abs(direct).max())
    return bool((same | (np.isnan(computed) & np.isnan(direct))).all())
