"""The stage for a costly function of one draw."""

import inspect
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field

from mcdsl._errors import ArgumentError, PipelineError, suggest
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._graph.costly import model_in
from mcdsl._graph.node import Node, Op
from mcdsl._graph.ops import OPS, make
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.values import Values
from mcdsl._pipeline.pipeline import Stage, require_function
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._run.calls.callers import Caller
from mcdsl._run.calls.gate import Gate, current_gate
from mcdsl._run.calls.model_calls import ON_FAILURE, CostlyStage
from mcdsl._run.calls.results import Callee, Result
from mcdsl._run.calls.runner import SHORT_BLOCK
from mcdsl._stages.model.failures import Failures, given_success
from mcdsl._stages.model.function import Gated, failures_of
from mcdsl._stages.model.repeats import Repeats
from mcdsl._stages.model.skew import with_doubt_of_skew
from mcdsl._stages.targets.delta import Delta, asks_for_means
from mcdsl._store.fingerprints.marks import OF_A_MODEL, digest
from mcdsl._types import Json
from mcdsl._values import Filled, function_identity, is_sympy, snapshot, spell, value_class

_POLICIES = ("raise", "skip")
_DEFAULT_CALLS, _CALLS_TO_PLAN_FOR = 100, 500
_LONG_BLOCK = 4096
_NANOSECONDS = 1e6
_SMALLEST_TO_SQUARE = 1e-140


@value_class
class Model(Stage, CostlyStage):
    """Stands in a `Map`'s place, for a costly function of one draw.

    `n` is a hard cap on its calls, and no input is called twice. Calls run one at a time unless
    `run` is given `workers` or an `executor`. With `checkpoint=`, each is saved as it ends.

    Args:
        f: takes one draw, and returns a number, an array, or a tuple or dict of those.
        on_failure: for a call that raises, or gives NaN or None. "raise" ends the run. "skip"
            estimates the mean given success, and says so. Anything else is the value to use.

    >>> import math
    >>> from mcdsl import Normal, Sample
    >>> calls = []
    >>> def period(length):
    ...     calls.append(length)
    ...     return 2 * math.pi * math.sqrt(length / 9.81)
    >>> estimate = (Sample(Normal(1, 0.01)) >> Model(period)).run(n=50, seed=1)
    >>> round(estimate.value, 1), len(calls)
    (2.0, 50)
    """

    f: Any
    on_failure: Any = field(default="raise", converter=snapshot)
    phase: ClassVar[Phase] = Phase.MAP

    def __attrs_post_init__(self) -> None:
        require_function(self.f, "Model")
        if is_sympy(self.f):
            raise ArgumentError("Model needs a Python function. For a formula, use Map.")
        if inspect.iscoroutinefunction(self.f):
            raise ArgumentError("Model needs a plain function. Call asyncio.run within one.")
        if isinstance(self.on_failure, str) and self.on_failure not in _POLICIES:
            raise ArgumentError(
                f"Model: on_failure must be 'raise', 'skip' or a value to use, not "
                f"{self.on_failure!r}. {suggest(self.on_failure, _POLICIES)}"
            )
        self._fallback()

    def _fallback(self) -> Result | None:
        if isinstance(self.on_failure, str):
            return None
        try:
            if not (fallback := Result.of(self.on_failure)).failure:
                return fallback
        except (TypeError, ValueError):
            pass
        raise ArgumentError(
            "Model: on_failure must be 'raise', 'skip', or real numbers like those that the "
            f"model returns, not {spell(self.on_failure)}."
        )

    @property
    def _skips(self) -> bool:
        return isinstance(self.on_failure, str) and self.on_failure == "skip"

    @property
    def _marks(self) -> dict[str, str]:
        function, values = self.f, []
        if isinstance(function, Filled):
            function, values = function.function, sorted(function.values.items())
        name = getattr(function, "__name__", type(function).__name__)
        marks = {OF_A_MODEL: digest([name, spell(values)])}
        if (fallback := self._fallback()) is not None:
            marks[ON_FAILURE] = digest(fallback.to_json())
        return marks | ({ON_FAILURE: "skip"} if self._skips else {})

    def apply(self, plan: Plan, context: Context) -> Plan:
        label = repr(self)
        self._refuse_misfits(context.stages)
        gate = current_gate.get() or Gate(
            label=label, caller=Caller(Callee(self.f, label, None)), is_inspected=True
        )
        if not (context.budget or context.goal.n or plan.points.capacity):
            context.budget = _CALLS_TO_PLAN_FOR if context.goal.is_open_ended else _DEFAULT_CALLS
        example = context.remember("example", lambda: _charged_example(gate, context))
        gate.example = gate.example or (example and Result.from_json(example))
        args, names, by_name = _arguments(self.f, plan.integrand, label)
        treatment = (
            "The estimate is that given success, which is off if failures favour some outputs."
            if self._skips
            else f"Each counts as {spell(self.on_failure)}."
        )
        function = Gated(
            function=self.f,
            gate=gate,
            names=names,
            by_name=by_name,
            fallback=self._fallback(),
            skips=self._skips,
            failures=Failures(context.record("failures"), label, treatment, self._skips),
            repeats=Repeats(context.record("repeats"), label, self.f),
        )
        argument = "Y" if plan.label.startswith("Map") else "the draw"
        step = f"Let Y be {spell(self.f)} of {argument}, in one call for each draw."
        if gate.tolerates:
            step += " Leave out failed calls." if self._skips else f" If calls fail: {treatment}"
        return plan.changed(
            step,
            integrand=_outputs(function, args, plan.integrand, _block(context.stages)),
            label=label,
            checks=(
                *plan.checks,
                function.failures.noted,
                function.repeats.noted,
                _with_tiny_values,
                *[with_doubt_of_skew] * asks_for_means(context.stages),
            ),
        )

    def tune(self, plan: Plan, context: Context) -> Plan:
        if not self._skips:
            return plan
        if (node := model_in(plan.integrand.nodes)) is None:
            raise PipelineError(f"No output depends on {self!r}, so it has no failures to skip.")
        return given_success(plan, failures_of(node))

    def _refuse_misfits(self, stages: Sequence[Stage]) -> None:
        for stage in stages:
            if stage.phase in (Phase.CONDITION, Phase.INTEGRATION):
                raise PipelineError(
                    f"{stage!r} replaces the integrand by a conditional mean, and neither finding "
                    f"nor checking that for {self!r} fits within n calls. Leave it out, or return "
                    "the conditional mean from the Model."
                )
            if self._skips and stage.phase == Phase.TARGET and not isinstance(stage, Delta):
                raise PipelineError(
                    f"on_failure='skip' gives a mean, or a Delta of means, and not {stage!r}. "
                    "Give on_failure a value to use, such as the worst that can occur."
                )


