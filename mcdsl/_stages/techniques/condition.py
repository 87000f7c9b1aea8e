"""Conditional Monte Carlo, with the conditional expectation given or derived."""

import functools
import math
import zlib
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError, FunctionError, MeanError, PipelineError, suggest
from mcdsl._exact import integrate_out
from mcdsl._graph.node import Node, evaluate, leaves
from mcdsl._graph.tracing.capture import Values
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan, require_real
from mcdsl._plan.sampling import Sampling
from mcdsl._types import Array
from mcdsl._values import spell, value_class

_PILOT_SHARE = 20
_MOST_PILOT_DRAWS = 2**15
_MOST_PILOT_VALUES = 2**22
_STANDARD_ERRORS = 5.5
_UNSEEN_DRAWS = 10


@value_class
class Condition(Stage):
    """Averages `g`, the integrand's conditional expectation given part of the draw, in its place.

    E[E[Y | X₁]] = E[Y], and the variance can only fall. A pilot checks that the two means agree;
    it can see a gross mistake but not a slight one.

    >>> import numpy as np
    >>> from mcdsl import Map, Sample, Uniform
    >>> darts = Sample(x=Uniform(), y=Uniform()) >> Map(lambda x, y: x**2 + y**2 < 1)
    >>> round((darts >> Condition(lambda x: np.sqrt(1 - x**2))).run(n=1e6, seed=1).variance_ratio)
    3
    """

    g: Any
    phase: ClassVar[Phase] = Phase.CONDITION

    def __attrs_post_init__(self) -> None:
        require_function(self.g, "Condition")

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        plan.require_laws(label)
        values = _in_order(plan.inputs.capture(self.g, label), plan, label)
        step = f"Replace Y by its conditional expectation, {spell(self.g)} of the draw."
        return _replaced(plan, values, context, label, check=True).changed(step, values.notes)


@value_class
class IntegrateOut(Stage):
    """Integrates one named input in closed form, and samples only the others.

    Of an input whose law has random parameters, it integrates the noise given those parameters.

    >>> from mcdsl import Exponential, Map, Normal, Sample
    >>> beam = Sample(load=Exponential(1), strength=Normal(10, 1))
    >>> failure = beam >> Map(lambda load, strength: load > strength) >> IntegrateOut("load")
    >>> f"{failure.run(n=1e6, seed=1).value:.1e}"
    '7.5e-05'
    """

    name: Any
    # After Condition, whose function may read the input that this removes.
    phase: ClassVar[Phase] = Phase.INTEGRATION

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.name, str | int):
            raise ArgumentError(
                f"IntegrateOut needs an input's name or position, not {spell(self.name)}."
            )

    def apply(self, plan: Plan, context: Context) -> Plan:
        label, draw = repr(self), plan.inputs.draw
        plan.require_laws(label)
        by_position, names = dict(enumerate(plan.inputs.seen.nodes)), plan.inputs.seen.names
        if (node := by_position.get(self.name) or plan.inputs.named(self.name)) is None:
            raise ArgumentError(
                f"{label}: there is no such input. {suggest(self.name, names or by_position)}"
            )
        leaf = plan.inputs.noise_of(node, label)
        if leaf != node and (origin := plan.inputs.origin(node)).is_member:
            raise PipelineError(
                f"{label}: {origin.name} shares its noise with other inputs, since {origin.text}. "
                "Write the conditional mean g, and use Condition(g)."
            )
        require_real(plan.integrand, plan.label)
        nodes = tuple(plan.integrand.nodes)
        if leaf in leaves(nodes):
            nodes = tuple(integrate_out(nodes, leaf, plan.inputs, label))

        def on(arrays: Sequence[Array]) -> list[Array]:
            return evaluate(nodes, dict(zip(draw.nodes, arrays, strict=True)))

        values = evolve(
            plan.integrand,
            nodes=nodes,
            probes=tuple(on(draw.probes)),
            far_probes=lambda: on(draw.far_probes()),
        )
        step = f"Replace Y by its mean over {leaf.params['name']}, in closed form."
        return _replaced(plan, values, context, label, check=False).changed(step)


