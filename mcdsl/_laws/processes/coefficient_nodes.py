"""From a drift or diffusion to a node over the time and the state."""

import functools
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, Note
from mcdsl._graph.node import Node, Op, leaves
from mcdsl._graph.tracing.capture import capture_literally
from mcdsl._graph.tracing.opaque import Call
from mcdsl._graph.tracing.rebinding import Rebinding
from mcdsl._graph.tracing.second_reading import FAILS_ON_ONE_DRAW, across_draws
from mcdsl._graph.tracing.state import outside_any_trace
from mcdsl._graph.written import may_trace, recording
from mcdsl._laws.processes.coefficient_graphs import batch_graph, computes, one_state_graph
from mcdsl._laws.processes.coefficients import Coefficient, holds_sympy
from mcdsl._laws.processes.probe import Probe
from mcdsl._laws.processes.time_loop import TIME
from mcdsl._types import Function, Shape
from mcdsl._values import function_identity

_CALL_COST = 5.0
_LOOP_COST = 500.0
_ADVICE = {
    0: "x holds one number for each path, and paths cannot depend on one another.",
    1: "Write it for one state, as in x[0] or A @ x, or for a batch, as in x[:, 0] or x @ A.T. "
    "Paths cannot depend on one another. To set numbers beside batches, return a plain list.",
}
_SLOW = (
    "runs one state at a time. Write it with numpy for a batch to run far faster: np.sqrt for "
    "math.sqrt, and for scipy's interpolators spline.ev(t, x) or grid((t, x))."
)


def depends_on_time(coefficients: list[Node]) -> bool:
    def does(node: Node) -> bool:
        function = node.op.function
        return (
            not function.ignores_time
            if isinstance(function, Coefficient)
            else TIME in leaves([node])
        )

    return any(map(does, coefficients))


@frozen(eq=False)
class Reading:
    """The way in which a drift or diffusion is written.

    Attributes:
        shape: that of its value for one state.
        graph: its trace, whether or not traces are trusted at present.
    """

    coefficient: Coefficient
    shape: Shape
    graph: Node | None = None


def coefficient_node(
    given: Any, label: str, probe: Probe, may_be_matrix: bool = False
) -> tuple[Node, tuple[Note, ...]]:
    """A constant or a graph over `TIME` and the state, and any notes on the function."""
    found = reading_of(given, label, probe, may_be_matrix)
    if found.graph is not None and (may_trace() or not is_code(given)):
        return found.graph, ()
    slow = (Note("slow-function", f"{label} {_SLOW}", doubt=False),)
    return calling(found, given, probe), slow * found.coefficient.looped


def is_code(given: Any) -> bool:
    return callable(given) and not holds_sympy(given)


@outside_any_trace()
def reading_of(given: Any, label: str, probe: Probe, may_be_matrix: bool = False) -> Reading:
    """How to call the function. It gets a batch, unless it is refused for one."""
    coefficient = Coefficient.of(given, label)
    # What is traced here is over the state's leaf, and no part of the run's own graph.
    with np.errstate(all="ignore"), recording():
        graph = batch_graph(coefficient, probe)
        if graph is None:
            coefficient = evolve(coefficient, turned=_turned_axes(coefficient, probe))
            graph = batch_graph(coefficient, probe, as_twin=True)
        if graph is not None:
            found = Reading(coefficient, graph.shape, graph)
        elif probe.state.shape:
            found = _of_a_vector(coefficient, probe, may_be_matrix)
        else:
            found = _checked(coefficient, probe)
    _require_shape(found.shape, probe.state.shape, label, may_be_matrix)
    return found


def _turned_axes(coefficient: Coefficient, probe: Probe) -> int | None:
    """The number of axes of its result, if that has components first and draws last."""
    if not probe.state.shape:
        return None
    for time in probe.times:
        batches = probe.states.copy(), np.vstack([probe.states, probe.states])
        try:
            results = [coefficient.function(time, each) for each in batches]
        except Exception:
            return None
        if all(
            isinstance(result, np.ndarray)
            and result.ndim > 1
            and (len(result), result.shape[-1]) == each.shape[::-1]
            for result, each in zip(results, batches, strict=True)
        ):
            return int(results[0].ndim)
    return None


def _of_a_vector(coefficient: Coefficient, probe: Probe, may_be_matrix: bool) -> Reading:
    single = evolve(coefficient, looped=True, turned=None)
    of_state = functools.partial(Rebinding().of_callable(coefficient.function), probe.times[-1])
    across = across_draws(Call(of_state, None, False), probe.given)
    may_be_single = across != "by axis" and (across != "reduces" or probe.state.size > 1)
    try:
        whole = _checked(coefficient, probe)
        _require_shape(whole.shape, probe.state.shape, coefficient.label, may_be_matrix)
    except FunctionError as refusal:
        if not may_be_single:
            raise
        try:
            return _checked(single, probe)
        except FunctionError as error:
            raise (refusal if isinstance(error.__cause__, FAILS_ON_ONE_DRAW) else error) from None
    # A test such as x[0] > 100 may pass for a batch, since no probe meets it.
    graph = one_state_graph(single, probe) if may_be_single and across != "no" else None
    if graph is not None and computes(graph, coefficient, probe):
        return Reading(single, graph.shape, graph)
    return whole


def _checked(coefficient: Coefficient, probe: Probe) -> Reading:
    """The function, once it has passed the checks on any that is called as it is."""
    label, axes = coefficient.label, len(probe.state.shape)
    shapes, looped = set(), coefficient.looped

    def at(time: float) -> Function:
        return lambda x: (coefficient.batch if np.ndim(x) > axes else coefficient.one)(time, x)

    for time in probe.times:
        vectorized = False if coefficient.looped else None
        values = capture_literally(at(time), probe.given, label, vectorized, _ADVICE[axes])
        if len(values.nodes) > 1 or values.nodes[0].dtype.kind not in "biuf":
            raise FunctionError(f"{label} must return real numbers, as one array.")
        shapes.add(values.nodes[0].shape)
        looped |= bool(values.notes)
    if len(shapes) > 1:
        raise FunctionError(f"{label} must return one shape at all times: {shapes}.")
    coefficient = evolve(coefficient, looped=looped)
    return Reading(
        coefficient, shapes.pop(), one_state_graph(coefficient, probe) if looped else None
    )


def calling(found: Reading, given: Any, probe: Probe) -> Node:
    """A node that calls the function as it is."""
    cost = _LOOP_COST if found.coefficient.looped else _CALL_COST
    identity = ("of t and x", function_identity(given))
    op = Op("opaque", found.coefficient, "fresh", cost, identity=identity)
    return Node(op, [TIME, probe.state], {}, found.shape, np.float64)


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
