import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mcjax import ArgumentError, DensityError, DiagnosisWarning, rejection_sample
from mcjax.distributions import beta, cauchy, custom, gamma, laplace, normal, student_t, uniform
from mcjax.independent import rejection
from tests.assertions import assert_mean, assert_within_errors
from tests.independent.assertions import assert_estimates, assert_law

N = 10**5


def standard_normal(x):
    return -(x**2) / 2 - math.log(2 * math.pi) / 2


def skewed_beta(x):
    return 1.5 * jnp.log(x) + 3.2 * jnp.log1p(-x) - special.betaln(2.5, 4.2)


@pytest.mark.slow_cases("skewed_beta*")
@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize(
    ("logdensity", "proposal", "bound", "law"),
    [
        (standard_normal, cauchy(), 1.520347, stats.norm()),
        (standard_normal, laplace(), 1.315489, stats.norm()),
        (skewed_beta, uniform(), 2.112626, stats.beta(2.5, 4.2)),
    ],
)
def test_textbook_pairs_give_their_law_and_acceptance(logdensity, proposal, bound, law, is_given):
    log_bound = math.log(bound) if is_given else None
    result = rejection_sample(logdensity, proposal, key=0, num_samples=N, log_bound=log_bound)
    assert result.draws.shape == (N,)
    assert result.log_bound == pytest.approx(math.log(bound), abs=2e-4)
    assert_law(result.draws, law)
    assert_estimates(result.acceptance_rate, 1 / bound)
    assert_estimates(result.log_evidence, 0.0)
    assert_within_errors(result.num_proposals, N * bound, (N * bound * (bound - 1)) ** 0.5)


def test_an_unnormalised_proposal_gives_the_ratio_of_the_integrals():
    ramp = custom(lambda key: jnp.sqrt(jax.random.uniform(key)), jnp.log)
    options = {"key": 0, "num_samples": N, "log_bound": math.log(1 / 4)}
    result = rejection_sample(lambda x: 2 * jnp.log(x) + jnp.log1p(-x), ramp, **options)
    assert_law(result.draws, stats.beta(3, 2))
    assert_estimates(result.acceptance_rate, 2 / 3)
    assert_estimates(result.log_evidence, math.log((1 / 12) / (1 / 2)))


def test_a_fixed_budget_gives_a_binomial_count():
    result = rejection_sample(standard_normal, cauchy(), key=0, num_proposals=300_001)
    rate = 0.657745
    assert result.num_proposals == 300_001
    assert_within_errors(len(result.draws), 300_001 * rate, (300_001 * rate * (1 - rate)) ** 0.5)


@pytest.mark.slow
def test_the_prior_as_proposal_gives_the_posterior_and_the_evidence():
    def binomial(p):
        return math.log(math.comb(20, 10)) + 10 * jnp.log(p * (1 - p))

    options = {"key": 0, "proposal_is_prior": True}
    rare = rejection_sample(binomial, beta(5, 45), num_proposals=2**17, **options)
    assert math.exp(rare.log_bound) == pytest.approx(0.176197, rel=2e-4)
    assert_estimates(rare.acceptance_rate, 0.00117575)
    assert_estimates(rare.log_evidence, math.log(2.07163e-4))
    assert_mean(rare.draws, 0.214286)

    def poisson(rate, count):
        return count * jnp.log(rate) - rate - math.lgamma(count + 1)

    common = rejection_sample(poisson, gamma(2, 1), num_samples=10**4, data=5, **options)
    assert math.exp(common.log_bound) == pytest.approx(0.175467, rel=2e-4)
    assert_estimates(common.acceptance_rate, 0.267144)
    assert_estimates(common.log_evidence, math.log(0.046875))
    assert_law(common.draws, stats.gamma(7, scale=1 / 2))


@pytest.mark.slow
def test_a_pytree_in_float32_with_a_tiny_density(float32):
    def logdensity(point):
        return -((point["a"] - 1) ** 2 + (point["b"] ** 2).sum()) / 2 - 500

    proposal = {"a": student_t(3, 0, 2), "b": laplace([0, 0])}
    result = rejection_sample(logdensity, proposal, key=0, num_samples=20_000)
    assert result.draws["b"].dtype == np.float32
    assert_law(result.draws["a"], stats.norm(1))
    assert_law(result.draws["b"].ravel(), stats.norm())
    assert_estimates(result.log_evidence, 1.5 * math.log(2 * math.pi) - 500)


