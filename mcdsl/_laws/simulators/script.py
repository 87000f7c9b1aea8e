"""Tracing a simulator, which proves how many values it draws and makes them the inputs.

On each way through the function, the k-th call for a standard law in a shape gets the k-th such
input. Ways may share an input, but none uses one twice, so each call's values are fresh.
"""

import collections
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import define, evolve, field, frozen

from mcdsl._graph.node import Node, leaf, rewrite, substitute
from mcdsl._graph.ops import full, make
from mcdsl._graph.parameters import as_number
from mcdsl._graph.tracing.agreement import agree
from mcdsl._graph.tracing.leftovers import retiring
from mcdsl._graph.tracing.one_draw.lifting import for_all_draws, twin_for_one_draw
from mcdsl._graph.tracing.one_draw.value import One
from mcdsl._graph.tracing.opaque import Call, opaque_nodes, split
from mcdsl._graph.tracing.rebinding import Rebinding
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.tracing.state import (
    MixesDrawsError,
    StandIn,
    UntraceableError,
    outside_any_trace,
)
from mcdsl._graph.tracing.traced import trace
from mcdsl._graph.written import TracedCall, error_modes
from mcdsl._laws.base import Law
from mcdsl._laws.inputs import Inputs
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.simulators.outcomes import part_of
from mcdsl._laws.simulators.scripted import Scripted, value_by_value
from mcdsl._laws.simulators.simulator import Simulator
from mcdsl._laws.simulators.standards import NORMAL, Standard
from mcdsl._laws.simulators.ties import Ties, Witnessed
from mcdsl._limits import LIMITS
from mcdsl._types import Array, Shape

# Lengths that few functions give an axis of their own. The second passes a test like `n > 1000`.
_BATCHES = (47, 4099)
_PROBES = 23
# Rough nanoseconds for each call on rng, from which checks reckon how many draws they can afford.
_REPLAY_COST = 4e3
# Up to here a score's probability keeps its digits, and gives one quantile far sooner.
_FARTHEST_QUICK_SCORE = 3.0
_MOST_SEPARATE_INPUTS = 24
# Each may need a table of quantiles.
_MOST_LAWS = 12
# Reasons for which a twin would fare no better.
_PAST_HELP = ("it loops", "it branches", "it draws", "rng.")
_ANY_DRAW = leaf("any", role="request")

Key = tuple[str, Shape, int]


@frozen(eq=False)
class Request:
    """One call's standard draws.

    Attributes:
        parameters: those of its law, or None where it draws normal scores for a quantile function.
    """

    standard: Standard
    parameters: tuple[Any, ...] | None
    shape: Shape

    @property
    def family(self) -> tuple[str, Any]:
        return ("score", ()) if self.parameters is None else (self.standard.name, self.parameters)

    def law(self, shape: Shape) -> Law:
        standard = NORMAL if self.parameters is None else self.standard
        return standard.law(*(self.parameters or ()), size=shape or None)


class _Calls:
    """Supplies one call of a simulator, for a batch of `n` or for one outcome.

    `values` gives a key's request and its draws, with any axis of draws first.
    """

    def __init__(self, values: Callable[..., tuple[Request, Any]], n: int | None) -> None:
        self._values, self._n = values, n
        self._counts: dict[tuple[str, Shape], int] = {}

    def __call__(self, standard: Standard, shape: Shape, parameters: Sequence[Any]) -> Any:
        is_turned = False
        if self._n is not None:
            if self._n not in shape:
                raise UntraceableError("it draws values that are not one for each outcome")
            if (is_turned := shape[0] != self._n) and len(shape) > 2:
                raise UntraceableError("it draws an array of several axes, and n is not the first")
            shape = shape[:1] if is_turned else shape[1:]
        count = self._counts[standard.name, shape] = self._counts.get((standard.name, shape), 0) + 1
        key = (standard.name, shape, count)
        request, values = self._values(key, standard, parameters)
        values = values.T if is_turned else values
        if request.parameters is None and standard.of_score:
            if type(values) is float and abs(values) < _FARTHEST_QUICK_SCORE:
                from scipy.special import ndtr

                return standard.of_uniform(ndtr(values), *parameters)
            return value_by_value(standard.of_score, values, *parameters)
        return values


