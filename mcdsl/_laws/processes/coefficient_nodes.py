"""From a drift or diffusion to a node over the time and the state."""

import contextlib
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, Note
from mcdsl._graph.node import Node, Op, constant, evaluate, leaf, leaves, ordered
from mcdsl._graph.ops import as_float
from mcdsl._graph.parameters import is_parametric
from mcdsl._graph.tracing.capture import Values, batch_length, capture
from mcdsl._graph.tracing.state import outside_any_trace
from mcdsl._graph.tracing.traced import Traced, UntraceableError, trace
from mcdsl._graph.written import may_trace, recording
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.processes.coefficients import Coefficient, holds_sympy
from mcdsl._laws.processes.grid import Grid
from mcdsl._laws.processes.time_loop import TIME
from mcdsl._types import Array, Function, Shape
from mcdsl._values import function_identity

_PROBED_TIMES = 4
_CALL_COST = 5.0
_LOOP_COST = 500.0


@frozen(eq=False)
class Probe:
    """The state's leaf, with a few states near the start and a few times to try functions on."""

    state: Node
    start: Array
    states: Array
    times: tuple[float, ...]

    @classmethod
    def of(cls, start: Any, grid: Grid) -> "Probe":
        shape = np.shape(start)
        shares = 0.1 * fixed_rng(6).random((batch_length([shape], 23), *shape))
        # Towards zero or upwards from it, where square roots and logarithms stay defined.
        states = np.where(start == 0, shares, start * (1 - shares))
        places = np.unique(np.linspace(0, grid.steps - 1, _PROBED_TIMES).astype(int))
        times = tuple(grid.starts[places].tolist())
        return cls(leaf("x", shape, role="state"), np.asarray(start, float), states, times)

    def values(self, nodes: list[Node], time: float) -> list[Array]:
        return evaluate(nodes, {self.state: self.states, TIME: np.full(len(self.states), time)})

    def over(self, node: Node, times: Array, states: Array) -> Array:
        """A coefficient's values, flat, at several states for each time; NaN where it fails."""
        count = states.shape[1]
        states = states.reshape(len(times), count, *self.state.shape)
        values = np.full((len(times), count, node.size), np.nan)
        if node.is_constant:
            values[...] = np.ravel(node.value)
        elif not node.is_opaque:
            given = {self.state: states.reshape(-1, *self.state.shape), TIME: times.repeat(count)}
            values[...] = evaluate([node], given)[0].reshape(values.shape)
        elif not self._filled_at_once(node.op.function, times, states, values):
            with np.errstate(all="ignore"):
                for place, time in enumerate(times):
                    # These are not the run's own times and states, so it may fail on them.
                    with contextlib.suppress(FunctionError):
                        values[place] = node.op.function(time, states[place]).reshape(count, -1)
        return values

    def _filled_at_once(self, function: Any, times: Array, states: Array, values: Array) -> bool:
        """Scans make thousands of calls, most of whose cost would be the checks around each."""
        if self.state.shape or not isinstance(function, Coefficient) or function.looped:
            return False
        rows = zip(values[..., 0], times.tolist(), states.copy(), strict=True)
        try:
            with np.errstate(all="ignore"):
                for row, time, each in rows:
                    np.copyto(row, function.function(time, each))
        except Exception:
            return False
        return True


def depends_on_time(coefficients: list[Node]) -> bool:
    def does(node: Node) -> bool:
        function = node.op.function
        return (
            not function.ignores_time
            if isinstance(function, Coefficient)
            else TIME in leaves([node])
        )

    return any(map(does, coefficients))


@outside_any_trace()
def coefficient_node(
    given: Any, label: str, probe: Probe, may_be_matrix: bool = False
) -> tuple[Node, tuple[Note, ...]]:
    """A constant or a graph over `TIME` and the state, and any notes on the function."""
    coefficient = Coefficient.of(given, label)
    notes: tuple[Note, ...] = ()
    is_code = callable(given) and not holds_sympy(given)
    # What is traced here is over the state's leaf, and no part of the run's own graph.
    with np.errstate(all="ignore"), recording():
        node = _traced(coefficient, probe) if may_trace() or not is_code else None
        if node is None:
            node, notes = _called(coefficient, probe, function_identity(given))
    _require_shape(node.shape, probe.state.shape, label, may_be_matrix)
    return node, notes


