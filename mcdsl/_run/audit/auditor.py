"""Computing a run's specimens again: by the plain graph, and by the user's own functions."""

from collections.abc import Mapping, Sequence
from types import MethodType
from typing import cast

import numpy as np
from attrs import define, field

from mcdsl._errors import FunctionError, Note
from mcdsl._graph.node import Node, evaluate, has_opaque, leaves, ordered
from mcdsl._graph.tracing.agreement import REPEATS_WITHIN
from mcdsl._graph.written import TracedCall, recording, runs_users_code, untraced
from mcdsl._kernel.accumulators.counts import Count, Repeats, unrepeated
from mcdsl._kernel.accumulators.specimens import Collector, Specimens, gaps
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Graphs, Kernel
from mcdsl._laws.base import Law
from mcdsl._plan.safeguards import unrepeatable
from mcdsl._run.audit.route import Route, WrongRouteError
from mcdsl._run.calls.gate import Mode, current_gate
from mcdsl._types import Array
from mcdsl._values import function_identity

_ROUNDING = 1e-9
_FEWEST_COSTLY_UNITS, _SHARE_OF_COSTLY_UNITS = 4, 1 / 32
# Rounding can tip a rare tie. It cannot change this many draws.
_SHARE_THAT_IS_REFUSED = 0.1


@define
class Auditor:
    """Raises WrongRouteError where a shortcut of `route` went wrong.

    Attributes:
        calls: those that were traced for this run so far.
        was_shared: whether blocks have run at the same time.
        notes: on what went wrong with no shortcut left to blame.
    """

    route: Route
    calls: Sequence[TracedCall]
    was_shared: bool = False
    notes: list[Note] = field(factory=list)
    _first_size: Array | None = None

    def check_repeats(self, kernel: Kernel, tally: Tally) -> None:
        """The cheap part, on what the workers counted themselves."""
        count = tally.accumulators.get(Repeats.name)
        if isinstance(count, Count) and count.found:
            self._blame_threads(kernel)
            _refuse_if_common(kernel, count)

    def check(self, kernel: Kernel, tally: Tally) -> None:
        if (gate := current_gate.get()) is None:
            self._check(kernel, tally, has_rewrites=True)
            return
        # Only the traces around a model are left to check, on the values that it has given.
        with gate.opened(Mode.RECALL):
            self._check(kernel, tally, has_rewrites=False)

    def _check(self, kernel: Kernel, tally: Tally, has_rewrites: bool) -> None:
        specimens = cast(Specimens, tally.accumulators[Collector.name])
        if not specimens.outputs:
            return
        graphs, kept = cast(Graphs, kernel.graphs), len(specimens.columns)
        if kernel.is_opaque:
            kept = max(_FEWEST_COSTLY_UNITS, int(_SHARE_OF_COSTLY_UNITS * tally.units))
        # In C order, as the user's own arrays would be.
        inputs = [np.ascontiguousarray(each[:kept]) for each in specimens.inputs]
        feeds = dict(zip(graphs.feeds, inputs, strict=True))
        draws = [node for image in graphs.images for node in image.values()]
        values = evaluate([*graphs.columns, *draws], feeds)
        table = np.column_stack(values[: len(graphs.columns)])
        known = dict(zip(draws, values[len(graphs.columns) :], strict=True))
        if has_rewrites:
            self._check_columns(kernel, specimens.columns[:kept], table)
        # Every image's draws, as one batch.
        given = {leaf: np.concatenate([each] * len(graphs.images)) for leaf, each in feeds.items()}
        for leaf in graphs.images[0]:
            given[leaf] = np.concatenate([known[image[leaf]] for image in graphs.images])
        self._check_traces(given)

    def _blame_threads(self, kernel: Kernel) -> None:
        if self.was_shared and kernel.is_opaque:
            raise WrongRouteError(self.route.on_one_thread(kernel.labels[0]))

    def _check_columns(self, kernel: Kernel, computed: Array, plain: Array) -> None:
        scales = 1.0 if kernel.scales is None else kernel.scales
        # Mirrors and controls can cancel a column down to the rounding of the plain one.
        size = np.abs(computed[:, kernel.columns.plain]).mean(axis=0)
        # A later term may be a difference that cancels down to the rounding of the first.
        unit = np.broadcast_to(scales, kernel.columns.total)[: len(size)]
        if self._first_size is None:
            self._first_size = size / unit
        size = np.maximum(size, np.resize(self._first_size, len(size)) * unit)
        floor = np.full(kernel.columns.total, size.min())
        floor[: kernel.columns.outputs] = size
        if kernel.is_opaque:
            count = Count.of(unrepeated(computed, plain * scales, floor))
        else:
            differences = gaps(computed, plain * scales, floor)
            count = Count.of(_beyond_rounding(differences, cast(Graphs, kernel.graphs).columns))
        if not count.found:
            return
        self._blame_threads(kernel)
        if not self.route.distrust.rewrites:
            raise WrongRouteError(self.route.without_rewrites(kernel.labels[0]))
        # With nothing opaque, only the library's own rounding is left to differ.
        if kernel.is_opaque:
            _refuse_if_common(kernel, count)
            self.notes = [unrepeatable(kernel.labels[0], count)]

    def _check_traces(self, given: Mapping[Node, Array]) -> None:
        distinct = {(function_identity(call.function), call.nodes): call for call in self.calls}
        for call in distinct.values():
            function = call.function
            is_of_law = isinstance(function, MethodType) and isinstance(function.__self__, Law)
            if is_of_law and not runs_users_code(function):
                continue
            twins = call.twins()
            if all(leaf in given for leaf in leaves(twins)) and not _agree(call, twins, given):
                if self.route.distrust.traces:
                    continue
                raise WrongRouteError(self.route.without_trace(call, is_of_law))


def _agree(call: TracedCall, twins: Sequence[Node], given: Mapping[Node, Array]) -> bool:
    try:
        with untraced(), recording():
            values = evaluate([*call.nodes, *twins], given)
    except FunctionError:
        # The safe route shows the error, if it is one that real draws meet.
        return False
    least = REPEATS_WITHIN if has_opaque(call.nodes) else _ROUNDING
    for node, traced, own in zip(call.nodes, values, values[len(twins) :], strict=False):
        if node.dtype.kind in "biufc" and _beyond_rounding(gaps(traced, own), [node], least).any():
            return False
    return True


def _beyond_rounding(differences: Array, roots: Sequence[Node], least: float = _ROUNDING) -> Array:
    """Rounding is that of the coarsest numbers on the way to `roots`, such as float32."""
    if not (found := differences > least).any():
        return found
    steps = [np.finfo(node.dtype).eps for node in ordered(roots) if node.dtype.kind in "fc"]
    return differences > max(least, 64 * float(max(steps, default=0)))


def _refuse_if_common(kernel: Kernel, count: Count) -> None:
    if count.densest >= _SHARE_THAT_IS_REFUSED:
        raise FunctionError(unrepeatable(kernel.labels[0], count).message)
