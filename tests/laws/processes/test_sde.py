"""The schemes converge at their orders, however the coefficients are written."""

import math

import cloudpickle
import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import SDE, Antithetic, ArgumentError, FunctionError, Map, Sample
from tests.support import assert_agrees, codes

RATE = 0.05
T, X = sympy.symbols("t x")
UNEVEN = np.array([0, 0.1, 0.15, 0.6, 1.0])


def terminal(path):
    return path[..., -1]


def normals(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def strong_order(law_for, exact, drivers=1):
    fine, counts, errors = normals(2000, 256, drivers), [16, 32, 64, 128, 256], []
    for steps in counts:
        z = fine.reshape(2000, steps, -1, drivers).sum(axis=2) / math.sqrt(256 / steps)
        ends = terminal(law_for(steps).transform(z.reshape(2000, -1)))
        errors.append(np.abs(ends - exact(fine.sum(axis=1) / 16)).mean())
    return order(counts, errors)


@pytest.mark.parametrize(("scheme", "expected"), [("euler", 0.5), ("milstein", 1)])
class TestStrongOrder:
    def test_geometric(self, scheme, expected):
        def law(steps):
            return SDE(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, 1, 1, steps, scheme=scheme)

        found = strong_order(law, lambda w: np.exp(0.1 - 0.125 + 0.5 * w[:, 0]))
        assert found == pytest.approx(expected, abs=0.08)

    @pytest.mark.parametrize("hide", [lambda x: x, np.asanyarray], ids=["traced", "opaque"])
    def test_nonlinear(self, scheme, expected, hide):
        def law(steps):
            return SDE(X / 2, lambda t, x: np.sqrt(1 + hide(x) ** 2), 0, 1, steps, scheme=scheme)

        assert strong_order(law, lambda w: np.sinh(w[:, 0])) == pytest.approx(expected, abs=0.08)

    @pytest.mark.mostly_sweep
    @pytest.mark.parametrize("hide", [lambda x: x, np.asanyarray], ids=["traced", "opaque"])
    @pytest.mark.parametrize("rho", [None, 0.6])
    def test_commuting_matrix(self, scheme, expected, hide, rho):
        loads = np.array([[0.3, 0.2], [0.1, -0.4], [0.5, 0]])

        def law(steps):
            return SDE(
                0,
                lambda t, x: hide(x)[:, :, None] * loads,
                [1, 1, 1],
                T=1,
                steps=steps,
                scheme=scheme,
                correlation=rho,
            )

        mixed = SDE(0, loads, [0, 0, 0], 1, 1, correlation=rho).transform(np.eye(2))[..., 0]
        among = np.array([[1, rho or 0], [rho or 0, 1]])
        np.testing.assert_allclose(mixed.T @ mixed, loads @ among @ loads.T)
        found = strong_order(law, lambda w: np.exp(w @ mixed - (mixed**2).sum(axis=0) / 2), 2)
        assert found == pytest.approx(expected, abs=0.08)

    def test_diagonal(self, scheme, expected):
        scales = np.array([0.3, 0.5])

        def law(steps):
            return SDE(0, lambda t, x: scales * x, [1, 1], T=1, steps=steps, scheme=scheme)

        found = strong_order(law, lambda w: np.exp(scales * w - scales**2 / 2), 2)
        assert found == pytest.approx(expected, abs=0.08)


def test_euler_has_weak_order_one():
    counts, biases = [8, 16, 32, 64], []
    for steps in counts:
        law = SDE(lambda t, x: x, lambda t, x: 0.1 * x, 1, T=1, steps=steps)
        estimate = (Sample(law) >> Map(terminal) >> Antithetic()).run(n=1e5, seed=1)
        assert_agrees(estimate, (1 + 1 / steps) ** steps)
        biases.append(math.e - estimate.value)
    assert order(counts, biases) == pytest.approx(1, abs=0.08)


def by_hand(drift, diffusion, x0, times, z):
    path = [np.broadcast_to(np.asarray(x0, float), (len(z), *np.shape(x0)))]
    z = z.reshape(len(z), len(times) - 1, *np.shape(x0))
    for k, (t, dt) in enumerate(zip(times, np.diff(times), strict=False)):
        x = path[-1]
        path.append(x + drift(t, x) * dt + diffusion(t, x) * math.sqrt(dt) * z[:, k])
    return np.stack(path, axis=-1)


def in_place(t, x):
    x *= -1
    return x


def capped_if_it_can(t, x):
    try:
        return -min(x, 0.5)
    except ValueError:
        return -x


SCALAR_DRIFTS = {
    "swallows the error of a batch": (capped_if_it_can, lambda t, x: -np.minimum(x, 0.5)),
    "asks for the type": (lambda t, x: x * (2 if isinstance(t, float) and t == 0.5 else 1), None),
    "numpy": (lambda t, x: np.sin(t) * x + t, None),
    "time alone": (lambda t, x: np.exp(-t), None),
    "linear": (lambda t, x: -(2 - x * 3) / (1 + t) - (t + x) * (t > 0.2) + x / 4, None),
    "not quite linear": (lambda t, x: (x + 1) * (1 - x) + 1 / (x * x + 2) + x * (x > 1), None),
    "math of t": (lambda t, x: math.cos(t) - x, None),
    "if on t": (lambda t, x: -x if t < 0.12 else 2, None),
    "table of t": (lambda t, x: [1, 2, 3][int(2 * t)] * x, None),
    "where on t": (lambda t, x: np.where(t < 0.12, x, 2), None),
    "untraceable": (lambda t, x: stats.norm.cdf(x + t), None),
    "ones": (lambda t, x: np.ones(len(x)), None),
    "constant": (0.3, lambda t, x: 0.3),
    "one number": (lambda t, x: max(x, 0) * t, lambda t, x: np.maximum(x, 0) * t),
    "one number, at one time": (
        lambda t, x: math.sin(x) if t == 0.15 else x,
        lambda t, x: np.sin(x) if t == 0.15 else x,
    ),
    "vectorize": (np.vectorize(lambda t, x: 0 if x > 0.95 else x), lambda t, x: x * (x <= 0.95)),
    "in place": (in_place, lambda t, x: -x),
    "sympy": (sympy.exp(-T) * X, lambda t, x: np.exp(-t) * x),
    "Lambda": (sympy.Lambda(sympy.symbols("u s"), sympy.Symbol("s") ** 2), lambda t, x: x**2),
}


@pytest.mark.parametrize("times", [UNEVEN, np.linspace(0, 1, 5)], ids=["uneven", "even"])
@pytest.mark.parametrize(("given", "plain"), SCALAR_DRIFTS.values(), ids=SCALAR_DRIFTS)
def test_ways_to_write_a_scalar_coefficient(given, plain, times):
    z, plain = normals(7, 4), plain or given
    np.testing.assert_allclose(
        SDE(given, given, 1, times=times).transform(z), by_hand(plain, plain, 1, times, z)
    )


def turn(t, x):
    return np.stack([x[:, 1], np.cos(t) - x[:, 0]], axis=-1)


VECTOR_DRIFTS = {
    "stack": (turn, None),
    "list": (lambda t, x: [x[:, 1], np.cos(t) - x[:, 0]], turn),
    "transposed": (lambda t, x: np.array([x[:, 1], math.cos(t) - x[:, 0]]).T, turn),
    "list with numbers": (lambda t, x: (t, 2), lambda t, x: np.array([t, 2])),
    "time beside the vector": (lambda t, x: x * t, None),
    "time alone": (lambda t, x: np.exp(t), None),
    "vector of t": (lambda t, x: np.array([1, math.exp(t)]), None),
    "matrix product": (lambda t, x: x @ np.array([[0, 1], [-1, 0.5]]), None),
    "linear": (lambda t, x: [1, 2] * (np.array([3, 4]) - x) + x[:, :1], None),
    "constant": ([0.1, 0.2], lambda t, x: np.array([0.1, 0.2])),
    "sympy": (sympy.Matrix([(v := sympy.IndexedBase("x"))[1], sympy.cos(T) - v[0]]), turn),
}


@pytest.mark.parametrize("draws", [1, 2, 7])
@pytest.mark.parametrize(("given", "plain"), VECTOR_DRIFTS.values(), ids=VECTOR_DRIFTS)
def test_ways_to_write_a_vector_coefficient(given, plain, draws):
    z, plain = normals(draws, 8), plain or given
    np.testing.assert_allclose(
        SDE(given, given, [1, 2], times=UNEVEN).transform(z),
        by_hand(plain, plain, [1, 2], UNEVEN, z),
    )


@pytest.mark.parametrize("construction", ["forward", "bridge", "pca"])
@pytest.mark.parametrize("grid", [{"T": 1, "steps": 1}, {"times": UNEVEN}, {"T": 1, "steps": 300}])
def test_a_run_has_the_law_of_the_scheme(grid, construction):
    law = SDE(lambda t, x: -x, 1, 2, construction=construction, **grid)
    mean, variance = 2, 0
    for dt in np.diff(np.unique([0, *law.grid])):
        mean, variance = mean * (1 - dt), variance * (1 - dt) ** 2 + dt
    moments = Map(lambda x: (x[:, -1], x[:, -1] ** 2))
    estimate = (Sample(law) >> moments >> Antithetic()).run(n=20_000, seed=1)
    assert_agrees(estimate, np.array([mean, variance + mean**2]))
    assert [(note.code, note.doubt) for note in estimate.warnings][-1] == ("time-step-bias", False)


def test_the_square_root_bond():
    def law(scheme):
        return SDE(
            lambda t, r: 0.1 * (0.1 - np.maximum(r, 0)),
            lambda t, r: 0.5 * np.sqrt(np.maximum(r, 0)),
            x0=0.1,
            times=np.linspace(0, 5, 251),
            scheme=scheme,
        )

    def bond(r):
        rate = np.maximum(r, 0)
        return np.exp(-5 * (rate[:, 1:] + rate[:, :-1]).mean(axis=-1) / 2)

    assert_agrees((Sample(law("euler")) >> Map(bond)).run(n=1e5, seed=1), 0.7310125)
    assert np.isfinite(Sample(law("milstein")).draws(1000, seed=1)).all()


def test_an_edited_global_takes_effect(monkeypatch):
    pipeline = Sample(SDE(lambda t, x: RATE * x, 0.001, 1, T=1, steps=1)) >> Map(terminal)
    assert_agrees(pipeline.run(seed=1), 1.05)
    monkeypatch.setitem(globals(), "RATE", 0.5)
    assert_agrees(pipeline.run(seed=1), 1.5)


def test_threads_and_pickling_change_no_bit():
    law = SDE(lambda t, x: math.sin(t) - x, lambda t, x: np.cos(x), 1, T=1, steps=8)
    pipeline = Sample(law) >> Map(terminal)
    values = {pipeline.run(n=2e5, seed=1, workers=count).value for count in (1, 2, 7)}
    assert len(values) == 1
    z = normals(5, 8)
    assert (cloudpickle.loads(cloudpickle.dumps(law._loop()))(z) == law.transform(z)).all()


def test_source_shows_the_step():
    law = SDE(lambda t, x: np.tanh(x), 1, 0, T=1, steps=8)
    assert "# def step(" in (code := (Sample(law) >> Map(terminal)).source())
    assert "np.tanh" in code


def test_symbols_other_than_t_and_x_are_bound():
    pipeline = Sample(SDE(sympy.Symbol("mu") * X, 0.01, 1, T=1, steps=2)) >> Map(terminal)
    with pytest.raises(ArgumentError, match=r"mu is unbound.*named t and x"):
        pipeline.run()
    assert_agrees(pipeline.bind(mu=1).run(seed=1), 2.25)


def test_a_function_of_one_number_is_noted():
    law = SDE(lambda t, x: math.fsum([x, t]), 1, 0, T=1, steps=2)
    assert "slow-function" in codes((Sample(law) >> Map(terminal)).run(n=500, seed=1))


@pytest.mark.parametrize("x0", [1.0, [1.0, 2.0]])
@pytest.mark.parametrize("construction", ["forward", "pca"])
def test_euler_paths_tell_their_noise_and_density(x0, construction):
    def diffusion(t, x):
        return 1 + t + np.sin(x) / 2

    rho = 0.5 if np.ndim(x0) else None
    law = SDE(-X, diffusion, x0, times=UNEVEN, correlation=rho, construction=construction)
    z = normals(6, law.noise.size)
    paths = law.transform(z)
    np.testing.assert_allclose(law.to_noise(paths), z)
    among = [[1, 0.5], [0.5, 1]] if rho else 1
    expected = 0
    for k, dt in enumerate(np.diff(UNEVEN)):
        x, spread = paths[..., k], diffusion(UNEVEN[k], paths[..., k]) * math.sqrt(dt)
        expected += stats.multivariate_normal(cov=among).logpdf(
            (paths[..., k + 1] - x + x * dt) / spread
        ) - np.log(spread).reshape(6, -1).sum(axis=1)
    np.testing.assert_allclose(law.log_density(paths), expected)


def test_a_path_that_blows_up_names_the_step():
    law = SDE(lambda t, x: x**3, 0, 10, T=10, steps=10)
    with pytest.raises(FunctionError, match=r"blew up at step 6 of 10 \(t = 6\)"):
        (Sample(law) >> Map(terminal)).run()


def test_a_root_of_a_negative_state_is_reported_even_if_the_payoff_hides_it():
    law = SDE(0, lambda t, x: 0.1 * np.sqrt(x), 0.05, T=1, steps=20)
    with pytest.raises(FunctionError, match=r"blew up at step .* to nan.*np.maximum\(x, 0\)"):
        (Sample(law) >> Map(lambda x: x[:, -1] > 0.05)).run(n=1e6, seed=1)


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: x[:, ::-1],
        lambda t, x: [[1, 0], [0, x[:, 0]]],
        lambda t, x: [[1, 0], [0, np.asanyarray(x)[:, 0]]],
        lambda t, x: [x[:, 0] * np.sqrt(x[:, 1]), np.sqrt(x[:, 1])],
    ],
)
def test_milstein_refuses_noise_that_does_not_commute(diffusion):
    with pytest.raises(ArgumentError, match="Lévy areas"):
        Sample(SDE(0, diffusion, [100, 0.04], times=UNEVEN, scheme="milstein")).draws(2)


