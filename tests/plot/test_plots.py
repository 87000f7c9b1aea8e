import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

from mcdsl import (
    GBM,
    Antithetic,
    ArgumentError,
    Brownian,
    ControlVariate,
    Data,
    Importance,
    Map,
    MissingExtraError,
    Normal,
    Pareto,
    Poisson,
    Sample,
    Sensitivity,
    Sobol,
    Uniform,
    compare,
    plot,
)
from tests.support import Z_LIMIT, doubts_allowed

PLAIN = Sample(Uniform()) >> Map(np.exp)
CONTROLLED = PLAIN >> ControlVariate(lambda u: u, mean=0.5)
NAMED = Sample(Uniform()) >> Map(lambda u: {"one": u, "ten": 10 * u})
SENSITIVE = Sample(Normal(), Normal()) >> Map(lambda a, b: a + 2 * b) >> Sensitivity()
CALLS = {
    "convergence": lambda **ax: plot.convergence(PLAIN, 1000, seed=1, **ax),
    "comparison": lambda **ax: plot.comparison({r"$\frac$": PLAIN.run(1000, seed=1)}, **ax),
    "distribution": lambda **ax: plot.distribution(PLAIN, 1000, seed=1, **ax),
    "histogram": lambda **ax: plot.histogram(Normal(), seed=1, **ax),
    "indices": lambda **ax: plot.indices(SENSITIVE.run(2**12, seed=1), **ax),
    "paths": lambda **ax: plot.paths(Brownian(T=1, steps=8), seed=1, **ax),
    "control": lambda **ax: plot.control(CONTROLLED, seed=1, **ax),
}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", plot.__all__)
def test_each_plot_takes_and_returns_axes(name, ax, monkeypatch):
    pyplot.switch_backend("agg")
    assert CALLS[name](ax=ax) is ax
    assert not pyplot.get_fignums()
    own = CALLS[name]()
    own.figure.canvas.draw()
    assert own.has_data()
    pyplot.close(own.figure)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingExtraError, match=r"mcdsl\[plot\]"):
        CALLS[name]()


@pytest.mark.parametrize("pipeline", [PLAIN, PLAIN >> Sobol(64)])
def test_convergence_draws_real_runs_with_their_intervals(pipeline, ax):
    plot.convergence(pipeline.run(2**13, seed=3), expected=np.e - 1, ax=ax)
    curve, truth = ax.lines
    band = ax.collections[0].get_paths()[0].vertices
    assert curve.get_xdata()[-1] == 2**13 >= 8 * curve.get_xdata()[0]
    for n, value in curve.get_xydata():
        run = pipeline.run(n, seed=3)
        assert value == run.value
        assert set(band[band[:, 0] == n, 1]) == set(run.ci())
    assert truth.get_ydata()[0] == np.e - 1


def test_comparison_draws_each_interval_beside_its_name(ax):
    table = compare({"plain": PLAIN, "mirrored": PLAIN >> Antithetic()}, n=10_000, seed=1)
    plot.comparison(table, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["plain", "mirrored"]
    for row, segment in zip(table.values(), ax.collections[0].get_segments(), strict=True):
        assert tuple(segment[:, 0]) == row.estimate.ci()
    assert ax.texts[1].get_text() == f"variance ÷ {table['mirrored'].estimate.variance_ratio:.3g}"


def test_a_run_with_no_hits_does_not_hide_the_other_intervals(ax):
    rare = Sample(Normal()) >> Map(lambda z: z > 6)
    with doubts_allowed():
        table = compare({"plain": rare, "shifted": rare >> Importance(Normal(6))}, n=10_000, seed=1)
    plot.comparison(table, ax=ax)
    assert np.ptp(ax.get_xlim()) < 2 * np.ptp(table["shifted"].ci())
    assert ax.texts[0].get_text() == "no-hits: below 0.0003"


@pytest.mark.parametrize(
    ("source", "options", "law"),
    [
        (Normal(5, 2), {}, stats.norm(5, 2)),
        (Poisson(3), {}, stats.poisson(3)),
        (Pareto(0.5), {}, stats.pareto(0.5)),
        (NAMED >> Antithetic(), {"output": "ten"}, stats.uniform(0, 10)),
    ],
)
def test_a_histogram_shows_the_mass_of_the_law(source, options, law, ax):
    plot.histogram(source, 20_000, seed=1, ax=ax, **options)
    heights, edges, _ = ax.patches[0].get_data()
    mass = np.cumsum(heights * np.diff(edges))
    # The Dvoretzky–Kiefer–Wolfowitz bound, at about the shared false-alarm rate.
    assert np.abs(mass - (law.cdf(edges[1:]) - law.cdf(edges[0]))).max() < Z_LIMIT / 20_000**0.5
    assert ("outside" in ax.get_xlabel()) == (mass[-1] < 1 - 1e-9)
    for line in ax.lines:
        np.testing.assert_allclose(line.get_ydata(), law.pdf(line.get_xdata()))


def test_a_histogram_of_data_uses_every_row(ax):
    poll = Data(answer=[1, 1, 1, 0], town=["a", "b", "a", "b"]) >> Map(lambda answer: answer)
    assert plot.histogram(poll, ax=ax).patches[0].get_data().values.tolist() == [0.25, 0.75]


def test_paths_are_the_draws_against_their_times(ax):
    basket = Sample(GBM([100, 50], 0.05, 0.2, times=[0, 0.1, 1]))
    plot.paths(basket, 3, seed=1, component=1, ax=ax)
    assert [line.get_xdata().tolist() for line in ax.lines] == [[0, 0.1, 1]] * 3
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], basket.draws(3, 1)[:, 1])


def test_control_draws_the_integrand_against_the_control_with_its_regression(ax):
    points, line = plot.control(PLAIN, np.square, seed=1, ax=ax).lines
    x, y = points.get_xydata().T
    np.testing.assert_allclose(y, np.exp(np.sqrt(x)))
    np.testing.assert_allclose(line.get_ydata(), np.polyval(np.polyfit(x, y, 1), line.get_xdata()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.convergence(NAMED, 100), "output='one'"),
        (lambda: plot.histogram(NAMED, output="tne"), "'ten'"),
        (lambda: plot.convergence(Normal()), "pipeline"),
        (lambda: plot.comparison({"plain": PLAIN}), "compare"),
        (lambda: plot.paths(Normal()), "histogram"),
        (lambda: plot.control(PLAIN), "g="),
        (lambda: plot.histogram([1, np.nan]), "1 of 2"),
    ],
)
def test_mistakes_get_their_fix_and_open_no_figure(call, message):
    with pytest.raises(ArgumentError, match=message):
        call()
    assert not pyplot.get_fignums()
