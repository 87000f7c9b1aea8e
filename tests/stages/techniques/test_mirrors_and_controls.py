import math

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import (
    Antithetic,
    Bernoulli,
    ControlVariate,
    Data,
    Exponential,
    FunctionError,
    Importance,
    Map,
    MeanError,
    MultivariateNormal,
    Normal,
    PipelineError,
    Rejection,
    ReliabilityWarning,
    Sample,
    Sobol,
    Uniform,
)
from tests.problems import normals, opaque
from tests.support import assert_agrees, assert_calibrated, over_seeds

Z, U = Sample(Normal()), Sample(Uniform())
EXP = Z >> Map(np.exp)
ROOT_E = math.exp(0.5)
CORRELATED = Sample(MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]))


def run(pipeline, n=20_000):
    return pipeline.run(n=n, seed=1)


@pytest.mark.parametrize(
    ("source", "mirror", "function", "truth"),
    [
        (U, lambda u: (u + 0.5) % 1, np.exp, math.e - 1),
        (Sample(Normal(3, 2)), lambda x: 6 - x, np.square, 13),
        (Sample(Exponential()), lambda x: -np.log(-np.expm1(-x)), np.sqrt, math.sqrt(math.pi) / 2),
        (Sample(Bernoulli(0.5, size=3)), lambda b: 1 - b, lambda b: b.prod(axis=1), 1 / 8),
        (normals(2), lambda z: z[:, ::-1], lambda z: np.exp(z[:, 0]), ROOT_E),
        (
            Sample(Normal(), Uniform()),
            lambda z, u: (-z, 1 - u),
            lambda z, u: np.exp(z) * u,
            ROOT_E / 2,
        ),
        (
            Sample(z=Normal(), u=Uniform()),
            lambda z: {"z": -z},
            lambda z, u: np.exp(z) * u,
            ROOT_E / 2,
        ),
        (Sample(z=Normal(), u=Uniform()), lambda u: 1 - u, lambda z, u: z / 9 + u**2, 1 / 3),
    ],
)
def test_mirrors_that_preserve_the_law(source, mirror, function, truth):
    assert_agrees(run(source >> Map(function) >> Antithetic(mirror)), truth)


@pytest.mark.parametrize(
    ("source", "mirror", "message"),
    [
        (U, lambda u: -u, "1 - u"),
        (Sample(Normal(0.02)), lambda z: -z, "changes the law"),
        (Z, lambda z: -1.03 * z, "changes the law"),
        (Z, np.abs, "changes the law"),
        (Sample(Bernoulli(0.45)), lambda b: 1 - b, "changes the law"),
        (CORRELATED, lambda x: x * [1, -1], "changes the law"),
        (normals(3), lambda z: z[:, [0, 0, 1]], "changes the law"),
        (Sample(Normal(), Uniform()), lambda z, u: (u, z), "changes the law"),
        (normals(3), lambda z: -z[:, 0], "same form"),
    ],
)
def test_mirrors_that_do_not_are_refused(source, mirror, message):
    with pytest.raises(FunctionError, match=message):
        run(source >> Antithetic(mirror))


def test_a_mirror_too_slightly_wrong_to_refuse_is_caught_by_the_run():
    with pytest.warns(ReliabilityWarning, match="mirror-contradicted"):
        run(normals(2) >> Map(lambda z: z[:, 0]) >> Antithetic(lambda z: z[:, ::-1] + 0.015), 1e7)


@pytest.mark.parametrize(
    "proposal", [Importance(Uniform(-0.2, 1.2)), Importance(Normal(0.6, 0.5)), Importance()]
)
def test_a_mirror_is_carried_over_to_the_proposal(proposal):
    pipeline = U >> Map(lambda u: u**6) >> Antithetic(lambda u: (u + 0.5) % 1) >> proposal
    assert_agrees(run(pipeline, n=1e5), 1 / 7)


def test_a_law_without_noise_has_no_reflection():
    law = Rejection(lambda x: np.exp(-(x**2) / 2), Exponential(1))
    with pytest.raises(PipelineError, match="not a transform of base noise"):
        run(Sample(law) >> Antithetic())


