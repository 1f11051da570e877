import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax import (
    ArgumentError,
    DensityError,
    DiagnosisWarning,
    conjugate,
    constraints,
    kernels,
    smc,
)
from mcjax.distributions import custom, gamma, normal, uniform
from tests.assertions import assert_within_errors
from tests.independent.assertions import assert_estimates, kinds

# Particles share ancestors. Their means are judged as if this share of them were independent.
WORTH = 0.2


def assert_particle_mean(values, mean, variance):
    assert_within_errors(values.mean(0), mean, np.sqrt(variance / (WORTH * len(values))))


def assert_evidence(result, truth):
    assert abs(result.log_evidence.value - truth) < 4 * result.log_evidence.stderr < 0.6
    assert result.diagnosis.ok


def test_the_evidence_and_posterior_of_a_conjugate_regression():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(40), rng.normal(2, 1, (40, 2))])
    y = x @ [1, -2, 0.5] + 0.7 * rng.standard_normal(40)
    exact = conjugate.linear_regression(np.zeros(3), 0.1, 3, 2).update(x, y)

    def log_likelihood(point, data):
        scale = point["precision"] ** -0.5
        return normal(data["x"] @ point["z"] * scale, scale).log_prob(data["y"])

    result = smc(
        log_likelihood,
        {"precision": gamma(3, 2), "z": normal(np.zeros(3), 10**0.5)},
        key=0,
        num_particles=3000,
        constraints={"precision": constraints.positive},
        data={"x": x, "y": y},
    )
    assert_evidence(result, exact.log_evidence)
    assert result.powers[[0, -1]].tolist() == [0, 1]
    sigma2 = 1 / result.draws["precision"]
    draws = {"sigma2": sigma2, "coefficients": result.draws["z"] * sigma2[:, None] ** 0.5}
    for name, values in draws.items():
        assert len(values) == 3000
        assert_particle_mean(values, exact.mean[name], exact.variance[name])


def two_modes(x):
    near, far = normal([-4, -4], 0.2).log_prob(x), normal([5, 3], 0.5).log_prob(x)
    return jnp.logaddexp(math.log(0.3) + near, math.log(0.7) + far)


TWO_MODE_PARTS = np.array(
    [
        0.3 * stats.norm(0, math.hypot(5, 0.2)).pdf([-4, -4]).prod(),
        0.7 * stats.norm(0, math.hypot(5, 0.5)).pdf([5, 3]).prod(),
    ]
)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, kernels.random_walk()])
def test_two_modes_get_their_evidence_and_their_shares(kernel):
    result = smc(two_modes, normal([0, 0], 5), key=0, num_particles=8000, kernel=kernel)
    assert_evidence(result, math.log(TWO_MODE_PARTS.sum()))
    # The share is a ratio of two evidences, the smaller of which has about twice the error.
    share = TWO_MODE_PARTS[0] / TWO_MODE_PARTS.sum()
    assert_within_errors((result.draws[:, 0] < 0).mean(), share, result.log_evidence.stderr)
    near = result.draws[result.draws[:, 0] < 0]
    assert_particle_mean(near, -4 * 25 / 25.04, 0.04)


@pytest.mark.slow
def test_a_skewed_float32_target_that_excludes_most_of_the_prior(float32):
    def log_likelihood(x):
        return jnp.where(x > 0.9, -200 * (x - 0.9), -jnp.inf)

    result = smc(
        log_likelihood, uniform(), key=0, num_particles=4000, kernel=kernels.slice_sampler()
    )
    assert result.draws.dtype == np.float32
    assert_estimates(result.log_evidence, math.log(1 / 200))
    assert_particle_mean(result.draws, 0.905, 200**-2)


def test_a_kernel_that_cannot_move_is_flagged():
    stuck = kernels.random_walk(step_size=1e3)
    with pytest.warns(DiagnosisWarning, match="(?s)groups of particles.*were accepted"):
        result = smc(two_modes, normal([0, 0], 5), key=0, num_particles=128, kernel=stuck)
    assert {"islands_disagree", "not_mixed", "stuck"} <= set(kinds(result))


def test_a_likelihood_that_is_nan_beyond_the_first_particles_is_flagged():
    def log_likelihood(x):
        return jnp.where(abs(x) < 6, -(x**2) / 2, jnp.nan)

    wide = kernels.random_walk(step_size=3)
    with pytest.warns(DiagnosisWarning):
        result = smc(log_likelihood, normal(), key=0, num_particles=512, kernel=wide)
    assert "nan" in kinds(result)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"num_particles": 10}, ArgumentError, "at least 64"),
        ({"kernel": kernels.hmc}, ArgumentError, "parentheses"),
        ({"kernel": kernels.gibbs({"x": lambda key, x: x})}, ArgumentError, "lower powers"),
        ({"constraints": constraints.positive}, ArgumentError, "draws of prior"),
        ({"prior": custom(lambda key: jnp.int32(1), lambda x: 0.0)}, ArgumentError, "integers"),
        ({"log_likelihood": jnp.log}, DensityError, "nan"),
        ({"log_likelihood": np.log}, DensityError, "log_likelihood passes"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"log_likelihood": jnp.sin, "prior": normal(), "key": 0, "num_particles": 64}
    with pytest.raises(error, match=message):
        smc(**arguments | changes)
