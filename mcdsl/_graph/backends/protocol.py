"""What a back end is given, and what it gives back."""

from collections.abc import Sequence
from typing import Protocol

from attrs import evolve, frozen

from mcdsl._graph.node import Node
from mcdsl._graph.rewriting.optimiser import optimised
from mcdsl._types import Array, Function


@frozen(eq=False)
class Routine:
    """What to compute: named outputs, from the leaves `inputs`.

    Attributes:
        in_place: whether the code may overwrite its inputs, and an output may be given the memory
            of an input. Otherwise the inputs are kept, and the outputs may serve as buffers.
    """

    name: str
    inputs: Sequence[Node]
    outputs: Sequence[tuple[str, Node]]
    in_place: bool = False

    @property
    def roots(self) -> list[Node]:
        return [node for _, node in self.outputs]

    def with_roots(self, roots: Sequence[Node]) -> "Routine":
        names = [name for name, _ in self.outputs]
        return evolve(self, outputs=list(zip(names, roots, strict=True)))

    def optimised(self) -> "Routine":
        return self.with_roots(optimised(self.roots))


class Code(Protocol):
    """A routine, ready to be sent to a worker and loaded there."""

    @property
    def source(self) -> str:
        """What `pipeline.source()` shows."""

    def load(self) -> Function:
        """A function of the inputs, the outputs and the buffers, which fills the outputs."""

    def allocate_buffers(self, draws: int) -> list[Array]: ...


class Backend(Protocol):
    def __call__(self, routine: Routine) -> Code:
        """Code for the routine as it stands: a back end rewrites nothing that changes rounding."""
