"""The ways to write a drift or a diffusion, each held against plain code for a batch."""

import math

import numpy as np
import pytest
from scipy import interpolate

from mcdsl import GBM, SDE, ArgumentError, FunctionError, Map, Multilevel, Sample, feynman_kac
from tests.graph.tracing.support import hidden
from tests.support import assert_agrees, codes

A = np.array([[-1.0, 0.7], [-0.2, -0.5]])


def unpacked(t, x):
    a, b = x
    return -a + 0.7 * b, -0.2 * a - 0.5 * b


def filled(t, x):
    slopes = np.zeros(2)
    for row in range(2):
        slopes[row] = A[row] @ x
    return slopes


def linear(t, x):
    return x @ A.T


def matrix(t, x):
    a, b = np.cos(x[:, 0]), x[:, 1]
    return [[a, 0 * a, b], [b, a, a]]


# The role, what is written, the same for a batch, and whether it is traced.
VECTORS = {
    "an array of batches": ("drift", lambda t, x: np.array([x @ A[0], x @ A[1]]), linear, True),
    "transposed": ("drift", lambda t, x: A @ x.T, linear, True),
    "transposed, untraced": ("drift", lambda t, x: A @ hidden(x).T, linear, False),
    "A @ x": ("drift", lambda t, x: A @ x, linear, True),
    "A.dot(x)": ("drift", lambda t, x: A.dot(x), linear, True),
    "one state, untraced": ("drift", lambda t, x: A @ hidden(x), linear, False),
    "unpacked": ("drift", unpacked, linear, True),
    "filled": ("drift", filled, linear, True),
    "with the time": (
        "drift",
        lambda t, x: np.array([x[1], math.sin(t) - x[0] if t < 0.5 else 1]),
        lambda t, x: [x[:, 1], math.sin(t) - x[:, 0] if t < 0.5 else 1],
        True,
    ),
    "a norm": (
        "drift",
        lambda t, x: -x * np.linalg.norm(x),
        lambda t, x: -x * np.linalg.norm(x, axis=1, keepdims=True),
        True,
    ),
    "a test that no probe meets": (
        "drift",
        lambda t, x: np.where(x[0] > 1.2, -5 * x, x),
        lambda t, x: np.where(x[:, :1] > 1.2, -5 * x, x),
        True,
    ),
    "a test that no probe meets, untraced": (
        "drift",
        lambda t, x: x if np.all(x < 1.2) else -5 * hidden(x),
        lambda t, x: np.where((x < 1.2).all(axis=1, keepdims=True), x, -5 * x),
        False,
    ),
    "the length of one state": ("diffusion", lambda t, x: np.ones(len(x)), 1, True),
    "a column for one driver": (
        "diffusion",
        lambda t, x: x[:, None],
        lambda t, x: x[..., None],
        True,
    ),
    "a loop over the batch": (
        "drift",
        lambda t, x: np.array([-row * np.linalg.norm(row) for row in x]),
        lambda t, x: -x * np.linalg.norm(x, axis=1, keepdims=True),
        False,
    ),
    "a diagonal": ("diffusion", lambda t, x: np.diag([x[0], x[1]]), lambda t, x: x, True),
    "one number for all": ("diffusion", lambda t, x: x[1], lambda t, x: x[:, [1, 1]], True),
    "an array of arrays": ("diffusion", lambda t, x: np.array(matrix(t, x)), matrix, None),
    "a matrix for one state": (
        "diffusion",
        lambda t, x: np.array([[np.cos(x[0]), 0, x[1]], [x[1], np.cos(x[0]), np.cos(x[0])]]),
        matrix,
        True,
    ),
}


def sde(role, function):
    return SDE(**{"drift": 0, "diffusion": 0.4, role: function}, x0=[1, 0.5], T=1, steps=5)


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("name", VECTORS)
def test_vector_coefficients(name):
    role, written, plain, is_traced = VECTORS[name]
    ours, theirs = sde(role, written), sde(role, plain)
    # Batches as long as the state, or as the drivers, are the ones that could be misread.
    for draws in (1, 2, 3, 40):
        normals = np.random.default_rng(1).standard_normal((draws, ours.noise.size))
        np.testing.assert_allclose(ours.transform(normals), theirs.transform(normals), 1e-12)
    if is_traced is not None:
        assert ours._equation()[0].coefficients[role == "diffusion"].is_opaque != is_traced


@pytest.mark.parametrize("name", ["with the time", "one state, untraced", "an array of batches"])
def test_a_run_passes_its_audit(name):
    role, written, plain, is_traced = VECTORS[name]
    ours, theirs = (
        (Sample(sde(role, each)) >> Map(lambda x: x[:, 0, -1])).run(n=500, seed=1)
        for each in (written, plain)
    )
    assert ours.value == pytest.approx(theirs.value, rel=1e-10)
    assert set(codes(ours)) == {"time-step-bias", *["slow-function"] * (not is_traced)}


