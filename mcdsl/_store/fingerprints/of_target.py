"""The fingerprint of what a pipeline estimates, and the marks of its techniques."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from mcdsl._errors import FunctionError
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.summary import Summary
from mcdsl._graph.kinds import COMPARISONS
from mcdsl._graph.node import Node, evaluate, has_opaque, leaf, ordered
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.written import runs_users_code
from mcdsl._laws.base import Law, Noise
from mcdsl._laws.from_functions.pushforward import Pushforward
from mcdsl._laws.from_functions.rejection import Rejection
from mcdsl._laws.from_functions.transformed import InverseCDF
from mcdsl._laws.processes.construction import CONSTRUCTIONS
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Sampling
from mcdsl._store.fingerprints.fixed_draws import (
    PROBE_FAILURES,
    Prober,
    fixed_normals,
    sketch_of_draws,
)
from mcdsl._store.fingerprints.marks import (
    PROVED_LAWS,
    Fingerprint,
    Mark,
    Marks,
    differences,
    digest,
    joined,
    sketch,
)
from mcdsl._store.fingerprints.of_code import code_marks
from mcdsl._store.fingerprints.of_kernel import flattened, settings_of
from mcdsl._types import Array, Shape

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

# Rises if tracing ever gives the same function another number of comparisons.
_TRACING_VERSION = 1
_MOST_ROWS = (31, 509, 8191)
_MOST_ROW_VALUES = 2**22

Allowance = Callable[[int, float], bool]


def technique_marks(stages: Sequence[Stage]) -> Marks:
    """The techniques with their settings, whatever their order and their functions."""
    settings = [settings_of(stage) for stage in stages if stage.phase > Phase.TARGET]
    settings.sort(key=lambda each: (each[0], each[1].numbers.tolist()))
    return {
        "form": digest([form for form, _ in settings]),
        "settings": joined([numbers for _, numbers in settings]),
    }


def fingerprint(
    target: Plan, plan: Plan, may_spend: Allowance, compiled: Sampling | None = None
) -> Fingerprint:
    """`target` is the plan of the source and the Maps, and `plan` the finished one.

    A graph holds its constants, so it can be probed later or never. A function that is called as
    it is must be probed now, since its globals may be edited before the estimate is used.
    `compiled` is the sampling of the run, whose graphs spare the laws a second tracing.
    """
    layout, nodes = target.layout, target.integrand.nodes
    marks: dict[str, Mark] = {
        "inputs": digest([node.shape for node in target.inputs.draw.nodes]),
        "outputs": digest((layout.names, layout.shapes)),
        "limit": str(plan.estimator is not None),
        **_delta_marks(plan),
    }
    graphs = _graphs_of_laws(compiled) if compiled and plan.sampling is target.sampling else {}
    samplers = [_Sampler(law, graphs.get(node)) for node, law in target.inputs.laws.items()]
    is_fixed = not has_opaque(nodes) and all(each.is_fixed for each in samplers)
    # Of these, no graph with its constants is marked.
    unseen: list[Any] = [node.op.function for node in ordered(nodes) if node.is_opaque]
    unseen += [each.given for each in samplers if runs_users_code(each.given)]
    unseen += [stage for stage in plan.stages if stage.phase == Phase.TARGET]
    allowance: Allowance = (lambda evaluations, seconds: True) if is_fixed else may_spend

    def all_marks() -> Marks:
        with np.errstate(all="ignore"):
            if samplers:
                probed = _sampled_marks(target, samplers, allowance, is_fixed)
            else:
                probed = _observed_marks(target, plan.stages[0], allowance, is_fixed)
            return {**marks, **probed, **_graph_marks(nodes)}

    if is_fixed:
        code = code_marks(unseen)
        return Fingerprint(lambda: {**all_marks(), **code})
    before, probed, after = code_marks(unseen), all_marks(), code_marks(unseen)
    # What the probes changed is the function's working memory.
    changed = {name.partition(": ")[2] for name in differences(before, after)}
    return Fingerprint(
        {**probed, **{n: m for n, m in after.items() if n.partition(": ")[2] not in changed}}
    )


def _graphs_of_laws(sampling: Sampling) -> dict[Node, tuple[Node, Node]]:
    """For the inputs that are transforms of noise: its leaf, and the draw."""
    return {
        feed.owner: (feed.leaf, sampling.images[0].draws[feed.owner])
        for feed in sampling.feeds
        if feed.owner and isinstance(feed.supply, Noise)
    }


class _Sampler:
    """A law's draws as a function of normals, built the same way whatever the points."""

    def __init__(self, law: Law, graph: tuple[Node, Node] | None) -> None:
        self.given, self.is_fixed = law, not runs_users_code(law)
        if self.is_fixed or law.noise is None:
            self.shape, self.draw = _from_normals(self.law)
            return
        if graph and (to_noise := _noise_behind(law)):
            noise, node = graph
        else:
            noise, to_noise = leaf("noise", self.law.noise.shape), np.asarray
            node = formula(self.law.from_normal, repr(law), noise)
        self.shape, self.is_fixed = noise.shape, not has_opaque([node])
        self.draw = lambda normals: evaluate([node], {noise: to_noise(normals)})[0]

    @functools.cached_property
    def law(self) -> Any:
        return _built_forward(self.given)


