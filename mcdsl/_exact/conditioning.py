"""Integrating one input out in closed form, with the others held fixed."""

import contextlib
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcdsl._exact import cache
from mcdsl._exact.algebra.expansion import Expansion
from mcdsl._exact.algebra.functions import Algebra
from mcdsl._exact.errors import DivergenceError, NoMeanError, OutOfReachError, UnderivedError
from mcdsl._exact.numbers.reals import Real
from mcdsl._exact.quadrature import numeric
from mcdsl._exact.quadrature.axes import Atoms
from mcdsl._exact.quantity import Quantity
from mcdsl._exact.routes import Effort, budget_for, by_first_route, guarded
from mcdsl._exact.rules.term_means import Rules
from mcdsl._graph.node import Node, evaluate, leaves, ordered, substitute
from mcdsl._graph.ops import as_float, full
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.tracing.traced import Traced, build
from mcdsl._laws.inputs import Inputs
from mcdsl._types import Array

_MOST_ATOMS = {"rules": 16, "quick": 16, "full": 512}
_PROBES = {"rules": 2, "quick": 2, "full": 5}


def integrate_out(
    nodes: Sequence[Node], leaf: Node, inputs: Inputs, label: str, effort: Effort = "full"
) -> list[Node]:
    """Each node's mean given every input but `leaf`.

    A result that is constant takes its batch length from another input, or from `leaf` if there
    is none.
    """
    try:
        if leaf not in inputs.laws:
            raise OutOfReachError("observed data has no law")
        return [_remembered(node, leaf, inputs, label, effort) for node in nodes]
    except DivergenceError as reason:
        raise NoMeanError(f"{label}: there is no mean over this input: {reason}.") from None
    except OutOfReachError as reason:
        raise UnderivedError(
            f"{label}: the mean over this input has no closed form that could be found, because "
            f"{reason}. Try another input, or write the conditional mean g and use Condition(g)."
        ) from None


def _remembered(node: Node, leaf: Node, inputs: Inputs, label: str, effort: Effort) -> Node:
    if leaf not in leaves([node]):
        return node
    like = next((each for each in inputs.draw.nodes if each != leaf), leaf)

    def find() -> Node:
        with guarded():
            return _conditional_mean(node, leaf, like, inputs, label, effort)

    observed = any(each not in inputs.laws for each in inputs.draw.nodes)
    key = None if observed else cache.key_of([node, like], inputs.laws, label)
    return cache.remembered(key, (leaf.key, effort), find)


def _conditional_mean(
    node: Node, leaf: Node, like: Node, inputs: Inputs, label: str, effort: Effort
) -> Node:
    quantity = Quantity.of(node, {leaf: inputs.laws[leaf]}, label)
    atoms = _few_atoms(quantity, _MOST_ATOMS[effort])
    if atoms is not None and len(atoms[1]) <= _MOST_ATOMS["rules"]:
        return _summed_out(quantity, *atoms, like)
    positive = [
        each
        for each, law in inputs.laws.items()
        if each != leaf and not law.discrete and np.all(np.asarray(law.support[0]) >= 0)
    ]
    try:
        found = _compiled(_by_rules(quantity, positive, effort), node, like)
        if any(each in quantity.laws for each in leaves([found]) if each != like):
            found = substitute(
                [found], {e: full(like, np.zeros(e.shape, e.dtype)) for e in quantity.laws}
            )[0]
        _confirm(found, node, quantity, inputs, _PROBES[effort])
    except OutOfReachError:
        if atoms is None:
            raise
        return _summed_out(quantity, *atoms, like)
    return found


def _by_rules(quantity: Quantity, positive: Sequence[Node], effort: Effort) -> list[Real]:
    def attempt(expansion: Expansion) -> list[Real]:
        rules = Rules(expansion.algebra)
        return [rules.of_sum(each).number for each in expansion.sums()]

    merged = Expansion(quantity, Algebra(budget_for(quantity.node, effort)), True, positive)
    try:
        return attempt(merged)
    except OutOfReachError:
        if merged.statistics is None or not merged.statistics.made:
            raise
    return attempt(Expansion(quantity, Algebra(budget_for(quantity.node, effort)), False, positive))


def _few_atoms(quantity: Quantity, most: int) -> tuple[Array, Array] | None:
    """Every value of a finite discrete input, with its probability."""
    if len(quantity.laws) != 1 or not quantity.is_finite:
        return None
    with contextlib.suppress(OutOfReachError):
        axes = [axis for axis in numeric.graph_axes(quantity) if isinstance(axis, Atoms)]
        sizes = [len(axis.values) for axis in axes]
        if len(axes) == quantity.dimensions and np.prod(sizes, dtype=float) <= most:
            values, masses = (
                np.stack(np.meshgrid(*columns), axis=-1).reshape(-1, len(axes))
                for columns in zip(*((axis.values, axis.masses) for axis in axes), strict=True)
            )
            return values, masses.prod(axis=1)
    return None


