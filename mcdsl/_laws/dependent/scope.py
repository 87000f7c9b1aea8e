"""Turning laws with random parameters into graphs over independent leaves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from attrs import define, evolve, field

from mcdsl._errors import ArgumentError
from mcdsl._graph.node import Node, leaf, leaves, substitute
from mcdsl._graph.ops import as_float, full, make
from mcdsl._laws.base import Law, Placement
from mcdsl._laws.dependent import families, paths, vectors
from mcdsl._laws.dependent.shapes import broadcast, common_shape
from mcdsl._laws.inputs import Inputs, Requirement
from mcdsl._laws.mixed import Mixed, is_random
from mcdsl._laws.parameters import FINITE, Rule, numeric
from mcdsl._laws.probes import fixed_rng
from mcdsl._types import Array

_RULES: Mapping[Any, Callable[..., Node]] = {**families.RULES, **vectors.RULES, **paths.RULES}


def takes_parameters(kind: Any) -> bool:
    """Whether laws of this kind can have parameters that differ from draw to draw."""
    return kind in _RULES or hasattr(kind, "_drawn")


@define(kw_only=True)
class Scope:
    """Collects the leaves behind some draws.

    Attributes:
        adapt: gives the law to be used in place of a leaf's own.
        name: what is being drawn, for the names of leaves and for messages.
        hides_a_path: whether a process went into it, other than as the draw itself.
        laws: the leaves so far. Of those behind one draw, its own noise comes last.
        outer, shared: for a term of a sum, the scope of the sum, and the node there for which each
            of some leaves stands.
    """

    placement: Placement = "random"
    adapt: Callable[[Law], Law] = lambda law: law
    name: str = "x"
    hides_a_path: bool = False
    laws: dict[Node, Law] = field(factory=dict)
    requirements: list[Requirement] = field(factory=list)
    outer: "Scope | None" = None
    shared: Mapping[Node, Node] = field(factory=dict)

    def root(self, law: Law, name: str | None = None) -> Node:
        """A new leaf for a draw of `law`, independent of all the others."""
        law.require_bound()
        law, name = self.adapt(law.suited_to(self.placement)), name or f"{self.name}_noise"
        while any(node.params["name"] == name for node in self.laws):
            name += "_"
        node = leaf(name, law.draw_shape, law.sample(fixed_rng(), 2).dtype)
        self.laws[node] = law
        return node

    def drawn(self, law: Law, name: str | None = None) -> Node:
        """A draw of `law`. `name` is for its leaf, if it is one."""
        if not isinstance(law, Mixed):
            return self.root(law, name)
        law.require_bound()
        if not takes_parameters(law.kind):
            raise ArgumentError(f"{law.name} cannot have parameters that differ between draws.")
        self.hides_a_path |= law.kind in paths.RULES
        node: Node = (_RULES.get(law.kind) or law.kind._drawn)(self, law)
        return node

    def parameter(self, law: Mixed, name: str, rule: Rule = FINITE) -> Any:
        """An argument as numbers, or as a node that is required to obey `rule`."""
        given, label = law.arguments[name], f"{law.name}: {name}"
        if not is_random(given):
            return numeric(given, label, rule)
        node = self._node(given, f"{self.name}_{name}", label)
        self.require(node, rule, label)
        return node

    def require(self, node: Node, rule: Rule, label: str) -> None:
        self.requirements.append(Requirement(node, rule, f"In {self.name}, {label}"))

    def _node(self, given: Any, name: str, label: str) -> Node:
        if isinstance(given, list | tuple):
            parts = [
                self._node(e, name, label) if is_random(e) else numeric(e, label) for e in given
            ]
            like = next(each for each in parts if isinstance(each, Node))
            shape = common_shape(parts, label)
            nodes = [each if isinstance(each, Node) else full(like, each) for each in parts]
            return make("stack", *(broadcast(each, shape) for each in nodes), axis=1)
        node = given if isinstance(given, Node) else self.drawn(given, name)
        if node.dtype.kind not in "biuf":
            raise ArgumentError(f"{label} must be a number, and is given text or objects.")
        return as_float(node)

    def inputs(self, seen: Sequence[Node], names: Sequence[str] | None = None) -> Inputs:
        """The leaves under `seen` with their fixed draws, which must meet the requirements."""
        if self.outer is not None:
            whole = evolve(self.outer, laws=self.outer.laws | self.laws)
            inputs = whole.inputs(substitute(seen, self.shared), names)
            return evolve(inputs, seen=evolve(inputs.seen, nodes=tuple(seen)))
        read = set(leaves(seen))
        laws = {node: law for node, law in self.laws.items() if node in read}
        requirements = [r for r in self.requirements if read.issuperset(leaves([r.node]))]
        return Inputs.over(laws, seen, names).requiring(requirements)

    def examples(self, node: Node) -> Array:
        """A few values that `node` takes."""
        return self.inputs([node]).seen.probes[0]