@pytest.mark.parametrize(
    ("pipeline", "truth"),
    [
        (Z >> Map(lambda z: 3 * z + 2) >> Antithetic(), 2),
        (EXP >> ControlVariate(np.exp), ROOT_E),
        (EXP >> ControlVariate(np.exp) >> ControlVariate(np.exp) >> Sobol(), ROOT_E),
        (EXP >> ControlVariate(np.exp, coefficient="pilot") >> Antithetic(), ROOT_E),
        (Z >> Map(lambda z: z**2 + z) >> ControlVariate(np.square) >> Antithetic(), 1),
    ],
)
def test_a_perfect_technique_is_exact_to_rounding(pipeline, truth):
    estimate = run(pipeline)
    assert estimate.value == pytest.approx(truth, abs=1e-12)
    assert estimate.stderr < 1e-9
    assert not estimate.warnings


def test_a_nearly_perfect_control_keeps_its_residual():
    estimate = run(
        normals(2) >> Map(lambda z: 1e9 * z[:, 0] + z[:, 1]) >> ControlVariate(lambda z: z[:, 0])
    )
    assert estimate.variance == pytest.approx(1, rel=0.05)
    assert_agrees(estimate, 0)


@pytest.mark.parametrize(
    "extra",
    [
        ControlVariate(lambda z: z),
        ControlVariate(lambda z: 1e12 * z + 5),
        ControlVariate(lambda z: 1e-12 * z),
        ControlVariate(lambda z: 7),
        ControlVariate(lambda z: z > 9),
    ],
)
def test_a_redundant_control_changes_nothing(extra):
    alone = EXP >> ControlVariate(lambda z: z)
    assert (run(alone >> extra).value, run(alone >> extra).stderr) == pytest.approx(
        (run(alone).value, run(alone).stderr)
    )


def test_controls_are_fitted_jointly_whatever_their_scale():
    together = run(EXP >> ControlVariate(lambda z: np.stack([z, z**2], axis=1)))
    apart = run(EXP >> ControlVariate(lambda z: 1e-12 * z) >> ControlVariate(lambda z: 1e12 * z**2))
    assert (apart.value, apart.stderr) == pytest.approx((together.value, together.stderr))
    assert [each.coefficient for each in apart.controls] == pytest.approx(
        together.controls[0].coefficient * [1e12, 1e-12]
    )


def test_the_fit_is_ordinary_least_squares():
    x = np.random.default_rng(0).normal(size=50)
    y = np.sin(3 * x) + x
    estimate = (Data(x=x, y=y) >> Map(lambda y: y) >> ControlVariate(lambda x: x, mean=0)).run()
    line = stats.linregress(x, y)
    assert (estimate.value, estimate.stderr) == pytest.approx(
        (line.intercept, line.intercept_stderr)
    )


@pytest.mark.sweep
def test_a_pilot_coefficient_leaves_no_bias():
    pipeline = U >> Map(lambda u: u**8) >> ControlVariate(lambda u: u, coefficient="pilot")
    assert_calibrated(over_seeds(pipeline, 150, n=400), 1 / 9)


def test_means_given_and_derived():
    given = run(EXP >> ControlVariate(np.square, mean=sympy.Integer(1))).controls[0].mean
    derived = run(Z >> Map(np.abs) >> ControlVariate(np.exp)).controls[0].mean
    assert (given.method, given.value) == ("given", 1)
    assert (derived.method, derived.expr) == ("symbolic", sympy.exp(sympy.Rational(1, 2)))
    assert "exp(1/2)" in (Z >> ControlVariate(np.exp)).explain()
    with pytest.raises(MeanError, match=r"exp\(1/2\)"):
        run(Z >> ControlVariate(np.exp, mean=1))


def test_a_mean_that_the_draws_contradict_gets_a_warning():
    control = ControlVariate(opaque(lambda z: np.tanh(z).sum(axis=1)), mean=0.2)
    with pytest.warns(ReliabilityWarning, match="mean-contradicted"):
        run(normals(5) >> Map(lambda z: z.sum(axis=1)) >> control)


def test_more_controls_than_replicates():
    pipeline = (
        normals(30)
        >> Map(lambda z: np.exp(z.mean(axis=1)) + np.abs(z[:, 0] * z[:, 1]))
        >> ControlVariate(lambda z: z)
    )
    assert_calibrated(over_seeds(pipeline >> Sobol(), 40, n=1024), math.exp(1 / 60) + 2 / math.pi)
