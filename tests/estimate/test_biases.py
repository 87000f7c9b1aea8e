"""Errors that no sample variance shows: of Delta, fits and tables, and means that are none."""

import numpy as np
import pytest
from attrs import evolve
from scipy import stats
from scipy.special import entr

from mcdsl import (
    Antithetic,
    Choice,
    ControlVariate,
    Data,
    Delta,
    Exponential,
    LogNormal,
    Map,
    Normal,
    ReliabilityWarning,
    Sample,
    Sobol,
    StudentT,
    Uniform,
    _exact,
)
from tests.support import FALSE_ALARM, assert_agrees, codes, covers, doubts_allowed, over_seeds

Z = Sample(Normal())
SHARES = np.arange(50, 150) / np.arange(50, 150).sum()
BIASED = {
    "the squared norm of 100 means": (
        Sample(Normal(0.05, 1, size=100)) >> Delta(lambda m: (m**2).sum()),
        0.25,
        1000,
    ),
    "the entropy of 100 cells": (
        Sample(Choice(range(100), p=SHARES))
        >> Map(lambda k: k[:, None] == np.arange(100))
        >> Delta(lambda m: entr(m).sum()),
        entr(SHARES).sum(),
        5000,
    ),
    "twenty controls": (
        Sample(Exponential(size=20))
        >> Map(lambda x: (x * x).sum(axis=-1))
        >> ControlVariate(lambda x: x, mean=np.ones(20)),
        40,
        200,
    ),
}


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        *((name, 10) for name in list(BIASED)[:2]),
        *(
            pytest.param(name, 600 if "controls" in name else 100, marks=pytest.mark.sweep)
            for name in BIASED
        ),
    ],
)
def test_a_bias_is_allowed_for(name, runs):
    pipeline, truth, n = BIASED[name]
    misses = sum(not covers(each, truth) for each in over_seeds(pipeline, runs, n=n, workers=1))
    assert stats.binom.sf(misses - 1, runs, 0.05) > FALSE_ALARM


def test_the_bias_of_a_fit_is_that_of_leaving_each_row_out():
    x = np.random.default_rng(1).exponential(size=(100, 20))
    y, design = (x * x).sum(axis=1), np.column_stack([np.ones(100), x - 1])
    fits = [np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0] for i in range(100)]
    surprises = y - (design * fits).sum(axis=1)
    pipeline = Data(x=x) >> Map(lambda x: (x * x).sum(axis=-1))
    with pytest.warns(ReliabilityWarning, match="overfitted-controls") as caught:
        estimate = (pipeline >> ControlVariate(lambda x: x, mean=np.ones(20))).run()
    assert f"about {abs(surprises.mean()) / estimate.stderr:.1f} standard" in str(caught[0].message)
    assert estimate.value == pytest.approx(np.linalg.lstsq(design, y)[0][0])


@pytest.mark.parametrize("centre", [1e3, 1e6, 1e7])
def test_rounding_does_not_cancel(centre):
    moments = Sample(Normal(centre, 1)) >> Map(lambda y: (y, y * y))
    with doubts_allowed():
        estimate = (moments >> Delta(lambda m, m2: m2 - m * m)).run(n=10**5, seed=1, workers=1)
    assert_agrees(estimate, 1)
    assert ("cancellation" in codes(estimate)) == (centre == 1e7)


def test_the_error_of_a_table_is_in_the_interval():
    class Coarse(Uniform):
        inexactness = 1e-6

    estimate = (Sample(Coarse()) >> Antithetic() >> Sobol()).run(n=2**12, seed=1, workers=1)
    assert np.ptp(estimate.ci()) / 2 == pytest.approx(1e-6 / np.sqrt(12), rel=0.01)


