"""From a user's function to graph nodes: check it on a few draws, trace it, check the trace."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import FunctionError, McdslError, Note
from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.ops import full
from mcdsl._graph.tracing.opaque import Call, opaque_nodes, split
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.stand_in import AcrossDrawsError
from mcdsl._graph.tracing.traced import Traced, UntraceableError, trace
from mcdsl._graph.written import TracedCall, is_library_code, may_trace, record, recording
from mcdsl._types import Array, Function
from mcdsl._values import is_sympy

_AXIS_ADVICE = (
    "The first axis counts draws: write s.mean(axis=-1) for s.mean() and s[..., -1] for s[-1], "
    "or use Map(f, vectorized=False) to get one draw at a time."
)


@frozen(eq=False)
class Values:
    """What a function takes or gives: nodes, with their values on a few fixed draws.

    Attributes:
        names: the keywords, or None where the values go by position.
        probes: each node's values on the fixed draws.
        far_probes: computes each node's values on fixed draws far into the law's tails.
    """

    nodes: tuple[Node, ...]
    names: tuple[Any, ...] | None
    probes: tuple[Array, ...]
    far_probes: Callable[[], Sequence[Array]]
    notes: tuple[Note, ...] = ()


def batch_length(shapes: Sequence[Sequence[int]], least: int) -> int:
    """A batch length that cannot be mistaken for another axis."""
    taken = {length + step for shape in shapes for length in shape for step in (-1, 0, 1)}
    return next(length for length in range(least, least + 999, 2) if length not in taken)


def capture(function: Any, given: Values, label: str, vectorized: bool | None = None) -> Values:
    """Apply a user's function to `given`, refusing one that Monte Carlo cannot use."""
    if is_formula := is_sympy(function):
        from mcdsl._graph.tracing.from_sympy import numpy_function

        function = numpy_function(function, given.names, len(given.nodes), label)
    elif isinstance(function, np.vectorize) and function.otypes is None and not function.signature:
        # np.vectorize would cast every result to the type of the first.
        function, vectorized = function.pyfunc, False
    taken, keywords = _asked_for(function, given, label)
    with np.errstate(all="ignore"):
        call, names, results = _first_call(
            Call(function, keywords, False), taken, label, vectorized
        )
        nodes = None if call.looped else _traced(call, taken, names, results, label)
        if not may_trace() and not is_formula:
            nodes = None
        if nodes is None:
            if call.looped and not _agree(results, call(*taken.probes)[1]):
                _refuse_unrepeatable(label)
            results = [
                np.broadcast_to(r, len(taken.probes[0])) if not r.ndim else r for r in results
            ]
            nodes = opaque_nodes(call, label, taken.nodes, names, results)
        else:
            results = evaluate(nodes, dict(zip(taken.nodes, taken.probes, strict=True)))
            twins = functools.partial(opaque_nodes, call, label, taken.nodes, names, results)
            record(TracedCall(function, label, tuple(nodes), twins))
    notes = given.notes
    if call.looped and vectorized is None:
        advice = "Write it with numpy (np.exp, np.maximum, np.where) to run far faster."
        notes += (Note("slow-function", f"{label} runs one draw at a time. {advice}", doubt=False),)

    def far_probes() -> list[Array]:
        far = dict(zip(taken.nodes, taken.far_probes(), strict=True))
        return evaluate(nodes, far)

    return Values(tuple(nodes), names, tuple(results), far_probes, notes)


def _asked_for(function: Any, given: Values, label: str) -> tuple[Values, tuple[str, ...] | None]:
    """The values that `function` asks for, and the keywords by which it takes them."""
    parameters, names = Parameters.of(function), given.names
    if names is None or (keywords := parameters.keywords(names, label)) is None:
        if objection := parameters.objection(len(given.nodes)):
            raise FunctionError(
                f"{label} cannot take the {len(given.nodes)} value(s) that it gets: {objection}. "
                "Give it one argument for each."
            )
        return given, None
    places = [names.index(name) for name in keywords]
    taken = evolve(
        given,
        nodes=tuple(given.nodes[i] for i in places),
        probes=tuple(given.probes[i] for i in places),
        far_probes=lambda: [far for i, far in enumerate(given.far_probes()) if i in places],
    )
    return taken, keywords


def _first_call(
    whole: Call, given: Values, label: str, vectorized: bool | None
) -> tuple[Call, Any, list[Array]]:
    calls = [] if vectorized is False else [whole]
    scalars = all(not node.shape for node in given.nodes)
    if vectorized is False or (vectorized is None and scalars):
        calls.append(evolve(whole, looped=True))
    failures: list[Exception] = []
    for call in calls:
        try:
            names, results = call(*given.probes)
        except McdslError:
            raise
        except Exception as error:
            failures.append(error)
            continue
        if not results:
            raise FunctionError(f"{label} returned no outputs. Return one value for each draw.")
        return call, names, results
    # Code written for a batch fails on one number too, for a reason that would mislead.
    wrote_for_batch = isinstance(failures[-1], TypeError | AttributeError | IndexError)
    failure = (
        failures[0] if wrote_for_batch and not _needs_one_number(failures[0]) else failures[-1]
    )
    advice = "" if scalars or vectorized is False else f" {_AXIS_ADVICE}"
    raise FunctionError(f"{label} raised {type(failure).__name__}: {failure}.{advice}") from failure


def _needs_one_number(error: Exception) -> bool:
    return "ambiguous" in str(error) or "scalar" in str(error)


