"""The leapfrog, and textbook HMC on a narrow normal ridge. Invariance is in the contract."""

from functools import partial

import jax
import numpy as np
import pytest

from mcjax import kernels
from mcjax.geometry.metric import Dense
from mcjax.kernels.leapfrog import Phase, state_at, trajectory
from mcjax.target.density import Density
from mcjax.target.layout import Layout
from tests.assertions import assert_chain_mean, assert_mean
from tests.examples.chains import run_as_given
from tests.kernels.targets import Pairs

RHO = 0.998
RIDGE, SKEWED = Pairs(rho=RHO), Pairs(skew=0.7, rho=0.3)
FACTOR = np.array([[1.0, 0.0], [0.4, 0.7]])


@jax.jit
def integrate(target, factor, position, momentum, step_size, num_steps, curvature=0.0):
    """The end of a trajectory, and its energy error."""
    density = Density(lambda x: target.of_pair(*x), Layout.of(position))
    metric = Dense.of(factor)
    first = Phase(kernels.hmc().start(density, position), momentum)
    last = trajectory(partial(state_at, density), first, step_size, num_steps, metric, curvature)
    start, end = (x.kinetic_energy - x.state.logdensity for x in (first, last))
    return last.state.position, last.momentum, end - start


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_the_leapfrog_is_reversible(curvature):
    position, momentum = np.array([0.3, 1.2]), np.array([-0.8, 0.5])
    there, momentum_there, _ = integrate(SKEWED, FACTOR, position, momentum, 0.2, 25, curvature)
    back, momentum_back, _ = integrate(SKEWED, FACTOR, there, -momentum_there, 0.2, 25, curvature)
    assert np.abs(there - position).max() > 0.1
    np.testing.assert_allclose([back, momentum_back], [position, -momentum], atol=1e-11)


def test_the_leapfrog_is_of_second_order():
    start = np.array([0.3, 1.2]), np.array([-0.8, 0.5])
    exact = integrate(SKEWED, FACTOR, *start, 1e-4, 10_000)[0]
    coarse, fine = (integrate(SKEWED, FACTOR, *start, 1 / n, n) for n in (50, 100))
    np.testing.assert_allclose((coarse[0] - exact) / (fine[0] - exact), 4, rtol=0.01)
    assert coarse[2] / fine[2] == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("step_size", [0.3, 2.0, 7.0])
def test_with_its_curvature_a_whitened_gaussian_is_followed_exactly(step_size):
    factor = np.linalg.cholesky([[1, RHO], [RHO, 1]])
    white, momentum = np.array([0.3, 1.2]), np.array([-0.8, 0.5])
    position, _, error = integrate(RIDGE, factor, factor @ white, momentum, step_size, 3, 1.0)
    time = 3 * 2 * np.arctan(step_size / 2)
    np.testing.assert_allclose(position, factor @ (white * np.cos(time) + momentum * np.sin(time)))
    assert abs(error) < 1e-9


def test_a_trajectory_on_the_ridge():
    position, momentum, error = integrate(RIDGE, np.eye(2), np.ones(2), np.eye(2)[0], 0.055, 19)
    np.testing.assert_allclose(position, [1.216178, 1.214250], atol=1e-6)
    np.testing.assert_allclose(momentum, [0.392568, -0.606854], atol=1e-6)
    assert error == pytest.approx(2.66048e-4, rel=1e-5)


def test_steps_are_stable_up_to_twice_the_narrowest_sd():
    start = np.ones(2), np.eye(2)[0]
    below, above = (integrate(RIDGE, np.eye(2), *start, size, 500)[2] for size in (0.0894, 0.0895))
    assert below < 1e3 < 1e20 < above


def test_trajectories_cross_the_ridge_where_a_walk_of_equal_cost_barely_moves():
    starts = np.random.default_rng(0).multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], 2048)

    def run(kernel, num_draws):
        settings = {"starts": starts, "num_draws": num_draws}
        return run_as_given(lambda x: RIDGE.of_pair(*x), np.zeros(2), kernel, **settings)

    hmc = run(kernels.hmc(step_size=0.055, num_steps=19), 2)
    walk = run(kernels.random_walk(step_size=0.0691516), 38)
    assert_chain_mean(hmc.stats["acceptance_rate"], 0.994807)
    assert_chain_mean(walk.stats["acceptance_rate"], 0.58)
    # Each trajectory turns the long axis by its time over that axis's sd.
    correlation = np.cos(19 * 0.055 / (1 + RHO) ** 0.5) ** 2
    jumps = [((x.draws[:, -1] - starts).sum(1) ** 2) / 2 for x in (hmc, walk)]
    assert_mean(jumps[0], 2 * (1 + RHO) * (1 - correlation))
    assert jumps[1].mean() < jumps[0].mean() / 10
