"""The Multilevel stage."""

from collections.abc import Sequence
from typing import ClassVar

from attrs import evolve

from mcdsl._errors import PipelineError
from mcdsl._laws.processes.discretised import TIME_STEP_BIAS, UNSTABLE_STEP, DiscretisedProcess
from mcdsl._laws.processes.process import Process
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import make_plan, require_source
from mcdsl._run.calls.model_calls import model_of
from mcdsl._stages.techniques.multilevel.blind_spots import BlindSpots
from mcdsl._stages.techniques.multilevel.coupling import Ladder, require_refinable
from mcdsl._stages.techniques.multilevel.estimator import Levels
from mcdsl._stages.techniques.multilevel.grid_use import judge_the_map, reads_only_the_end
from mcdsl._values import value_class

_STEP = (
    "Take all that as level 0, Y₀. Level l cuts each step into 2ˡ, and averages Yₗ - Yₗ₋₁ over a "
    "fine and a coarse path of one Brownian motion. The Maps get those longer paths.\n"
    "  Estimate the limit of ever finer steps: mean(Y₀) + Σ mean(Yₗ - Yₗ₋₁), plus the levels not "
    "run, extrapolated. The interval allows for the bias that this may leave."
)


@value_class
class Multilevel(Stage):
    """Aims at the limit of ever finer time steps: E[Y₀] + Σ E[Yₗ - Yₗ₋₁].

    Level 0 is the process's own grid, and each further level cuts every step in two, so the `Map`s
    get ever longer paths and must work for any number of steps: a mean over the dates becomes one
    over continuous time. A fine and a coarse path share their Brownian motion, so their difference
    needs few draws. The run chooses the levels and their draws. It assumes that the corrections go
    on shrinking as the last few did, once the steps follow the coefficients' changes in time.

    `n` counts paths on the given grid: one with 2ˡ times the steps costs 2ˡ.

    >>> from mcdsl import SDE, Map, Sample
    >>> growth = SDE(lambda t, x: x, lambda t, x: 0.1 * x, x0=1, T=1, steps=2)
    >>> pipeline = Sample(growth) >> Map(lambda x: x[:, -1]) >> Multilevel()
    >>> round(pipeline.run(abs_tol=0.002, seed=1).value, 2)
    2.72
    """

    phase: ClassVar[Phase] = Phase.POINTS

    def take_over(self, stages: Sequence[Stage], context: Context) -> Plan:
        inputs = require_source(stages).start(context).inputs
        require_refinable(inputs, inputs)
        laws = inputs.laws.values()
        processes = [law for law in laws if isinstance(law, Process)]
        if not processes:
            raise PipelineError(
                f"Multilevel() refines the time steps of a process, and {stages[0]!r} has none. "
                "Sample an SDE, Heston, GBM or Brownian itself, or leave Multilevel() out."
            )
        if (model := model_of(stages)) is not None:
            raise PipelineError(
                f"Multilevel() tries its function on many grids before it draws, and n caps the "
                f"calls of {model!r}. Use Map(f, vectorized=False), or leave Multilevel() out."
            )
        plan = make_plan([each for each in stages if not isinstance(each, Multilevel)], context)
        if plan.estimand is not None:
            raise PipelineError(
                f"Multilevel() adds up corrections to a mean, and {plan.estimand.label} is no "
                "mean of the Map. Leave it out and take finer steps, or write a probability as the "
                "Map's own comparison."
            )
        if plan.sampling.combination is not None:
            raise PipelineError(
                "Multilevel() couples the paths of one draw, and this target compares several "
                "draws. Leave it out and take finer steps."
            )
        ladder = Ladder(plan, context)
        is_exact = not any(isinstance(each, DiscretisedProcess) for each in processes)
        if is_exact and reads_only_the_end(ladder):
            step = "The steps are exact and only their end is read, so finer levels add nothing."
            return plan.changed(step, stages=(*plan.stages, self))
        on_the_map = judge_the_map(ladder)
        blind_spots = BlindSpots(ladder)
        # Whatever reads the new dates counts on their being evenly spaced.
        if not on_the_map and not ladder.tracked:
            ladder.cuts = blind_spots.cuts()
        ladder.correction(1)
        unrefined = [note for law in laws if not isinstance(law, Process) for note in law.caveats]
        of_the_grid = (TIME_STEP_BIAS, UNSTABLE_STEP)
        notes = [note for note in plan.notes if note.code not in of_the_grid or note in unrefined]
        return evolve(plan, notes=(*notes, *on_the_map)).changed(
            _STEP,
            stages=(*plan.stages, self),
            estimator=lambda whole: Levels(whole, ladder, blind_spots),
        )