@outside_any_trace()
def graph_of(given: Any, label: str, probe: Probe) -> Node | None:
    """The function's graph even where graphs are not trusted, for a reader that checks it."""
    with np.errstate(all="ignore"), recording():
        return _traced(Coefficient.of(given, label), probe)


def _traced(coefficient: Coefficient, probe: Probe) -> Node | None:
    """The function's graph, if it has one that agrees with it at every probed time."""
    draws = batch_length([probe.states.shape], len(probe.states) + 2)
    # The time is one number, so a vector's function may set it beside x[:, 0] or beside x.
    forms = [coefficient.batch, lambda t, x: coefficient.batch(t[:, None], x)]
    for form in forms[: 1 + len(probe.state.shape)]:
        try:
            result = trace(form, TIME, probe.state, draws=draws)
        except UntraceableError:
            continue
        if result.dtype.kind not in "biuf" or result.shape[:1] != (draws,):
            return None
        is_traced = isinstance(result, Traced)
        node = as_float(result.node) if is_traced else _fixed(result[0])
        if _reckons_with_truths_of_time(node):
            return None
        times = probe.times if TIME in leaves([node]) else probe.times[-1:]
        if all(_agrees(node, coefficient, probe, time) for time in times):
            return node
    return None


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
    if len(node.shape) + 1 != direct.ndim or len(direct) != len(probe.states):
        return False
    gaps = np.abs(computed - direct)
    same = (computed == direct) | (gaps <= 1e-10 * np.abs(direct).max())
    return bool((same | (np.isnan(computed) & np.isnan(direct))).all())


def _called(
    coefficient: Coefficient, probe: Probe, identity: object
) -> tuple[Node, tuple[Note, ...]]:
    """A node that calls the function as it is, once it passed the checks on every function."""
    given = Values((probe.state,), None, (probe.states,), lambda: [probe.states])
    shapes, notes = set(), ()

    def at(time: float) -> Function:
        return lambda x: coefficient.batch(time, x) if np.ndim(x) else coefficient.function(time, x)

    for time in probe.times:
        values = capture(at(time), given, coefficient.label)
        if len(values.nodes) > 1 or values.nodes[0].dtype.kind not in "biuf":
            raise FunctionError(f"{coefficient.label} must return real numbers, as one array.")
        shapes.add(values.nodes[0].shape)
        notes = values.notes or notes  # type: ignore[assignment]
    if len(shapes) > 1:
        raise FunctionError(f"{coefficient.label} must return one shape at all times: {shapes}.")
    if notes and probe.state.shape:
        raise FunctionError(
            f"{coefficient.label} catches the error of being given a batch of states. Write it "
            "for x of shape (n, components)."
        )
    return calling(evolve(coefficient, looped=bool(notes)), identity, probe, shapes.pop()), notes


def calling(coefficient: Coefficient, identity: object, probe: Probe, shape: Shape) -> Node:
    cost = _LOOP_COST if coefficient.looped else _CALL_COST
    op = Op("opaque", coefficient, "fresh", cost, identity=("of t and x", identity))
    return Node(op, [TIME, probe.state], {}, shape, np.float64)


def _require_shape(shape: Shape, state: Shape, label: str, may_be_matrix: bool) -> None:
    is_matrix = may_be_matrix and len(shape) == 2 and shape[:1] == state
    if shape == state or is_matrix or (state and shape == (1,)):
        return
    if not state:
        wanted = "one number for each draw. For several components or drivers, make x0 a list"
    else:
        wanted = f"the shape of x, (n, {state[0]}), or a list of its components"
        wanted += f", or matrices of shape (n, {state[0]}, drivers)" * may_be_matrix
    raise FunctionError(f"{label} gave shape {shape} for each draw, and must give {wanted}.")
