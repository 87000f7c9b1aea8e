"""Which of a simulator's draws depend on each other, though their standard draws do not."""

import collections
import sys
from collections.abc import Hashable, Iterator
from types import FrameType
from typing import Any

from attrs import define, field, frozen

from mcdsl._graph.node import Node, leaves
from mcdsl._graph.tracing.one_draw.branches import current_way
from mcdsl._graph.tracing.one_draw.value import One
from mcdsl._graph.tracing.stand_in import Traced
from mcdsl._graph.tracing.transposed import Transposed
from mcdsl._laws.simulators.methods import METHODS
from mcdsl._laws.simulators.scripted import Scripted
from mcdsl._types import Function

_OF_VECTORS = ("multivariate_normal", "dirichlet", "permutation")


@frozen(eq=False)
class _Call:
    """One call on `rng`.

    Attributes:
        site: where it stands in the code, and how often its way had been there.
        conditions: those of the branches that led to it.
    """

    site: Hashable
    result: Node
    conditions: tuple[Node, ...]
    gives_vector: bool


@define(eq=False)
class Ties:
    """The calls on each way through a simulator."""

    ways: list[list[_Call]] = field(factory=list)

    def sets(self) -> Iterator[set[Node]]:
        """Leaves whose coordinates are all of one piece. The sets may overlap."""
        owners: dict[Hashable, set[Node]] = collections.defaultdict(set)
        users: dict[Node, list[_Call]] = collections.defaultdict(list)
        for way in self.ways:
            earlier: set[Node] = set()
            for call in way:
                read = set(leaves([call.result]))
                if call.gives_vector or len(read) > 1:
                    yield read
                for own in read - earlier:
                    owners[call.site].add(own)
                    users[own].append(call)
                earlier |= read
        # Where a branch decides which call gets a leaf, the leaf alone stands for nothing.
        for own, calls in users.items():
            if any(call.site != calls[0].site or owners[call.site] != {own} for call in calls):
                yield {own, *leaves(each for call in calls for each in call.conditions)}


class Witnessed(Scripted):
    """Tells `ties` of its calls. `base` is the frame that calls the simulator."""

    def watch(self, ties: Ties, base: FrameType) -> None:
        self._calls: list[_Call] = []
        self._base, self._visits = id(base), collections.Counter[Hashable]()
        ties.ways.append(self._calls)

    def _note(self, result: Any, gives_vector: bool) -> None:
        batch = result.T if type(result) is Transposed else getattr(result, "batch", result)
        if type(batch) is not Traced:
            return
        stack, frame = [], sys._getframe(1).f_back
        while frame is not None and id(frame) != self._base:
            stack.append((id(frame.f_code), frame.f_lasti))
            frame = frame.f_back
        self._visits[place := tuple(stack)] += 1
        conditions = tuple(current_way().met) if type(result) is One else ()
        self._calls.append(
            _Call((place, self._visits[place]), batch.node, conditions, gives_vector)
        )


def _witnessed(name: str) -> Function:
    def method(rng: Witnessed, *args: Any, **options: Any) -> Any:
        result = getattr(Scripted, name)(rng, *args, **options)
        rng._note(result, name in _OF_VECTORS)
        return result

    return method


for _name in (*(each.name for each in METHODS), "choice", *_OF_VECTORS):
    setattr(Witnessed, _name, _witnessed(_name))
