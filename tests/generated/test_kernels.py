"""On 100,000 draws of generated problems, a kernel sums what the user's own numpy gives."""

import numpy as np
import pytest
from attrs import evolve

from mcdsl._kernel.kernel import Worker
from mcdsl._kernel.streams import Stream
from mcdsl._plan.average import Average
from mcdsl._run.inspection import planned
from mcdsl._run.ledger import Span
from tests.generated import problems
from tests.generated.problems import KINDS, TUNING

STACKS = ("plain", "mirror", "mirror, control", "strata", "latin, mirror", "sobol")
QUICK, LONG = 15, 300
PLACES = [
    pytest.param(place, marks=[pytest.mark.sweep] * (place >= QUICK)) for place in range(LONG)
]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("place", PLACES)
def test_the_kernel_equals_numpy(place):
    problem = problems.problem(TUNING, KINDS[place % len(KINDS)], place // len(KINDS))
    plan = planned(problem.pipeline(STACKS[place % len(STACKS)]).stages, n=2**17)
    # A control that fits almost perfectly would be subtracted inside the kernel.
    plan = plan.changed(controls=tuple(evolve(each, offset=None) for each in plan.controls))
    kernel, inputs = Average(plan).kernel(), len(problem.laws)
    worker = Worker(kernel, Stream(1))
    for block in Span(0, plan.points.round_up(100_000), kernel.block):
        moments = worker.run(block.start, block.stop).moments
        draws = [np.ascontiguousarray(d) for d in worker.draws(block.start, block.stop).values()]
        images = [problem.function(*draws[k : k + inputs]) for k in range(0, len(draws), inputs)]
        groups = np.split(np.mean(images, axis=0), np.cumsum(moments.count)[:-1])
        size = np.abs(images).mean()
        # One draw in 100,000 on the other side of a jump is a million times this.
        np.testing.assert_allclose(
            moments.mean[:, 0] * moments.count,
            [group.sum() for group in groups],
            rtol=0,
            atol=1e-11 * size * moments.count.max(),
        )
