"""What a stage can ask of a kernel beside a mean: an accumulator, and images joined otherwise."""

from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np
import pytest
from attrs import evolve, frozen
from scipy import stats

from mcdsl import Antithetic, ControlVariate, Map, Normal, Sample, Sobol, load
from mcdsl._graph.node import leaf
from mcdsl._kernel.accumulators.base import Accumulator
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.phases import Phase
from mcdsl._plan.sampling import Combination, Feed
from mcdsl._plan.watch import Watch
from mcdsl._values import value_class
from tests.support import FALSE_ALARM, assert_agrees

EDGES = np.array([-np.inf, -1, 0, 2, np.inf])


@frozen(eq=False)
class Cells(Accumulator):
    counts: np.ndarray

    def merge(self, other):
        return Cells(self.counts + other.counts)


@frozen
class CellGauge:
    name, kind, takes = "cells", Cells, 1

    def measure(self, block, values):
        return Cells(np.histogram(values[0], EDGES)[0])


@value_class
class Histogram(Stage):
    phase: ClassVar[Phase] = Phase.CONTROL

    def apply(self, plan, context):
        def read(cells, reading):
            return evolve(reading, tables=(" ".join(map(str, cells.counts)),))

        return plan.changed(watches=(Watch(CellGauge(), lambda images: images[0].outputs, read),))


def counts(estimate):
    return [int(each) for each in estimate._tables[0].split()]


def test_an_accumulator_is_merged_saved_and_resumed(path):
    pipeline = Sample(Normal()) >> Histogram()
    whole = counts(pipeline.run(n=2**20, seed=1))
    assert stats.chisquare(whole, 2**20 * np.diff(stats.norm.cdf(EDGES))).pvalue > FALSE_ALARM
    pipeline.run(n=300_000, seed=1).save(path)
    with ThreadPoolExecutor(1) as pool:
        assert counts(pipeline.run(n=2**20, resume=load(path), executor=pool)) == whole


@value_class
class Variance(Stage):
    """Half the squared difference between the outputs of two independent draws."""

    phase: ClassVar[Phase] = Phase.CONDITION

    def apply(self, plan, context):
        sampling = plan.sampling.in_base_noise("Variance")
        (feed,) = sampling.feeds
        twin = Feed(leaf("twin", role="noise"), feed.supply, feed.owner)
        return plan.changed(
            sampling=evolve(
                sampling,
                feeds=(feed, twin),
                images=sampling.images + sampling.substitute({feed.leaf: twin.leaf}).images,
                combination=Combination(2, lambda a, b: (a - b) ** 2 / 2),
            )
        )


@pytest.mark.parametrize(
    "more", [Map(abs), Antithetic(), Sobol(), ControlVariate(np.square)], ids=str
)
def test_images_can_be_joined_otherwise_than_by_their_mean(more):
    estimate = (Sample(Normal()) >> Map(lambda z: z > 1) >> Variance() >> more).run(2**16, seed=1)
    assert_agrees(estimate, stats.norm.sf(1) * stats.norm.cdf(1))
    assert estimate.n == 2**16
