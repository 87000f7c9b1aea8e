import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from mcdsl import ArgumentError, Importance, Map, Normal, Poisson, Sample, Shortfall, plot

NAMED = Sample(Normal()) >> Map(lambda z: {"one": z, "more": np.stack([z + 5, z + 10], axis=-1)})


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_curve_its_band_and_the_marks_of_a_chosen_output(ax):
    plot.distribution(NAMED, 20_000, levels=[0.1, 0.9], output="more[1]", seed=1, ax=ax)
    curve, *marks = ax.lines
    values, levels = curve.get_data()
    assert stats.norm.cdf(values - 10) == pytest.approx(levels, abs=0.02)
    band = ax.collections[0].get_paths()[0].vertices
    for value, level in curve.get_xydata():
        ends = band[band[:, 1] == level, 0]
        assert ends.min() < value < ends.max() < ends.min() + 0.5
    assert [mark.get_label()[:4] for mark in marks] == ["10%:", "90%:"]


def test_the_pipelines_own_level_and_techniques_reach_a_far_tail(ax):
    plot.distribution(Sample(Normal()) >> Shortfall(1 - 1e-7) >> Importance(), 2**15, seed=1, ax=ax)
    assert ax.get_yscale() == "logit"
    assert ax.lines[1].get_xdata()[0] == pytest.approx(stats.norm.isf(1e-7), abs=0.1)


def test_counts_are_drawn_as_steps(ax):
    (curve, *_) = plot.distribution(Sample(Poisson(3)), 5000, seed=1, ax=ax).lines
    assert curve.get_drawstyle() == "steps-post"
    assert not np.any(curve.get_xdata() % 1)


@pytest.mark.parametrize(
    ("given", "options", "advice"),
    [(NAMED, {}, "Pick one"), ([1, 2], {}, "a pipeline"), (NAMED, {"levels": 95}, "between 0")],
)
def test_mistakes(given, options, advice, ax):
    with pytest.raises(ArgumentError, match=advice):
        plot.distribution(given, ax=ax, **options)


def test_the_band_holds_a_step_that_lies_between_its_levels(ax):
    plot.distribution(Sample(Normal()) >> Map(lambda z: z > 1), 10**6, seed=1, ax=ax)
    assert ax.collections[0].get_paths()[0].contains_point((0.5, stats.norm.cdf(1)))