@pytest.mark.parametrize(
    "pipeline",
    [
        Z >> Map(lambda z: 1 / z),
        Z >> Map(lambda z: 1 / np.asanyarray(z) + z * z),
        Sample(StudentT(1)),
        Sample(Uniform(-1, 1)) >> Map(lambda u: u**-3.0) >> Sobol(),
    ],
)
def test_a_mirror_does_not_make_a_mean_exist(pipeline):
    with doubts_allowed():
        estimate = (pipeline >> Antithetic()).run(n=2**14, seed=1, workers=1)
    assert codes(estimate) & {"no-mean", "heavy-tails"}
    assert estimate.stderr > 0.05


@pytest.mark.parametrize(
    "pipeline",
    [Z >> Map(lambda z: z**3 + z * z), Sample(StudentT(3)) >> Map(lambda t: t + np.cos(t))],
)
def test_a_mirror_may_cancel_long_tails_that_have_a_mean(pipeline):
    estimates = over_seeds(pipeline >> Antithetic(), 10, n=2000, workers=1)
    assert not any("no-mean" in codes(each) for each in estimates)


@pytest.mark.parametrize("coefficient", ["fit", "pilot", 1])
def test_a_derived_mean_that_the_draws_contradict_is_taken_back(coefficient, monkeypatch):
    derive = _exact.derive
    monkeypatch.setattr(_exact, "derive", lambda *given: evolve(derive(*given), value=2.0))
    pipeline = Z >> Map(np.square) >> ControlVariate(np.square, coefficient=coefficient)
    with doubts_allowed():
        estimate = pipeline.run(n=2**14, seed=1, workers=1)
    assert_agrees(estimate, 1)
    assert estimate.controls[0].coefficient == 0


@pytest.mark.parametrize(
    ("source", "function"),
    [(Z, lambda z: np.maximum(z - 3.2, 0)), (Sample(LogNormal(0, 4)), np.abs)],
)
def test_draws_that_miss_a_tail_contradict_no_mean(source, function):
    pipeline = source >> Map(function) >> ControlVariate(function, coefficient=1)
    estimates = over_seeds(pipeline, 30, n=4000, workers=1)
    assert not any("mean-contradicted" in codes(each) for each in estimates)


def common(z):
    return np.maximum(z[:, 0] - 1, 0)


def with_a_disaster(z):
    return common(z) + 1e7 * np.maximum(z[:, 1] - 5.5, 0)


def excess(level):
    return stats.norm.pdf(level) - level * stats.norm.sf(level)


@pytest.mark.parametrize(("size", "n"), [(2, 2**19), (20, 2**16)])
def test_a_control_that_cancels_the_missed_values_stays(size, n):
    pipeline = Sample(Normal(size=size)) >> Map(with_a_disaster) >> ControlVariate(with_a_disaster)
    estimate = pipeline.run(n=n, seed=1, workers=1)
    assert not codes(estimate)
    assert estimate.value == pytest.approx(excess(1) + 1e7 * excess(5.5), rel=1e-9)


@pytest.mark.parametrize(
    ("output", "coefficient", "doubt"),
    [
        (common, 1, True),
        (lambda z: with_a_disaster(z) + 0.1 * z[:, 2], "fit", True),
        (lambda z: z[:, 2], "fit", False),
    ],
    ids=["lacks the rare values", "may share them", "is unrelated"],
)
def test_any_other_is_left_out(output, coefficient, doubt):
    control = ControlVariate(with_a_disaster, coefficient=coefficient)
    (estimate,) = over_seeds(Sample(Normal(size=20)) >> Map(output) >> control, 1, n=2**16)
    assert estimate.controls[0].coefficient == 0
    assert [note.code for note in estimate.warnings if note.doubt] == ["mean-contradicted"] * doubt


def test_a_few_draws_show_that_an_ordinary_model_has_a_mean():
    sizes = []

    def model(z):
        sizes.append(len(z))
        return np.exp(0.1 * np.asanyarray(z))

    over_seeds(Z >> Map(model) >> Antithetic(), 1, n=100, workers=1)
    assert sum(sizes) < 600
