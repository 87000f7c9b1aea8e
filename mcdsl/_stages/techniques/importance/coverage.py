"""Searching for mass that a way of sampling misses, where no proposal is being learned."""

import functools
import threading
from collections.abc import Callable, Hashable

import numpy as np
from attrs import evolve

from mcdsl._errors import Note
from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Observed, Subject
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import Node, evaluate, has_opaque, substitute
from mcdsl._laws.probes import fixed_rng
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._stages.techniques.importance.integrand import Batch, NoiseIntegrand
from mcdsl._stages.techniques.importance.leads import leads_in
from mcdsl._stages.techniques.importance.regions import Explorer, LogWeight, distance_of
from mcdsl._stages.techniques.importance.space import NoiseSpace, aims_of
from mcdsl._types import Array, Json

_OPAQUE_SHARE, _OPAQUE_OVERDRAFT = 80, 8
_ROUND = 512
_MOST_VALUES = 2**19
_TRACED_ROUNDS = 24
_FEWEST_FOR_A_SEARCH = 32
_MOST_DIMENSIONS = 1000
_MOST_REMEMBERED = 256
_DRAWS_THAT_WOULD_SHOW = 2.0
_TOLERATED = 0.5

_by_graph: dict[object, Json] = {}
_lock = threading.Lock()


def missed_mass(plan: Plan, context: Context) -> Json:
    """For each aim, rows of the log mass and log term of draws that the sampling hardly makes.

    A traced graph is analysed on fixed draws, once. An opaque function may be costly, so its
    search is a pilot, and counts in n.
    """
    if calls_model(plan.integrand.nodes):
        return []
    weight = plan.sampling.images[0].log_weight
    nodes = [*plan.integrand.nodes, *([weight] if weight else [])]
    if has_opaque(nodes):
        size = min(context.budget // _OPAQUE_SHARE, 2 * _ROUND)
        found, spent = _search(
            plan, context, context.generator("coverage"), size, _OPAQUE_OVERDRAFT
        )
        context.spend(spent)
        return found
    return once_for_graph(
        weight, plan, context, lambda rng: _search(plan, context, rng, _ROUND, _TRACED_ROUNDS)[0]
    )


def once_for_graph(
    what: Hashable, plan: Plan, context: Context, find: Callable[[np.random.Generator], Json]
) -> Json:
    """What `find` makes of a traced plan on fixed draws."""
    supplies = (feed.supply for feed in plan.sampling.feeds)
    key = (what, *plan.integrand.nodes, *plan.inputs.laws.values(), *supplies)
    if (found := _by_graph.get(key)) is None:
        found = find(fixed_rng(8))
        with _lock:
            if len(_by_graph) >= _MOST_REMEMBERED:
                _by_graph.clear()
            # A search that the clock cut short must not decide a later run.
            _by_graph.update({} if context.is_late else {key: found})
    return found


def _search(
    plan: Plan, context: Context, rng: np.random.Generator, size: int, rounds: int
) -> tuple[Json, int]:
    width = sum(law.noise.size for law in plan.inputs.laws.values() if law.noise)
    if not 0 < width <= _MOST_DIMENSIONS or context.is_late:
        return [], 0
    space, aims = NoiseSpace.of(plan.inputs), aims_of(plan)
    size = min(size // len(aims) ** has_opaque(plan.integrand.nodes), _MOST_VALUES // width)
    if size < _FEWEST_FOR_A_SEARCH:
        return [], 0
    log_weight, found, spent = _log_weight(plan, space, rng), [], 0
    for node, margin in aims:
        integrand = NoiseIntegrand(
            space.function(node, margin, rng),
            width,
            margin is not None,
            rng,
            size,
            rounds * size,
            leads=functools.partial(leads_in, node, space),
            is_late=lambda: context.is_late,
        )
        with np.errstate(all="ignore"):
            plain = integrand.at(rng.standard_normal((width, size // 2)))
            log_mean, log_largest = _as_drawn(plan, node, plain, integrand)
            distance = distance_of(log_mean - log_largest) if np.isfinite(log_mean) else 0.0
            explorer = Explorer(integrand, [plain], distance)
            regions = explorer.missed(log_weight, log_weight, log_mean)
        rows = [np.column_stack([each.log_masses, each.log_terms]) for each in regions]
        found.append(np.vstack([np.zeros((0, 2)), *rows]).clip(-1e4, 1e4).tolist())
        spent += integrand.spent
    return found, spent


def _log_weight(plan: Plan, space: NoiseSpace, rng: np.random.Generator) -> LogWeight:
    """The weight that a draw of the law would get, if a proposal had made it."""
    if (weight := plan.sampling.images[0].log_weight) is None:
        return lambda points: np.zeros(points.shape[1])
    owners = {feed.leaf: feed.owner for feed in plan.sampling.feeds if feed.owner}
    function = space.function(substitute([weight], owners)[0], None, rng)
    return lambda points: np.nan_to_num(function(points)[0], nan=0.0, posinf=1e4, neginf=-1e4)


def _as_drawn(
    plan: Plan, node: Node, plain: Batch, integrand: NoiseIntegrand
) -> tuple[float, float]:
    """The log of the mean of |f| as the sampling finds it, and of the largest |f| that it meets."""
    image, count = plan.sampling.images[0], len(plain.values)
    sizes, log_weights = plain.log_sizes, np.zeros(count)
    if image.log_weight is not None:
        nodes = [*substitute([node], image.draws), image.log_weight]
        values, log_weights = evaluate(nodes, plan.sampling.probe(integrand.rng, count))
        sizes = np.log(np.abs(values.astype(float)))
        integrand.spent += count
    sizes = np.where(np.isfinite(sizes + log_weights), sizes, -np.inf)
    terms = np.nan_to_num(sizes + log_weights, nan=-np.inf, neginf=-np.inf)
    return float(np.logaddexp.reduce(terms) - np.log(count)), float(sizes.max())


def left_out(found: Json, stderr: Array, evaluations: float) -> float:
    """The most mass that a run of this size and error would leave out; 0 if none that matters."""
    errors = stderr if len(found) == len(stderr) else [stderr.sum()] * len(found)
    worst = 0.0
    for rows, error in zip(found, errors, strict=True):
        if not rows:
            continue
        masses, terms = np.array(sorted(rows, key=lambda row: -row[1])).T
        with np.errstate(all="ignore"):
            expected_draws = evaluations * np.cumsum(np.exp(masses - terms))
            # Terms of a size that the error allows for are no news, even if none was drawn.
            is_unseen = (expected_draws < _DRAWS_THAT_WOULD_SHOW) & (
                np.exp(terms) > evaluations * error
            )
            mass = float(np.exp(masses[is_unseen]).sum())
        worst = max(worst, mass if mass > _TOLERATED * error else 0.0)
    return worst


def doubt_missed_mass(
    label: str, found: Json, subject: Subject, observed: Observed, reading: Reading
) -> Reading:
    summary = reading.summary
    if not (mass := left_out(found, summary.stderr, summary.evaluations)):
        return reading
    note = Note(
        "regions-missed",
        f"{label} hardly ever draws a region that adds about {mass:.1g} to the mean, so the "
        "interval leaves it out. Widen the proposal, or let Importance() learn one.",
    )
    return evolve(reading, notes=(*reading.notes, note))
