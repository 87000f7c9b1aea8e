"""Several inputs that come from one hidden draw."""

from collections.abc import Sequence

from mcdsl._laws.base import Law
from mcdsl._types import Function
from mcdsl._values import Value


class InputGroup(Value):
    """Given to a `Sample` by position, it brings several inputs, which depend on each other."""

    @property
    def _names(self) -> tuple[str, ...] | None:
        """The inputs' names, or None if they go by position."""
        raise NotImplementedError

    @property
    def _count(self) -> int:
        """How many inputs it brings."""
        return len(self._names or ())

    @property
    def _marginal_laws(self) -> Sequence[Law | None]:
        """For each input, a law that each of its coordinates has when it is taken alone."""
        return [None] * self._count

    @property
    def _hidden(self) -> Law:
        """The law of the hidden draw. Techniques move and refine it as they do any input."""
        raise NotImplementedError

    def _formulas(self, hidden: Law) -> Sequence[Function]:
        """For each input, numpy code of a batch of draws of `hidden`, as the run has adapted it."""
        raise NotImplementedError

    def require_bound(self) -> None:
        raise NotImplementedError
