"""What functions take and give while a plan is made."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from attrs import field, frozen

from mcdsl._errors import Note
from mcdsl._graph.node import Node
from mcdsl._types import Array


@frozen(eq=False)
class Values:
    """Nodes, with their values on a few fixed draws.

    Attributes:
        names: the keywords, or None where the values go by position.
        probes: each node's values on the fixed draws.
        far_probes: computes each node's values on fixed draws far into the law's tails.
        unread: by name, the named values that were on offer to a function behind these nodes,
            and that it did not read.
        reason: why the function that gave them was not traced, with its line.
    """

    nodes: tuple[Node, ...]
    names: tuple[Any, ...] | None
    probes: tuple[Array, ...]
    far_probes: Callable[[], Sequence[Array]]
    notes: tuple[Note, ...] = ()
    unread: Mapping[Any, "Unread"] = field(factory=dict)
    reason: str = ""


@frozen
class Unread:
    """A named value that the function called `label` passed over.

    Attributes:
        near_miss: a parameter that kept its default, and is spelt much like the name.
    """

    node: Node
    label: str
    near_miss: str | None


def batch_length(shapes: Sequence[Sequence[int]], least: int) -> int:
    """A batch length that cannot be mistaken for another axis."""
    taken = {length + step for shape in shapes for length in shape for step in (-1, 0, 1)}
    return next(length for length in range(least, least + 999, 2) if length not in taken)
