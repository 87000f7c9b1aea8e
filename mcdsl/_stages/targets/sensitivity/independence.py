"""Which parts of a draw are independent, so that one can be taken from another draw."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from attrs import frozen

from mcdsl._graph.node import LEAF, Node, evaluate, ordered
from mcdsl._graph.tracing.capture import formula
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.choice import Choice
from mcdsl._laws.dependent.scores import Scores
from mcdsl._laws.inputs import Inputs, Origin
from mcdsl._laws.joint.elliptical import GaussianCopula
from mcdsl._laws.joint.independent import Independent
from mcdsl._laws.joint.joint import Joint
from mcdsl._laws.joint.multivariate_normal import MultivariateNormal
from mcdsl._laws.scalar import ScalarLaw
from mcdsl._plan.sampling import noise_leaf
from mcdsl._types import Array

NOT_RANDOM = -1


@frozen(eq=False)
class Factors:
    """The finest independent parts of a draw, numbered from 0 in the order of the inputs.

    Attributes:
        names: those of the inputs.
        of_inputs: for each input, the factor of each coordinate. It is NOT_RANDOM where the input
            has no chance of its own.
        of_leaves: the same for the leaves from which the inputs are computed.
    """

    names: Sequence[str]
    of_inputs: Sequence[Array]
    of_leaves: Mapping[Node, Array]

    @classmethod
    def of(cls, inputs: Inputs) -> "Factors":
        origins = inputs.origins or [
            Origin(name=each.params["name"], text="", own=(each,), reads=(each,))
            for each in inputs.laws
        ]
        nodes = inputs.seen.nodes
        of_inputs, of_leaves, count = [np.full(each.shape, NOT_RANDOM) for each in nodes], {}, 0
        for places in _tied(origins):
            leaves = list(dict.fromkeys(leaf for k in places for leaf in origins[k].reads))
            law, sizes = inputs.laws[leaves[0]], [nodes[k].size for k in places]
            parts = None
            if leaves == [nodes[k] for k in places]:
                parts = _independent_parts(law)
            elif len(leaves) == 1 and isinstance(law, Scores):
                parts = _parts_of_a_joint(law.source)
            for each in leaves:
                of_leaves[each] = count + np.resize(0 if parts is None else parts, each.shape)
            together = count + np.resize(0 if parts is None else parts, sum(sizes))
            for k, own in zip(places, np.split(together, np.cumsum(sizes)[:-1]), strict=True):
                of_inputs[k] = own.reshape(nodes[k].shape)
            count = together.max() + 1
        in_order = {each: of_leaves[each] for each in inputs.laws}
        if inputs.tied is not None:
            in_order = _joined(in_order, inputs.tied())
            of_inputs = list(in_order.values())
        return cls([each.name for each in origins], of_inputs, in_order)

    @property
    def count(self) -> int:
        return 1 + max(int(each.max()) for each in self.of_inputs)

    def members(self, factor: int) -> list[str]:
        """The inputs and coordinates that make up a factor."""
        found = []
        for name, factors in zip(self.names, self.of_inputs, strict=True):
            if (within := factors == factor).all():
                found.append(name)
            else:
                found += [f"{name}{index}" for index in np.argwhere(within).tolist()]
        return found


def _tied(origins: Sequence[Origin]) -> list[list[int]]:
    """The places of the inputs that share leaves. One that is only computed ties no others."""
    ties: list[list[int]] = []
    for place, origin in enumerate(origins):
        if origin.own:
            reads = set(origin.reads)
            met = [tie for tie in ties if any(reads.intersection(origins[k].reads) for k in tie)]
            ties = [tie for tie in ties if tie not in met]
            ties.append(sorted([place, *itertools.chain(*met)]))
    return sorted(ties)


def _joined(factors: Mapping[Node, Array], ties: Sequence[Sequence[Node]]) -> dict[Node, Array]:
    """The leaves' factors, where all that lie in one of `ties` have become one."""
    parts = list(dict.fromkeys(itertools.chain(*ties)))
    found = evaluate(parts, {each: own[None] for each, own in factors.items()}) if parts else []
    within = dict(zip(parts, found, strict=True))
    lowest = np.arange(1 + max(each.max() for each in factors.values()))
    for tie in filter(None, ties):
        met = lowest[np.concatenate([within[each].ravel() for each in tie]).astype(int)]
        lowest[np.isin(lowest, met)] = met.min()
    numbers = np.unique(lowest, return_inverse=True)[1]
    return {each: np.asarray(numbers[own]) for each, own in factors.items()}


def _parts_of_a_joint(law: object) -> Array | None:
    """Under a Gaussian copula, the blocks of its matrix, if each has noise of its own."""
    if not (isinstance(law, Joint) and isinstance(law.copula, GaussianCopula)):
        return None
    (size,) = law.draw_shape
    if law.noise.size != size:
        return None
    return _connected(law.copula._correlated(np.eye(size), size))


def _connected(matrix: Array) -> Array:
    from scipy.sparse.csgraph import connected_components

    parts: Array = connected_components(matrix != 0, directed=False)[1]
    return parts


def has_noise_for_each_coordinate(law: Law) -> bool:
    """Whether each independent part of a draw is made from the same coordinates of its noise."""
    if law.noise is None or law.noise.shape != law.draw_shape:
        return False
    if isinstance(law, MultivariateNormal):
        parts = _independent_parts(law)
        return not law.factor[parts != parts[:, None]].any()
    return isinstance(law, ScalarLaw | Independent | Choice) or _is_elementwise(law)


def _independent_parts(law: Law) -> Array:
    """A number for each flat coordinate. Those that may depend on each other share one."""
    size = math.prod(law.draw_shape)
    if size == 1 or isinstance(law, ScalarLaw | Independent):
        return np.arange(size)
    if isinstance(law, MultivariateNormal):
        return _connected(law.parameters[1])
    if isinstance(law, Choice):
        return np.arange(size) // law.outcomes[0:1].size * law.replace
    return np.arange(size) * _is_elementwise(law)


def _is_elementwise(law: Law) -> bool:
    """Whether the graph of the law's transform never brings two coordinates together."""
    if law.noise is None or law.noise.shape != law.draw_shape:
        return False
    draw = formula(law.transform, repr(law), noise_leaf("x", law.noise))
    return all(
        node.is_constant
        or node.op is LEAF
        or (_acts_on_each(node) and node.shape == law.draw_shape)
        for node in ordered([draw])
    )


def _acts_on_each(node: Node) -> bool:
    function = node.op.function
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None
    return is_ufunc or node.op.name in ("where", "astype", "round")
