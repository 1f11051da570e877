"""Error bars must be honest: 95% intervals cover the truth 93 to 97% of the time."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax.distributions import beta, cauchy, normal, student_t

pytestmark = pytest.mark.slow

NUM_REPLICATIONS = 1000
CUBIC_INTEGRAL = 0.8075111821396714
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def cubic(x):
    return jnp.exp(-(x**3))


def bell(x):
    return -(x**2) / 2


def plain(key):
    return {
        "plain": (
            mcjax.integrate(cubic, 0, 1, key=key, num_samples=1000, method="plain"),
            CUBIC_INTEGRAL,
        )
    }


def sobol(key):
    line = mcjax.integrate(cubic, 0, 1, key=key, num_samples=4096)

    def f(x):
        return jnp.array([jnp.exp(x.sum()), x[:2] @ x[:2] < 1])

    box = mcjax.integrate(f, np.zeros(5), 1, key=key, num_samples=4096)
    return {
        "line": (line, CUBIC_INTEGRAL),
        "box": (box, np.array([(math.e - 1) ** 5, math.pi / 4])),
    }


def importance(key):
    result = mcjax.importance_sample(bell, student_t(4, 0.5, 1.5), key=key, num_samples=2000)
    return {
        "plain": (result.expectation(jnp.square, self_normalised=False), math.sqrt(2 * math.pi)),
        "self-normalised": (result.expectation(jnp.square), 1.0),
        "evidence": (result.log_evidence, LOG_ROOT_TWO_PI),
    }


def rejection(key):
    result = mcjax.rejection_sample(bell, cauchy(), key=key, num_samples=1000, log_bound=1.4)
    return {"evidence": (result.log_evidence, LOG_ROOT_TWO_PI)}


@pytest.mark.parametrize("method", [plain, sobol, importance, rejection])
def test_intervals_cover_the_truth(method):
    runs = [method(key) for key in range(NUM_REPLICATIONS)]
    for name, (_, truth) in runs[0].items():
        lower, upper = np.swapaxes([run[name][0].interval() for run in runs], 0, 1)
        coverage = ((lower <= truth) & (truth <= upper)).mean(0)
        print(method.__name__, name, coverage)
        assert np.all((coverage >= 0.93) & (coverage <= 0.97)), f"{name}: {coverage}"


@pytest.mark.parametrize("num_samples", [1000, 10_000])
def test_a_variance_that_is_barely_infinite_is_nearly_always_flagged(num_samples):
    def is_flagged(key):
        options = {"key": key, "num_samples": num_samples}
        return not mcjax.importance_sample(lambda x: -(x**3), beta(2, 2), **options).diagnosis.ok

    with warnings.catch_warnings(action="ignore", category=mcjax.DiagnosisWarning):
        share = np.mean([is_flagged(key) for key in range(200)])
    print("flagged", num_samples, share)
    assert share >= 0.97


def test_smc_intervals_cover_the_evidence_of_a_narrow_likelihood():
    size, scale, count = 10, 0.1, 100
    truth = size * (-LOG_ROOT_TWO_PI - math.log(1 + scale**2) / 2 - 0.5 / (1 + scale**2))

    def score(key):
        likelihood, prior = normal(np.ones(size), scale).log_prob, normal(np.zeros(size))
        evidence = mcjax.smc(likelihood, prior, key=key, num_particles=1024).log_evidence
        return (evidence.value - truth) / evidence.stderr

    scores = np.array([score(key) for key in range(count)])
    print("smc", scores.mean(), scores.std(), abs(scores).max())
    # Student's t with 15 degrees of freedom has a standard deviation of 1.07.
    assert abs(scores.mean()) < 5 * 1.07 / count**0.5
    assert abs(scores.std() - 1.07) < 5 * 1.07 * (0.64 / count) ** 0.5
