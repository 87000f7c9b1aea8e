"""The times and states at which a drift or diffusion is tried."""

import contextlib
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._errors import FunctionError
from mcdsl._graph.node import Node, evaluate, leaf
from mcdsl._graph.tracing.values import Values, batch_length
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.processes.coefficients import Coefficient
from mcdsl._laws.processes.grid import Grid
from mcdsl._laws.processes.time_loop import TIME
from mcdsl._types import Array

_PROBED_TIMES = 4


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

    @property
    def given(self) -> Values:
        """The states, as what a function of the state alone is captured on."""
        return Values((self.state,), None, (self.states,), lambda: [self.states])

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
