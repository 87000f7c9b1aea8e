"""Which back end computes a run's blocks. Its pilots, which only steer it, always use numpy."""

import math
from collections.abc import Sequence
from typing import Any, cast

from attrs import define, field

from mcdsl._errors import ArgumentError, suggest
from mcdsl._graph.written import error_modes, may_rewrite
from mcdsl._kernel.kernel import Graphs, Kernel
from mcdsl._kernel.native.compiler import NoCompilerError, is_installed, require_compiler

BACKENDS = ("auto", "numpy", "native")

# Counted nanoseconds, for importing llvmlite and compiling the noise and the sums.
_STARTING = 8e7
_LEAST_SHARE_SAVED = 0.2


def checked_backend(backend: Any) -> str:
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ArgumentError(f"backend cannot be {backend!r}. " + suggest(str(backend), BACKENDS))
    if backend == "native":
        require_compiler()
    return backend


@define
class Backends:
    """The choice for one attempt at a run. It rests on counts alone, so the seed decides it.

    Attributes:
        wish: one of BACKENDS. "auto" becomes "native" once a round is long enough to repay it.
        used: the back ends behind the units in the ledger.
        max_seconds: the run's, beyond which no work can repay compiling.
    """

    wish: str = "numpy"
    used: set[str] = field(factory=set)
    max_seconds: float | None = None
    _twins: dict[Kernel, Kernel] = field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        # Only numpy runs a graph as it stands, or honours the caller's np.errstate.
        if not may_rewrite() or error_modes():
            self.wish = "numpy"
        elif self.wish == "auto" and self.used == {"native"} and is_installed():
            self.wish = "native"

    @property
    def name(self) -> str:
        return " | ".join(sorted(self.used)) or "numpy"

    def begins_again(
        self, kernels: Sequence[Kernel], done: Sequence[int], targets: Sequence[int]
    ) -> bool:
        """Choose for a round. True if the few units that numpy has done are to be dropped.

        A run that turns native on the way then has the bits of one that was native from the start.
        """
        if self.wish != "auto" or not _repays(kernels, targets, self.max_seconds):
            return False
        self.wish = "native"
        if not any(done) or _repays(kernels, done):
            return False
        self.used = set()
        return True

    def kernel(self, kernel: Kernel) -> Kernel:
        """`kernel` in the chosen back end."""
        if self.wish == "native":
            from mcdsl._kernel.native.kernel import NativeKernel

            if kernel not in self._twins:
                self._twins[kernel] = NativeKernel.of(kernel)
            kernel = self._twins[kernel]
        self.used.add(kernel.backend)
        return kernel


def _repays(kernels: Sequence[Kernel], units: Sequence[int], seconds: float | None = None) -> bool:
    work = [(cast(Graphs, k.graphs), count) for k, count in zip(kernels, units, strict=False)]
    whole = sum(graphs.cost * count for graphs, count in work)
    in_time = min(whole, 1e9 * (seconds or math.inf))
    if in_time <= _STARTING or not is_installed():
        return False
    from mcdsl._graph.backends.native import costs

    spent = _STARTING + sum(costs.compiling(graphs.routine.roots) for graphs, _ in work)
    if in_time <= spent:
        return False
    share = sum(_saving(k) * count for k, count in zip(kernels, units, strict=False)) / whole
    if share <= max(spent / in_time, _LEAST_SHARE_SAVED):
        return False
    try:
        require_compiler()
    except NoCompilerError:
        return False
    from mcdsl._graph.backends.native.machine import host

    return host().has_fma


def _saving(kernel: Kernel) -> float:
    """For one unit. Samplers, and the moments of many columns, cost the same in both."""
    from mcdsl._graph.backends.native import costs
    from mcdsl._kernel.native.sums import MOST_COLUMNS

    graphs = cast(Graphs, kernel.graphs)
    same = graphs.samplers_cost + graphs.moments_cost * (kernel.columns.total > MOST_COLUMNS)
    return costs.saving(graphs.routine.roots, graphs.cost - same)
