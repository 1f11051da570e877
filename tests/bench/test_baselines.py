import jax
import numpy as np
import pytest

from bench import baselines
from bench.targets.own import eight_schools
from tests.assertions import assert_chain_mean

TARGET = eight_schools()
NUM_DRAWS = {"random_walk": 1500, "gibbs": 120, "hmc": 120}


def assert_posterior(positions):
    """`positions` are `(chain, draw, 10)`. The first third of each chain is warm-up."""
    z, mu, log_tau = np.split(positions[:, positions.shape[1] // 3 :], [8, 9], axis=-1)
    values = np.concatenate([mu + np.exp(log_tau) * z, mu, np.exp(log_tau)], axis=-1)
    mean, sd = TARGET.moments()
    assert_chain_mean(values, mean)
    assert_chain_mean((values - mean) ** 2, sd**2)


def run_vectorised(name):
    rng = np.random.default_rng(0)
    draws = baselines.SAMPLERS[name][1](rng, rng.uniform(-1, 1, (10, 1000)), NUM_DRAWS[name])
    return draws.transpose(2, 0, 1)


def test_density_and_gradient_are_those_that_jax_is_given():
    x = np.random.default_rng(0).uniform(-2, 2, (10, 5))
    both = jax.vmap(jax.value_and_grad(TARGET.logdensity), in_axes=1, out_axes=(0, 1))
    values, slopes = map(np.asarray, jax.jit(both)(x))
    for index in slice(None), 0:
        point = x[:, index]
        np.testing.assert_allclose(baselines.logdensity(point), values[index])
        np.testing.assert_allclose(baselines.gradient(point, 0 * point), slopes[:, index])


@pytest.mark.parametrize("name", baselines.SAMPLERS)
def test_vectorised_sampler_draws_from_the_posterior(name):
    assert_posterior(run_vectorised(name))


@pytest.mark.parametrize("name", baselines.SAMPLERS)
def test_loop_draws_from_the_posterior(name):
    rng, loop = np.random.default_rng(0), baselines.SAMPLERS[name][0]
    chains = [loop(rng, start, 2 * NUM_DRAWS[name]) for start in rng.uniform(-1, 1, (40, 10))]
    assert_posterior(np.array(chains))


def test_a_sampler_without_the_jacobian_fails(monkeypatch):
    right = baselines.logdensity
    monkeypatch.setattr(baselines, "logdensity", lambda x: right(x) - x[9])
    with pytest.raises(AssertionError):
        assert_posterior(run_vectorised("hmc"))