def test_float64_may_be_enabled_for_the_calling_thread_alone(float32):
    with jax.enable_x64(True):
        result = rejection_sample(standard_normal, cauchy(), key=0, num_samples=4e5, log_bound=0.5)
    assert result.draws.dtype == np.float64


def spiked(x):
    """Uniform, but for a step that neither a gradient nor a pilot is likely to find."""
    return jnp.where(abs(x - 0.3) < 2e-6, 0.5, 0.0)


def test_a_proposal_above_a_given_bound_is_an_error():
    with pytest.raises(ArgumentError, match=r"log_bound is 0.4, .* is 0.418"):
        rejection_sample(standard_normal, cauchy(), key=0, num_samples=10, log_bound=0.4)
    with pytest.raises(ArgumentError, match=r"is 0.5 at 0.(29|30)"):
        rejection_sample(spiked, uniform(), key=0, num_samples=4e6, log_bound=0)


def test_a_proposal_above_a_found_bound_restarts_the_run(monkeypatch):
    monkeypatch.setattr(rejection, "PILOT_SIZE", 32)
    result = rejection_sample(spiked, uniform(), key=0, num_samples=4e6)
    assert result.log_bound >= 0.5
    assert "began again" in result.diagnosis.notes[0]


@pytest.mark.parametrize(
    ("logdensity", "proposal", "log_bound"),
    [
        (lambda x: -jnp.log1p(x**2), normal(), None),
        (lambda x: -jnp.log1p(x**2), normal(), 12.0),
        (lambda x: -1.5 * jnp.log1p(x**2 / 2), student_t(3), None),
        (lambda x: -0.2 * jnp.log1p(-x), uniform(), None),
    ],
)
def test_a_ratio_with_no_bound_is_an_error(logdensity, proposal, log_bound):
    with pytest.raises(DensityError, match="no finite bound"):
        rejection_sample(logdensity, proposal, key=0, num_samples=10, log_bound=log_bound)


def test_the_search_climbs_to_a_narrow_peak_that_no_pilot_proposal_is_near():
    def logdensity(x):
        return 7 - (((x - np.array([2.5, -2, 1])) / np.array([0.1, 0.5, 1])) ** 2).sum()

    options = {"key": 0, "num_proposals": 1e5, "proposal_is_prior": True}
    result = rejection_sample(logdensity, normal(np.zeros(3)), **options)
    assert result.log_bound == pytest.approx(7, abs=2e-4)


def test_a_bounded_cusp_at_a_wall_is_not_mistaken_for_a_pole():
    def cusp(x):
        return jnp.where(x < 1, -jnp.sqrt(x), -jnp.inf)

    result = rejection_sample(cusp, uniform(), key=0, num_samples=10)
    assert result.log_bound == pytest.approx(0, abs=2e-4)


def test_a_hopeless_rate_is_an_error_and_an_empty_budget_warns():
    options = {"key": 0, "log_bound": 40}
    with pytest.raises(DensityError, match="hopeless"):
        rejection_sample(standard_normal, cauchy(), num_samples=N, **options)
    with pytest.warns(DiagnosisWarning, match="only 0 accepted"):
        result = rejection_sample(standard_normal, cauchy(), num_proposals=2 * N, **options)
    assert result.draws.shape == (0,)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"num_proposals": 5}, ArgumentError, "not both"),
        ({"max_proposals": 5}, ArgumentError, "max_proposals"),
        ({"log_bound": np.inf}, ArgumentError, "log_bound"),
        ({"proposal": jax.random.normal}, ArgumentError, "custom"),
        ({"logdensity": lambda x: jnp.log(x) - x**2, "log_bound": 5}, DensityError, "jnp.where"),
        ({"logdensity": lambda x: jnp.stack([x, x])}, DensityError, "not a scalar"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    arguments = {"logdensity": standard_normal, "proposal": cauchy(), "key": 0, "num_samples": 10}
    with pytest.raises(error, match=message):
        rejection_sample(**arguments | changes)
