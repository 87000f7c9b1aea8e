"""The fast normals that paths draw, at random and from Sobol points."""

import numpy as np
import pytest
from scipy import special, stats

from mcdsl._kernel.normal_quantile import to_normal
from mcdsl._laws import noise as base_noise
from mcdsl._laws.base import Noise, draw_noise
from tests.support import FALSE_ALARM


class Words:
    """Stands in for a generator, to reach the cells at the edges."""

    bit_generator = None

    def __init__(self, radii, angles):
        self.words = np.concatenate(np.broadcast_arrays(radii, angles)).astype(np.uint32)

    def integers(self, *args, **options):
        return self.words.view(np.uint64)


@pytest.fixture(params=[True, False], ids=["tan", "sin and cos"])
def _either_form(request, monkeypatch):
    monkeypatch.setattr(base_noise, "has_vector_tan", lambda: request.param)


@pytest.mark.usefixtures("_either_form")
def test_wide_draws_are_normal_and_paired_independently():
    values = draw_noise(Noise("normal", (64,)), np.random.default_rng(1), 4096)
    assert stats.kstest(values.ravel(), "norm").pvalue > FALSE_ALARM
    squares = np.square(values[:2048]) + np.square(values[2048:])
    assert stats.kstest(squares.ravel(), stats.chi2(2).cdf).pvalue > FALSE_ALARM


@pytest.mark.usefixtures("_either_form")
def test_no_cell_gives_an_exact_zero():
    angles = (np.arange(4)[:, None] * 2**30 + np.arange(-2048, 2048)).ravel() % 2**32
    for radius in (2**12, 2**31 + 12345, 2**32 - 1):
        values = np.empty((1, 2 * len(angles)))
        base_noise._single_box_muller(Words(radius, angles), values)
        assert np.isfinite(values).all()
        assert values.all()


def test_the_quantile_is_close_everywhere_and_unbiased():
    centred = np.geomspace(2**-53, 0.5, 100_000) - 0.5
    exact = special.ndtri(centred + 0.5)
    for sign in (1, -1):
        to_normal(values := sign * centred, centre=0)
        np.testing.assert_allclose(values, sign * exact, rtol=0, atol=2e-8)
    even = (np.arange(2**20) + 0.5) / 2**20
    to_normal(values := even.copy())
    assert abs(np.mean(values**2 - special.ndtri(even) ** 2)) < 1e-10


@pytest.mark.parametrize("kind", [np.random.SFC64, np.random.MT19937])
def test_the_words_are_the_generators_own_64_bit_integers(kind):
    ours, theirs = (np.random.Generator(kind(1)) for _ in range(2))
    words = theirs.integers(2**64, size=99, dtype=np.uint64)
    assert np.array_equal(base_noise._random_words(ours, 99), words)


@pytest.mark.parametrize("coarse", [2**12, 2**20], ids=["usual", "with rare radii"])
def test_rows_that_are_drawn_together_get_the_normals_of_one_at_a_time(coarse, monkeypatch):
    monkeypatch.setattr(base_noise, "_COARSE_WORDS", coarse)
    ours, theirs = (np.random.Generator(np.random.SFC64(1)) for _ in range(2))
    together, apart = np.empty((2, 19, 4096))
    base_noise.fill_noise("normal", ours, together.T)
    for row in apart:
        base_noise.fill_noise("normal", theirs, row)
    assert np.array_equal(together, apart)
    assert ours.random() == theirs.random()
