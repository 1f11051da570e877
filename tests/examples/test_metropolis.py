"""Textbook Metropolis-Hastings chains, against exact rates, moments and autocorrelation times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from scipy import stats

from mcjax import constraints, distributions, kernels, sample
from tests.assertions import assert_chain_mean, assert_mean
from tests.examples.chains import (
    assert_autocorrelation_time,
    assert_moments,
    length_for,
    regression_data,
    run_as_given,
)

NUM_CHAINS = 512


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def check_walk(logdensity, kernel, starts, mean, variance, acceptance, tau):
    length = length_for(tau)
    result = run_as_given(logdensity, 0.5, kernel, starts=starts, **length)
    assert_moments(result.draws, mean, variance)
    assert_chain_mean(result.stats["acceptance_rate"], acceptance)
    assert_autocorrelation_time(result.draws, mean, variance, tau, length["thin"])
    return result


def test_three_states_follow_the_metropolis_matrix():
    target = np.array([0.2, 0.3, 0.5])
    kernel = kernels.metropolis_hastings(lambda key, k: (k + jax.random.randint(key, (), 1, 3)) % 3)
    result = sample(lambda k: jnp.log(target)[k], 0, key=0, kernel=kernel, num_draws=3000)
    assert result.draws.dtype.kind == "i"
    matrix = np.array([[0, 1 / 2, 1 / 2], [1 / 3, 1 / 6, 1 / 2], [0.2, 0.3, 0.5]])
    pairs = (3 * result.draws[:, :-1] + result.draws[:, 1:])[..., None] == np.arange(9)
    assert not pairs[..., 0].any()
    assert_chain_mean(pairs[..., 1:], (target[:, None] * matrix).ravel()[1:])
    assert_chain_mean(result.stats["acceptance_rate"], 0.7)


def test_a_free_walk_spreads_as_the_root_of_time():
    kernel = kernels.metropolis_hastings(lambda key, x: x + 0.3 * jax.random.rademacher(key, ()))
    result = run_as_given(lambda x: 0 * x, 0.0, kernel, starts=np.zeros(4096), num_draws=50)
    assert_mean(result.draws[:, [9, 49]] ** 2, 0.3**2 * np.array([10, 50]))


def test_independence_sampler_of_a_normal_from_a_laplace():
    kernel = kernels.independence(distributions.laplace(0, 1))
    result = sample(lambda x: -(x**2) / 2, 0.0, key=0, kernel=kernel, num_draws=3000)
    assert_moments(result.draws, 0, 1)
    assert_chain_mean(result.stats["acceptance_rate"], 0.837245)


@pytest.mark.parametrize(
    ("half_width", "acceptance", "tau"),
    [slow(0.1, 0.980057, 1240), (1, 0.804583, 16.5), (3, 0.492847, 3.92)],
)
def test_uniform_steps_on_a_normal(half_width, acceptance, tau):
    kernel = kernels.random_walk(step_size=half_width, steps="uniform")
    starts = np.random.default_rng(0).standard_normal(NUM_CHAINS)
    check_walk(lambda x: -(x**2) / 2, kernel, starts, 0, 1, acceptance, tau)


def test_normal_steps_on_a_chi_square():
    def logdensity(x):
        return jnp.where(x > 0, 1.5 * jnp.log(x) - x / 2, -jnp.inf)

    starts = np.random.default_rng(0).chisquare(5, NUM_CHAINS)
    check_walk(logdensity, kernels.random_walk(step_size=0.5), starts, 5, 10, 0.93870, 252)


TWO_MODES = np.array([[0.7, 0.3], [0, 5], [1, 1]]), 1.5, 6.25
THREE_MODES = np.array([[0.2, 0.5, 0.3], [-5, 0, 3], [2, 1, 0.5]]), -0.1, 9.065


@pytest.mark.parametrize(
    ("mixture", "step_size", "acceptance", "tau"),
    [
        (TWO_MODES, 1, 0.72293, 94),
        slow(TWO_MODES, 0.2, 0.93911, 2130),
        (TWO_MODES, 1000**0.5, 0.071140, 27),
        slow(TWO_MODES, 1000, 0.0022651, 880),
        slow(THREE_MODES, 0.1, 0.96786, 6300),
        (THREE_MODES, 1, 0.74864, 76),
        (THREE_MODES, 5, 0.43650, 7.5),
        (THREE_MODES, 50, 0.057525, 36),
    ],
)
def test_normal_steps_on_a_mixture(mixture, step_size, acceptance, tau):
    (weights, centres, scales), mean, variance = mixture

    def logdensity(x):
        return logsumexp(np.log(weights / scales) - ((x - centres) / scales) ** 2 / 2)

    rng = np.random.default_rng(0)
    component = rng.choice(len(weights), NUM_CHAINS, p=weights)
    starts = rng.normal(centres[component], scales[component])
    kernel = kernels.random_walk(step_size=step_size)
    result = check_walk(logdensity, kernel, starts, mean, variance, acceptance, tau)
    assert_chain_mean(result.draws > 2.5, weights @ stats.norm.sf(2.5, centres, scales))


@pytest.mark.parametrize(
    ("step_size", "rejection", "tau"),
    [slow(0.001, 0.00503, 16_000), slow(0.01, 0.0502, 178), (0.1, 0.4256, 5.2), (1, 0.9198, 19)],
)
def test_the_coefficient_of_an_autoregression(step_size, rejection, tau):
    series = np.random.default_rng(5).standard_normal(201)
    for k in range(1, 201):
        series[k] += 0.5 * series[k - 1]
    first, before, after = series[1], series[1:-1], series[2:]
    assert first == pytest.approx(-1.725325, abs=1e-6)

    def logdensity(a):
        unobserved_start = -(first**2 / (1 + a**2) + jnp.log1p(a**2)) / 2
        steps = a * (before @ after) - a**2 * (before @ before) / 2
        return unobserved_start + steps - 2 * (a - 0.5) ** 2

    mean, sd = 0.492033, 0.0633001
    starts = np.random.default_rng(0).normal(mean, sd, NUM_CHAINS)  # as good as exact
    kernel = kernels.random_walk(step_size=step_size)
    check_walk(logdensity, kernel, starts, mean, sd**2, 1 - rejection, tau)


def test_a_regression_through_the_origin():
    x, y = regression_data()

    def logdensity(position):
        slope, sigma = position
        value = -53 * jnp.log(sigma) - ((y - slope * x) ** 2).sum() / (2 * sigma**2)
        return jnp.where(sigma > 0, value, -jnp.inf)

    kernel = kernels.random_walk(covariance=0.01)
    slope, sigma = sample(logdensity, (2.0, 1.0), key=0, kernel=kernel, target_ess=5000).draws
    assert_moments(slope, 2.023182, 0.0482164**2)
    assert_chain_mean(sigma, 0.993880)


@pytest.mark.parametrize("independent", [False, True])
def test_proposals_are_in_the_constrained_space(independent):
    def propose(key, x):
        return 0.5 * x + 2 * jax.random.normal(key)  # often negative

    kernel = kernels.metropolis_hastings(propose, lambda y, x: -((y - 0.5 * x) ** 2) / 8)
    result = sample(
        lambda x, shape: (shape - 1) * jnp.log(x) - x,
        1,
        key=0,
        data=2.0,
        constraints=constraints.positive,
        kernel=kernels.independence(distributions.cauchy(1, 2)) if independent else kernel,
        target_ess=5000,
    )
    assert_moments(result.draws, 2, 2)
    assert not result.stats["nonfinite"].any()
