"""The moments are found with no Markov chain, so they and a chain's draws check each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import mcjax
from bench import targets
from bench.jobs.ours import gibbs_call
from bench.judge import judge
from bench.targets.own import OWN, Target
from bench.targets.reference import Plan, nested_importance
from tests.assertions import assert_chain_mean

SAMPLED = (
    "logistic",
    "hierarchical",
    "state_space",
    "garch_returns",
    "two_normals",
    "gaussian_process",
)


def assert_moments(values, target):
    mean, sd = target.moments()
    assert_chain_mean(values, mean)
    assert_chain_mean((values - mean) ** 2, sd**2)


# Eight schools is checked by the NumPy baselines.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.parametrize("name", SAMPLED)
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


def test_nested_importance_sampling_corrects_the_laplace_approximation():
    def logdensity(x):
        """The steps of x[1:], less x[0], are the logs of gamma variables of shape 8."""
        steps = jnp.diff(x[1:], prepend=0) - x[0]
        return -(x[0] ** 2) / 2 + jnp.sum(8 * steps - jnp.exp(steps))

    target, count = Target(4, logdensity, lambda x: x, lambda: None), np.arange(4)
    found = nested_importance(target, Plan(count[1:], 1, 16, rounds=(64, 512)))
    sd = np.sqrt(np.maximum(count, 1) ** 2 + count * special.polygamma(1, 8))
    error = 4 * sd / np.sqrt(found["ess"])
    assert found["ess"] > 300
    assert (abs(found["mean"] - count * special.digamma(8)) < error).all()
    assert (abs(found["sd"] - sd) < error).all()
    # The first step does not depend on x[0], so every inner draw counts towards its mean.
    first = found["mean"][1] - found["mean"][0]
    assert abs(first - special.digamma(8)) < 4 * np.sqrt(special.polygamma(1, 8) / 8 / found["ess"])


@pytest.mark.slow
@pytest.mark.parametrize("name", targets.APPLIED)
def test_the_stored_moments_are_those_of_the_applied_targets(name):
    target = targets.load(name)
    result = mcjax.sample(target.logdensity, np.zeros(target.dim), key=0)
    assert judge(name, result.draws)["status"] == "ok"


@pytest.mark.slow
def test_the_gibbs_sweep_given_to_mcjax_draws_from_eight_schools():
    x = mcjax.sample(**gibbs_call(), key=0, num_chains=64, num_draws=1000).draws
    mu, tau = x["mu"][..., None], x["tau"][..., None]
    assert_moments(np.concatenate([mu + tau * x["z"], mu, abs(tau)], -1), OWN["eight_schools"]())
