"""Looking inside a pipeline without running it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcdsl._estimate.display.text import Text, mean_line
from mcdsl._graph.costly import calls_model
from mcdsl._graph.node import evaluate
from mcdsl._graph.written import Distrust, distrusting
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Noise
from mcdsl._plan.average import estimator_of
from mcdsl._plan.context import Context
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._plan.plan import Plan
from mcdsl._plan.planning import make_plan, require_source
from mcdsl._run.backends import Backends, checked_backend
from mcdsl._run.blas import single_threaded_blas
from mcdsl._run.calls.model_calls import called_for, inspected
from mcdsl._run.driver import pilots_on
from mcdsl._run.entry import checked_goal, checked_seed
from mcdsl._run.executors.threads import Threads
from mcdsl._run.resuming import PILOT_STREAM
from mcdsl._types import Array
from mcdsl._values import whole_number

if TYPE_CHECKING:
    from mcdsl._pipeline.pipeline import Stage

_MOST_INPUT_VALUES = 2**25


@contextlib.contextmanager
def planning_context(n: Any, seed: Any) -> Iterator[Context]:
    stream = Stream(checked_seed(seed), (PILOT_STREAM,))
    with single_threaded_blas(), contextlib.closing(Threads()) as threads:
        yield Context(goal=checked_goal(n), stream=stream, run_pilot=pilots_on(threads))


def planned(stages: Sequence[Stage], n: Any = None, seed: Any = 0) -> Plan:
    return _planned(stages, n, seed)[0]


def _planned(stages: Sequence[Stage], n: Any, seed: Any) -> tuple[Plan, Context]:
    def attempt() -> tuple[Plan, Context]:
        with planning_context(n, seed) as context:
            return make_plan(stages, context), context

    return inspected(stages, attempt, checked_seed(seed))


def explain(stages: Sequence[Stage], n: Any, seed: Any) -> Text:
    plan = planned(stages, n, seed)
    estimator_of(plan)
    means = [mean_line(control.label, control.mean) for control in plan.controls]
    return Text("\n".join([*plan.steps, *means, *map(str, plan.notes)]))


def source(stages: Sequence[Stage], n: Any, seed: Any, backend: Any) -> Text:
    backends = Backends(checked_backend(backend))
    plan, context = _planned(stages, n, seed)
    with single_threaded_blas():
        estimator = estimator_of(plan)
    if backend == "auto" and not calls_model(plan.integrand.nodes):
        targets = estimator.targets([], Goal(max(context.left, 1)), math.inf) or ()
        backends.begins_again([estimator.kernel(k) for k in range(len(targets))], [], targets)
    kernel = backends.kernel(estimator.kernel(0))
    filled = ", ".join(
        f"base {each.kind}s"
        if isinstance(each, Noise)
        else "the points' own"
        if each is None
        else f"{type(each).__name__} draws"
        for each in kernel.supplies
    )
    header = (
        f"# Called on blocks of up to {kernel.block:,} units. Its arguments are the inputs "
        f"({filled}),\n"
        "# the columns whose moments are kept, and the reused buffers b0, b1, ...\n"
    )
    return Text(header + kernel.program.source)


def draws(stages: Sequence[Stage], n: Any, seed: Any) -> Any:
    source = require_source(stages)
    rng = Stream(checked_seed(seed)).generator()
    names, arrays = source.look(whole_number(n, "n"), rng)
    return _as_given(names, arrays)


def outputs(stages: Sequence[Stage], n: Any, seed: Any) -> Any:
    count, stream = whole_number(n, "n"), Stream(checked_seed(seed))
    what = [stage for stage in stages if stage.phase <= Phase.MAP]
    require_source(stages)
    return called_for(what, count, lambda some: _outputs(some, count, stream.generator()))


def _outputs(stages: Sequence[Stage], count: int, rng: np.random.Generator) -> Any:
    source = require_source(stages)
    # Nothing audits a trace here, so the functions are called as they are.
    with distrusting(Distrust(traces=True)), planning_context(None, 0) as context:
        plan = make_plan(stages, context)
    inputs, values = plan.inputs.given.nodes, plan.integrand
    batch = max(_MOST_INPUT_VALUES // sum(node.size for node in inputs), 1)
    if plan.points.capacity:
        count = batch = min(count, plan.points.capacity)
    batches = []
    for done in range(0, count, batch):
        drawn = source.look(min(batch, count - done), rng)[1]
        found = evaluate(values.nodes, dict(zip(inputs, drawn, strict=True)))
        # A view would keep the whole batch of inputs alive.
        batches.append([np.array(each) for each in found])
    return _as_given(values.names, [np.concatenate(each) for each in zip(*batches, strict=True)])


def _as_given(names: Sequence[Any] | None, arrays: Sequence[Array]) -> Any:
    arrays = [np.ascontiguousarray(each) for each in arrays]
    if names is not None:
        return dict(zip(names, arrays, strict=True))
    return arrays[0] if len(arrays) == 1 else tuple(arrays)
