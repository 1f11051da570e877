import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from mcjax import ArgumentError, conjugate
from tests.independent.assertions import assert_law

REVENUES = np.array([1.82, 2.30, 1.64, 1.52, 1.72, 1.36, 1.74, 2.08, 1.97])


def test_an_infection_rate():
    prior = conjugate.beta_binomial(5, 45)
    assert_allclose(np.diff(prior.distribution.cdf([0.05, 0.2])), 0.881518, rtol=1e-5)
    posterior = prior.update(10, 20)
    assert (posterior.a, posterior.b) == (15, 55)
    summaries = posterior.mean, posterior.mode, posterior.variance, math.exp(posterior.log_evidence)
    assert_allclose(summaries, [0.214286, 0.205882, 0.00237137, 2.07163e-4], rtol=1e-5)
    assert_allclose(posterior.interval(), [0.127083, 0.316930], rtol=1e-5)
    assert_allclose(posterior.hpd(), [0.122271, 0.310896], rtol=1e-5)
    predictive = posterior.predictive(20)
    chances = [0.0148541, 0.0602193, 0.125388, 0.177633, 0.191393]
    assert_allclose(predictive.pmf(range(5)), chances, rtol=1e-5)
    assert_allclose(predictive.stats(), [4.28571, 4.26847], rtol=1e-5)
    assert_law(posterior.sample(0, 1e4), stats.beta(15, 55))


def test_a_poisson_count():
    posterior = conjugate.gamma_poisson(2, 1).update(5)
    assert (posterior.shape, posterior.rate, posterior.mode) == (7, 2, 3)
    assert_allclose(posterior.interval(), [1.40718, 6.52974], rtol=1e-5)
    assert_allclose(posterior.hpd(), [1.17512, 6.13117], rtol=1e-5)
    assert_allclose(
        posterior.predictive().pmf(range(3)), [0.0585277, 0.136565, 0.182086], rtol=1e-5
    )
    assert_allclose(posterior.predictive().stats(), [3.5, 5.25])
    assert_allclose(math.exp(posterior.log_evidence), 0.046875)


def test_revenues_of_known_variance():
    posterior = conjugate.normal_known_variance(2, 0.6, REVENUES.std(ddof=1)).update(REVENUES)
    assert_allclose([posterior.mean, posterior.variance**0.5], [1.799586, 0.0948966], rtol=1e-5)


@pytest.mark.parametrize(
    ("prior", "columns", "likelihood"),
    [
        (
            conjugate.beta_binomial(2, 3),
            ([1, 4, 0], [5, 6, 2]),
            lambda p, k, n: stats.binom.pmf(k, n, p),
        ),
        (
            conjugate.gamma_poisson(2, 3),
            ([1, 4, 0], [5, 6, 2]),
            lambda r, k, t: stats.poisson.pmf(k, r * t),
        ),
        (conjugate.gamma_exponential(2, 3), ([1, 4, 0.5],), lambda r, t: r * np.exp(-r * t)),
        (
            conjugate.normal_known_variance(1, 2, 3),
            ([1, 4, 0],),
            lambda m, y: stats.norm.pdf(y, m, 3),
        ),
    ],
)
def test_evidence_mean_and_predictive_agree_with_quadrature(prior, columns, likelihood):
    def joint(x):
        terms = likelihood(x[..., None], *map(np.array, columns))
        return prior.distribution.pdf(x) * terms.prod(-1)

    grid = np.linspace(*prior.interval(1 - 1e-12), 20_001)
    evidence = integrate.simpson(joint(grid), grid)
    posterior = prior.update(*columns)
    assert_allclose(posterior.log_evidence, math.log(evidence), rtol=1e-8)
    assert_allclose(
        posterior.mean, integrate.simpson(grid * joint(grid), grid) / evidence, rtol=1e-8
    )
    assert_allclose(posterior.mode, grid[joint(grid).argmax()], atol=grid[1] - grid[0])

    before = prior.update(*(column[:-1] for column in columns))
    last, *settings = (column[-1] for column in columns)
    predictive = before.predictive(*settings)
    gain = (predictive.logpmf if settings else predictive.logpdf)(last)
    assert_allclose(before.log_evidence + gain, posterior.log_evidence)
    assert_allclose(before.update(last, *settings).log_evidence, posterior.log_evidence)


def test_the_highest_density_may_reach_an_end():
    assert_allclose(conjugate.gamma_poisson(1, 2).hpd(0.9), [0, math.log(10) / 2])
    assert_allclose(conjugate.beta_binomial(3, 1).hpd(0.9), [0.1 ** (1 / 3), 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: conjugate.beta_binomial(0, 1), "a is 0"),
        (lambda: conjugate.beta_binomial(1, 1).update(20, 10), "exceeds"),
        (lambda: conjugate.beta_binomial(1, 1).update([1, 2], [3, 3, 3]), "one for each"),
        (lambda: conjugate.beta_binomial(0.5, 0.5).hpd(), "both ends"),
        (lambda: conjugate.gamma_poisson(1, 1).update(1.5), "whole"),
        (lambda: conjugate.gamma_exponential(1, 1).update(-1), "at least 0"),
        (lambda: conjugate.normal_known_variance(0, 1, 1).update([1, np.nan]), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ArgumentError, match=message):
        call()