def _traced(
    call: Call, given: Values, names: Any, results: list[Array], label: str
) -> list[Node] | None:
    """The function's graph, or None where it is sound but must be called as it is."""
    shapes = [node.shape for node in given.nodes] + [result.shape[1:] for result in results]
    first = batch_length(shapes, 13)
    suspicion = None
    try:
        # Two batch lengths: a graph that differs depends on the length, or on chance.
        traced_names, nodes = _trace_once(call, given, first)
        if nodes != _trace_once(call, given, batch_length(shapes, first + 4))[1]:
            if nodes != _trace_once(call, given, first)[1]:
                _refuse_unrepeatable(label)
            raise AcrossDrawsError("it depends on the length of the batch")
        computed = evaluate(nodes, dict(zip(given.nodes, given.probes, strict=True)))
        if traced_names == names and _agree(computed, results):
            return nodes
    except AcrossDrawsError as reason:
        suspicion = str(reason)
    except FunctionError:
        raise
    except (UntraceableError, Exception):
        pass
    _check_opaque(call, given, results, label, suspicion)
    return None


def _trace_once(call: Call, given: Values, draws: int) -> tuple[Any, list[Node]]:
    names, parts = split(trace(call.apply, *given.nodes, draws=draws), draws)
    nodes = []
    for part in parts:
        if not isinstance(part, Traced):
            fixed = np.asarray(part)
            if fixed.dtype.kind not in "biuf" or (fixed.ndim and len(fixed) != draws):
                raise UntraceableError("it returns something other than a batch of numbers")
            if fixed.ndim and not (fixed == fixed[:1]).all():
                raise AcrossDrawsError("it gives other values for each place in the batch")
            nodes.append(full(given.nodes[0], fixed[0] if fixed.ndim else fixed))
        else:
            nodes.append(part.node)
    return names, nodes


def _check_opaque(
    call: Call, given: Values, results: list[Array], label: str, suspicion: str | None
) -> None:
    draws = len(given.probes[0])
    if not _agree(results, call(*given.probes)[1]):
        _refuse_unrepeatable(label)
    for result in results:
        if result.dtype == object and result.ndim == 0 and result.item() is None:
            raise FunctionError(f"{label} returned None. Is a `return` missing?")
        if result.ndim == 0 and result.dtype.kind in "OUS":
            raise FunctionError(
                f"{label} returned {result.item()!r}. Return a number for each draw."
            )
        if result.shape[:1] != (draws,) and (result.ndim or len(results) == 1 or suspicion):
            cause = f": {suspicion}" if suspicion else ""
            raise FunctionError(
                f"{label} returned shape {result.shape} for {draws} draws, so it has the wrong "
                f"length or mixes draws{cause}. Return one value for each draw. {_AXIS_ADVICE}"
            )
    batches = [(given.probes, results)]
    if not _varies(results):
        # A rare event shows nothing on typical draws.
        try:
            far = tuple(given.far_probes())
            batches.append((far, call(*far)[1]))
        except Exception:
            pass
    sound = all(_independent_of_batch(call, *batch) for batch in batches)
    if not sound or (suspicion and not _varies(batches[-1][1])):
        cause = suspicion or "its value for one draw depends on the other draws in the batch"
        raise FunctionError(
            f"{label} mixes draws, or draws its own random numbers: {cause}. {_AXIS_ADVICE}"
        )


def _varies(results: Sequence[Array]) -> bool:
    return any(result.ndim and (result != result[:1]).any() for result in results)


def _independent_of_batch(call: Call, probes: Sequence[Array], results: Sequence[Array]) -> bool:
    draws = len(probes[0])
    first = probes[0].reshape(draws, -1)[:, 0]
    ranked = np.argsort(first.astype(str) if first.dtype == object else first)
    for rows in (ranked[: draws // 3][::-1], ranked[draws // 3 :], np.array([draws - 1, 0])):
        try:
            parts = call(*(probe[rows] for probe in probes))[1]
        except Exception:
            return False
        # An iteration that runs until the whole batch has converged differs within its tolerance.
        if not _agree([result[rows] if result.ndim else result for result in results], parts, 1e-6):
            return False
    return True


def _agree(first: Sequence[Array], second: Sequence[Array], tolerance: float = 1e-10) -> bool:
    if len(first) != len(second):
        return False
    for a, b in zip(first, second, strict=True):
        if a.shape != b.shape and a.ndim and b.ndim:
            return False
        if (a == b).all():
            continue
        if a.dtype.kind not in "biufc" or b.dtype.kind not in "biufc":
            return False
        a, b = a * 1.0, b * 1.0
        scale = np.median(np.abs(np.nan_to_num(a, posinf=0, neginf=0)), axis=0 if a.ndim else None)
        if not np.isclose(a, b, rtol=tolerance, atol=tolerance * scale, equal_nan=True).all():
            return False
    return True


def _refuse_unrepeatable(label: str) -> NoReturn:
    raise FunctionError(
        f"{label} is not repeatable: it gave different values for the same draws, as a function "
        "that draws its own random numbers does. Make that randomness an input of Sample."
    )


def formula(function: Function, label: str, *args: Node) -> Node:
    """The node for a law's own numpy code, which is called as it is where it cannot be traced."""
    call = Call(function, None, False)
    try:
        with recording():
            result = trace(function, *args) if may_trace() or is_library_code(function) else None
    except (UntraceableError, Exception):
        result = None
    if isinstance(result, Traced):
        example = np.empty((0, *result.node.shape), result.dtype)
        twins = functools.partial(opaque_nodes, call, label, args, None, [example])
        record(TracedCall(function, label, (result.node,), twins))
        return result.node
    with np.errstate(all="ignore"):
        examples = call(*(np.full((2, *arg.shape), 0.5).astype(arg.dtype) for arg in args))[1]
    return opaque_nodes(call, label, args, None, examples)[0]
