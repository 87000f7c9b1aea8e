"""The inputs of a problem: independent leaves with their laws, and what functions see of them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from attrs import Factory, evolve, field, frozen

from mcdsl._errors import PipelineError
from mcdsl._graph.expression import GraphFunction
from mcdsl._graph.node import Node, evaluate, leaf, ordered, substitute
from mcdsl._graph.tracing.capture import Values, batch_length, capture
from mcdsl._graph.written import never_changes
from mcdsl._laws.base import Law
from mcdsl._laws.parameters import Rule, require_obeyed
from mcdsl._laws.probes import far_draws, fixed_rng
from mcdsl._limits import check_limit
from mcdsl._types import Array, Function, Shape

_PROBE_DRAWS = 23
_FAR_DRAWS = 257
_FAR_VALUES = 2**18
_WIDEST_KEPT = 2**12


@frozen
class Requirement:
    """A law's parameter that differs between draws, and the rule that it must obey on each."""

    node: Node
    rule: Rule
    label: str


@frozen(eq=False, kw_only=True)
class Origin:
    """Where an input comes from.

    Attributes:
        text: how it was written, as in "x ~ Normal(0, h)".
        own: the leaves that were made for it. The last is its own noise.
        reads: those, and the leaves behind its parents.
        parents: the names of the inputs that it is a function of.
        is_member: whether it shares `own` with the others of an `InputGroup`.
        marginal: the law of such a member alone, if its group tells it.
        hides_a_path: whether a process went into it whose steps cannot be refined.
    """

    name: str
    text: str
    own: tuple[Node, ...]
    reads: tuple[Node, ...]
    parents: tuple[str, ...] = ()
    is_member: bool = False
    marginal: Law | None = None
    hides_a_path: bool = False


@frozen(eq=False, slots=False)
class Inputs:
    """Inputs as graphs over independent leaves. One that has a law of its own is its own leaf.

    Attributes:
        laws: each leaf's law. Observed data has none.
        draw: the leaves with their probes.
        seen: the inputs with their names and probes.
        origins: one for each of `seen`, unless that is `draw` itself.
        remade: builds them again, given a function that changes each leaf's law.
        outcome: what functions get in place of `seen`, where a simulator has made it from them.
        tied: gives the sets of leaves, or of their parts, that such a simulator makes into draws
            which depend on each other.
    """

    laws: Mapping[Node, Law]
    draw: Values
    seen: Values = field(default=Factory(lambda self: self.draw, takes_self=True))
    origins: tuple[Origin, ...] = ()
    requirements: tuple[Requirement, ...] = ()
    remade: "Callable[[Callable[[Law], Law]], Inputs] | None" = None
    outcome: Values | None = None
    tied: Callable[[], Sequence[Sequence[Node]]] | None = None

    @classmethod
    def of(cls, laws: Sequence[Law], names: Sequence[str] | None = None) -> "Inputs":
        """Independent inputs."""
        for law in laws:
            law.require_bound()
        probes, far_probes = _probes(laws, [law.draw_shape for law in laws])
        nodes = input_leaves(probes, names)
        draw = Values(nodes, None if names is None else tuple(names), probes, far_probes)
        return cls(dict(zip(nodes, laws, strict=True)), draw)

    @classmethod
    def over(
        cls, laws: Mapping[Node, Law], nodes: Sequence[Node], names: Sequence[str] | None
    ) -> "Inputs":
        """The inputs `nodes`, which are graphs over these leaves."""
        shapes = [node.shape for node in laws]
        probes, far = _probes(list(laws.values()), shapes, [node.shape for node in nodes])

        def on(draws: Sequence[Array]) -> list[Array]:
            return evaluate(nodes, dict(zip(laws, draws, strict=True)))

        named = None if names is None else tuple(names)
        seen = Values(tuple(nodes), named, tuple(on(probes)), functools.cache(lambda: on(far())))
        return cls(laws, Values(tuple(laws), None, probes, far), seen)

    def requiring(self, requirements: Iterable[Requirement]) -> "Inputs":
        """These inputs with requirements, which their fixed draws must meet."""
        inputs = evolve(self, requirements=tuple(dict.fromkeys(requirements)))
        inputs.require_met(dict(zip(self.draw.nodes, self.draw.probes, strict=True)))
        return inputs

    def require_met(self, draws: Mapping[Node, Array]) -> None:
        found = evaluate([each.node for each in self.requirements], draws)
        for each, values in zip(self.requirements, found, strict=True):
            require_obeyed(values, each.rule, each.label)

    @property
    def given(self) -> Values:
        """What the source gives to functions."""
        return self.outcome or self.seen

    def capture(self, function: Any, label: str, vectorized: bool | None = None) -> Values:
        """Apply a user's function to the inputs."""
        reads_leaves = isinstance(function, GraphFunction) and function._leaves == self.draw.nodes
        return capture(function, self.draw if reads_leaves else self.given, label, vectorized)

    def function_for(self, node: Node) -> GraphFunction:
        """A function that `capture` makes into `node`, in terms of the inputs where it can be."""
        if self.origins:
            pairs = zip(self.seen.nodes, self.origins, strict=True)
            named = [leaf(origin.name, each.shape, each.dtype) for each, origin in pairs]
            (shown,) = substitute([node], dict(zip(self.seen.nodes, named, strict=True)))
            read = ordered([node], stop=set(self.seen.nodes))
            if not {*read} & {*self.laws} - {*self.seen.nodes} and named != [*self.draw.nodes]:
                return GraphFunction(shown, named, self.seen.names)
        return GraphFunction(node, self.draw.nodes, self.draw.names)

    def on_probes(self, nodes: Sequence[Node]) -> list[Array]:
        """The values of functions of the draw on its fixed draws."""
        return evaluate(nodes, dict(zip(self.draw.nodes, self.draw.probes, strict=True)))

    def named(self, name: Any) -> Node | None:
        names = self.seen.names or ()
        return self.seen.nodes[names.index(name)] if name in names else None

    def origin(self, node: Node) -> Origin:
        """That of an input which is no leaf."""
        return self.origins[self.seen.nodes.index(node)]

    def require_leaf(self, node: Node, label: str, advice: str) -> Node:
        """Refuse an input that has no law of its own."""
        if node in self.draw.nodes:
            return node
        raise PipelineError(
            f"{label} needs an input with a law of its own, and {self.origin(node).name} has none: "
            f"{self.origin(node).text}. {advice}"
        )

    def noise_of(self, node: Node, label: str) -> Node:
        """The leaf that is left to chance in an input, once those that it depends on are drawn."""
        if node in self.draw.nodes:
            return node
        if not (origin := self.origin(node)).own:
            sources = " or ".join(origin.parents) or "another input"
            raise PipelineError(
                f"{label}: {origin.name} has no noise of its own, since {origin.text}. "
                f"Use {sources} in its place."
            )
        return origin.own[-1]

    def groups(self) -> list[tuple[tuple[int, ...], tuple[Node, ...]]]:
        """The sets of inputs that are independent of all others: their places, and their leaves."""
        if not self.origins:
            return [((place,), (node,)) for place, node in enumerate(self.draw.nodes)]
        groups: list[tuple[set[int], set[Node]]] = []
        for place, origin in enumerate(self.origins):
            places, read = {place}, set(origin.reads)
            for tied in [each for each in groups if each[1] & read]:
                groups.remove(tied)
                places, read = places | tied[0], read | tied[1]
            groups.append((places, read))
        return [
            (tuple(sorted(places)), tuple(node for node in self.laws if node in read))
            for places, read in sorted(groups, key=lambda group: min(group[0]))
        ]