def _in_order(values: Values, plan: Plan, label: str) -> Values:
    """`values` arranged like the integrand's outputs."""
    require_real(values, label)
    names = plan.integrand.names
    if names is not None and set(names) == set(values.names or ()):
        order = [(values.names or ()).index(name) for name in names]
        values = evolve(
            values,
            names=names,
            nodes=tuple(values.nodes[i] for i in order),
            probes=tuple(values.probes[i] for i in order),
        )
    ours, theirs = plan.changed(integrand=values).layout, plan.layout
    if (ours.names, ours.shape) != (theirs.names, theirs.shape) or (names and ours != theirs):
        raise FunctionError(
            f"{label} must give the same outputs as {plan.label}, in names and shapes."
        )
    return values


def _replaced(plan: Plan, values: Values, context: Context, label: str, check: bool) -> Plan:
    """The plan with another integrand of the same mean, which still knows the plain variance."""
    before = plan.integrand.nodes
    boolean = np.repeat([node.dtype == bool for node in before], [node.size for node in before])
    spread = np.zeros(len(boolean))
    if check or (plan.plain_std is None and not boolean.all()):
        name = f"condition {zlib.crc32(label.encode())}"
        pilot = functools.partial(
            _pilot, plan, values.nodes if check else (), boolean, context, name, label
        )
        spread = np.array(context.remember(name, pilot))

    def plain_std(mean: Array) -> Array:
        return np.where(boolean, np.sqrt(np.abs(mean * (1 - mean))), spread)

    return plan.changed(integrand=values, label=label, plain_std=plan.plain_std or plain_std)


def _pilot(
    plan: Plan, conditioned: Sequence[Node], boolean: Array, context: Context, name: str, label: str
) -> list[float]:
    """The integrand's spread, after checking that `conditioned` has the same mean."""
    width = sum(node.size for node in plan.inputs.draw.nodes) + len(boolean)
    draws = min(context.budget // _PILOT_SHARE, _MOST_PILOT_DRAWS, _MOST_PILOT_VALUES // width)
    draws = max(draws if conditioned else draws // 4, min(200, context.budget // 4), 1)
    feeds = Sampling.of(plan.inputs.laws).probe(context.generator(name), draws)
    context.spend(draws)
    columns = evaluate([*plan.integrand.nodes, *conditioned], feeds)
    table = np.hstack([each.reshape(draws, -1) for each in columns]).astype(float)
    original, other = table[:, : len(boolean)], table[:, len(boolean) :]
    if not np.isfinite(original).all():
        bad = np.count_nonzero(~np.isfinite(original).all(axis=1))
        raise FunctionError(
            f"{plan.label} gave NaN or infinity for {bad:,} of {draws:,} pilot draws. Run it "
            "alone to see one."
        )
    if conditioned:
        with np.errstate(all="ignore"):
            _require_same_mean(original, other, boolean, label)
    spread: list[float] = original.std(axis=0).tolist()
    return spread


def _require_same_mean(original: Array, conditioned: Array, boolean: Array, label: str) -> None:
    draws = len(original)
    differences = original - conditioned
    # The integrand may be large on draws too rare for the pilot to have met.
    size = np.where(boolean, 1.0, np.abs(differences).max(axis=0))
    allowed = (
        _STANDARD_ERRORS * differences.std(axis=0) / math.sqrt(draws) + _UNSEEN_DRAWS * size / draws
    )
    allowed += 1e-12 * np.abs(original).max(axis=0)
    informative = boolean | (original != original[0]).any(axis=0)
    if (wrong := informative & (np.abs(differences.mean(axis=0)) > allowed)).any():
        place = wrong.argmax()
        raise MeanError(
            f"{label} is not a conditional expectation of the integrand: over {draws:,} pilot "
            f"draws it averages {conditioned[:, place].mean():.5g}, and the integrand "
            f"{original[:, place].mean():.5g}. Check its formula."
        )