def _noise_behind(law: Any) -> Callable[[Array], Array] | None:
    """From normals to the noise at which `transform` gives the probes, where that is known."""
    if isinstance(law, InverseCDF):
        return cast("Law", law.law).from_normal
    texts = {each for each in flattened(law) if isinstance(each, str)}
    is_forward = texts.intersection(CONSTRUCTIONS) <= {"forward"}
    return np.asarray if is_forward and law.noise.kind == "normal" else None


def _built_forward(thing: Any) -> Any:
    if not isinstance(thing, Law):
        return thing
    args, keywords = thing._arguments()
    new_args = [_built_forward(each) for each in args]
    new_keywords = {name: _built_forward(each) for name, each in keywords.items()}
    if getattr(thing, "construction", "forward") != "forward":
        new_keywords["construction"] = "forward"
    elif all(
        a is b
        for a, b in zip(
            [*args, *keywords.values()], [*new_args, *new_keywords.values()], strict=True
        )
    ):
        return thing
    return type(thing)(*new_args, **new_keywords)


def _from_normals(law: Any) -> tuple[Shape, Callable[[Array], Array]]:
    if law.noise is not None:
        return law.noise.shape, law.from_normal
    if isinstance(law, Pushforward):
        shape, inner = _from_normals(law.law)
        return shape, lambda normals: np.asarray(law._function(inner(normals)))
    if isinstance(law, Rejection):
        # Probes need only be draws that can occur, and these do not depend on the sampler.
        shape, propose = _from_normals(law.proposal)

        def possible(normals: Array) -> Array:
            draws = np.array(propose(normals))
            inside = law._restricted(draws) > 0
            draws[~inside] = draws[inside][0]
            return draws

        return shape, possible
    return (0,), lambda normals: law.sample(np.random.Generator(np.random.PCG64(0)), len(normals))


def _sampled_marks(
    target: Plan, samplers: Sequence[_Sampler], may_spend: Allowance, is_traced: bool
) -> dict[str, Mark]:
    shapes = [each.shape for each in samplers]
    ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

    def draw(normals: Array) -> list[Array]:
        parts = zip(samplers, np.split(normals, ends, axis=1), strict=True)
        return [_of_law(s.draw, part.reshape(len(part), *s.shape).copy()) for s, part in parts]

    marks: dict[str, Mark] = {}
    for place, sampler in enumerate(samplers):
        form, numbers = settings_of(sampler.law)
        marks[f"law {place} built as {form}"] = numbers
        with contextlib.suppress(*PROBE_FAILURES):
            marks |= {f"law {place} density": sketch(each) for each in _density(sampler.law)}
    if all(isinstance(each, str | np.ndarray) for s in samplers for each in flattened(s.law)):
        is_ours = not any(runs_users_code(each.law) for each in samplers)
        marks |= {PROVED_LAWS: "True"} if is_ours else {}
    if target.inputs.origins:
        with contextlib.suppress(*PROBE_FAILURES):
            marks |= _dependent_marks(target, draw(fixed_normals((2, 67, 6), shapes)))
    prober = Prober(shapes, draw, functools.partial(_outputs, target), may_spend)
    return {**marks, **prober.probe(is_traced)}


def _dependent_marks(target: Plan, draws: Sequence[Array]) -> dict[str, Mark]:
    """The inputs that are graphs over the leaves, whose change the outputs' probes may not show."""
    inputs = target.inputs
    made = {
        f"law of input {place}": node
        for place, node in enumerate(inputs.seen.nodes)
        if node not in inputs.laws and node.dtype.kind in "biuf" and not has_opaque([node])
    }
    values = evaluate(list(made.values()), dict(zip(inputs.laws, draws, strict=True)))
    return dict(zip(made, map(sketch_of_draws, values), strict=True))


