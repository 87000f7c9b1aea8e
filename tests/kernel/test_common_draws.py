"""With random points, a seed and a source give the same draws, whatever is made of them."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from mcdsl import GBM, SDE, ControlVariate, Gamma, Law, Map, Normal, Sample, Uniform
from mcdsl._graph.blocks import allocate
from mcdsl._kernel.random_draws import RandomDraws
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Noise
from tests.support import FALSE_ALARM


class Counting(Law):
    drawn = 0

    def sample(self, rng, n):
        Counting.drawn += n
        return rng.spawn(1)[0].random(n)


SOURCES = [
    Sample(Normal()),
    Sample(Gamma(2), Uniform(size=3)),
    Sample(stats.logistic()),
    Sample(Counting()),
    Sample(GBM(1, 0, 0.2, T=1, steps=40)),
    Sample(SDE(0, lambda t, x: np.cos(x), 0, T=1, steps=3)),
]


def first(*draws):
    return draws[0].reshape(len(draws[0]), -1)[:, -1]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_maps_outputs_and_controls_change_no_draw(source):
    def mean(stages):
        return np.ravel((source >> stages).run(n=70_001, seed=1).value)[0]

    alone = mean(Map(first))
    for other in (
        Map(lambda *draws: first(*draws)[:, None] + np.arange(100)),
        Map(lambda *draws: np.array(first(*draws).tolist())),
        Map(first) >> Map(lambda y: y, vectorized=False),
    ):
        assert mean(other) == pytest.approx(alone, rel=1e-12, abs=1e-14)


def test_nor_does_a_control():
    exp = Sample(Normal()) >> Map(np.exp)
    idle = ControlVariate(lambda z: np.sin(z[:, None] * np.arange(1, 40)), 0, coefficient=0)
    assert (exp >> idle).run(1e5, seed=1).value == pytest.approx(exp.run(1e5, seed=1).value, 1e-12)


def drawn(supplies, shapes, cuts):
    fill, parts = RandomDraws(supplies, Stream(1)), []
    for start, stop in itertools.pairwise(cuts):
        inputs = [allocate(stop - start, shape) for shape in shapes]
        fill(inputs, start)
        parts.append(np.column_stack([each.reshape(len(each), -1) for each in inputs]))
    return np.vstack(parts)


@pytest.mark.parametrize("shape", [(), (5,), (2, 20)])
def test_a_units_draw_is_its_own_however_the_units_are_cut(shape):
    supplies, shapes = [Noise("normal", shape), Noise("uniform")], [shape, ()]
    whole = drawn(supplies, shapes, [0, 20_000])
    assert np.array_equal(whole, drawn(supplies, shapes, [0, 1, 7, 4096, 9001, 20_000]))
    assert len(np.unique(whole[:, -1])) == len(whole)
    assert stats.kstest(whole[:, :-1].ravel(), "norm").pvalue > FALSE_ALARM


@pytest.mark.parametrize("units", [20, 500, 9000])
def test_a_users_sampler_draws_little_more_than_is_used(units):
    Counting.drawn = 0
    assert len(np.unique(drawn([Counting()], [()], [0, units]))) == units
    assert Counting.drawn <= 1.25 * units + 32


@pytest.mark.parametrize("start, units", [(2**18, 2**18), (2**17, 2**17), (0, 2**18), (2**18, 999)])
def test_another_thread_draws_the_same_normals_in_longer_calls(start, units):
    fill, (here, there) = RandomDraws([Noise("normal")], Stream(1)), np.empty((2, units))
    fill([here], start)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(fill, [there], start).result()
    assert np.array_equal(here, there)
