"""Errors that rest on a few points, or on replicates that may agree by accident."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

from mcjax import DiagnosisWarning, expectation, integrate
from mcjax.distributions import normal
from mcjax.independent.replicates import largest_jumps
from tests.assertions import FALSE_ALARM
from tests.independent.assertions import assert_estimates, assert_flagged


@pytest.mark.parametrize("centre", [60, pytest.param(800, marks=pytest.mark.slow)])
def test_a_run_to_a_target_goes_on_until_it_has_resolved_a_far_peak(centre):
    def f(x):
        return x * norm.pdf(x, centre, 1)

    assert_estimates(integrate(f, -np.inf, np.inf, key=0, target_stderr=centre / 100), centre)


@pytest.mark.parametrize("method", ["plain", "sobol", "grid"])
def test_a_narrow_peak_is_named_and_closer_limits_cure_it(method):
    def run(lower, upper):
        options = {"key": 0, "num_samples": 10**4, "method": method}
        return integrate(lambda x: norm.pdf(x, 0.3, 1e-4), lower, upper, **options)

    assert_flagged(lambda: run(0, 1), "few_points", "narrow peak")
    assert_estimates(run(0.27, 0.33), 1)


def test_a_constant_is_trusted_only_if_it_is_written_as_one():
    options = {"key": 0, "num_samples": 100}
    assert_estimates(integrate(lambda x: 2.0, 0, 3, **options), 6)
    assert_flagged(
        lambda: expectation(lambda x: jnp.where(x < 6, 2.0, 0), normal(), **options), "no_variation"
    )


@pytest.mark.parametrize("num_samples", [100, 10**5])
def test_a_grid_does_not_trust_an_integral_that_diverges(num_samples):
    options = {"num_samples": num_samples, "method": "grid"}
    assert_flagged(lambda: integrate(lambda x: 1 / x, 0, 1, **options), "infinite_variance")


def test_a_jump_is_told_from_a_slope_and_from_a_pole():
    x = np.random.default_rng(0).random(4096)
    rows = np.stack([x * (x < 0.5), np.exp(x), x**-0.45])
    jumps = largest_jumps(rows, x)
    assert jumps[0] == pytest.approx(0.5, abs=0.01)
    assert jumps[1:].max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "truth", "num_samples"),
    [
        (lambda x: x < 0.123, 0.123, 1000),
        (lambda x: jnp.exp(x / 100) + (x < 0.123), 100 * np.expm1(0.01) + 0.123, 1000),
        (lambda x: x**-0.45, 1 / 0.55, 10_000),
    ],
)
def test_sobol_intervals_hold_at_a_jump_and_at_a_pole(f, truth, num_samples):
    """A calibrated 99% interval misses on one key in 100."""
    count, misses = 150, 0
    for key in range(count):
        with warnings.catch_warnings(action="ignore", category=DiagnosisWarning):
            estimate = integrate(f, 0, 1, key=key, num_samples=num_samples)
        lower, upper = estimate.interval(0.99)
        misses += not lower < truth < upper
    assert misses <= stats.binom.isf(FALSE_ALARM, count, 0.01)
