"""The slots of a plan. A stage rewrites some; the compiler reads them all and knows no stage."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import evolve, field, frozen

from mcdsl._errors import FunctionError, Note, PipelineError
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Check, Control
from mcdsl._estimate.summary import Layout
from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.tracing.capture import Values
from mcdsl._kernel.points import Points
from mcdsl._laws.inputs import Inputs
from mcdsl._limits import check_limit
from mcdsl._plan.estimand import Estimand
from mcdsl._plan.estimator import Estimator
from mcdsl._plan.sampling import Sampling
from mcdsl._plan.watch import Watch
from mcdsl._types import Array

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage


@frozen(eq=False, kw_only=True)
class Plan:
    """An estimator, as slots. Graphs in `integrand` and `controls` are over the inputs' leaves.

    Attributes:
        label: the stage that gave the integrand, for messages.
        estimand: what is estimated in place of the mean. The integrand is then its aims.
        target: turns the reading of the mean, or of the estimand, into that of a function of it.
        plain_std: gives plain Monte Carlo's spread from the mean, where the integrand was replaced.
        estimator: builds the estimator, where it is more than one term.
        checks: the stages' own checks of the reading.
        watches: what is measured beside the moments.
        stages: the stages that made the plan, which would make it again.
        steps: the estimator in words, a line or more for each stage.
        parameters: the values of the names on which the estimate depends only through formulas
            in these graphs. Only `parametric_plan` gives a plan any.
        lost: for the other names that were asked of it, why the graphs do not hold them wholly.
    """

    inputs: Inputs
    integrand: Values
    sampling: Sampling
    points: Points = field(factory=Points)
    controls: tuple[Control, ...] = ()
    label: str = "Sample"
    estimand: Estimand | None = None
    target: Callable[[Reading], Reading] | None = None
    plain_std: Callable[[Array], Array] | None = None
    estimator: Callable[["Plan"], Estimator] | None = None
    checks: tuple[Check, ...] = ()
    watches: tuple[Watch, ...] = ()
    stages: tuple["Stage", ...] = ()
    steps: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    parameters: Mapping[str, float] = field(factory=dict)
    lost: Mapping[str, str] = field(factory=dict)

    @property
    def averaged(self) -> Values:
        """What the units average: the integrand, or a combination of its evaluations."""
        combination = self.sampling.combination
        return self.integrand if combination is None else combination.values

    @property
    def layout(self) -> Layout:
        """The layout of what is averaged, which is checked to be real numbers."""
        require_real(self.averaged, self.label)
        names, nodes = self.averaged.names, self.averaged.nodes
        layout = Layout(names and tuple(map(str, names)), tuple(node.shape for node in nodes))
        check_limit(
            "outputs", layout.size, self.label, "Reduce each draw to fewer numbers in a Map."
        )
        return layout

    @property
    def estimated(self) -> Layout:
        """The layout of what `target` is applied to."""
        return self.layout if self.estimand is None else self.estimand.layout

    @property
    def needs_draws(self) -> bool:
        """Whether no conditional or exact mean of the integrand can stand for its draws."""
        return self.estimand is not None and self.estimand.needs_draws

    def changed(self, step: str = "", notes: Sequence[Note] = (), **slots: Any) -> "Plan":
        """This plan with other slots, and with the step that explains them."""
        added = tuple(note for note in notes if note not in self.notes)
        return evolve(
            self, steps=self.steps + (step,) * bool(step), notes=self.notes + added, **slots
        )

    def require_laws(self, label: str) -> None:
        if not self.inputs.laws:
            raise PipelineError(
                f"{label} changes how draws are made, and the rows of Data are already observed. "
                "On Data, use ControlVariate with mean=, PostStratify or a target."
            )

    def require_reached(self, nodes: Sequence[Node], label: str) -> None:
        """Refuse a function that is not zero where the sampling never goes."""
        if not (missed := self.sampling.missed):
            return
        for values in evaluate(nodes, missed):
            if (matters := (values != 0).reshape(len(values), -1).any(axis=1)).any():
                where = ", ".join(
                    f"{node.params['name']} = "
                    f"{np.array2string(draws[matters.argmax(), ...], threshold=8)}"
                    for node, draws in missed.items()
                )
                raise PipelineError(
                    f"The proposal of Importance misses part of the law: it never draws {where}, "
                    f"where {label} is not zero, so the estimate would be biased. Use a proposal "
                    "whose support covers that region."
                )


def require_real(values: Values, label: str) -> None:
    for node, probes in zip(values.nodes, values.probes, strict=True):
        if node.dtype.kind == "c":
            raise FunctionError(
                f"{label} gives complex values. Return .real and .imag as two outputs."
            )
        if node.dtype.kind not in "biuf":
            example = np.ravel(probes)[:1].tolist()[0]
            raise FunctionError(
                f"{label} gives text or objects, such as {example!r}, which have no mean. "
                "Return numbers or booleans."
            )
        if not node.size:
            raise FunctionError(f"{label} gives an empty output. Return a number for each draw.")