def _density(law: Any) -> list[Array]:
    """What draws do not show: a discrete law's probabilities, or the density of a Rejection."""
    while isinstance(law, Pushforward):
        law = law.law
    if not (law.discrete or isinstance(law, Rejection)):
        return []
    shape, draw = _from_normals(law)
    normals = fixed_normals((2, 67, 6), [shape])
    density = law._restricted if isinstance(law, Rejection) else law.log_density
    return [_of_law(density, _of_law(draw, normals.reshape(len(normals), *shape)))]


def _of_law(method: Callable[[Array], Any], given: Array) -> Array:
    """A law's method may be the user's own code, or that of another library."""
    try:
        return np.asarray(method(given))
    except Exception as error:
        raise FunctionError(f"A law raised {error!r}.") from error


def _outputs(target: Plan, draws: Sequence[Array]) -> list[Array]:
    return evaluate(target.integrand.nodes, dict(zip(target.inputs.draw.nodes, draws, strict=True)))


def _observed_marks(
    target: Plan, source: Any, may_spend: Allowance, is_traced: bool
) -> dict[str, Mark]:
    rows = target.points.capacity or 0
    columns = source.look(rows, np.random.Generator(np.random.PCG64(0)))[1]
    form, numbers = settings_of(columns)
    marks: dict[str, Mark] = {"data form": form, "data numbers": numbers}
    width = sum(node.size for node in target.inputs.draw.nodes) + target.layout.size
    seconds = 0.0
    for most in _MOST_ROWS:
        count = min(most, rows, max(_MOST_ROW_VALUES // width, 1))
        is_modest = most < _MOST_ROWS[-1] or 16 * count <= rows
        if seconds and not is_traced and not (is_modest and may_spend(count, seconds * count)):
            break
        scattered = (np.arange(count) * math.sqrt(0.5) % 1 * rows).astype(int)
        picked = scattered if count < rows else np.arange(rows)
        began = time.perf_counter()
        with contextlib.suppress(*PROBE_FAILURES):
            outputs = _outputs(target, [each[picked] for each in columns])
            marks[f"function at {count} rows"] = joined([sketch(each) for each in outputs])
        seconds = (time.perf_counter() - began) / count
        if count == rows:
            break
    return marks


def _graph_marks(roots: Sequence[Node]) -> dict[str, Mark]:
    """Where two graphs have one form their constants must agree, whether or not probes see them."""
    nodes = [node for node in ordered(roots) if not node.is_constant]
    places = {node: place for place, node in enumerate(nodes)}
    form = [(node.op.name, node.shape, [places.get(arg) for arg in node.args]) for node in nodes]
    shapes, numbers = settings_of([a.value for n in nodes for a in n.args if a.is_constant] + [""])
    marks: dict[str, Mark] = {f"function traced as {digest([form, shapes])}": numbers}
    if not has_opaque(roots):
        # One more comparison can carve out a region too small for any probe to land in.
        count = sum(node.op.name in COMPARISONS for node in nodes)
        marks[f"function comparisons in version {_TRACING_VERSION}"] = str(count)
    return marks


def _delta_marks(plan: Plan) -> dict[str, Mark]:
    """The function of the mean, at made-up means of several sizes."""
    # One mark for both, since marks that an earlier release did not make are not compared.
    asked = "" if plan.estimand is None else f" of {digest(plan.estimand.mark)}"
    if plan.sampling.combination is not None:
        asked += f" of {digest(plan.sampling.combination.mark)}"
    marks: dict[str, Mark] = {"delta": f"{plan.target is not None}{asked}"}
    if plan.target is None:
        return marks
    size = plan.estimated.size
    pattern = 0.3 + 0.4 * (np.arange(1, size + 1) * math.sqrt(0.5) % 1)
    means = {"rising": np.sort(pattern), "falling": np.sort(pattern)[::-1] * 0.9}
    means |= {f"times {factor:g}": factor * pattern for factor in (1e-4, 17, 1e3, 1e7, -1, -1e3)}
    for name, mean in means.items():
        summary = Summary.of(mean, stderr=1e-6 * np.abs(mean), dof=1e6, evaluations=0, units=0)
        reading = Reading(
            summary=summary,
            layout=plan.estimated,
            correlation=np.eye(size),
            plain_correlation=np.eye(size),
        )
        with contextlib.suppress(*PROBE_FAILURES), np.errstate(all="ignore"):
            result = plan.target(reading)
            marks["delta outputs"] = digest((result.layout.names, result.layout.shapes))
            marks[f"delta at {name}"] = sketch(result.summary.value[None])
    return marks
