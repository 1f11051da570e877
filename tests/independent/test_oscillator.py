"""A damped oscillator under random forces: forward uncertainty, then its stiffness from data."""

import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import DiagnosisWarning, expectation, importance_sample
from mcjax.distributions import normal
from tests.assertions import assert_within_errors
from tests.independent.assertions import assert_estimates, variance_per_sample
from tests.independent.examples import oscillate


@pytest.mark.slow
def test_uncertainty_is_carried_forward_to_the_peak_acceleration():
    def peak(inputs):
        value = abs(oscillate(*inputs)[1]).max()
        return jnp.array([value, (value - 3.476) ** 2])

    inputs = normal(1, 0.05), normal(0.1, 0.03), normal(1, 0.1), normal(np.zeros(1000))
    estimate = expectation(peak, inputs, key=0, num_samples=8000)
    assert_estimates(estimate, np.array([3.476, 0.147]), truth_error=0.0014)
    assert estimate.interval(1 - 1e-6)[0][1] > 0.109  # what leaving out the mass would give


@pytest.fixture(scope="module")
def measurements():
    rng = np.random.default_rng(0)
    forces = 30 * rng.standard_normal(1000)
    observed = oscillate(1.0, 0.1, 0.8, forces)[1] + rng.standard_normal(1000)
    assert observed[0] == pytest.approx(4.955809)
    return forces, observed


def log_posterior(stiffness, measurements):
    forces, observed = measurements
    residuals = observed - oscillate(1.0, 0.1, stiffness, forces)[1]
    return normal().log_prob(residuals).sum() + normal(1, 0.1).log_prob(stiffness)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "efficiency", "variance"),
    [(0.1, 0.0642897, 1.61077e-4), (1.0, 0.0064328, 1.60816e-3)],
)
def test_the_stiffness_is_inferred_with_the_right_error(measurements, scale, efficiency, variance):
    count = round(300 / efficiency)
    result = importance_sample(
        log_posterior, normal(0.8, scale), key=0, num_samples=count, data=measurements
    )
    estimate = result.expectation(lambda k: k)
    assert_estimates(estimate, 0.801279)
    assert_estimates(result.log_evidence, -1446.991)
    # Both rest on about 300 effective draws. The naive formula's variance is 50,000 times this.
    assert_within_errors(result.ess / count / efficiency, 1, 300**-0.5)
    assert_within_errors(variance_per_sample(estimate) / variance, 1, 2 * 300**-0.5)
    resampled = result.resample(1, 1000)
    assert_within_errors(resampled.mean(), 0.801279, (2.06931e-5 * (1 / 300 + 1 / 1000)) ** 0.5)
    assert_within_errors(resampled.var() / 2.06931e-5, 1, (2 / 300 + 2 / 1000) ** 0.5)


def test_the_peak_displacement_follows_and_a_wide_proposal_is_flagged(measurements):
    options = {"key": 0, "data": measurements}
    result = importance_sample(log_posterior, normal(0.8, 0.1), num_samples=4666, **options)
    peak = result.expectation(lambda k: abs(oscillate(1.0, 0.1, k, measurements[0])[0]).max())
    assert_estimates(peak, 6.55980)
    assert_within_errors(variance_per_sample(peak) / 7.2262e-5, 1, 2 * 300**-0.5)
    with pytest.warns(DiagnosisWarning, match="worth only"):
        importance_sample(log_posterior, normal(0.8, 1), num_samples=1000, **options)
