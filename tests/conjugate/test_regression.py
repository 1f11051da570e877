import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from mcjax import ArgumentError, conjugate
from tests.assertions import assert_mean
from tests.conjugate.test_scalar import REVENUES

X = np.arange(51) / 10
Y = 2 * X + np.random.default_rng(2).standard_normal(51)


def test_revenues_of_unknown_variance():
    posterior = conjugate.normal_inverse_gamma(2, 12, 12 / 2, 12 * 0.6**2 / 2).update(REVENUES)
    settings = posterior.loc, posterior.precision, posterior.shape, posterior.rate
    assert_allclose(settings, [1.911905, 21, 10.5, 2.60116], rtol=1e-5)
    assert_allclose(posterior.mean["sigma2"], 0.273807, rtol=1e-5)
    assert_allclose(posterior.interval()["mu"], [1.68603, 2.13778], rtol=1e-5)
    assert_allclose(
        posterior.update(2.0).log_evidence - posterior.log_evidence,
        posterior.predictive().logpdf(2),
    )
    sigma2, ends = posterior.distribution["sigma2"], posterior.hpd(0.9)["sigma2"]
    assert_allclose(*sigma2.pdf(ends))
    assert_allclose(np.diff(sigma2.cdf(ends)), 0.9)
    assert sigma2.pdf(posterior.mode["sigma2"] * np.array([0.999, 1, 1.001])).argmax() == 1
    assert posterior.sample(0, 7)["mu"].shape == (7,)


def test_a_line_through_the_origin_under_the_flat_prior():
    posterior = conjugate.linear_regression().update(X, Y)
    assert_allclose(posterior.mean["coefficients"], [2.023182], rtol=1e-6)
    # The prior 1 / sigma**2 on sigma, not on sigma2, would give 0.0482164.
    assert_allclose(posterior.variance["coefficients"] ** 0.5, [0.0487160], rtol=1e-5)
    assert_allclose(posterior.mean["sigma2"], 1.018718, rtol=1e-5)
    assert_allclose(posterior.predictive(6).sf(13), 0.20351, rtol=1e-4)
    draws = posterior.sample(0, 10**5)
    new = np.random.default_rng(0).normal(6 * draws["coefficients"][:, 0], draws["sigma2"] ** 0.5)
    assert_mean(np.stack([new > 13, draws["sigma2"]], 1), [0.20351, 1.018718])
    with pytest.raises(ArgumentError, match="no evidence"):
        _ = posterior.log_evidence


def test_a_proper_prior_gives_the_multivariate_t_evidence_in_one_update_or_two():
    x, loc, precision = np.column_stack([X**0, X]), np.array([1, 0]), np.array([[2, 1], [1, 3]])
    prior = conjugate.linear_regression(loc, precision, 3, 2)
    scatter = 2 / 3 * (np.eye(51) + x @ np.linalg.solve(precision, x.T))
    covariance = np.linalg.inv(precision + x.T @ x)
    for posterior in prior.update(x, Y), prior.update(x[:-1], Y[:-1]).update(x[-1], Y[-1]):
        assert_allclose(posterior.log_evidence, stats.multivariate_t(x @ loc, scatter, 6).logpdf(Y))
        assert_allclose(posterior.loc, covariance @ (precision @ loc + x.T @ Y))
    assert posterior.interval()["coefficients"].shape == (2, 2)
    assert posterior.predictive(x[:3]).mean().shape == (3,)
    offsets = posterior.sample(0, 10**5)["coefficients"] - posterior.loc
    assert_mean(offsets[:, None] * offsets[..., None], covariance * posterior.mean["sigma2"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: conjugate.linear_regression([0]), "all of"),
        (lambda: conjugate.linear_regression([0, 0], [1, -1], 1, 1), "positive definite"),
        (lambda: conjugate.linear_regression([0, 0], 1, 1, 1).update(X, Y), r"\(51, 2\)"),
        (lambda: conjugate.linear_regression().update(np.stack([X, 2 * X], 1), Y), "independent"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ArgumentError, match=message):
        call()
