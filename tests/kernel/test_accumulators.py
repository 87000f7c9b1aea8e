"""What a stage can ask of a kernel beside a mean: an accumulator, and images joined otherwise."""

from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import numpy as np
import pytest
from attrs import evolve, frozen
from scipy import stats

from mcdsl import Normal, Sample, load
from mcdsl._kernel.accumulators.base import Accumulator, extreme_rows
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.phases import Phase
from mcdsl._plan.watch import Watch
from mcdsl._values import value_class
from tests.support import FALSE_ALARM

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


@pytest.mark.parametrize("shape", [(7,), (1000, 3), (999, 200)])
def test_the_extreme_rows_are_found_however_wide_the_block(shape):
    block = np.asfortranarray(np.random.default_rng(1).normal(size=shape))
    table = block.reshape(len(block), -1)
    assert extreme_rows(block) == (table.min(axis=1).argmin(), table.max(axis=1).argmax())
