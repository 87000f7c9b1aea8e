import functools
import math

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from mcdsl import (
    Antithetic,
    Auto,
    ControlVariate,
    Importance,
    LatinHypercube,
    Map,
    Normal,
    Sample,
    Sobol,
    Stratify,
    Uniform,
)
from mcdsl._kernel.accumulators.moments import Columns, Moments, measure
from mcdsl._kernel.normal_quantile import uniform_to_noise
from mcdsl._laws import noise as base_noise
from mcdsl._laws.base import Noise, draw_noise
from tests.problems import normals, payoff, terminal
from tests.support import FALSE_ALARM, Z_LIMIT, assert_agrees

CALL = Sample(Normal()) >> Map(payoff)


@given(
    st.data(), st.integers(1, 7), st.integers(1, 3), st.integers(2, 60), st.sampled_from([0, 1e8])
)
def test_merging_blocks_equals_one_pass(data, width, groups, units, offset):
    rows = data.draw(arrays(float, (width, units), elements=st.floats(-100, 100))) + offset
    group = data.draw(arrays(int, units, elements=st.integers(0, groups - 1)))
    cuts = sorted(data.draw(st.sets(st.integers(1, units - 1), max_size=5)))
    columns = Columns(1, slice(1, width), slice(0, 1), width)
    blocks = [
        measure(
            np.ascontiguousarray(part[:, np.argsort(own)]),
            np.bincount(own, minlength=groups),
            columns,
            True,
        )
        for part, own in zip(np.split(rows, cuts, axis=1), np.split(group, cuts), strict=True)
    ]
    merged = functools.reduce(Moments.merge, blocks)
    assert (merged.low, merged.high) == (rows[0].min(), rows[0].max())
    for each in np.unique(group):
        own = rows[:, group == each] - offset
        centred = own - own.mean(axis=1, keepdims=True)
        assert merged.count[each] == own.shape[1]
        np.testing.assert_allclose(merged.mean[each] - offset, own.mean(axis=1), atol=1e-6)
        np.testing.assert_allclose(
            merged.comoment[each], centred @ centred.T, atol=1e-8 + 1e-11 * offset
        )


@pytest.mark.mostly_sweep
@pytest.mark.parametrize(
    "pipeline",
    [
        CALL >> Antithetic(lambda z: -z) >> ControlVariate(terminal),
        CALL >> Stratify(7, allocation="neyman"),
        CALL >> Importance() >> Sobol(),
        CALL >> LatinHypercube(),
        normals(8) >> Map(lambda z: np.tanh(z @ np.ones((8, 8))) ** 2) >> Auto(),
    ],
)
def test_threads_do_not_change_the_bits(pipeline):
    runs = [pipeline.run(n=1_500_002, seed=3, workers=workers) for workers in (1, 2, 7)]
    assert len({(np.array([run.value, run.stderr]).tobytes(), run.n) for run in runs}) == 1


def test_the_seed_is_fresh_and_kept():
    first, second = CALL.run(n=1000), CALL.run(n=1000)
    assert first.value != second.value
    assert CALL.run(n=1000, seed=first.seed).value == first.value


def test_blocks_share_no_stream():
    seen = []

    def record(u):
        seen.append(np.array(u))
        return np.asanyarray(u)

    estimate = (Sample(Uniform()) >> Map(record)).run(n=300_000, seed=1, workers=4)
    assert len(np.unique(np.concatenate([each for each in seen if len(each) > 999]))) == 300_000
    assert estimate.stderr == pytest.approx(1 / math.sqrt(12 * 300_000), rel=0.005)


def test_blas_has_one_thread_during_a_run_and_its_own_after():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        }

    during = set()
    CALL.run(n=1000, seed=1)
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        (Sample(Normal()) >> Map(lambda z: during.update(threads()) or np.asanyarray(z))).run(
            n=1000, seed=1
        )
        assert (during, threads()) == ({1}, before)


def test_a_large_offset_cancels_nothing():
    estimate = (Sample(Normal()) >> Map(lambda z: 1e8 + z)).run(n=1e6, seed=1)
    assert estimate.variance == pytest.approx(
        Sample(Normal()).run(n=1e6, seed=1).variance, rel=1e-7
    )


@pytest.mark.parametrize("scale", [1e60, 1e200, 1e-200])
def test_each_output_is_as_if_alone(scale):
    estimate = (Sample(Normal()) >> Map(lambda z: (z, scale * z))).run(n=1e4, seed=1)
    assert estimate.value[1] / scale == pytest.approx(estimate.value[0])
    assert estimate.stderr[1] / scale == pytest.approx(estimate.stderr[0])


def test_a_peak_is_not_scaled_by_its_foot():
    estimate = (Sample(Uniform()) >> Map(lambda u: np.exp(-(((u - 0.5) * 2000) ** 2)))).run(
        n=1e6, seed=1
    )
    assert_agrees(estimate, math.sqrt(math.pi) / 2000)


@pytest.mark.parametrize(("shape", "vector_tan"), [((), True), ((), False), ((64,), True)])
def test_each_normal_generator_is_normal(shape, vector_tan, monkeypatch):
    monkeypatch.setattr(base_noise, "has_vector_tan", lambda: vector_tan)
    rng, count = np.random.default_rng(1), 2**22 // math.prod(shape) + 1
    values = draw_noise(Noise("normal", shape), rng, count).ravel(order="F")
    edges = special.ndtri(
        np.r_[0, 1e-5, 1e-4, 1e-3, np.linspace(0.01, 0.99, 99), 1 - 1e-3, 1 - 1e-4, 1 - 1e-5, 1]
    )
    assert (
        stats.chisquare(
            np.histogram(values, edges)[0], np.diff(special.ndtr(edges)) * len(values)
        ).pvalue
        > FALSE_ALARM
    )
    # The two normals of a Box–Muller pair stand half a tile apart.
    first, second = values[: base_noise._TILE].reshape(2, -1)
    for power in (1, 2):
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) * math.sqrt(len(first)) < Z_LIMIT


def test_the_rarest_radii_reach_past_the_grain_of_their_words():
    class Lowest:
        random = np.random.default_rng(1).random

        bit_generator = None

        def integers(self, high, size, dtype):
            return np.zeros(size, dtype)

    radius, angle = np.empty((2, 10_000))
    base_noise._random_cells(Lowest(), radius, angle)
    assert stats.kstest(radius / base_noise._COARSE_WORDS, "uniform").pvalue > FALSE_ALARM


def test_the_tabulated_quantile_equals_scipys():
    tails = np.round(np.geomspace(2**-53, 0.5, 200_000) * 2**53) / 2**53
    uniforms = np.r_[tails, 1 - tails]
    values = uniforms.copy()
    uniform_to_noise("normal", values)
    np.testing.assert_allclose(values, special.ndtri(uniforms), atol=2e-8, rtol=0)


@pytest.mark.parametrize("outlier", [0, 1e3])
def test_a_sampled_block_still_sees_an_outlier(outlier):
    rows = np.random.default_rng(1).normal(size=(2, 2**17))
    rows[0] += 5 * rows[1]
    rows[0, -1] += outlier
    columns, count = Columns(1, slice(1, 2), slice(0, 1), 2), np.array([2**17])
    sampled, whole = (measure(rows.copy(), count, columns, keep).powers for keep in (False, True))
    np.testing.assert_allclose(sampled, whole, rtol=0.15)
