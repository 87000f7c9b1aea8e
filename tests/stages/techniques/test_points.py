import math

import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from mcdsl import (
    ArgumentError,
    Exponential,
    LatinHypercube,
    Map,
    MultivariateNormal,
    Normal,
    PipelineError,
    Sample,
    Sobol,
    Stratify,
    Uniform,
)
from mcdsl._stages.techniques.points.sobol import _direction_digits
from mcdsl._stages.techniques.points.sobol_numbers import direction_numbers
from tests.problems import normals
from tests.support import assert_agrees, doubts_allowed

U = Sample(Uniform())


def points_of(source, technique, n):
    """The draws of the run itself, without those of the checks before it."""
    seen = []
    with doubts_allowed():
        (source >> Map(lambda x: seen.append(np.array(x)) or np.asanyarray(x)) >> technique).run(
            n=n, seed=1, workers=1
        )
    draws = np.concatenate([each for each in seen if len(each) % 2 == 0 and len(each) > 64])
    # The audit computes some of them again.
    return draws[np.sort(np.unique(draws, axis=0, return_index=True)[1])]


def test_direction_numbers_are_scipys():
    digits = _direction_digits(40)
    numbers = np.tensordot(0.5 ** np.arange(1, 33), digits, 1)
    # In Gray-code order, point 2^k - 1 is direction k - 1 alone.
    points = qmc.Sobol(40, scramble=False).random(1024)
    np.testing.assert_array_equal(numbers[:10], points[2 ** np.arange(1, 11) - 1])


def test_sobol_points_are_a_net_across_blocks():
    points = points_of(Sample(Uniform(size=6)), Sobol(2), 2**17)
    for column in points.T:
        assert (np.bincount((column * 2**16).astype(int)) == 2).all()
    cells = (points[:, 0] * 2**7).astype(int) * 2**9 + (points[:, 1] * 2**9).astype(int)
    assert (np.bincount(cells) == 2).all()


def test_latin_points_fill_every_slice():
    points = points_of(Sample(Uniform(size=3)), LatinHypercube(4), 400).reshape(4, 100, 3)
    assert (np.sort((points * 100).astype(int), axis=1) == np.arange(100)[:, None]).all()
    assert abs(stats.spearmanr(points[0, :, 0], points[0, :, 1]).statistic) < 0.5


def test_no_point_lies_on_the_edge():
    pipeline = normals(64) >> Map(lambda z: np.abs(z).max(axis=1)) >> Sobol()
    assert all(2 < pipeline.run(n=1024, seed=seed).value < 3 for seed in range(30))


@pytest.mark.parametrize(
    ("technique", "n", "gain"), [(Sobol(), 65_536, 1e6), (LatinHypercube(), 100_000, 1e6)]
)
def test_replicates_differ_and_beat_random_points(technique, n, gain):
    estimate = (U >> Map(np.exp) >> technique).run(n=100_000, seed=1)
    assert_agrees(estimate, math.e - 1)
    assert (estimate.n, estimate.stderr > 0, estimate.variance_ratio > gain) == (n, True, True)


def test_strata_take_their_shares():
    points = points_of(U, Stratify([0.1, 0.2, 0.7], allocation=[2, 1, 1]), 4000)
    assert np.histogram(points, [0, 0.1, 0.3, 1])[0] == pytest.approx([2000, 1000, 1000], abs=5)


def test_a_stratum_without_spread_in_the_pilot_is_not_starved():
    pipeline = (
        U
        >> Map(lambda u: np.where(u < 0.5, u, 1e3 * (u > 0.9998)))
        >> Stratify(2, allocation="neyman")
    )
    with doubts_allowed():
        estimate = pipeline.run(n=200_000, seed=1)
    assert_agrees(estimate, 0.125 + 0.2)
    assert estimate.variance_ratio > 0.2


CORRELATED = Sample(MultivariateNormal([0, 0], [[4, 1], [1, 1]]))


@pytest.mark.parametrize(
    ("source", "function", "along", "truth"),
    [
        (Sample(a=Normal(), b=Exponential()), lambda b: np.exp(-b), "b", 0.5),
        (Sample(Normal(), Uniform()), lambda z, u: u, 1, 0.5),
        (Sample(Uniform(size=3)), lambda u: u[:, 2], -1, 0.5),
        (Sample(a=Normal(), b=Normal(size=3)), lambda b: b[:, 1], ("b", 1), 0),
        (normals(4), lambda z: z @ [1, -2, 0, 3], [1, -2, 0, 3], 0),
        (normals(2), lambda z: z[:, 0], [-1, 0], 0),
        (CORRELATED, lambda x: x[:, 1], 1, 0),
        (CORRELATED, lambda x: x[:, 0] - x[:, 1], [1, -1], 0),
        (normals(30), lambda z: np.tanh(z.mean(axis=1)), "fitted", 0),
        (Sample(Normal(), Uniform(), Normal(5)), lambda a, u, b: a - 2 * b, "fitted", -10),
        (Sample(Uniform(size=3)), lambda u: u[:, 1], "fitted", 0.5),
    ],
)
@pytest.mark.parametrize(
    "technique", [lambda along: Stratify(100, along=along), lambda along: Sobol(along=along)]
)
def test_the_direction_asked_for_is_the_one_that_is_cut(source, function, along, truth, technique):
    estimate = (source >> Map(function) >> technique(along)).run(n=70_000, seed=1)
    assert_agrees(estimate, truth)
    assert estimate.variance_ratio > 200


def test_turning_the_noise_keeps_its_law():
    pipeline = normals(5) >> Map(lambda z: (z[:, :, None] * z[:, None]).reshape(-1, 25))
    assert_agrees((pipeline >> Sobol(along="fitted")).run(n=70_000, seed=1), np.eye(5).ravel())


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Stratify([0.5, 0.6]), ArgumentError, "sum to 1"),
        (lambda: Stratify(0), ArgumentError, "whole number"),
        (lambda: Stratify(3, allocation=[1, 2]), ArgumentError, "2 shares for 3 strata"),
        (lambda: Stratify(allocation="nyman"), ArgumentError, "Did you mean 'neyman'"),
        (lambda: Sobol(1), ArgumentError, "at least 2"),
        (lambda: (U >> Stratify(100)).run(n=150), ArgumentError, "at least 200"),
        (lambda: (U >> Stratify(along=3)).run(), ArgumentError, "none is number 3"),
        (
            lambda: (Sample(a=Normal()) >> Stratify(along="b")).run(),
            ArgumentError,
            "no input is named",
        ),
        (
            lambda: (Sample(Uniform(size=2)) >> Stratify(along=[1, 1])).run(),
            PipelineError,
            "only a Gaussian",
        ),
    ],
)
def test_bad_designs(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("dimensions", [1, 3, 600])
def test_direction_numbers_need_no_private_part_of_scipy(dimensions, monkeypatch):
    stored, engine = direction_numbers(dimensions, 32), qmc.Sobol

    class Public:
        def __init__(self, *arguments, **options):
            self.engine = engine(*arguments, **options)

        def __getattr__(self, name):
            if name.startswith("_"):
                raise AttributeError(name)
            return getattr(self.engine, name)

    monkeypatch.setattr(qmc, "Sobol", Public)
    np.testing.assert_array_equal(direction_numbers(dimensions, 32), stored)