class _OtherParametersError(BaseException):
    """Two ways ask one input for different laws."""


@define(eq=False)
class _Recorder:
    """Makes a leaf for each request that a trace meets. `scored` ones get no law of their own."""

    simulator: Simulator
    scored: set[Key] = field(factory=set)
    requests: dict[Key, Request] = field(factory=dict)
    probes: dict[Node, Array] = field(factory=dict)
    leaves: dict[Key, Node] = field(factory=dict)
    ties: Ties = field(factory=Ties)
    _families: set[Any] = field(factory=set)
    _width: int = 0

    def graph(self, n: int) -> tuple[Any, list[Node]]:
        self.probes[_ANY_DRAW], self.ties = np.zeros(_PROBES), Ties()
        with retiring(self.probes) as made:
            result = trace(self._run, _ANY_DRAW, draws=n, probes=self.probes, made=made)
            names, parts = split(result, n)
            if not all(type(part) in (Traced, float, int, bool) for part in parts):
                raise UntraceableError("it returns something other than a batch of numbers")
            return names, [p.node if type(p) is Traced else full(_ANY_DRAW, p) for p in parts]

    def _run(self, like: Traced) -> Any:
        n = len(like) if self.simulator.count else None

        def once() -> Any:
            rng = Witnessed(_Calls(self._values, n), self.simulator.label)
            rng.watch(self.ties, sys._getframe())
            result = self.simulator.call(rng, n)
            rng.require_untouched()
            return result

        return once() if n else for_all_draws(once, like)

    def _values(self, key: Key, standard: Standard, parameters: Sequence[Any]) -> Any:
        is_fixed = not any(isinstance(each, StandIn) or np.ndim(each) for each in parameters)
        fixed = tuple(map(as_number, parameters)) if is_fixed and key not in self.scored else None
        if key not in self.requests:
            self._add(key, Request(standard, fixed, key[1]))
        request = self.requests[key]
        if request.parameters is not None and request.parameters != fixed:
            self.scored.add(key)
            raise _OtherParametersError
        batch = Traced(self.leaves[key])
        return request, batch if self.simulator.count else One(batch)

    @outside_any_trace()
    def _add(self, key: Key, request: Request) -> None:
        if request.parameters:
            self._families.add(request.family)
            if len(self._families) > _MOST_LAWS or 0 in request.parameters:
                request = evolve(request, parameters=None)
        self._width += math.prod(request.shape)
        if self._width > LIMITS["values in one draw"]:
            raise UntraceableError("it draws too many values")
        draws = request.law(request.shape).sample(fixed_rng(len(self.requests)), _PROBES)
        node = leaf(str(len(self.requests)), request.shape, draws.dtype, role="request")
        self.requests[key], self.leaves[key], self.probes[node] = request, node, draws


@frozen(eq=False)
class _Replay:
    """The simulator as it is, with given draws for its requests."""

    simulator: Simulator
    requests: Mapping[Key, Request]

    def __call__(self, *draws: Any) -> Any:
        given = dict(zip(self.requests, draws, strict=True))
        if self.simulator.count is None:
            return self._call(given, None)
        # With an axis of its own as long as the batch, the two could not be told apart.
        wanted = len(draws[0])
        n = next(n for n in range(wanted, wanted + 999) if all(n not in key[1] for key in given))
        padded = {key: np.resize(each, (n, *key[1])) for key, each in given.items()}
        names, parts = split(self._call(padded, n), n)
        parts = [part[:wanted] if np.ndim(part) else np.full(wanted, part) for part in parts]
        return tuple(parts) if names is None else dict(zip(names, parts, strict=True))

    def _call(self, given: Mapping[Key, Any], n: int | None) -> Any:
        calls = _Calls(lambda key, *_: (self.requests[key], given[key]), n)
        try:
            return self.simulator.call(Scripted(calls, self.simulator.label, is_replay=True), n)
        except UntraceableError as error:
            raise LookupError(str(error)) from None


