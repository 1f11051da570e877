"""What the textbook examples of Markov chains share."""

import math
import warnings

import numpy as np

from mcjax import DiagnosisWarning, sample
from tests.assertions import assert_chain_mean, assert_within_errors

# The variance of a chain's mean falls short of its limit by about half the inverse of this.
TIMES_PER_CHAIN = 40


def run_as_given(logdensity, init, kernel, **settings):
    """Sample with no warm-up and no regard for the verdict, to study the kernel itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiagnosisWarning)
        return sample(logdensity, init, key=0, kernel=kernel, num_warmup=0, **settings)


def length_for(tau):
    """Settings for chains that are long against `tau`, thinned to keep memory small."""
    thin = max(1, int(tau / 8))
    return {"thin": thin, "num_draws": math.ceil(TIMES_PER_CHAIN * tau / thin)}


def autocorrelation_time(draws, mean, variance, thin=1):
    """Of stationary chains, from the spread of their means, and its relative standard error."""
    tau = ((draws.mean(1) - mean) ** 2).mean() * draws.shape[1] * thin / variance
    return tau, math.sqrt(2 / len(draws))


def assert_autocorrelation_time(draws, mean, variance, tau, thin=1):
    estimate, error = autocorrelation_time(draws, mean, variance, thin)
    assert_within_errors(np.log(estimate), np.log(tau), error)


def assert_moments(draws, mean, variance):
    assert_chain_mean(draws, mean)
    assert_chain_mean((draws - mean) ** 2, variance)


def regression_data():
    x = np.arange(51) / 10
    return x, 2 * x + np.random.default_rng(2).standard_normal(51)
