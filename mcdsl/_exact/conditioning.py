"""Integrating one input out in closed form, with the others held fixed."""

import contextlib
import functools
import math
import operator
from collections.abc import Mapping, Sequence

import numpy as np

from mcdsl._exact import cache
from mcdsl._exact.algebra.expansion import Expansion
from mcdsl._exact.algebra.functions import Algebra
from mcdsl._exact.errors import DivergenceError, NoMeanError, OutOfReachError, UnderivedError
from mcdsl._exact.numbers.compiling import compiled
from mcdsl._exact.numbers.reals import Real
from mcdsl._exact.quadrature import numeric
from mcdsl._exact.quadrature.axes import Atoms
from mcdsl._exact.quantity import Quantity
from mcdsl._exact.routes import Effort, budget_for, by_first_route, guarded, mean_of
from mcdsl._exact.rules.term_means import Rules
from mcdsl._exact.witness import Witness, bounds_of, columns
from mcdsl._graph.node import Node, evaluate, leaves, ordered, substitute
from mcdsl._graph.ops import full
from mcdsl._graph.tracing.traced import build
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
        raise NoMeanError(f"{label}: the integrand has no mean: {reason}.") from None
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
            found = _conditional_mean(node, leaf, like, inputs, label, effort)
            witness = Witness(node, inputs.laws, also=found)
            _require_a_mean(witness, found, leaf, inputs)
            witness.require(found)
            return found

    observed = any(each not in inputs.laws for each in inputs.draw.nodes)
    key = None if observed else cache.key_of([node, like], inputs.laws, label)
    return cache.remembered(key, (leaf.key, effort), find)


def _require_a_mean(witness: Witness, found: Node, leaf: Node, inputs: Inputs) -> None:
    """Signs can cancel for each value of the other inputs, as in a/b, with no mean over them all.

    The run would then see nothing of the tail, so it is looked for here.
    """
    node, draws = witness.node, witness.first_batch
    means = columns(found, draws)
    is_hidden = False
    for value in draws[leaf][:2]:
        held = columns(node, {**draws, leaf: np.broadcast_to(value, draws[leaf].shape)})
        if (hidden := _hides_a_tail(np.abs(held), np.abs(means))).any():
            supports = {each: law.support for each, law in witness.laws.items()}
            low, high = bounds_of(node, {**supports, leaf: (value, value)})
            is_hidden |= bool((hidden & ~np.isfinite(high - low)).any())
    if is_hidden or (means == means[0]).all(axis=0).any():
        try:
            mean_of(node, inputs, "the integrand", "quick", confirm=False)
        except OutOfReachError:
            if is_hidden:
                raise OutOfReachError(
                    "it cancels a tail so heavy that there may be no mean"
                ) from None


def _hides_a_tail(sizes: Array, means: Array) -> Array:
    """Where Hill's estimate of the tail index is near 1 or less, and the means stay far smaller."""
    count = max(len(sizes) // 128, min(16, len(sizes) // 4))
    rows = np.argpartition(-sizes, [count, 4 * count - 1], axis=0)[: 4 * count]
    largest, beside = (np.take_along_axis(each, rows, axis=0) for each in (sizes, means))
    index = 1 / np.log(largest[:count] / largest[count]).mean(axis=0)
    is_heavy = (largest[-1] > 0) & (index < 1 + 4 / math.sqrt(count))
    return np.asarray(is_heavy & (np.median(beside[:count] / largest[:count], axis=0) < 0.1))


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
        found = compiled(_by_rules(quantity, positive, effort), node, like)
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
                np.stack(np.meshgrid(*parts), axis=-1).reshape(-1, len(axes))
                for parts in zip(*((axis.values, axis.masses) for axis in axes), strict=True)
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
