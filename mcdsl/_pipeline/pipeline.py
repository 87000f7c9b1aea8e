"""Stages, pipelines and `>>`."""

import html
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from mcdsl._errors import ArgumentError, PipelineError
from mcdsl._estimate.estimate import Estimate
from mcdsl._laws.base import Law, Placement
from mcdsl._limits import check_limit
from mcdsl._pipeline import binding
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import check_order
from mcdsl._run import entry, inspection
from mcdsl._types import Array
from mcdsl._values import Value, is_sympy, spell


class Composable:
    """What a pipeline and a lone stage can both do."""

    @property
    def stages(self) -> tuple["Stage", ...]:
        """The stages, as written."""
        raise NotImplementedError

    def __rshift__(self, other: "Composable") -> "Pipeline":
        if not isinstance(other, Composable):
            raise PipelineError(_not_a_stage(other))
        return Pipeline(binding.joined((*self.stages, *other.stages)))

    def __rrshift__(self, other: object) -> "Pipeline":
        raise PipelineError(_not_a_stage(other))

    def _spelled(self) -> list[str]:
        return binding.spelled(self.stages)

    def _repr_html_(self) -> str:
        lines = "\n&gt;&gt; ".join(map(html.escape, self._spelled()))
        return f"<pre>{lines}</pre>"

    def bind(self, /, **values: Any) -> "Pipeline":
        """This pipeline with values for its parameters, which keep their names.

        A parameter is a sympy symbol, wherever it stands, or an argument of a function that
        follows the draw and names no input. A value is a number or a sympy expression.
        """
        return Pipeline(binding.bound(self.stages, values))

    def run(
        self,
        n: float | None = None,
        *,
        seed: int | None = None,
        abs_tol: float | None = None,
        rel_tol: float | None = None,
        level: float = 0.95,
        max_seconds: float | None = None,
        workers: int | None = None,
        executor: Any = None,
        resume: Estimate | None = None,
        checkpoint: Any = None,
        progress: bool | None = None,
        backend: str = "auto",
    ) -> Estimate:
        """Estimate the mean, or what a target such as `Quantile` asks for.

        Args:
            n: the budget of integrand evaluations, pilots included. With a tolerance it is a
                cap, and with `resume` the new total. The default answers at once.
            seed: decides the numbers. The default is a fresh one, kept in the result.
            abs_tol: stop when the interval's half-width is at most this.
            rel_tol: stop when it is at most this share of the value.
            level: the confidence level of the tolerances, and of the printed interval.
            max_seconds: stop after this long.
            workers: the number of threads; by default, all usable cores.
            executor: a `concurrent.futures.Executor` or a Dask `Client` to run blocks on.
            resume: an earlier estimate of this pipeline, to carry on from.
            checkpoint: a file that is written at intervals; the same call carries on from it.
            progress: whether to show a bar; by default, on long runs in a terminal or notebook.
            backend: "numpy", or "native" for compiled vector code, which needs `mcdsl[native]`.
                "auto" takes that where it is installed and the run is long enough to repay it.
                The two draw different random numbers from one seed.
        """
        goal = entry.checked_goal(n, abs_tol, rel_tol, level, max_seconds)
        return entry.run(
            Pipeline(self.stages),
            goal,
            seed=seed,
            workers=workers,
            executor=executor,
            resume=resume,
            checkpoint=checkpoint,
            progress=progress,
            backend=backend,
        )

    def explain(self, n: float | None = None, *, seed: int = 0) -> str:
        """The estimator in words and formulas. Stages that learn run their pilots for this `n`."""
        return inspection.explain(self.stages, n, seed)

    def source(self, n: float | None = None, *, seed: int = 0, backend: str = "auto") -> str:
        """The generated code that `run(n, seed=seed, backend=backend)` calls on each block.

        For the native back end it is the numpy code that is compiled, with what is left to numpy.
        """
        return inspection.source(self.stages, n, seed, backend)

    def draws(self, n: float, seed: int | None = None) -> Any:
        """`n` draws of the source: an array, or a tuple or dict of them for several inputs.

        No `Map` is applied. For what the Maps make of these draws, use `outputs`.
        """
        return inspection.draws(self.stages, n, seed)

    def outputs(self, n: float, seed: int | None = None) -> Any:
        """`n` plain draws of the last `Map`: an array, or a tuple or dict of several.

        With the same seed they belong to the inputs that `draws` gives, unless those would hold
        over 2²⁵ numbers: then the inputs are drawn in batches. Techniques and targets play no
        part. For a percentile with an interval, in flat memory, use `Quantile`.

        >>> from mcdsl import Map, Normal, Sample
        >>> pipeline = Sample(Normal()) >> Map(np.exp)
        >>> bool((pipeline.outputs(5, seed=1) == np.exp(pipeline.draws(5, seed=1))).all())
        True
        """
        return inspection.outputs(self.stages, n, seed)


