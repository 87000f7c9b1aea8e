"""Which back end computes a run's blocks. Its pilots, which only steer it, always use numpy."""

from attrs import define, field

from mcdsl._kernel.kernel import Kernel


@define
class Backends:
    """`used` holds the back ends behind the units in the ledger."""

    used: set[str] = field(factory=set)

    @property
    def name(self) -> str:
        return " | ".join(sorted(self.used)) or "numpy"

    def kernel(self, kernel: Kernel) -> Kernel:
        self.used.add(kernel.backend)
        return kernel
