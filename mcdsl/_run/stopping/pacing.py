"""Keeping to max_seconds when the integrand is slow."""

import time

from attrs import define

from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import evaluate, has_opaque
from mcdsl._kernel.kernel import Kernel
from mcdsl._plan.plan import Plan

_FEWEST_UNITS = 8
_SLOW_EVALUATION_SECONDS = 1e-5
_LEAST_BUDGET = 1024
_BLOCKS_THAT_NEED_NO_PACING = 8
_AUDITED_SHARE, _MOST_AUDITED = 1 / 32, 300


def affordable_budget(target: Plan, seconds: float) -> int | None:
    """The evaluations that `seconds` pay for, if the integrand is so slow that it matters."""
    draw, times = target.inputs.draw, []
    if not has_opaque(target.integrand.nodes) or calls_model(target.integrand.nodes):
        return None
    # Two lengths of batch, to leave out what each call costs whatever its length.
    for length in (_FEWEST_UNITS, None):
        probes = {node: each[:length] for node, each in zip(draw.nodes, draw.probes, strict=True)}
        began = time.perf_counter()
        evaluate(target.integrand.nodes, probes)
        times.append(time.perf_counter() - began)
    each = (times[1] - times[0]) / (len(draw.probes[0]) - _FEWEST_UNITS)
    if min(each, times[0] / _FEWEST_UNITS) < _SLOW_EVALUATION_SECONDS:
        return None
    return 1 << (max(int(seconds / each), _LEAST_BUDGET).bit_length() - 1)


@define
class Pace:
    """Shortens a round whose blocks are so slow that they would overrun the deadline.

    Attributes:
        unit_seconds: the time that one unit takes, as last seen.
        ran_out: whether it ended the run because not even a short round would fit.
    """

    deadline: float
    unit_seconds: float
    ran_out: bool = False
    _last: tuple[float, int] | None = None

    def shortened(self, kernel: Kernel, done: int, target: int) -> int | None:
        """The units to have after the next round, on the way from `done` to `target`."""
        now, points = time.perf_counter(), kernel.points
        if self._last is not None and done > self._last[1]:
            self.unit_seconds = (now - self._last[0]) / (done - self._last[1])
        self._last = now, done
        affordable = max(self.deadline - now, 0) / max(self.unit_seconds, 1e-15)
        # The audit computes some units again once the last round has ended.
        affordable = max(affordable - min(_AUDITED_SHARE * (done + affordable), _MOST_AUDITED), 0)
        if affordable >= min(2 * (target - done), _BLOCKS_THAT_NEED_NO_PACING * kernel.block):
            return target
        # Half the time that is left, so that a slower stretch still ends in time.
        wanted = done + int(affordable / 2 if affordable > 4 * _FEWEST_UNITS else affordable)
        wanted = points.round_down(max(wanted, points.round_up(_FEWEST_UNITS)))
        if wanted <= done and (next_design := points.round_up(done + 1)) <= done + affordable:
            wanted = next_design
        self.ran_out = wanted <= done
        return None if self.ran_out else min(wanted, target)
