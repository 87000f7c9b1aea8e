"""The node of a costly model, which only a run's own draws may reach."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator

from mcdsl._graph.node import Node, ordered

_is_made_up = contextvars.ContextVar("the model's values are made up", default=False)


class CostlyFunction:
    """The base of the function in such a node. Computing it anywhere else raises PipelineError."""


def model_in(roots: Iterable[Node]) -> Node | None:
    nodes = ordered(each for each in roots if not each.is_lasting)
    return next((node for node in nodes if isinstance(node.op.function, CostlyFunction)), None)


def calls_model(roots: Iterable[Node]) -> bool:
    return model_in(roots) is not None


@contextlib.contextmanager
def made_up_values() -> Iterator[None]:
    """Within it a model is not called, and a fixed function of its inputs stands in for it.

    That shows whether what surrounds the model has changed, and says nothing of the integrand.
    """
    token = _is_made_up.set(True)
    try:
        yield
    finally:
        _is_made_up.reset(token)


def are_values_made_up() -> bool:
    return _is_made_up.get()
