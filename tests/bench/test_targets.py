"""Each density is written in JAX and its moments in NumPy, so each checks the other."""

import jax
import numpy as np
import pytest

import mcjax
from bench.jobs.ours import gibbs_call
from bench.targets.own import OWN
from tests.checks import assert_chain_mean


def assert_moments(values, target):
    mean, sd = target.moments()
    assert_chain_mean(values, mean)
    assert_chain_mean((values - mean) ** 2, sd**2)


# Eight schools is checked by the NumPy baselines.
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.parametrize("name", ["logistic", "hierarchical", "state_space"])
def test_draws_from_the_density_have_the_stated_moments(name):
    target = OWN[name]()
    result = mcjax.sample(
        target.logdensity,
        np.zeros(target.dim),
        key=0,
        num_chains=64,
        num_draws=200,
        track=target.quantities,
    )
    assert_moments(result.draws, target)


def test_the_normal_has_the_stated_moments_and_is_ill_conditioned():
    target = OWN["ill_conditioned"]()
    mean, sd = target.moments()
    precision = -np.asarray(jax.jit(jax.hessian(target.logdensity))(mean))
    np.testing.assert_allclose(np.linalg.inv(precision).diagonal(), sd**2)
    assert not np.any(jax.jit(jax.grad(target.logdensity))(mean))
    assert np.linalg.cond(precision) > 1e6


@pytest.mark.slow
def test_the_gibbs_sweep_given_to_mcjax_draws_from_eight_schools():
    x = mcjax.sample(**gibbs_call(), key=0, num_chains=64, num_draws=1000).draws
    mu, tau = x["mu"][..., None], x["tau"][..., None]
    assert_moments(np.concatenate([mu + tau * x["z"], mu, abs(tau)], -1), OWN["eight_schools"]())
