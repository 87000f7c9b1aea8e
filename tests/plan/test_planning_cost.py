"""Planning grows about linearly with the graph, and stops at the deadline."""

import math
import sys

import numpy as np
import pytest

from mcdsl import Auto, Exponential, Importance, Map, Normal, Sample, Sobol
from mcdsl._graph import node
from mcdsl._plan.context import Context
from mcdsl._plan.goal import Goal
from tests.support import codes, doubts_allowed


def queue(customers):
    def mean_wait(gap, service):
        wait = total = 0
        for i in range(customers):
            wait = np.maximum(wait + service[:, i] - gap[:, i], 0)
            total = total + wait
        return total / customers

    laws = {"gap": Exponential(1, size=customers), "service": Exponential(2, size=customers)}
    return Sample(**laws) >> Map(mean_wait)


def many_inputs(count):
    laws = {f"x{i}": Normal(0, 1 + i / count) for i in range(count)}
    return Sample(**laws) >> Map(lambda **x: np.tanh(sum(np.sin(each) for each in x.values()) + 1))


def any_of(count):
    return Sample(Normal(size=count)) >> Map(lambda z: sum(z[:, i] > 3 for i in range(count)))


@pytest.fixture
def visits(monkeypatch):
    """Gives the nodes that walks of the graph visit while a pipeline is planned."""
    counts, original = [], node.ordered

    def counted(*args, **keywords):
        order = original(*args, **keywords)
        counts.append(len(order))
        return order

    for name, module in list(sys.modules.items()):
        if name.startswith("mcdsl.") and vars(module).get("ordered") is original:
            monkeypatch.setattr(module, "ordered", counted)

    def planned(pipeline):
        counts.clear()
        pipeline.explain(n=2**13)
        return sum(counts)

    return planned


@pytest.mark.parametrize(
    ("problem", "technique"),
    [
        (queue, Auto()),
        pytest.param(many_inputs, Auto(), marks=pytest.mark.sweep),
        (many_inputs, Sobol(along="fitted")),
        (any_of, Importance()),
    ],
)
def test_node_visits_grow_linearly(problem, technique, visits):
    small, large = (visits(problem(size) >> technique) for size in (26, 78))
    # Quadratic growth would give 9.
    assert 0 < large < 4.5 * small


@pytest.mark.parametrize("technique", [Auto(), Importance()])
def test_searches_stop_when_they_are_late(technique, monkeypatch):
    pipeline = Sample(Normal(size=3)) >> Map(lambda z: np.tanh(z).sum(axis=1) > 2.98) >> technique
    with doubts_allowed():
        in_time = pipeline.run(n=2**15, seed=1, workers=1)
        monkeypatch.setattr(Context, "is_late", True)
        late = pipeline.run(n=2**15, seed=1, workers=1)
    assert 1 - late._summary.units / late.n < 0.06 < 1 - in_time._summary.units / in_time.n
    assert codes(late) & {"regions-missed", "no-hits"}


@pytest.mark.parametrize(("max_seconds", "is_late"), [(None, False), (1e6, True)])
def test_only_max_seconds_lets_the_clock_in(max_seconds, is_late):
    goal = Goal(max_seconds=max_seconds)
    assert Context(goal=goal, stream=None, run_pilot=None, began=-math.inf).is_late == is_late
