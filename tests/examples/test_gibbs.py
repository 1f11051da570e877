"""Textbook Gibbs samplers, against exact moments and autocorrelation times."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy import stats

from mcjax import kernels, sample
from mcjax.constraints import positive, unit_interval
from tests.assertions import assert_chain_mean
from tests.examples.chains import (
    assert_autocorrelation_time,
    assert_moments,
    autocorrelation_time,
    length_for,
    regression_data,
    run_as_given,
)

CENTRE = np.array([1.0, -2.0])


def moments(i):
    return lambda x, rho: (CENTRE[i] + rho * (x - CENTRE)[1 - i], jnp.sqrt(1 - rho**2))


def conditional(i):
    def draw(key, x, rho):
        mean, sd = moments(i)(x, rho)
        return mean + sd * random.normal(key)

    return draw


def run_normal_pair(update, rho, num_chains, length):
    def logdensity(x, rho):
        a, b = x - CENTRE
        return -(a**2 + b**2 - 2 * rho * a * b) / (2 - 2 * rho**2)

    starts = np.random.default_rng(0).multivariate_normal(CENTRE, [[1, rho], [rho, 1]], num_chains)
    kernel = kernels.gibbs({0: update(0), 1: update(1)})
    draws = run_as_given(logdensity, CENTRE, kernel, data=rho, starts=starts, **length).draws
    assert_moments(draws, CENTRE, 1)
    assert_chain_mean((draws - CENTRE).prod(-1), rho)
    return draws[..., 0]


@pytest.mark.parametrize("rho", [0.8, pytest.param(0.998, marks=pytest.mark.slow)])
def test_a_correlated_normal_pair(rho):
    tau = (1 + rho**2) / (1 - rho**2)
    length = length_for(tau)
    draws = run_normal_pair(conditional, rho, 1024, length)
    assert_chain_mean((draws[:, 1:] - 1) * (draws[:, :-1] - 1), rho ** (2 * length["thin"]))
    assert_autocorrelation_time(draws, 1, 1, tau, length["thin"])


@pytest.mark.slow_cases("ordered")
@pytest.mark.parametrize(
    "update",
    [
        lambda i: kernels.adler_overrelaxation(moments(i)),
        lambda i: kernels.ordered_overrelaxation(conditional(i)),
    ],
    ids=["adler", "ordered"],
)
def test_overrelaxation_is_five_times_faster_on_a_narrow_ridge(update):
    length = length_for(499.501 / 5)
    draws = run_normal_pair(update, 0.998, 128, length)
    tau, _ = autocorrelation_time(draws, 1, 1, length["thin"])
    assert tau < 499.501 / 5


@pytest.mark.slow_cases("permutation", "systematic")
@pytest.mark.parametrize("scan", ["systematic", "random", "permutation"])
def test_each_scan_of_a_table_has_its_own_transition_matrix(scan):
    table = np.array([[0.1, 0.2], [0.3, 0.4]])
    blocks = {
        "a": lambda key, x: random.categorical(key, jnp.log(table)[:, x["b"]]),
        "b": kernels.enumeration(2),
    }
    result = sample(
        lambda x: jnp.log(table)[x["a"], x["b"]],
        {"a": 0, "b": 0},
        key=0,
        kernel=kernels.gibbs(blocks, scan=scan),
        num_chains=32,
        num_draws=12_000,
    )
    first = np.einsum("cb,a,bd->abcd", table / table.sum(0), [1, 1], np.eye(2)).reshape(4, 4)
    second = np.einsum("ad,b,ac->abcd", table / table.sum(1)[:, None], [1, 1], np.eye(2))
    second = second.reshape(4, 4)
    matrix = {
        "systematic": first @ second,
        "random": (first + second) / 2,
        "permutation": (first @ second + second @ first) / 2,
    }[scan]
    flow = table.reshape(4, 1) * matrix
    assert np.allclose(flow, flow.T) == (scan != "systematic"), "only a random order is reversible"

    # Chains share the order of a scan, so the independent units are segments of time.
    cell = 2 * result.draws["a"] + result.draws["b"]
    moves = (4 * cell[:, :-1] + cell[:, 1:])[:, 199:].T.reshape(59, -1)
    seen = moves[..., None] == np.arange(16)
    assert not seen[..., flow.ravel() == 0].any()
    assert_chain_mean(seen[..., flow.ravel() > 0], flow[flow > 0])


@pytest.mark.slow
def test_normal_conditionals_with_a_bimodal_joint():
    def logdensity(p):
        x, y = p
        return -(x**2 * y**2 + x**2 + y**2 - 8 * x - 8 * y) / 2

    def given(other):
        def draw(key, p):
            precision = 1 + p[other] ** 2
            return 4 / precision + random.normal(key) / jnp.sqrt(precision)

        return draw

    kernel = kernels.gibbs({0: given(1), 1: given(0)})
    x, y = sample(logdensity, (0, 0), key=0, kernel=kernel, target_ess=3000).draws
    assert_moments(np.stack([x, y], -1), 1.859966, 2.775138)
    assert_chain_mean((x - 1.859966) * (y - 1.859966), -2.327892)


@pytest.mark.slow
def test_a_binomial_count_with_a_beta_rate():
    def logdensity(p):
        return stats.binom.logpmf(p["x"], 15, p["rate"]) + stats.beta.logpdf(p["rate"], 3, 7)

    blocks = {
        "x": lambda key, p: random.bernoulli(key, p["rate"], (15,)).sum(),
        "rate": lambda key, p: random.beta(key, 3.0 + p["x"], 22.0 - p["x"]),
    }
    draws = sample(
        logdensity,
        {"x": 3, "rate": 0.5},
        key=0,
        constraints={"rate": unit_interval},
        kernel=kernels.gibbs(blocks),
        target_ess=5000,
    ).draws
    assert draws["x"].dtype.kind == "i"
    assert_moments(draws["x"], 4.5, 7.15909)
    assert_moments(draws["rate"], 0.3, 21 / 1100)


def run_regression(design, y, prior_mean, shape, rate):
    """Coefficients with variance 10 about `prior_mean`, and an inverse gamma error variance."""

    def squares(p):
        return ((y - design @ p["beta"]) ** 2).sum()

    def logdensity(p):
        prior = -((p["beta"] - prior_mean) ** 2).sum() / 20
        power = shape + 1 + len(y) / 2
        return prior - power * jnp.log(p["variance"]) - (rate + squares(p) / 2) / p["variance"]

    def draw_beta(key, p):
        covariance = jnp.linalg.inv(
            np.eye(design.shape[1]) / 10 + design.T @ design / p["variance"]
        )
        mean = covariance @ (prior_mean / 10 + design.T @ y / p["variance"])
        return random.multivariate_normal(key, mean, covariance)

    def draw_variance(key, p):
        return (rate + squares(p) / 2) / random.gamma(key, shape + len(y) / 2)

    return sample(
        logdensity,
        {"beta": [0] * design.shape[1], "variance": 1},
        key=0,
        constraints={"variance": positive},
        kernel=kernels.gibbs({"beta": draw_beta, "variance": draw_variance}),
        num_draws=2000,
    ).draws


@pytest.mark.slow
def test_the_mean_and_variance_of_normal_data():
    y = np.log([91, 504, 557, 609, 693, 727, 764, 803, 857, 929, 970, 1043, 1089, 1195, 1384, 1713])
    draws = run_regression(np.ones((16, 1)), y, prior_mean=5, shape=3, rate=3)
    assert_chain_mean(draws["beta"], 6.62444)
    assert_chain_mean(draws["variance"], 0.652573)


@pytest.mark.slow
def test_a_regression_in_two_blocks():
    x, y = regression_data()
    draws = run_regression(np.stack([np.ones(51), x], 1), y, prior_mean=0, shape=2, rate=1)
    assert_moments(draws["beta"], np.array([-0.0576575, 2.03983]), np.square([0.274375, 0.0946595]))
    assert_chain_mean(draws["variance"], 0.996835)