@frozen(eq=False)
class Script:
    """A simulator as graphs over independent inputs.

    Attributes:
        claim: the outputs, with the calls of the function itself that the run audits them against.
    """

    inputs: Inputs
    names: tuple[Any, ...] | None
    claim: TracedCall


def script_of(simulator: Simulator) -> Script:
    """Raises UntraceableError unless every way through the function draws a fixed number."""
    twin_of = Rebinding().of_callable if simulator.count else twin_for_one_draw
    try:
        return _confirmed(simulator, simulator.function)
    except MixesDrawsError:
        raise
    except UntraceableError as reason:
        twin = twin_of(simulator.function)
        if twin is simulator.function or reason.args[0].startswith(_PAST_HELP):
            raise
    return _confirmed(simulator, twin)


def _confirmed(simulator: Simulator, function: Any) -> Script:
    recorder = _Recorder(evolve(simulator, function=function))
    while True:
        try:
            names, nodes = recorder.graph(_BATCHES[0])
            if recorder.graph(_BATCHES[1]) != (names, nodes):
                raise UntraceableError("it computes something else when it is called again")
            break
        except _OtherParametersError:
            recorder = _Recorder(recorder.simulator, recorder.scored)
    if not recorder.requests:
        raise UntraceableError("it draws nothing")
    inputs, draws = _inputs(list(recorder.requests.values()))
    replacements = dict(zip(recorder.leaves.values(), draws, strict=True))
    nodes = substitute(nodes, {**replacements, _ANY_DRAW: inputs.draw.nodes[0]})
    replay = _Replay(simulator.with_numbers(), recorder.requests)
    call = Call(replay, None, looped=simulator.count is None)
    try:
        with np.errstate(all="ignore"):
            own_names, own = call(*inputs.on_probes(draws))
        is_right = own_names == names and agree(inputs.on_probes(nodes), own)
    except Exception as error:
        raise UntraceableError("its graph fails on real draws") from error
    if not is_right:
        raise UntraceableError("its graph gives other values than it does")

    def twins() -> list[Node]:
        nodes = opaque_nodes(call, simulator.label, draws, names, own)
        nodes = rewrite(nodes, priced) if call.looped else nodes
        # Under an errstate they take the graph's place. In an audit a cast could hide a gap.
        return list(map(_typed_like, claim.nodes, nodes)) if error_modes() else nodes

    def priced(node: Node) -> Node:
        if not node.is_opaque:
            return node
        cost = _REPLAY_COST * (1 + len(draws)) / max(each.size for each in draws)
        return Node(evolve(node.op, cost=cost), node.args, {}, node.shape, node.dtype)

    claim = TracedCall(simulator.function, simulator.label, tuple(nodes), twins)

    def tied() -> list[list[Node]]:
        sets = recorder.ties.sets()
        return [[replacements[each] for each in tie if each in replacements] for tie in sets]

    return Script(evolve(inputs, tied=tied), names, claim)


def _typed_like(model: Node, node: Node) -> Node:
    return node if node.dtype == model.dtype else make("astype", node, dtype=model.dtype.name)


def _inputs(requests: Sequence[Request]) -> tuple[Inputs, list[Node]]:
    """An input for each request, or with many, for each law. Then each request's draws."""
    is_separate = len(requests) <= _MOST_SEPARATE_INPUTS
    groups: dict[Any, list[Request]] = collections.defaultdict(list)
    for request in requests:
        groups[request if is_separate else request.family].append(request)
    laws, names = [], []
    counts: collections.Counter[str] = collections.Counter()
    for first, *others in groups.values():
        size = sum(math.prod(each.shape) for each in (first, *others))
        laws.append(first.law((size,) if others else first.shape))
        counts[name := first.family[0]] += 1
        names.append(name if counts[name] == 1 else f"{name}_{counts[name]}")
    inputs, draws = Inputs.of(laws, names), {}
    for node, group in zip(inputs.draw.nodes, groups.values(), strict=True):
        start = 0
        for request in group:
            draws[request] = node if len(group) == 1 else part_of(node, start, request.shape)
            start += draws[request].size
    return inputs, [draws[request] for request in requests]
