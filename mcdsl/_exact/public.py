"""`expectation`, the public way in."""

from collections.abc import Mapping
from typing import Any

from mcdsl._errors import ArgumentError, FunctionError
from mcdsl._exact.routes import derive
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.written import recording
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.base import Law
from mcdsl._laws.inputs import Inputs
from mcdsl._values import is_sympy, spell


def expectation(f: Any, law: Any) -> Expectation:
    """E[f(X)] without sampling: a formula where there is one, and otherwise quadrature.

    Args:
        f: a numpy function of a batch of draws, a function of one number, or a sympy expression
            or `Lambda`. It may give several values for each draw.
        law: the law of X; a tuple of laws for independent inputs by position, or a dict of them
            for inputs by name.

    Raises:
        MeanError: if the mean does not exist, or cannot be found.

    >>> import numpy as np
    >>> from mcdsl._laws import Exponential, Normal
    >>> expectation(np.exp, Normal())
    exp(1/2) = 1.648721271 (symbolic)
    >>> expectation(lambda loss: np.maximum(loss - 3, 0), Exponential(0.5)).expr
    2*exp(-3/2)
    """
    if isinstance(f, Law) or not (callable(f) or is_sympy(f)):
        raise ArgumentError(
            f"expectation takes a function and then a law, but got {spell(f)} first. "
            "Write, for instance, expectation(lambda x: x**2, Normal())."
        )
    names = list(law) if isinstance(law, Mapping) else None
    given = law.values() if names is not None else law if isinstance(law, tuple | list) else [law]
    if not given or not all(isinstance(name, str) for name in names or ()):
        raise ArgumentError("expectation needs a law, a tuple of laws, or a dict of laws by name.")
    inputs = Inputs.of([as_law(each, "expectation") for each in given], names)
    label = f"expectation({spell(f)}, ...)"
    with recording():
        return derive(_as_one_node(inputs.capture(f, label), label), inputs, label)


def _as_one_node(values: Values, label: str) -> Node:
    if values.names is not None:
        raise FunctionError(
            f"{label} returned a dict. Return an array, or ask for each mean apart."
        )
    if any(node.dtype.kind not in "biuf" for node in values.nodes):
        raise FunctionError(f"{label} must return real numbers, not text or complex values.")
    if len(values.nodes) == 1:
        return values.nodes[0]
    return make("concatenate", *(flat(as_float(each)) for each in values.nodes), axis=1)
