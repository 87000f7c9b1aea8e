import math

import numpy as np
import pytest
import sympy

from mcdsl import ControlVariate, FunctionError, Map, Normal, Poisson, Sample, Uniform
from tests.support import assert_agrees, codes

Z, PATHS = Sample(Normal()), Sample(Normal(size=5))
x, a, b = sympy.symbols("x a b")
HALF_NORMAL = 1 / math.sqrt(2 * math.pi)
strike = 0.0


def run(pipeline, n=20_000):
    return pipeline.run(n=n, seed=1)


@pytest.mark.parametrize(
    ("pipeline", "truth"),
    [
        (Z, 0),
        (Z >> Map(lambda z: z > 0), 0.5),
        (Z >> Map(np.square) >> Map(lambda s: 3 * s), 3),
        (Sample(Normal(1), Uniform()) >> Map(lambda z, u: z * u), 0.5),
        (
            Sample(a=Normal(1), b=Uniform()) >> Map(lambda b, a, scale=4: scale * a * b),
            2,
        ),
        (Z >> Map(lambda z: {"up": z + 1, "down": z - 1}) >> Map(lambda down, up: up**2 + down), 1),
        (Z >> Map(lambda z: (z, z**2, 7)), np.array([0, 1, 7])),
        (Z >> Map(lambda z: [z, z**2]), np.array([0, 1])),
        (Z >> Map(lambda z: np.array([max(each, 0.0) for each in z])), HALF_NORMAL),
        (Sample(Normal([[1, 2], [3, 4]])), np.array([[1, 2], [3, 4]])),
        (Z >> Map(sympy.Max(x, 0)), HALF_NORMAL),
        (Z >> Map(sympy.erf(x) ** 2), 2 / math.pi * math.asin(2 / 3)),
        (Sample(a=Normal(1), b=Uniform()) >> Map(a**2 * b), 1),
        (Sample(Normal(1), Uniform()) >> Map(sympy.Lambda((b, a), b**2 * a)), 1),
        (Z >> Map(sympy.Piecewise((sympy.log(x), x > 0), (sympy.log(-x), True))), -0.6351814),
        (Sample(Poisson(3)) >> Map(1 / (x + 1)), (1 - math.exp(-3)) / 3),
        (PATHS >> Map(lambda s: max(s[-1], 0), vectorized=False), HALF_NORMAL),
    ],
)
def test_forms_of_function(pipeline, truth):
    estimate = run(pipeline)
    assert_agrees(estimate, truth, 1e-7)
    assert np.shape(estimate.value) == np.shape(truth)
    assert not estimate.warnings


@pytest.mark.parametrize(
    "function", [lambda z: max(z, 0), lambda z: z if z > 0 else 0, lambda z: (math.fabs(z) + z) / 2]
)
def test_a_function_for_one_number_runs_in_a_loop(function):
    estimate = run(Z >> Map(function))
    assert estimate.value == pytest.approx(run(Z >> Map(function, vectorized=False)).value)
    assert_agrees(estimate, HALF_NORMAL)
    assert codes(estimate) == {"slow-function"}


def test_vectorize_does_not_round_to_the_first_results_type():
    assert_agrees(
        run(Z >> Map(np.vectorize(lambda z: z if z > 1 else 0))), math.exp(-0.5) * HALF_NORMAL
    )


def test_writing_to_the_argument_spoils_no_other_function():
    def doubled(z):
        z = np.asanyarray(z)
        z *= 2
        return z + 1

    estimate = run(Z >> Map(doubled) >> ControlVariate(lambda z: z, mean=0))
    assert (estimate.value, estimate.controls[0].coefficient) == pytest.approx((1, 2))


@pytest.mark.parametrize("wrap", [lambda z: z, np.asanyarray])
def test_an_edited_global_is_seen(wrap, monkeypatch):
    pipeline = Z >> Map(lambda z: wrap(z) + strike) >> ControlVariate(lambda z: z**3 + strike)
    before = run(pipeline).value
    monkeypatch.setitem(globals(), "strike", 5.0)
    assert run(pipeline).value == pytest.approx(before + 5)


shared_rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("source", "function", "message"),
    [
        (PATHS, lambda s: s.mean(), r"mixes draws.*axis=-1"),
        (PATHS, lambda s: s[-1], r"s\[\.\.\., -1\]"),
        (PATHS, lambda s: np.cumsum(s, axis=0)[:, -1], "mixes draws"),
        (PATHS, lambda s: np.maximum(s[:, 0] - s.max(), 0), "mixes draws"),
        (PATHS, lambda s: s[:, 0] + s.mean() > 40, "mixes draws"),
        (PATHS, lambda s: np.asanyarray(s).mean() > 9, "mixes draws"),
        (Sample(Normal(size=23)), lambda s: s[-1], "mixes draws"),
        (Z, lambda z: z - z.mean(), "mixes draws"),
        (Z, lambda z: np.sort(np.asanyarray(z)), "mixes draws"),
        (Z, lambda z: np.asanyarray(z) - np.asanyarray(z).mean() > 6, "mixes draws"),
        (Z, lambda z: z / len(z), "mixes draws"),
        (Z, lambda z: z + shared_rng.normal(size=z.shape), "not repeatable"),
        (Z, lambda z: z + shared_rng.normal(size=z.shape) > 30, "own random numbers"),
        (Z, lambda z: z + shared_rng.random() > 9, "own random numbers"),
        (Z, lambda z: z + np.random.default_rng(1).normal(size=len(z)), "own random numbers"),
        (Z, lambda z: math.exp(z) + shared_rng.random(), "not repeatable"),
        (Z, lambda z: z[1:], "wrong length"),
        (Z, lambda z: np.where(z > 0, "up", "down"), "text"),
        (Z, lambda z: z * 1j, "complex"),
        (Z, lambda z: None, "returned None"),
        (Z, lambda z, u: z, "cannot take the 1 value"),
        (Z, lambda z: z + undefined, "NameError"),  # noqa: F821
        (PATHS, lambda s: math.exp(s), "vectorized=False"),
        (Sample(load=Normal()), lambda lod: lod, "Did you mean 'load'"),
    ],
)
def test_unsound_functions_are_refused(source, function, message):
    with pytest.raises(FunctionError, match=f"^Map.*{message}"):
        run(source >> Map(function))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_values_are_counted_and_shown(bad, workers):
    with pytest.raises(FunctionError, match=r"NaN or infinity for \d+ of .* at x = [4-9]\.\d"):
        (Z >> Map(lambda z: np.where(z > 4, bad, z))).run(n=1e6, seed=1, workers=workers)


def test_a_non_finite_control_is_named():
    with pytest.raises(FunctionError, match=r"^ControlVariate.*NaN"):
        run(PATHS >> ControlVariate(lambda s: np.log(np.asanyarray(s).sum(axis=1) + 7), mean=1.9))
