"""From a drift or diffusion to a node over the time and the state."""

import contextlib
import functools
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, Note
from mcdsl._graph.node import Node, Op, leaves
from mcdsl._graph.tracing.agreement import REPEATS_WITHIN, Advice, agree, mixing
from mcdsl._graph.tracing.capture import capture_literally
from mcdsl._graph.tracing.opaque import Call
from mcdsl._graph.tracing.rebinding import Rebinding
from mcdsl._graph.tracing.second_reading import FAILS_ON_ONE_DRAW, across_draws
from mcdsl._graph.tracing.state import outside_any_trace
from mcdsl._graph.written import may_trace, recording
from mcdsl._laws.processes.coefficient_graphs import batch_graph, computes, one_state_graph
from mcdsl._laws.processes.coefficient_probe import Probe
from mcdsl._laws.processes.coefficients import Coefficient, holds_sympy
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
_CHANCE = "The steps add the noise themselves: give only its size, as the diffusion."
_FAR_SHIFTS = np.outer([1, -1], 4.0 ** np.arange(-1, 5)).ravel()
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
    doubts = _other_reading(found, probe) if is_code(given) else ()
    if found.graph is not None and (may_trace() or not is_code(given)):
        return found.graph, doubts
    slow = (Note("slow-function", f"{label} {_SLOW}", doubt=False),)
    return calling(found, given, probe), doubts + slow * found.coefficient.looped


@outside_any_trace()
@np.errstate(all="ignore")
def _other_reading(found: Reading, probe: Probe) -> tuple[Note, ...]:
    """A doubt, if a function that is read for a batch gives other values for one state.

    `x[:, None] * L` scales the rows of L for one state, and its columns for a batch.
    """
    coefficient, is_matrix = found.coefficient, len(found.shape) == 2
    # What is not traced may loop over the batch, and so over the entries of one state.
    if coefficient.looped or not probe.state.shape or not (is_matrix or found.graph):
        return ()
    for time in {probe.times[0], probe.times[-1]}:
        with contextlib.suppress(Exception):
            alone = np.array(coefficient.function(time, probe.states[0].copy()), float)
            if alone.shape == found.shape and not agree(
                [coefficient(time, probe.states)[0]], [alone], REPEATS_WITHIN
            ):
                message = (
                    f"{coefficient.label} works on a batch of states and on one, with other "
                    "results. It gets a batch, in which x[:, None] is a row for each path. For a "
                    "column write x[..., None], and for a row x[..., None, :]."
                )
                return (Note("two-readings", message),)
    return ()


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
        if graph is not None and (
            not probe.state.shape or _fits(graph.shape, probe.state.shape, may_be_matrix)
        ):
            found = Reading(coefficient, graph.shape, graph)
        elif probe.state.shape:
            found = _of_a_vector(coefficient, probe, may_be_matrix)
        else:
            found = _of_a_number(coefficient, probe)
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


def _across_draws(coefficient: Coefficient, probe: Probe) -> str:
    of_state = functools.partial(Rebinding().of_callable(coefficient.function), probe.times[-1])
    return across_draws(Call(of_state, None, False), probe.given)


def _of_a_number(coefficient: Coefficient, probe: Probe) -> Reading:
    found = _checked(coefficient, probe)
    may_mix = not found.coefficient.looped and _across_draws(coefficient, probe) != "no"
    if may_mix and _mixes_far_states(coefficient, probe):
        raise mixing(coefficient.label, advice=Advice(_ADVICE[0]))
    return found


def _of_a_vector(coefficient: Coefficient, probe: Probe, may_be_matrix: bool) -> Reading:
    single = evolve(coefficient, looped=True, turned=None)
    across = _across_draws(coefficient, probe)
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
    if across != "no" and _mixes_far_states(coefficient, probe):
        if may_be_single:
            with contextlib.suppress(FunctionError):
                return _checked(single, probe)
        raise mixing(coefficient.label, advice=Advice(_ADVICE[1]))
    return whole


def _mixes_far_states(coefficient: Coefficient, probe: Probe) -> bool:
    """Whether one far state changes the values of others, as it does in `if np.all(x < 5)`."""
    scale = np.where(probe.start == 0, 1, np.abs(probe.start))
    for time in probe.times:
        near = coefficient(time, probe.states)
        for shift in _FAR_SHIFTS:
            # A check that raises so far out mixes nothing.
            with contextlib.suppress(FunctionError):
                far = [probe.start + shift * scale]
                beside = coefficient(time, np.concatenate([probe.states, far]))
                is_finite = np.isfinite(beside).all()
                if is_finite and not agree([near], [beside[:-1]], REPEATS_WITHIN, [near]):
                    return True
    return False


def _checked(coefficient: Coefficient, probe: Probe) -> Reading:
    """The function, once it has passed the checks on any that is called as it is."""
    label, axes = coefficient.label, len(probe.state.shape)
    shapes, looped, advice = set(), coefficient.looped, Advice(_ADVICE[axes], _CHANCE)

    def at(time: float) -> Function:
        return lambda x: (coefficient.batch if np.ndim(x) > axes else coefficient.one)(time, x)

    for time in probe.times:
        vectorized = False if coefficient.looped else None
        values = capture_literally(at(time), probe.given, label, vectorized, advice)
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


def _fits(shape: Shape, state: Shape, may_be_matrix: bool) -> bool:
    is_matrix = may_be_matrix and len(shape) == 2 and shape[:1] == state
    return shape == state or is_matrix or (bool(state) and shape == (1,))


def _require_shape(shape: Shape, state: Shape, label: str, may_be_matrix: bool) -> None:
    if _fits(shape, state, may_be_matrix):
        return
    if not state:
        wanted = "one number for each draw. For several components or drivers, make x0 a list"
    else:
        wanted = f"the shape of x, (n, {state[0]}), or a list of its components"
        wanted += f", or matrices of shape (n, {state[0]}, drivers)" * may_be_matrix
    raise FunctionError(f"{label} gave shape {shape} for each draw, and must give {wanted}.")
