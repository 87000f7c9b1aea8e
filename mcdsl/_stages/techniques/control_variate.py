"""Control variates."""

from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field

from mcdsl._errors import ArgumentError, MeanError, suggest
from mcdsl._estimate.readout.subject import Control
from mcdsl._graph.node import Node
from mcdsl._graph.ops import as_float, flat, make
from mcdsl._graph.tracing.bound import value_of
from mcdsl._graph.tracing.capture import Values
from mcdsl._laws.parameters import numeric
from mcdsl._limits import check_limit
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan, require_real
from mcdsl._types import Array
from mcdsl._values import snapshot, spell, value_class

_FITTINGS = ("fit", "pilot")
_PILOT_SHARE = 20
_PILOT_RANGE = (200, 2**15)
_NEARLY_PERFECT = 1e-4


@value_class
class ControlVariate(Stage):
    """Subtracts a multiple of a function whose mean is known: Y - b(g(X) - mean).

    Args:
        g: a function of the draw, giving shape (n,) or (n, k).
        mean: its mean under the source's law, as a number, a sympy expression or a function of
            bound parameters. It is derived when left out, and checked when given.
        coefficient: "fit" finds b on the whole sample, jointly for all controls, at a bias of
            order 1/n. "pilot" finds it on separate draws, with no bias. Or a number.

    >>> import numpy as np
    >>> from mcdsl import Map, Sample, Uniform
    >>> pipeline = Sample(Uniform()) >> Map(np.exp) >> ControlVariate(lambda u: u**2)
    >>> pipeline.run(seed=1).controls[0].mean.expr
    1/3
    """

    g: Any
    mean: Any = field(default=None, converter=snapshot)
    coefficient: Any = field(default="fit", converter=snapshot)
    phase: ClassVar[Phase] = Phase.CONTROL
    _drawless: ClassVar[tuple[str, ...]] = ("mean",)

    def __attrs_post_init__(self) -> None:
        require_function(self.g, "ControlVariate")
        if isinstance(self.coefficient, str) and self.coefficient not in _FITTINGS:
            raise ArgumentError(
                f"ControlVariate: coefficient must be 'fit', 'pilot' or a number, not "
                f"{self.coefficient!r}. {suggest(self.coefficient, _FITTINGS)}"
            )
        if isinstance(self.mean, str):
            raise ArgumentError(
                "ControlVariate: mean must be a number or a sympy expression, not the text "
                f"{self.mean!r}."
            )

    def apply(self, plan: Plan, context: Context) -> Plan:
        # The rules for exact means are a large import, which building a pipeline can do without.
        from mcdsl._exact import derive, given_mean

        label = repr(self)
        values = plan.inputs.capture(self.g, label)
        require_real(values, label)
        node, probes = _joined(values)
        plan.require_reached([node], label)
        if self.mean is not None:
            mean = given_mean(value_of(self.mean, f"{label}: mean"), node, plan.inputs, label)
        elif plan.inputs.laws:
            mean = derive(node, plan.inputs, label)
        else:
            raise MeanError(f"{label}: Data has no law to derive a mean from. Give mean=.")
        control = Control(label, node, probes, mean, mean_is_given=self.mean is not None)
        if not isinstance(self.coefficient, str):
            control = evolve(control, fitting="fixed", offset=self._fixed(plan, node))
            how = f"b = {spell(self.coefficient)}"
        elif self.coefficient == "pilot":
            plan.require_laws(label)
            control, how = evolve(control, fitting="pilot"), "b is fitted on pilot draws"
        else:
            how = "b is fitted by least squares on the independent units"
        step = f"Control with C = {spell(self.g)}: Y ← Y - b·(C - E[C]), where {how}."
        return with_control(plan, control).changed(step, values.notes)

    def _fixed(self, plan: Plan, node: Node) -> Array:
        given = numeric(self.coefficient, f"{self!r}: coefficient")
        shape = (plan.layout.size, node.size)
        if node.size == 1 and np.ndim(given) == 1:
            given = given[:, None]
        try:
            return np.broadcast_to(given, shape)
        except ValueError:
            raise ArgumentError(
                f"{self!r}: the coefficient must be a number, or have shape {shape} (outputs, "
                "controls)."
            ) from None

    def tune(self, plan: Plan, context: Context) -> Plan:
        # The first ControlVariate tunes all the controls, since they are fitted jointly.
        if self is not next(stage for stage in context.stages if isinstance(stage, ControlVariate)):
            return plan
        plan = _subtract_nearly_perfect(plan)
        if all(control.fitting != "pilot" for control in plan.controls):
            return plan

        def run_pilot() -> list[Any]:
            least, most = _PILOT_RANGE
            evaluations = min(max(context.budget // _PILOT_SHARE, least), most, context.budget // 2)
            term, tally = context.pilot(plan, evaluations, "coefficients")
            return [each.tolist() for each in term.read_mean(tally).coefficients]

        found = context.remember("coefficients", run_pilot)
        controls = [
            evolve(control, fitting="fixed", offset=np.array(offset))
            if control.fitting == "pilot"
            else control
            for control, offset in zip(plan.controls, found, strict=True)
        ]
        return plan.changed(controls=tuple(controls))


def with_control(plan: Plan, control: Control) -> Plan:
    controls = (*plan.controls, control)
    check_limit("controls", sum(each.node.size for each in controls), control.label, "Use fewer.")
    return plan.changed(controls=controls)


def _joined(values: Values) -> tuple[Node, Array]:
    """Several returned parts as one vector control."""
    if len(values.nodes) == 1:
        return values.nodes[0], values.probes[0]
    node = make("concatenate", *(as_float(flat(each)) for each in values.nodes), axis=1)
    return node, _table(values.probes)


def _table(probes: Any) -> Array:
    return np.hstack([each.reshape(len(each), -1) for each in probes]).astype(float)


def _subtract_nearly_perfect(plan: Plan) -> Plan:
    """Let the kernel subtract a nearly perfect fit, whose residual the moments would round away.

    The coefficient is still fitted afterwards, so this changes the estimate by rounding only.
    """
    free = [control for control in plan.controls if control.fitting != "fixed"]
    if not free:
        return plan
    outputs, controls = _table(plan.averaged.probes), _table([control.probes for control in free])
    if (
        2 * controls.shape[1] > len(controls)
        or not np.isfinite(np.hstack([outputs, controls])).all()
    ):
        return plan
    outputs, controls = outputs - outputs.mean(axis=0), controls - controls.mean(axis=0)
    scale = np.abs(controls).max(axis=0)
    sizes = np.abs(_table([control.probes for control in free])).max(axis=0)
    scale[scale <= 1e-12 * sizes] = np.inf
    offsets = np.linalg.lstsq(controls / scale, outputs, rcond=1e-7)[0] / scale[:, None]
    left = np.abs(outputs - controls @ offsets).max(axis=0)
    offsets *= left < _NEARLY_PERFECT * np.abs(outputs).max(axis=0)
    if not offsets.any():
        return plan
    parts = iter(
        np.split(offsets.T, np.cumsum([control.node.size for control in free])[:-1], axis=1)
    )
    shifted = [
        each if each.fitting == "fixed" else evolve(each, offset=next(parts))
        for each in plan.controls
    ]
    return plan.changed(controls=tuple(shifted))