def _probes(
    laws: Sequence[Law], shapes: Sequence[Shape], seen: Sequence[Shape] = ()
) -> tuple[tuple[Array, ...], Callable[[], list[Array]]]:
    """Fixed draws of each law, and a function that gives some far into the tails."""
    width = max(sum(map(math.prod, each)) for each in (shapes, seen))
    check_limit("values in one draw", width, "Sample", "Use fewer inputs or time steps.")
    shapes, samplers = [*shapes, *seen], tuple(law.sample for law in laws)
    draws = batch_length(shapes, _PROBE_DRAWS)

    @functools.cache
    def far_probes() -> list[Array]:
        rng = fixed_rng(1)
        n = batch_length(shapes, min(_FAR_DRAWS, max(_FAR_VALUES // width, _PROBE_DRAWS)))
        return [far_draws(law, rng, n) for law in laws]

    if width <= _WIDEST_KEPT and all(map(never_changes, samplers)):
        return tuple(each.copy("K") for each in _kept_draws(samplers, draws)), far_probes
    return _fixed_draws(samplers, draws), far_probes


def _fixed_draws(samplers: Sequence[Function], draws: int) -> tuple[Array, ...]:
    rng = fixed_rng()
    return tuple(sample(rng, draws) for sample in samplers)


_kept_draws = functools.lru_cache(maxsize=32)(_fixed_draws)


def default_names(count: int) -> list[str]:
    return ["x"] if count == 1 else [f"x{i}" for i in range(count)]


def input_leaves(examples: Sequence[Array], names: Sequence[str] | None) -> tuple[Node, ...]:
    names = names or default_names(len(examples))
    return tuple(
        leaf(name, each.shape[1:], each.dtype) for name, each in zip(names, examples, strict=True)
    )
