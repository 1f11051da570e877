"""Poisson counts whose log-rate reverts to a mean, solved twice against a forward filter."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random

from mcjax import distributions, kernels, sample
from mcjax.constraints import positive
from tests.examples.chains import assert_moments

LENGTH = 100


def simulate():
    rng = np.random.default_rng(0)
    x = 0.1 * rng.standard_normal(LENGTH)
    for t in range(1, LENGTH):
        x[t] += 0.7 * x[t - 1]
    return rng.poisson(5 * np.exp(x))


def lagged(p):
    return jnp.concatenate([jnp.zeros(1), p["x"][:-1]])


def squared_shocks(p):
    return ((p["x"] - (1 - p["kappa"]) * lagged(p)) ** 2).sum()


def logdensity(p, counts):
    mu, variance = p["mu"], p["variance"]
    prior = 4 * jnp.log(mu) - mu - 50 * (p["kappa"] - 0.3) ** 2
    prior += -11 * jnp.log(variance) - 0.1 / variance
    states = -LENGTH / 2 * jnp.log(variance) - squared_shocks(p) / (2 * variance)
    return prior + states + (counts * (jnp.log(mu) + p["x"]) - mu * jnp.exp(p["x"])).sum()


def draw_mu(key, p, counts):
    return random.gamma(key, 5.0 + counts.sum()) / (1 + jnp.exp(p["x"]).sum())


def draw_kappa(key, p):
    before = lagged(p)
    precision = 100 + before @ before / p["variance"]
    mean = (30 - before @ (p["x"] - before) / p["variance"]) / precision
    return mean + random.normal(key) / jnp.sqrt(precision)


def draw_variance(key, p):
    return (0.1 + squared_shocks(p) / 2) / random.gamma(key, 10 + LENGTH / 2)


def state_logdensity(x, t, p, counts):
    keep = 1 - p["kappa"]
    arriving = x - keep * lagged(p)[t]
    leaving = jnp.where(t < LENGTH - 1, jnp.roll(p["x"], -1)[t] - keep * x, 0)
    return counts[t] * x - p["mu"] * jnp.exp(x) - (arriving**2 + leaving**2) / (2 * p["variance"])


def metropolis_within_gibbs():
    states = kernels.sitewise(kernels.independence(distributions.normal(0, 0.2)), state_logdensity)
    exact = {"mu": draw_mu, "kappa": draw_kappa, "variance": draw_variance}
    return kernels.gibbs(exact | {"x[0::2]": states, "x[1::2]": states})


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_kernel", [metropolis_within_gibbs, lambda: None], ids=["gibbs", "hmc"]
)
def test_both_samplers_match_the_filter(make_kernel):
    counts = simulate()
    assert counts.sum() == 566
    init = {"mu": 5.0, "kappa": 0.3, "variance": 0.01, "x": np.zeros(LENGTH)}
    kernel = make_kernel()
    draws = sample(
        logdensity,
        init,
        key=0,
        data=counts,
        constraints={"mu": positive, "variance": positive},
        kernel=kernel,
        # The narrow proposal would never leave a start far out in its tails.
        starts=[init] * 16 if kernel else None,
        track=lambda p: jnp.stack([p["mu"], p["kappa"], jnp.sqrt(p["variance"])]),
        target_ess=2000,
    ).draws
    means, sds = np.array([[5.59465, 0.32217, 0.101262], [0.30567, 0.09033, 0.01564]])
    assert_moments(draws, means, sds**2)
