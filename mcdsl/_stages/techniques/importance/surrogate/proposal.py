"""From a plan with a model to its surrogates, and from their guide back to the plan."""

import math
from typing import Any

import numpy as np
from attrs import define, evolve, field

from mcdsl._errors import Note, PipelineError
from mcdsl._graph.costly import made_up_values, model_in
from mcdsl._graph.node import Node, Op, evaluate, leaf, substitute
from mcdsl._graph.ops import flat, make
from mcdsl._laws.base import Noise
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Feed, Image, Sampling
from mcdsl._run.calls.gate import Mode
from mcdsl._stages.model.function import Gated, failures_of
from mcdsl._stages.techniques.importance.space import MOST_SEPARATE_OUTPUTS, NoiseSpace, aims_of
from mcdsl._stages.techniques.importance.surrogate.design import fewest_calls, learned
from mcdsl._stages.techniques.importance.surrogate.guide import CANDIDATES, Guide
from mcdsl._store.fingerprints.marks import digest
from mcdsl._types import Array, Json

_PILOT_SHARE, _LARGEST_PILOT_SHARE = 0.5, 0.6
_PILOT_CALLS, _PILOT_CALLS_FOR_EACH_INPUT, _MOST_PILOT_CALLS = 140, 30, 400
_NANOSECONDS_FOR_A_VALUE = 1e3
_STEP = (
    f"For each draw it picks one of {CANDIDATES} cheap candidates. Call the model there, and "
    "weight Y and any control by p/q. The surrogate's own values never enter the estimate."
)
NO_GUIDE = "The pilots found no proposal better than the law itself."


def obstacle(plan: Plan, given: Node | None, calls: int) -> PipelineError | None:
    """Why no surrogate can be fitted within so many calls, if none can."""
    if bare := [law for law in plan.inputs.laws.values() if law.noise is None]:
        return PipelineError(
            f"Importance() fits a surrogate of a Model over base noise, and {bare[0]!r} is not a "
            "transform of base noise. Give a proposal, or give the law by its quantile function."
        )
    if given is None and plan.layout.size > MOST_SEPARATE_OUTPUTS:
        return PipelineError(
            f"Importance() fits a surrogate of a Model for each of at most {MOST_SEPARATE_OUTPUTS} "
            f"outputs, and here are {plan.layout.size:,}. Ask for fewer, or give margin=."
        )
    if not any(_margins(plan, given)):
        return PipelineError(
            "Importance() fits a surrogate of how far a Model is from an event, and sees no "
            "comparison. Return that number from the Model, and compare it in numpy code, as in "
            "Model(g) >> Map(lambda g: g <= 0). Or give a proposal, or margin=."
        )
    least = fewest_calls(dimensions := _dimensions(plan))
    if least > _MOST_PILOT_CALLS:
        return PipelineError(
            f"Importance() cannot fit a surrogate of a Model in {dimensions:,} dimensions. Give "
            "a proposal, or use fewer inputs."
        )
    if given is None and least > _LARGEST_PILOT_SHARE * calls:
        return PipelineError(
            f"Importance() takes {least} calls to fit a surrogate of this Model, and needs more to "
            f"estimate from. Raise n to at least {math.ceil(least / _LARGEST_PILOT_SHARE) + 1}."
        )
    return None


def with_guide(plan: Plan, given: Node | None, context: Context, label: str) -> Plan:
    """`given` is the user's margin, which is cheap and so spares the model all pilots."""
    space, model = NoiseSpace.of(plan.inputs), model_in(plan.integrand.nodes)
    function: Any = model and model.op.function

    def by_pilots() -> Json:
        if error := obstacle(plan, given, context.left):
            raise error
        is_postponed = function.gate.is_inspected and given is None
        return None if is_postponed else _guided(_Pilot(plan, space, given, function), context)

    if (saved := context.remember("guide", by_pilots)) is None:
        return plan.changed(f"Spend {_calls(plan, context)} calls on a surrogate. {_STEP}")
    if saved["guide"] is None:
        return plan.changed(NO_GUIDE)
    step = f"Fit a surrogate of the margin at {saved['calls']} points. {_STEP}"
    notes = [] if saved["complete"] else [_unsure(label)]
    return plan.changed(step, notes, sampling=_sampling(plan, space, saved["guide"]))