class Stage(Composable, Value):
    """One step of a pipeline: a frozen value that rewrites the slots of a plan.

    Attributes:
        phase: when it applies.
        placement: how it places points, so that a process can choose its construction.
        implies_source: whether its `repr` stands for the source before it too.
        has_estimand: whether it is a target that puts its aims in the integrand's place.
    """

    phase: ClassVar[Phase]
    placement: ClassVar[Placement] = "random"
    implies_source: ClassVar[bool] = False
    has_estimand: ClassVar[bool] = False

    @property
    def stages(self) -> tuple["Stage", ...]:
        return (self,)

    @property
    def _marks(self) -> dict[str, str]:
        """What tells this stage from others in a saved run, where no probe can."""
        return {}

    def apply(self, plan: Plan, context: Context) -> Plan:
        """Rewrite the plan."""
        raise NotImplementedError

    def tune(self, plan: Plan, context: Context) -> Plan:
        """Adjust the plan once every stage has applied, usually by a pilot run."""
        return plan

    def take_over(self, stages: Sequence["Stage"], context: Context) -> Plan | None:
        """Make the whole plan from all the stages, for a stage that plans with the others."""
        return None


class Source(Stage):
    """The stage that starts a plan."""

    phase: ClassVar[Phase] = Phase.SOURCE

    def start(self, context: Context) -> Plan:
        raise NotImplementedError

    def look(self, n: int, rng: np.random.Generator) -> tuple[Sequence[str] | None, list[Array]]:
        """The inputs' names, if any, and `n` draws of each."""
        raise NotImplementedError


@frozen(repr=False, slots=False)
class Pipeline(Composable):
    """A flat sequence of stages, built with `>>`.

    >>> from mcdsl import Antithetic, Map, Normal, Sample
    >>> Sample(Normal()) >> (Map(abs) >> Antithetic())
    Sample(Normal()) >> Map(abs) >> Antithetic()
    """

    _stages: Sequence[Stage]

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "_stages", tuple(self._stages))
        if strangers := [each for each in self._stages if not isinstance(each, Stage)]:
            raise PipelineError(_not_a_stage(strangers[0]))
        if not self._stages:
            raise PipelineError("A pipeline needs a stage. Start with Sample(law).")
        check_limit(
            "stages", len(self._stages), "Pipeline", "Join steps in one Map or one control."
        )
        check_order(self._stages)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(self._stages)

    def __repr__(self) -> str:
        return " >> ".join(self._spelled())


def _not_a_stage(thing: object) -> str:
    if isinstance(thing, type) and issubclass(thing, Stage):
        return f"{thing.__name__} is a class, not a stage. Write {thing.__name__}(...)."
    wrapper = (
        "Sample"
        if isinstance(thing, Law)
        else "Map"
        if callable(thing) or is_sympy(thing)
        else None
    )
    fix = f"Write {wrapper}({spell(thing)})." if wrapper else "Both sides of >> must be stages."
    return f"{spell(thing)} is not a stage. {fix}"


def require_function(function: Any, label: str) -> None:
    if isinstance(function, Value | Composable) or not (callable(function) or is_sympy(function)):
        raise ArgumentError(
            f"{label} needs a function or a sympy expression, not {spell(function)}."
        )