def _summed_out(quantity: Quantity, values: Array, masses: Array, like: Node) -> Node:
    (leaf,) = quantity.laws
    cases = [
        substitute(
            [quantity.node], {leaf: full(like, value.reshape(leaf.shape).astype(leaf.dtype))}
        )[0]
        for value in values
    ]
    return build(
        lambda *each: functools.reduce(operator.add, map(operator.mul, each, masses)), *cases
    )


def _compiled(numbers: Sequence[Real], node: Node, like: Node) -> Node:
    @functools.cache
    def value(number: Real) -> Any:
        if number.known:
            return number.value
        if number.op.endswith("node"):
            return Traced(as_float(number.args[0]))
        if number.op == "call":
            return Traced(
                formula(number.args[1], "a distribution function", value(number.args[0]).node)
            )
        return _apply(number.op, [value(arg) for arg in number.args])

    def function() -> Any:
        columns = [value(number) for number in numbers]
        columns = [
            each.real if isinstance(each, Traced) and each.dtype.kind == "c" else each
            for each in columns
        ]
        columns = [c if isinstance(c, Traced) else Traced(full(like, np.real(c))) for c in columns]
        return np.stack(columns, axis=1).reshape(-1, *node.shape) if node.shape else columns[0]

    return build(function)


def _apply(op: str, args: list[Any]) -> Any:
    from scipy import special

    if op not in ("add", "mul", "pow", "exp"):
        args = [
            arg.real if np.result_type(getattr(arg, "dtype", arg)).kind == "c" else arg
            for arg in args
        ]
    match op:
        case "add" | "mul":
            return functools.reduce(operator.add if op == "add" else operator.mul, args)
        case "pow" if isinstance(args[1], float) and args[1] in (-1, 0.5, -0.5):
            root = args[0] if args[1] == -1 else np.sqrt(args[0])
            return root if args[1] > 0 else 1.0 / root
        case "where":
            return np.where(args[0] > 0, *args[1:])
    name = {"pow": "power", "max": "maximum", "min": "minimum"}.get(op, op)
    return (getattr(np, name, None) or getattr(special, name))(*args)


def _confirm(found: Node, original: Node, quantity: Quantity, inputs: Inputs, count: int) -> None:
    """Compare with the mean of the original at some values of the other inputs."""
    probes = dict(zip(inputs.draw.nodes, inputs.draw.probes, strict=True))
    (values,) = evaluate([found], probes)
    flattened = values.reshape(len(values), -1)
    if not np.isfinite(values).all():
        raise OutOfReachError("its formula is not finite for some values of the other inputs")
    far = dict(zip(inputs.draw.nodes, inputs.draw.far_probes(), strict=True))
    if np.isnan(far_values := evaluate([found], far)[0]).any():
        (plain,) = evaluate([original], far)
        if (np.isnan(far_values) & np.isfinite(plain)).any():
            raise OutOfReachError("its formula overflows far in the tails of the other inputs")
    ranked = np.argsort(flattened[:, 0], kind="stable")
    for row in ranked[np.linspace(0, len(ranked) - 1, count).astype(int)]:
        held = _held_at(quantity, {each: probe[row : row + 1] for each, probe in probes.items()})
        try:
            if held.dimensions > 1:
                mean = by_first_route(held, "quick")
                slack = 1e-7 * np.abs(flattened).max(axis=0) + 3 * np.ravel(mean.error)
                agrees = (np.abs(np.ravel(mean.value) - flattened[row]) <= slack).all()
            else:
                integral = numeric.of_graph(
                    held, numeric.graph_axes(held), 10 * numeric.QUICK_POINTS
                )
                slack = 1e-13 * np.abs(flattened).max()
                agrees = numeric.confirms(numeric.trusted(integral), flattened[row], 1e-7, slack)
        except OutOfReachError as reason:
            raise OutOfReachError(f"its formula cannot be checked: {reason}") from None
        if not agrees:
            raise OutOfReachError("quadrature does not confirm its formula")


def _held_at(quantity: Quantity, row: Mapping[Node, Array]) -> Quantity:
    """The quantity with numbers in place of all that depends on the other inputs alone."""
    random = set(quantity.laws)
    held: list[Node] = []
    for node in ordered([quantity.node]):
        if not random.isdisjoint(node.args):
            random.add(node)
            held += [arg for arg in node.args if arg not in random and not arg.is_constant]
    like = next(iter(quantity.laws))
    fixed = {n: full(like, v[0]) for n, v in zip(held, evaluate(held, row), strict=True)}
    return Quantity(substitute([quantity.node], fixed)[0], quantity.laws)
