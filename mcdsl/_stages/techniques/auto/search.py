"""The greedy search: each technique is tried on top of the best stack so far."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from mcdsl._errors import McdslError
from mcdsl._estimate.display.html import ratio_text
from mcdsl._exact import integrate_out
from mcdsl._graph.node import has_opaque, leaves, ordered
from mcdsl._laws.base import Law
from mcdsl._laws.builtin.closed_form import LogNormal
from mcdsl._laws.builtin.normal import Normal
from mcdsl._laws.inputs import Inputs
from mcdsl._laws.joint.multivariate_normal import MultivariateNormal
from mcdsl._pipeline.binding import remade
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._stages.sources.sample import Sample
from mcdsl._stages.techniques.antithetic.stage import Antithetic
from mcdsl._stages.techniques.auto import controls
from mcdsl._stages.techniques.auto.trials import Bench, Trial, written_laws
from mcdsl._stages.techniques.condition import IntegrateOut
from mcdsl._stages.techniques.importance.coverage import left_out, missed_mass
from mcdsl._stages.techniques.importance.stage import Importance
from mcdsl._stages.techniques.points.directions import FITTED
from mcdsl._stages.techniques.points.latin_hypercube import LatinHypercube
from mcdsl._stages.techniques.points.sobol import Sobol
from mcdsl._stages.techniques.points.stratify import Stratify
from mcdsl._types import Json

SMALLEST_BUDGET = 2048
_MOST_SPENT = 0.2
# A trial's variance is known only roughly, so a technique must win clearly.
_CLEAR_WIN = 1.3
_PEAKED = 25.0
_MOST_INTEGRATIONS_TRIED = 4
_MOST_INPUTS_TO_INTEGRATE_ONE = 24
_MOST_WIDENED_DIMENSIONS = 4
_MOST_LEARNED_DIMENSIONS = 2000
_SELECTION_UNITS = 2048


@frozen
class Move:
    """One addition to a stack, as plain data so that a resumed run can make it again."""

    kind: str
    detail: Any = None


def built(stages: Sequence[Stage], move: Move, plan: Plan) -> list[Stage]:
    """`stages` after a move; `plan` has the integrand as it stands before any control."""
    source, inputs = stages[0], plan.inputs
    if move.kind == "construction":
        return [remade(source, lambda each: _all_built_by(each, move.detail)), *stages[1:]]
    if move.kind == "exact":
        size = plan.layout.size
        return [
            *stages,
            controls.as_stage(
                controls.whole(plan), inputs, coefficient=np.eye(size) if size > 1 else 1
            ),
        ]
    if move.kind == "controls":
        nodes = controls.candidates(plan)
        return [
            *stages,
            *(
                controls.as_stage(nodes[place], inputs)
                for place in move.detail
                if place < len(nodes)
            ),
        ]
    if move.kind == "widen":
        wide = _widened_inputs(inputs)
        named = {name: law for name, law in zip(inputs.seen.names or (), wide, strict=False) if law}
        return [*stages, Importance(named or (wide[0] if len(wide) == 1 else tuple(wide)))]
    makers: dict[str, Any] = {
        "integrate": lambda: IntegrateOut(move.detail),
        "learn": Importance,
        "mirror": Antithetic,
        "sobol": lambda: Sobol(along=move.detail),
        "latin": LatinHypercube,
        "strata": lambda: Stratify(along=move.detail),
    }
    return [*stages, makers[move.kind]()]


def _all_built_by(source: Sample, construction: str) -> Sample:
    args, keywords = source._arguments()
    return source._rebuilt(
        tuple(_built_by(law, construction) for law in args),
        {name: _built_by(law, construction) for name, law in keywords.items()},
    )


def _built_by(law: Any, construction: str) -> Any:
    """`law` with this construction, if it is a process whose construction was left open."""
    is_open = isinstance(law, Law) and law.suited_to("random") != law.suited_to("even")
    return evolve(law, construction=construction) if is_open else law


def _widened_inputs(inputs: Inputs) -> list[Law | None]:
    """For each input, a wider law if it has a Gaussian one of its own."""
    laws = dict(inputs.laws)
    # A derived input may be another input itself, which takes one proposal.
    return [_widened(laws.pop(node)) if node in laws else None for node in inputs.seen.nodes]


def _widened(law: Any) -> Law | None:
    """A wider Gaussian law. Its weights flatten the tails, where even points do worst."""
    factor = 2.0 if int(np.prod(law.draw_shape)) == 1 else 1.5
    if isinstance(law, Normal) and np.all(law.parameters[1]):
        return Normal(law.mean, law.parameters[1] * factor, law.size)
    if isinstance(law, LogNormal) and np.all(law.parameters[1]):
        return LogNormal(law.mu, law.parameters[1] * factor, law.size)
    if isinstance(law, MultivariateNormal):
        return MultivariateNormal(law.mean, np.asarray(law.cov, float) * factor**2)
    return None


class Search:
    """`moves` is the best stack so far, as additions to the user's stages."""

    def __init__(self, stages: Sequence[Stage], target: Plan, context: Context) -> None:
        self.stages, self.context = list(stages), context
        self.bench = Bench(context, target)
        self.phases = {stage.phase for stage in stages}
        self._laws = list(target.inputs.laws.values())
        self.moves: list[Move] = []
        self.report: list[str] = []
        self.missed: Json = []
        self.best = self.first = self.bench.run(stages)
        self.limit = context.spent + _MOST_SPENT * context.budget

    def run(self) -> Json:
        self._condition()
        before_proposal = self.best
        even = Phase.POINTS not in self.phases and all(law.noise for law in self._laws)
        if even and not self.best.doubtful:
            self._try_points()
        if Phase.PROPOSAL not in self.phases:
            self._try_proposals(before_proposal, even)
        if even and before_proposal.doubtful and not self._has("sobol"):
            self._try_points()
        if Phase.POINTS not in self.phases and not self._has("sobol", "latin"):
            self._try([Move("strata", FITTED if self._dimensions() > 1 else None)])
        self._try_controls()
        if Phase.MIRROR not in self.phases:
            self._try([Move("mirror")], needed=_CLEAR_WIN ** (2 if self._has("sobol") else 1))
        return {
            "moves": [[move.kind, move.detail] for move in self.moves],
            "report": self.report,
            "findings": list(self.best.findings),
            "missed": [] if self._has("learn") else self.missed,
            "images": len(self.best.plan.sampling.images),
            "tunes": self.best.tunes,
        }

    def _has(self, *kinds: str) -> bool:
        return any(move.kind in kinds for move in self.moves)

    def _affords(self, trials: int) -> bool:
        context = self.context
        return context.spent + trials * self.bench.size <= self.limit and not context.is_late

    def _dimensions(self) -> int:
        return sum(law.noise.size for law in self._laws if law.noise)

    def _try(
        self, added: Sequence[Move], dropped: Sequence[str] = (), needed: float = _CLEAR_WIN
    ) -> bool:
        """Keep the moves if they beat the best stack, in place of moves of the `dropped` kinds."""
        if not self._affords(1):
            return False
        moves = [*(move for move in self.moves if move.kind not in dropped), *added]
        stages = self.stages
        for move in moves:
            stages = built(stages, move, self.best.plan)
        shown = [stage for stage in stages if all(stage is not own for own in self.stages)]
        name = " >> ".join(map(repr, shown))
        try:
            trial = self.bench.run(stages)
        except McdslError as error:
            self.report.append(f"{name}: not possible ({str(error).partition('. ')[0]})")
            return False
        reliable = self.best.doubtful or not trial.doubtful
        kept = reliable and trial.gain_over(self.best) > needed
        gain = (
            "gain unknown, too few hits"
            if trial.doubtful
            else f"gain {ratio_text(trial.gain_over(self.first))}"
        )
        self.report.append(f"{name}: {gain}{', best so far' if kept else ''}")
        if kept:
            self.best, self.moves = trial, moves
        return kept

    def _condition(self) -> None:
        """Integrate out the one input that helps most. Smoothness helps even points besides."""
        plan, draw = self.best.plan, self.best.plan.inputs.seen
        used = [] if plan.needs_draws else leaves(plan.integrand.nodes)
        if not 2 <= len(used) <= _MOST_INPUTS_TO_INTEGRATE_ONE or has_opaque(plan.integrand.nodes):
            return
        origins = plan.inputs.origins
        noises = [each.own[-1] if each.own else None for each in origins] or list(draw.nodes)
        scalars = [
            (p, node) for p, node in enumerate(noises) if node and node in used and not node.shape
        ]
        for place, leaf in scalars[:_MOST_INTEGRATIONS_TRIED]:
            if not self._affords(1):
                return
            try:
                integrate_out(plan.integrand.nodes, leaf, plan.inputs, "Auto()", "rules")
            except McdslError:
                continue
            name = draw.names[place] if draw.names else place
            self._try(
                [Move("integrate", name)], ["integrate"], 1.0 if self._has("integrate") else 0.5
            )

    def _try_points(self) -> None:
        laws = written_laws(self.stages, self._laws)
        if (
            not self._try([Move("sobol")], needed=0.0 if self.best.doubtful else 1.0)
            and self._dimensions() > 1000
        ):
            self._try([Move("latin")])
        if self.best.doubtful:
            return
        # A bridge suits extremes and barriers better than principal components do.
        kinked = {"max", "min", "any", "all", "cummax", "cummin", "opaque"} & {
            node.op.name for node in ordered(self.best.plan.integrand.nodes)
        }
        if (
            kinked
            and self._dimensions() > 4
            and any(_built_by(law, "bridge") != law for law in laws)
        ):
            self._try([Move("construction", "bridge"), Move("sobol")], ["sobol", "latin"])
        self._try_turning()

    def _try_turning(self, needed: float = _CLEAR_WIN) -> None:
        laws = self._laws
        if sum(law.noise.size for law in laws if law.noise and law.noise.kind == "normal") > 1:
            self._try([Move("sobol", FITTED)], ["sobol", "latin"], needed)

    def _try_proposals(self, before: Trial, even: bool) -> None:
        points = [Move("sobol")] if even else []
        if not before.doubtful and self._misses_mass():
            self.report.append("Part of the mean lies where plain draws hardly go.")
            before, self.best = evolve(before, doubtful=True), evolve(self.best, doubtful=True)
        if (
            before.doubtful or before.kurtosis > _PEAKED
        ) and self._dimensions() <= _MOST_LEARNED_DIMENSIONS:
            spent = self.context.spent
            # Without a proposal a rare event has no estimate at all, so learning may cost more.
            self.limit = max(self.limit, spent + self.bench.size)
            self._try(
                [Move("learn"), *points],
                ["sobol", "latin", "construction"],
                0.0 if before.doubtful and self.best.doubtful else _CLEAR_WIN,
            )
            self.limit += self.context.spent - spent
        gaussian = any(_widened_inputs(self.best.plan.inputs))
        # An opaque model may break down on draws far wider than the law's.
        traced = not has_opaque(self.best.plan.integrand.nodes)
        if (
            gaussian
            and traced
            and self._has("sobol")
            and not before.doubtful
            and self._dimensions() <= _MOST_WIDENED_DIMENSIONS
        ):
            self._try([Move("widen")], ["learn"])

    def _misses_mass(self) -> bool:
        """Whether a search finds a region that neither the trials nor the run would draw."""
        context, spent = self.context, self.context.spent
        found = missed_mass(self.best.plan, context)
        self.limit += context.spent - spent
        if left_out(found, np.sqrt(self.best.variance / context.budget), context.budget):
            self.missed = found
        return bool(self.missed)

    def _try_controls(self) -> None:
        plan, context = self.best.plan, self.context
        units = min(_SELECTION_UNITS, self.bench.size // len(plan.sampling.images))
        if not self._affords(2) or plan.sampling.missed:
            return
        with np.errstate(all="ignore"):
            chosen = controls.worthwhile(plan, controls.candidates(plan), context, units)
        if not chosen:
            self.report.append("No control with a known mean pays for its cost.")
            return
        if self._try([Move("controls", chosen)]) and Move("sobol") in self.moves:
            # What the controls leave may lie along other directions than the construction's.
            self._try_turning(needed=1.0)