@pytest.mark.parametrize(
    ("drift", "x0", "message"),
    [
        (lambda t, x: x.mean() - x, 1, "mixes draws"),
        (lambda t, x: np.random.default_rng().random(len(x)), 1, "not repeatable"),
        (lambda t, x: x[:, 0], [1, 2], r"the shape of x, \(n, 2\)"),
        (lambda t, x: [1, 2, 3], [1, 2], "the shape of x"),
        (lambda t, x: [1, 2], 1, "wrong length"),
        (lambda t, x: 1j * x, 1, "real numbers"),
        (lambda t, x: None, 1, "real numbers"),
        (lambda t, x: x / (1 / t), 1, "ZeroDivisionError"),
    ],
)
def test_bad_coefficients(drift, x0, message):
    with pytest.raises(FunctionError, match=message):
        Sample(SDE(drift, 1, x0, T=1, steps=4)).draws(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": lambda x: x}, "the time and the state"),
        ({"drift": np.sin}, "the time and the state"),
        ({"diffusion": "x"}, "function of"),
        ({"scheme": "Milstein"}, "Did you mean 'milstein'"),
        ({"x0": np.eye(2)}, "flat list"),
        ({"correlation": 0.5}, "two or more"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ArgumentError, match=message):
        SDE(**{"drift": 0, "diffusion": 1, "x0": 0, "T": 1, "steps": 2} | options)
