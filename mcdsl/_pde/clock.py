"""Where in time the steps go: evenly, and more closely where a coefficient is large or changes."""

from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._laws.processes.coefficient_nodes import coefficient_node, depends_on_time
from mcdsl._laws.processes.coefficient_probe import Probe
from mcdsl._laws.processes.process import Process
from mcdsl._laws.processes.sde import SDE
from mcdsl._laws.processes.time_scan import TimeScan
from mcdsl._types import Array

_STATES = 3
_NEGLIGIBLE = 1e-4


@frozen(eq=False)
class Clock:
    """`shares` says how many of the steps lie before each of `times`.

    Attributes:
        scan: of the drift, the variance and the rate, where any of them depends on the time.
    """

    shares: Array
    times: Array
    scan: TimeScan | None = None

    @classmethod
    def of(cls, process: Process, start: float, rate: Any) -> "Clock":
        horizon, probe = process.grid[-1], Probe.of(start, process._grid)
        nodes = [coefficient_node(rate, "feynman_kac: rate", probe)[0]]
        nodes += process._equation()[0].coefficients if isinstance(process, SDE) else []
        if not depends_on_time(nodes):
            return cls(np.array([0.0, 1.0]), np.array([0.0, horizon]))

        def columns(times: Array) -> Array:
            states = np.tile(np.append(start, probe.states[: _STATES - 1]), (len(times), 1))
            values = [probe.over(node, times, states)[..., 0] for node in nodes]
            return np.hstack([*values[:2], *map(np.square, values[2:])])

        scan = TimeScan.of(columns, horizon, nodes)
        widths, sizes = np.diff(scan.times), np.abs(scan.values)
        changing = np.ptp(scan.values, axis=0) > 1e-9 * sizes.max(axis=0)
        demands = np.hstack(
            [
                np.abs(np.diff(scan.values[:, changing], axis=0)),
                (sizes[1:] + sizes[:-1])[:, changing] * widths[:, None],
            ]
        )
        extra = (demands / demands.sum(axis=0)).sum(axis=1) / max(demands.shape[1], 1)
        shares = np.append(0, np.cumsum(widths / horizon + extra))
        return cls(shares / shares[-1], np.append(scan.times[:-1], horizon), scan)

    @property
    def horizon(self) -> float:
        return float(self.times[-1])

    def edges(self, steps: int) -> Array:
        return np.interp(np.linspace(0, 1, steps + 1), self.shares, self.times)

    def is_too_coarse(self, steps: int) -> bool:
        """Whether so many steps, each read at its middle, cannot follow the coefficients."""
        if self.scan is None:
            return False
        edges = self.edges(steps)
        missed = np.abs(self.scan.gaps(edges, (edges[1:] + edges[:-1]) / 2)).max(axis=0)
        matters = missed > _NEGLIGIBLE * np.abs(self.scan.integrals).max(axis=0)
        return bool((self.scan.is_unresolved(missed) & matters).any())
