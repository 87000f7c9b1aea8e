"""Brownian and GBM paths have the right law under every construction."""

import numpy as np
import pytest
import sympy
from scipy import stats

from mcdsl import GBM, ArgumentError, Brownian, LimitError, Map, Sample
from tests.support import assert_agrees

CONSTRUCTIONS = ["forward", "bridge", "pca"]
CORRELATION = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
GRIDS = {
    "one step": [2.0],
    "zero and one step": [0, 2.0],
    "even": np.arange(1, 13) / 4,
    "uneven from zero": [0, 1e-9, 0.1, 0.11, 2, 2.5, 70],
    "long": np.arange(1, 301) / 100,
    "long and uneven": np.append(0, 5 + np.cumsum(np.geomspace(1e-8, 1, 290))),
}


def responses(law):
    """What each coordinate of the noise adds to the path, which is linear in it."""
    size = law.noise.size
    return (law.transform(np.eye(size)) - law.transform(np.zeros((1, size)))).reshape(size, -1)


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
@pytest.mark.parametrize("times", GRIDS.values(), ids=GRIDS)
class TestEveryGrid:
    def test_covariance_is_the_earlier_time(self, times, construction):
        rows = responses(Brownian(times=times, construction=construction))
        np.testing.assert_allclose(rows.T @ rows, np.minimum.outer(times, times), rtol=1e-9)

    @pytest.mark.mostly_sweep
    @pytest.mark.parametrize("correlation", [None, CORRELATION, np.ones((3, 3))])
    def test_covariance_of_components(self, times, construction, correlation):
        scales = np.array([0.5, 2, 1e-6])
        law = Brownian(
            times=times, volatility=scales, correlation=correlation, construction=construction
        )
        rows = responses(law) / np.repeat(scales, len(times))
        among = np.eye(3) if correlation is None else correlation
        expected = np.kron(among, np.minimum.outer(times, times))
        np.testing.assert_allclose(rows.T @ rows, expected, rtol=1e-7, atol=1e-9)

    @pytest.mark.parametrize("s0", [100, [100, 50]])
    def test_to_noise_undoes_transform(self, times, construction, s0):
        rho = 0.4 if np.ndim(s0) else None
        law = GBM(s0, 0.03, 0.2, times=times, correlation=rho, construction=construction)
        noise = np.random.default_rng(0).standard_normal((5, law.noise.size))
        np.testing.assert_allclose(law.to_noise(law.transform(noise)), noise, atol=1e-8)

    @pytest.mark.mostly_sweep
    def test_compiled_basket_has_the_right_means(self, times, construction):
        law = GBM([90, 3], [0.01, -0.02], [0.1, 0.05], times=times, construction=construction)
        estimate = (Sample(law) >> Map(lambda s: s[..., -1])).run(n=4000, seed=1)
        assert_agrees(estimate, np.array([90, 3]) * np.exp(np.array([0.01, -0.02]) * times[-1]))


@pytest.mark.parametrize("times", GRIDS.values(), ids=GRIDS)
def test_bridge_gives_the_terminal_values_first(times):
    law = Brownian(times=times, correlation=CORRELATION, construction="bridge")
    terminal = responses(law).reshape(-1, *law.draw_shape)[..., -1]
    np.testing.assert_allclose(terminal[3:], 0, atol=1e-11)
    assert terminal[0].sum() > 0


@pytest.mark.parametrize("times", GRIDS.values(), ids=GRIDS)
def test_principal_components_come_in_order_across_components(times):
    law = Brownian(times=times, volatility=[1, 3, 2], correlation=CORRELATION, construction="pca")
    rows = responses(law)
    leading = np.linalg.eigvalsh(rows.T @ rows)[::-1][: min(len(rows), 12)]
    np.testing.assert_allclose(np.square(rows).sum(axis=1)[: len(leading)], leading, rtol=1e-5)


def test_default_construction_suits_the_points_and_a_given_one_is_kept():
    law = Brownian(T=1, steps=8)
    suited = [law.suited_to(each).construction for each in ("random", "strata", "even")]
    assert suited == [None, "bridge", "pca"]
    assert (
        Brownian(T=1, steps=8, construction="forward").suited_to("even").construction == "forward"
    )


