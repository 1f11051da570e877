"""Runs whose draws look fine and are wrong, and runs whose draws look odd and are right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import constraints, kernels
from mcjax import distributions as dist
from tests.assertions import assert_chain_mean

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")


def problems(result):
    return {problem.kind: problem for problem in result.diagnosis.problems}


def test_an_angle_that_is_cut_by_its_bounds_is_flagged(float32):
    bounds = constraints.interval(-np.pi, np.pi)
    cut = mcjax.sample(lambda x: 100 * jnp.cos(x - 3.05), 3.0, key=0, constraints=bounds)
    assert "constraints.circular" in problems(cut)["modes"].remedy
    whole = mcjax.sample(lambda x: 100 * jnp.cos(x - 2.5), 3.0, key=0, constraints=bounds)
    assert whole.diagnosis.ok


@pytest.mark.parametrize(("bound", "is_ok"), [(1e6, False), (1e3, True)])
def test_a_value_that_a_far_bound_rounds_is_flagged(float32, bound, is_ok):
    wide = constraints.interval(-bound, bound)
    result = mcjax.sample(lambda x: -60 * (x - 3) ** 2, 0.0, key=0, constraints=wide)
    assert result.diagnosis.ok == is_ok
    if is_ok:
        assert_chain_mean((result.draws - 3) ** 2, 1 / 120)
    else:
        assert "float64" in problems(result)["precision"].remedy


@pytest.mark.parametrize("in_block", [False, True])
def test_an_independent_proposal_must_cover_the_target(in_block):
    kernel = kernels.independence(dist.gamma(1, 0.5))
    kernel = kernels.gibbs({"x": kernel}) if in_block else kernel
    call = {"key": 0, "kernel": kernel, "starts": np.linspace(0.5, 2, 16)}
    result = mcjax.sample(lambda x: -((x - 1) ** 2) / 2, 1.0, **call)
    assert "outside_proposal" in problems(result)
    result = mcjax.sample(lambda x: jnp.where(x > 0, -x, -jnp.inf), 1.0, **call)
    assert result.diagnosis.ok


def two_modes(x):
    wide = jax.scipy.stats.norm.logpdf(x, -5, 1).sum() + np.log(0.3)
    return jnp.logaddexp(wide, jax.scipy.stats.norm.logpdf(x, 5, 0.5).sum() + np.log(0.7))


@pytest.mark.slow
@pytest.mark.parametrize("key", range(8))
def test_tempering_after_a_short_warm_up_is_right_or_flagged(float32, key):
    call = {"kernel": kernels.tempered(kernels.hmc()), "num_warmup": 300, "num_draws": 500}
    result = mcjax.sample(two_modes, np.full(5, -5.0), key=key, **call)
    if result.diagnosis.ok:
        assert_chain_mean(result.draws[..., 0] > 0, 0.7)
    else:
        assert "ladder" in problems(result)


@pytest.mark.parametrize("is_enumerated", [True, False])
def test_a_label_that_is_certain_is_not_frozen(is_enumerated):
    log_odds = np.array([0.0, 1.0, -40.0])
    draw = lambda key, _: jax.random.bernoulli(key, jax.nn.sigmoid(log_odds)).astype(int)  # noqa: E731
    kernel = kernels.gibbs({"x": kernels.enumeration(2) if is_enumerated else draw})

    def logdensity(x):
        return jnp.where((x == 0) | (x == 1), x * log_odds, -jnp.inf).sum()

    result = mcjax.sample(logdensity, np.zeros(3, int), key=0, kernel=kernel)
    assert result.diagnosis.ok
    assert_chain_mean(result.draws[..., :2], jax.nn.sigmoid(log_odds[:2]))


def test_a_conditional_that_never_moves_is_frozen():
    kernel = kernels.gibbs({"x": lambda key, x: x})
    call = {"key": 0, "kernel": kernel, "num_draws": 200}
    assert "frozen" in problems(mcjax.sample(lambda x: -(x**2) / 9.0, np.int32(0), **call))


def test_a_probability_has_no_heavy_tails_though_its_odds_do(float32):
    call = {"logdensity": lambda x: -(x**2) / 2, "init": 0.0, "key": 0, "target_ess": 4000}
    bounded = mcjax.sample(track=lambda x: jax.nn.sigmoid(4 * x - 16), **call)
    assert bounded.diagnosis.ok
    assert bounded.expectation().diagnosis.ok
    assert "heavy_tails" in problems(mcjax.sample(track=lambda x: jnp.exp(4 * x - 16), **call))
    assert "heavy_tails" in problems(mcjax.sample(track=lambda x: 1 / x, **call))


@pytest.mark.slow
def test_a_gaussian_process_that_float32_spoils_names_float64(float32):
    x = np.linspace(0, 1, 25)

    def logdensity(position):
        kernel = jnp.exp(-((x[:, None] - x) ** 2) / jnp.exp(2 * position[0])) + 1e-6 * np.eye(25)
        f = jnp.exp(position[1]) * jnp.linalg.cholesky(kernel) @ position[2:]
        return -position @ position / 2 - 50 * ((f - np.sin(6 * x)) ** 2).sum()

    try:
        said = str(mcjax.sample(logdensity, np.zeros(27), key=0, num_warmup=60, num_draws=20))
    except mcjax.DensityError as error:
        said = str(error)
    assert "float64" in said


@pytest.mark.slow
def test_a_change_point_is_right_by_default(float32):
    times = np.arange(70)
    counts = np.random.default_rng(0).poisson(np.where(times < 40, 18, 23))

    def logdensity(x):
        rate = jnp.where(times < x["when"], x["rates"][0], x["rates"][1])
        return (counts * jnp.log(rate) - rate).sum() - x["rates"].sum() / 20

    bounds = {"when": constraints.interval(0, 70), "rates": constraints.positive}
    init = {"when": 35.0, "rates": np.array([20.0, 20.0])}
    result = mcjax.sample(logdensity, init, key=0, constraints=bounds)
    assert result.diagnosis.ok
    assert "for when, along which the density jumps" in str(result.diagnosis)

    # Given the number of counts before the change, both rates have gamma laws.
    before = times + 1
    shapes = 1 + np.array([counts.cumsum(), counts.sum() - counts.cumsum()])
    rates = 1 / 20 + np.array([before, 70 - before])
    weights = jax.nn.softmax(-(stats.gamma.logpdf(1, shapes, scale=1 / rates) + rates).sum(0))
    assert_chain_mean(result.draws["when"], weights @ (before - 0.5))
    assert_chain_mean(result.draws["rates"][..., 0], weights @ (shapes / rates)[0])