def _charged_example(gate: Gate, context: Context) -> Json:
    context.spend(gate.unused)
    return gate.example and gate.example.to_json()


def _block(stages: Sequence[Stage]) -> int:
    """Short blocks give an estimate sooner. A design, or the check of a fit, needs a long one."""
    is_long = any(stage.phase in (Phase.CONTROL, Phase.POINTS) for stage in stages)
    return _LONG_BLOCK if is_long else SHORT_BLOCK


def _arguments(f: Any, given: Values, label: str) -> tuple[list[Node], tuple[str, ...], bool]:
    """What the function asks for, the names for it, and whether they are keywords."""
    parameters, nodes = Parameters.of(f), list(given.nodes)
    if given.names is not None and (keywords := parameters.keywords(given.names, label)):
        return [nodes[given.names.index(name)] for name in keywords], keywords, True
    if len(nodes) == 1 and parameters.count > 1 and nodes[0].shape == (parameters.count,):
        nodes = [make("index", nodes[0], key=(slice(None), i)) for i in range(parameters.count)]
    if objection := parameters.objection(len(nodes)):
        raise PipelineError(
            f"{label} cannot take the {len(nodes)} value(s) that it gets: {objection}. "
            f"Give it one argument for each.{parameters.advice(len(nodes))}"
        )
    own = (*parameters.required, *parameters.optional)
    names = tuple(own[i] if i < len(own) else f"x{i}" for i in range(len(nodes)))
    return nodes, names, False


def _outputs(function: Gated, args: Sequence[Node], given: Values, block: int) -> Values:
    form = function.form
    identity = (function_identity(function.function), id(function.gate), form)
    op = Op("opaque", function, "fresh", _NANOSECONDS, identity, block, block)
    forms = [(s, bool if flag else float) for s, flag in zip(form.shapes, form.flags, strict=True)]
    if len(forms) == 1 and not function.skips:
        nodes = [Node(op, args, {}, *forms[0])]
    else:
        whole = Node(op, args, {}, (), object)
        nodes = [Node(OPS["item"], [whole], {"position": i}, *f) for i, f in enumerate(forms)]
    probes = function.probes(len(given.probes[0]))
    return Values(
        tuple(nodes),
        form.names,
        tuple(probes),
        lambda: function.probes(2 * len(probes[0]) + 1),
        given.notes,
        given.unread,
    )


def _with_tiny_values(subject: Subject, observed: Observed, reading: Reading) -> Reading:
    """No probe shows a model's scale. Where squares underflow, the range bounds the error."""
    summary = reading.summary
    spread = summary.high - summary.low
    bound = np.where(spread < _SMALLEST_TO_SQUARE, spread / np.sqrt(summary.units), 0)
    return evolve(reading, summary=evolve(summary, stderr=np.fmax(summary.stderr, bound)))
