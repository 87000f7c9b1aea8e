"""The plot of Sobol indices."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from mcdsl import ArgumentError, Map, Normal, Sample, Sensitivity, plot

SOURCE = Sample(**{"small": Normal(), "$large": Normal(0, 2)})


def drawn(estimate, **options):
    ax = plot.indices(estimate, ax=Figure().subplots(), **options)
    return ax, [each.get_text() for each in ax.get_yticklabels()]


def test_bars_and_intervals_are_the_estimate_with_the_largest_on_top():
    estimate = (SOURCE >> Map(lambda **x: sum(x.values())) >> Sensitivity()).run(2**14, seed=1)
    ax, labels = drawn(estimate)
    assert labels == [r"\$large", "small"]
    assert [bar.get_width() for bar in ax.patches] == list(estimate.value[[1, 0, 3, 2]])
    ends = ax.collections[1].get_segments()[0][:, 0]
    assert tuple(ends) == estimate["total"]["$large"].ci()
    with pytest.raises(ArgumentError, match="whole estimate of Sobol indices"):
        plot.indices(estimate["first"])


@pytest.mark.parametrize(
    ("function", "output"),
    [(lambda x: {"sum": x.sum(axis=-1), "last": x[:, -1]}, "last"), (lambda x: x[:, -2:], 1)],
)
def test_one_of_several_outputs_and_the_largest_of_many_groups(function, output):
    estimate = (Sample(Normal(size=22)) >> Map(function) >> Sensitivity()).run(2**16, seed=1)
    ax, labels = drawn(estimate, output=output)
    assert (labels[0], len(labels)) == ("x[21]", 20)
    assert np.isclose(ax.patches[0].get_width(), 1)
    assert "the largest 20 of 22" in ax.get_xlabel()
    with pytest.raises(ArgumentError, match="Pick one"):
        drawn(estimate)
