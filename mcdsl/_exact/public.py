"""`expectation`, the public way in."""

from collections.abc import Mapping
from typing import Any

from mcdsl._errors import ArgumentError, FunctionError, outside_a_pipeline
from mcdsl._exact.routes import derive
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.written import recording
from mcdsl._laws.base import Law
from mcdsl._laws.dependent.entries import checked_entries, inputs_of
from mcdsl._laws.probes import fixed_rng
from mcdsl._values import is_sympy, spell

_CHECKED_DRAWS, _CHECKED_VALUES = 2**16, 2**22


@outside_a_pipeline()
def expectation(f: Any, law: Any) -> Expectation:
    """E[f(X)] without sampling: a formula where there is one, and otherwise quadrature.

    Args:
        f: a numpy function of a batch of draws, a function of one number, or a sympy expression
            or `Lambda`. It may give several values for each draw.
        law: the law of X; a tuple of laws for independent inputs by position, or a dict of them
            for inputs by name, which may depend on each other as in `Sample`.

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
    args, named = (given, {}) if names is None else ((), law)
    label = f"expectation({spell(f)}, ...)"
    with recording():
        inputs = inputs_of(*checked_entries(list(args), named, "expectation"))
        if inputs.requirements:
            draws = min(_CHECKED_DRAWS, _CHECKED_VALUES // sum(each.size for each in inputs.laws))
            rng = fixed_rng(3)
            inputs.require_met(
                {node: each.sample(rng, draws) for node, each in inputs.laws.items()}
            )
        node = _as_one_node(inputs.capture(f, label), label)
        return derive(node, inputs, label, advice="Estimate it with Sample(law) >> Map(f).")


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
