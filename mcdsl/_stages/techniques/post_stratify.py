"""Post-stratification."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field, frozen

from mcdsl._errors import ArgumentError, FunctionError, PipelineError
from mcdsl._estimate.readout.subject import Control
from mcdsl._expectation import Expectation
from mcdsl._graph.node import Node, Op, evaluate
from mcdsl._graph.ops import make
from mcdsl._graph.tracing.traced import build
from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._kernel.points import Pooled, pool_strata
from mcdsl._laws.parameters import PROBABILITY, numeric
from mcdsl._limits import check_limit
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.sources.data import Rows
from mcdsl._stages.techniques.control_variate import with_control
from mcdsl._stages.techniques.points.stratify import normalised
from mcdsl._types import Array
from mcdsl._values import snapshot, spell, value_class


def _as_dict(given: Any) -> Any:
    return snapshot(dict(given.items())) if hasattr(given, "items") else given


@value_class
class PostStratify(Stage):
    """Reweights groups by their known probabilities: Σ pₖ·mean(Y in group k).

    Args:
        key: a function of the draw that gives its group, or the name of an input that is it.
        probabilities: each group's probability, keyed by what `key` returns.

    >>> from mcdsl import Data, Map
    >>> survey = Data(vote=[1, 1, 0, 1, 0, 0], town=["a", "a", "a", "a", "b", "b"])
    >>> shares = PostStratify(lambda town: town, {"a": 0.2, "b": 0.8})
    >>> print((survey >> Map(lambda vote: vote) >> shares).explain())
    Take 6 observed rows ...
    """

    key: Any
    probabilities: Any = field(converter=_as_dict)
    phase: ClassVar[Phase] = Phase.CONTROL

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.key, str):
            require_function(self.key, "PostStratify")
        if not isinstance(self.probabilities, Mapping) or not self.probabilities:
            raise ArgumentError("PostStratify needs a dict from each group to its probability.")
        check_limit("groups", len(self.probabilities), "PostStratify", "Join small groups.")
        if not self._symbols():
            self._probabilities()

    def _probabilities(self) -> Array:
        label = "PostStratify: the probabilities"
        return normalised(numeric(list(self.probabilities.values()), label, PROBABILITY), label)

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = f"PostStratify({spell(self.key)}, ...)"
        groups = _Groups(label, tuple(self.probabilities), self._probabilities())
        keys, notes = self._keys(plan, label)
        draw = plan.inputs.draw
        step = f"Reweight {len(groups.names)} groups by their probabilities: Σ pₖ·mean(Y in k)."
        if isinstance(rows := plan.points, Rows):
            if isinstance(rows, _GroupedRows):
                raise PipelineError(
                    f"{label}: two sets of shares do not fix the share of each pair of groups. "
                    "Use one PostStratify whose key returns a tuple."
                )
            codes = groups(*evaluate(keys, dict(zip(draw.nodes, rows.columns, strict=True))))
            return plan.changed(step, notes, points=_GroupedRows(rows.columns, codes, groups))
        # Regressing on the groups' indicators is the same estimator, and stacks with all the rest.
        op = Op("group", groups, "fresh", cost=10.0, identity=repr(groups.names))
        code = Node(op, keys, {}, (), np.int64)
        node = make(
            "astype",
            build(lambda c: c[:, None] == np.arange(len(groups.names)), code),
            dtype="float64",
        )
        plan.require_reached([node], f"a group of {label}")
        (probes,) = plan.inputs.on_probes([node])
        mean = Expectation(groups.probabilities, None, "given")
        # A proposal may well leave a group unvisited, and the weights make up for that.
        inspect = None if plan.sampling.weighted else groups.require_seen
        return with_control(plan, Control(label, node, probes, mean, inspect=inspect)).changed(
            step, notes
        )

    def _keys(self, plan: Plan, label: str) -> tuple[tuple[Node, ...], Any]:
        if isinstance(self.key, str):
            given = plan.inputs.given
            node = dict(zip(given.names or (), given.nodes, strict=False)).get(self.key)
            if node is None:
                raise ArgumentError(f"{label}: no input is named {self.key!r}.")
            nodes, notes = (node,), ()
        else:
            values = plan.inputs.capture(self.key, label)
            nodes, notes = values.nodes, values.notes  # type: ignore[assignment]
        if any(node.shape for node in nodes):
            raise FunctionError(f"{label}: the key must give one group for each draw.")
        return nodes, notes


@frozen(eq=False)
class _Groups:
    label: str
    names: tuple[Any, ...]
    probabilities: Array

    def __call__(self, *keys: Array) -> Array:
        """Each draw's group as its position in `names`."""
        codes = np.full(len(keys[0]), -1)
        for code, name in enumerate(self.names):
            parts = name if len(keys) > 1 and isinstance(name, tuple) else (name,)
            if len(parts) == len(keys):
                matches = [key == part for key, part in zip(keys, parts, strict=True)]
                np.putmask(codes, np.logical_and.reduce(matches), code)
        if (unknown := codes < 0).any():
            found = tuple(key[unknown][:1].tolist()[0] for key in keys)
            raise FunctionError(
                f"{self.label}: the key gave the unknown group "
                f"{found if len(keys) > 1 else found[0]!r}. "
                f"Give it a probability beside those of {spell(list(self.names))}."
            )
        return codes

    def require_seen(self, seen: Array, least: float = 0.0) -> None:
        if (short := (seen <= least) & (self.probabilities > 0)).any():
            place = int(short.argmax())
            state = (
                "has only one row, so no variance" if seen[place] else "is empty, so it has no mean"
            )
            raise FunctionError(
                f"{self.label}: the group {self.names[place]!r} {state}. "
                "Join it with a similar group, or use more draws."
            )


@frozen(eq=False)
class _GroupedRows(Rows):
    """Observed rows need not fall into groups by their probabilities, so groups act as strata."""

    codes: Array
    named: _Groups

    @property
    def groups(self) -> int:
        return len(self.named.names)

    def pick(self, start: int, stop: int) -> tuple[Any, Array]:
        codes = self.codes[start:stop]
        return start + np.argsort(codes, kind="stable"), np.bincount(codes, minlength=self.groups)

    def pool(self, moments: Moments) -> Pooled:
        self.named.require_seen(moments.count)
        self.named.require_seen(moments.count, least=1)
        kept = self.named.probabilities > 0
        used = evolve(
            moments,
            count=moments.count[kept],
            mean=moments.mean[kept],
            comoment=moments.comoment[kept],
        )
        return pool_strata(used, self.named.probabilities[kept])
