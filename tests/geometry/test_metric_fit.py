import tracemalloc

import jax
import numpy as np
import pytest

from mcjax.geometry import metric
from mcjax.geometry.metric_fit import fit_metric, widest_spread


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rotated(rng, variances):
    rotation = np.linalg.qr(rng.normal(size=(len(variances),) * 2))[0]
    return rotation * variances @ rotation.T


def factor_of(fitted, size):
    return np.asarray(jax.vmap(fitted.push)(np.eye(size))).T


def condition(fitted, covariance):
    inverse = np.linalg.inv(factor_of(fitted, len(covariance)))
    return np.linalg.cond(inverse @ covariance @ inverse.T)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_gaussian_is_recovered_before_the_chains_converge(dtype, rng):
    covariance = rotated(rng, np.logspace(-2.5, 2.5, 12))
    position = 40 + rng.normal(size=(6, 9, 12)) @ np.linalg.cholesky(covariance).T / 3
    gradient = -position @ np.linalg.inv(covariance)
    fitted = fit_metric(metric.identity(12, dtype), position, gradient, 100)
    assert fitted.factor.dtype == dtype
    assert condition(fitted, covariance) < 1.1


@pytest.mark.slow
def test_a_few_slow_and_stiff_directions_are_found_in_high_dimension(rng):
    covariance = rotated(rng, np.r_[1e-3, 1e2, 3e2, np.ones(397)])
    position = rng.multivariate_normal(np.zeros(400), covariance, (20, 16))
    gradient = -position @ np.linalg.inv(covariance)
    fitted = fit_metric(metric.identity(400, float), position, gradient, 2)
    assert condition(fitted, covariance) < np.linalg.cond(covariance) / 1000
    factor = factor_of(fitted, 400)
    np.testing.assert_allclose(fitted.whiten(position) @ factor.T, position, atol=1e-8)
    np.testing.assert_allclose(fitted.whiten_gradient(gradient), gradient @ factor, atol=1e-8)
    np.testing.assert_allclose(fitted.pull(gradient[0, 0]), gradient[0, 0] @ factor, atol=1e-8)


def test_ten_thousand_dimensions_build_no_square_matrix(rng):
    scale = np.logspace(-1, 1, 10_000)
    position = rng.normal(size=(4, 8, 10_000)) * scale
    tracemalloc.start()
    fitted = fit_metric(metric.identity(10_000, float), position, -position / scale**2, 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000**2
    np.testing.assert_allclose(fitted.scale, scale)
    assert fitted.num_blocks == 0


def test_a_constant_gradient_or_position_leaves_the_metric_finite(rng):
    position = rng.normal(size=(50, 16, 3)) * [1, 5, 0]
    gradient = -position * [1, 0, 0] - [0, 1, 0]
    scale = fit_metric(metric.Dense.of(7 * np.eye(3)), position, gradient, 2).marginal_scale()
    assert scale[0] == pytest.approx(1, rel=0.1)
    assert 5 < scale[1] < 11
    assert scale[2] == pytest.approx(7)


def test_the_widest_direction_is_not_mistaken_for_noise_or_missed(rng):
    noise = rng.normal(size=(30, 12, 200))
    identity = metric.Diagonal(np.ones(200))
    assert widest_spread(identity, noise)[0] < 1.35  # the sample's top eigenvalue would give 1.75
    slow = noise + rng.normal(size=(30, 12, 1)) * 10 / np.sqrt(200)
    assert widest_spread(identity, slow)[0] > 7


def test_a_few_points_far_out_in_a_tail_do_not_set_the_scale(rng):
    position = rng.normal(size=(50, 16, 3))
    gradient = -position
    position[:, 0], gradient[:, 0] = 1000 * position[:, 0], gradient[:, 0] / 1000
    fitted = fit_metric(metric.identity(3, float), position, gradient, 2)
    assert fitted.marginal_scale().max() < 1.5
    assert widest_spread(fitted, position)[0] < 2