def _unsure(label: str) -> Note:
    return Note(
        "regions-missed",
        f"The surrogate of {label} fits some calls badly, or was still unsure of the event when "
        "its share of n ran out, so the estimate may be too low. Raise n, make the margin smooth, "
        "or estimate each way to fail as an output of its own.",
    )


def _dimensions(plan: Plan) -> int:
    return sum(law.noise.size for law in plan.inputs.laws.values() if law.noise)


def _margins(plan: Plan, given: Node | None) -> list[Node | None]:
    with made_up_values():
        return [margin for _, margin in aims_of(plan, given)]


def _calls(plan: Plan, context: Context) -> int:
    dimensions = _dimensions(plan)
    enough = min(_PILOT_CALLS + _PILOT_CALLS_FOR_EACH_INPUT * dimensions, _MOST_PILOT_CALLS)
    return max(min(int(_PILOT_SHARE * context.left), enough), fewest_calls(dimensions))


@define
class _Pilot:
    """The margins of a plan's outputs at points of base noise, by real calls unless `given`."""

    plan: Plan
    space: NoiseSpace
    given: Node | None
    function: Gated
    calls: int = 0
    margins: list[Node | None] = field(factory=list)

    def __call__(self, points: Array) -> Array:
        owners, inputs = self.space.draws, self.plan.inputs
        values = evaluate(list(owners.values()), {self.space.point: points})
        draws = dict(zip(owners, values, strict=True))
        self.calls += len(points)
        if self.given is not None:
            self.margins = [self.given]
            return evaluate([self.given], draws)[0][:, None]
        with self.function.gate.opened(Mode.CALL):
            if not self.margins:
                # Margins that are joined are measured in their spreads, on these real draws.
                probed = evolve(inputs.draw, probes=tuple(draws[n] for n in inputs.draw.nodes))
                plan = self.plan.changed(inputs=evolve(inputs, draw=probed))
                self.margins = [margin for _, margin in aims_of(plan)]
            table = np.column_stack(evaluate([each for each in self.margins if each], draws))
            if self.function.skips and (model := model_in(self.plan.integrand.nodes)):
                table[evaluate([failures_of(model)], draws)[0]] = np.nan
        return table


def _guided(pilot: _Pilot, context: Context) -> Json:
    rng = context.generator("guide")
    calls = _calls(pilot.plan, context) if pilot.given is None else _MOST_PILOT_CALLS // 2
    found = learned(pilot, pilot.space.point.size, calls, rng, lambda: context.is_late)
    context.spend(pilot.calls if pilot.given is None else 0)
    if not (events := found.events):
        return {"guide": None}
    return {
        "guide": Guide.of(events, len(pilot.margins) - len(events), rng).to_json(),
        "calls": pilot.calls,
        "complete": found.is_complete,
    }


def _sampling(plan: Plan, space: NoiseSpace, saved: Json) -> Sampling:
    """The inputs' own noise is the first candidate's, and further feeds hold the rest."""
    size, normals = space.point.size, space.normals
    others = leaf("z_candidates", ((CANDIDATES - 1) * size,), role="selector")
    uniforms = leaf("u_candidates", (CANDIDATES + 1,), role="selector")
    joined = make("concatenate", *map(flat, normals.values()), others, axis=1)
    guide = Guide.from_json(saved)
    op = Op("pick_candidate", guide.picked, "fresh", _NANOSECONDS_FOR_A_VALUE, digest(saved))
    picked = Node(op, [joined, uniforms], {}, (size + 1,), np.float64)
    point = make("index", picked, key=(slice(None), slice(0, size)))
    moved = substitute(list(space.draws.values()), {space.point: point})
    image = Image(
        {**plan.sampling.images[0].draws, **dict(zip(space.draws, moved, strict=True))},
        make("index", picked, key=(slice(None), size)),
    )
    feeds = [Feed(noise, Noise("normal", noise.shape), owner) for owner, noise in normals.items()]
    # They have an owner so that a mirror reflects them too.
    feeds += [
        Feed(others, Noise("normal", others.shape), feeds[0].owner),
        Feed(uniforms, Noise("uniform", uniforms.shape), feeds[0].owner),
    ]
    return evolve(plan.sampling, feeds=tuple(feeds), images=(image,))