@pytest.mark.parametrize(
    ("diffusion", "is_doubted"),
    [
        (lambda t, x: x[:, None] * A, True),
        (lambda t, x: hidden(x)[:, None] * A, True),
        (lambda t, x: x[..., None] * A, False),
        (lambda t, x: x[:, None, :] * A, False),
        (lambda t, x: np.diag(x) @ A, False),
        (lambda t, x: np.tile([0.1, 0.2], (len(x), 1)), False),
    ],
)
def test_what_means_one_thing_for_a_batch_and_another_for_one_state(diffusion, is_doubted):
    doubts = [note.code for note in sde("diffusion", diffusion).caveats if note.doubt]
    assert doubts == ["two-readings"] * is_doubted


def test_a_guard_over_the_batch_keeps_it_a_batch():
    def guarded(t, x):
        if (np.abs(x) > 50).any():
            raise ValueError("blown up")
        return -hidden(x)

    assert not sde("drift", guarded)._readings()[0].coefficient.looped


@pytest.mark.sweep
def test_one_state_with_a_parameter_under_milstein_and_multilevel():
    law = SDE(
        lambda t, x, k: k * np.eye(2) @ x,
        lambda t, x: np.array([0.2 * x[0], 0.1 * x[1]]),
        [1, 2],
        T=1,
        steps=2,
        scheme="milstein",
    )
    pipeline = (Sample(law) >> Map(lambda x: x[:, 1, -1]) >> Multilevel()).bind(k=0.1)
    assert_agrees(pipeline.run(abs_tol=0.01, seed=1), 2 * math.exp(0.1))


@pytest.mark.parametrize(
    ("drift", "x0", "message"),
    [
        (lambda t, x: x.mean(axis=0) - x, [1, 2], "mixes draws"),
        (lambda t, x: x.mean() - x, [1], "mixes draws"),
        (lambda t, x: -x if np.any(x > 3) else x, 1, "mixes draws"),
        (lambda t, x: -x if (x[:, 0] > 3).any() else x, [1, 2], "mixes draws"),
        (lambda t, x: [x[:, 0].mean() - x[:, 0], 0], [1, 2], "mixes draws"),
        (lambda t, x: np.array([x[:, 1], 0]), [1, 2], "plain list"),
        (lambda t, x: np.array([x[0], x[1], 1]), [1, 2], "the shape of x"),
        (lambda t, x: np.array([x[0], math.log(-x[1])]), [1, 2], "domain|positive"),
        (lambda t, x: 1j * A @ x, [1, 2], "real numbers"),
        (lambda t, x: A @ x + np.random.default_rng().random(), [1, 2], "not repeatable"),
    ],
)
def test_what_neither_reading_makes_sound(drift, x0, message):
    with pytest.raises(FunctionError, match=message):
        Sample(SDE(drift, 1, x0, T=1, steps=4)).draws(3)


def volatility(t, s):
    return 0.1 + 0.1 * t + s / 1000


AXES = np.linspace(0, 1, 5), np.linspace(0, 900, 5)
SURFACE = volatility(AXES[0][:, None], AXES[1])
SPLINE = interpolate.RectBivariateSpline(*AXES, SURFACE)
GRID = interpolate.RegularGridInterpolator(AXES, SURFACE, bounds_error=False, fill_value=None)
CURVE = interpolate.interp1d(AXES[1], SURFACE[0])
SURFACES = {
    "spline(t, s)": lambda t, s: SPLINE(t, s) * s,
    "its entry": lambda t, s: SPLINE(t, s)[0, 0] * s,
    "ev": lambda t, s: SPLINE.ev(t, s) * s,
    "of the time alone": lambda t, s: (SPLINE(t, 0) + s / 1000) * s,
    "grid([t, s])": lambda t, s: GRID([t, s]) * s,
    "grid((t, s))": lambda t, s: GRID((t, s)) * s,
    "a curve": lambda t, s: (CURVE(s) + 0.1 * t) * s,
}


def local(diffusion):
    return SDE(0, diffusion, 100, T=1, steps=3)


@pytest.mark.parametrize("name", SURFACES)
def test_scipys_interpolators(name):
    ours, theirs = local(SURFACES[name]), local(lambda t, s: volatility(t, s) * s)
    # Rising states are those that a spline takes for a grid.
    normals = np.linspace(-2, 2, 18).reshape(6, 3)
    for draws in (1, 6):
        np.testing.assert_allclose(*(law.transform(normals[:draws]) for law in (ours, theirs)))


def test_the_equation_reads_a_spline_at_each_of_its_sorted_nodes():
    stock = GBM(100, 0, 0.05, T=1, steps=1)
    ours, theirs = (
        feynman_kac(stock, lambda s: s, rate=each, cells=256).value
        for each in (lambda t, s: SPLINE(t, s)[0, 0], volatility)
    )
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_steps_may_be_a_quotient():
    for steps in (0.7 / 0.1, np.float64(2.1) / 0.3):
        assert len(GBM(100, 0, 0.2, T=0.7, steps=steps).grid) == 7
    with pytest.raises(ArgumentError, match="whole number"):
        GBM(100, 0, 0.2, T=1, steps=7.0001)