@pytest.mark.parametrize("construction", CONSTRUCTIONS)
def test_a_path_shows_its_start_exactly(construction):
    law = GBM([100.1, 7], 0.05, 0.2, times=[0, 0.5, 1], construction=construction)
    paths = Sample(law).draws(4, seed=1)
    assert paths.shape == (4, 2, 3)
    assert (paths[..., 0] == [100.1, 7]).all()


@pytest.mark.parametrize(
    ("law", "shape"),
    [
        (Brownian(1, 5), (5,)),
        (Brownian(times=range(4)), (4,)),
        (Brownian(T=1, steps=5, components=3), (3, 5)),
        (Brownian(T=1, steps=5, correlation=0.5), (2, 5)),
        (GBM([100], 0, 0.2, T=1, steps=1), (1, 1)),
        (GBM(100, 0, [0.1, 0.2, 0.3], T=1, steps=2, correlation=-0.5), (3, 2)),
    ],
)
def test_shapes(law, shape):
    assert law.draw_shape == Sample(law).draws(2).shape[1:] == shape


def test_log_density_matches_scipy():
    times, scales, drift = np.array([0.2, 0.5, 2]), np.array([0.1, 0.3, 0.2]), 0.04
    law = GBM([1, 2, 3], drift, scales, times=[0, *times], correlation=CORRELATION)
    paths = Sample(law).draws(6, seed=2)
    mean = np.log([[1], [2], [3]]) + np.outer(drift - scales**2 / 2, times)
    covariance = np.kron(CORRELATION * np.outer(scales, scales), np.minimum.outer(times, times))
    logs = np.log(paths[..., 1:]).reshape(6, -1)
    expected = stats.multivariate_normal(mean.ravel(), covariance).logpdf(logs) - logs.sum(axis=1)
    np.testing.assert_allclose(law.log_density(paths), expected)
    paths[0, 1, 0], paths[1, 0, 2], paths[2, 0, 3] = 2.5, -1, 0
    assert (law.log_density(paths)[:3] == -np.inf).all()

    walk = Brownian(times=times, drift=1, volatility=2, x0=3)
    paths = Sample(walk).draws(6, seed=2)
    normal = stats.multivariate_normal(3 + times, 4 * np.minimum.outer(times, times))
    np.testing.assert_allclose(walk.log_density(paths), normal.logpdf(paths))


def test_a_singular_law_has_no_density():
    with pytest.raises(NotImplementedError):
        Brownian(T=1, steps=2, correlation=1).log_density(np.zeros((1, 2, 2)))


def test_symbols_are_bound_later():
    r, horizon, steps = sympy.symbols("r T m")
    pipeline = Sample(GBM(100, r, 0.2, T=horizon, steps=steps)) >> Map(lambda s: s[:, -1])
    with pytest.raises(ArgumentError, match="unbound"):
        pipeline.run()
    assert_agrees(pipeline.bind(r=0.05, T=2, m=3).run(seed=1), 100 * np.exp(0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0.5, 0.2]}, r"times\[1\] = 0.2 comes after 0.5"),
        ({"times": [0.5, 0.5]}, "increasing"),
        ({"times": [-1, 1]}, "not negative"),
        ({"times": [0]}, "after 0"),
        ({"times": 1}, "must be a list"),
        ({"times": [1, np.nan]}, "finite"),
        ({"T": 1}, "both T= and steps="),
        ({"T": 1, "steps": 2, "times": [1]}, "times= alone"),
        ({"T": 0, "steps": 2}, "positive"),
        ({"T": [1, 2], "steps": 2}, "one number"),
        ({"T": 1, "steps": 2.5}, "whole number"),
        ({"times": [1], "construction": "brige"}, "Did you mean 'bridge'"),
        ({"times": [1], "volatility": -1}, "not negative"),
        ({"times": [1], "volatility": [1, 2], "drift": [1, 2, 3]}, "shapes"),
        ({"times": [1], "correlation": 1.2}, "between -1 and 1"),
        ({"times": [1], "correlation": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"times": [1], "correlation": [[0.04, 0], [0, 0.09]]}, "diagonal"),
        ({"times": [1], "correlation": -0.9, "components": 3}, "semi-definite"),
        ({"times": [1], "correlation": np.eye(2), "components": 3}, "3 × 3"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ArgumentError, match=message):
        Brownian(**options)


def test_too_many_steps_are_refused_at_once():
    with pytest.raises(LimitError, match="fewer time steps"):
        GBM(100, 0, 0.2, T=1, steps=10**12)
