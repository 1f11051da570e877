import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from mcjax import (
    ArgumentError,
    DensityError,
    DiagnosisWarning,
    constraints,
    fit_proposal,
    importance_sample,
)
from mcjax.distributions import beta, normal, uniform
from mcjax.independent import replay
from mcjax.independent.tails import Tail
from tests.assertions import assert_mean
from tests.independent.assertions import assert_estimates, assert_law, kinds, variance_per_sample

N = 600_000


@pytest.fixture(scope="module")
def ramp():
    """The density x on [0, 1], from uniform proposals, over several batches."""
    return importance_sample(jnp.log, uniform(), key=0, num_samples=N)


def test_the_self_normalised_estimate_has_its_own_variance(ramp):
    estimate = ramp.expectation(lambda x: 1 - x)
    assert_estimates(estimate, 1 / 3)
    assert_estimates(ramp.log_evidence, math.log(1 / 2))
    assert variance_per_sample(estimate) == pytest.approx(8 / 135, rel=0.01)
    assert ramp.ess / N == pytest.approx(0.75, rel=0.01)
    assert ramp.pareto_k < 0


def test_the_estimates_are_the_textbook_formulas_of_the_draws(ramp):
    weights, values = special.softmax(ramp.log_weights), 1 - ramp.draws
    estimate = ramp.expectation(lambda x: 1 - x)
    assert estimate.value == pytest.approx(weights @ values, rel=1e-12)
    assert estimate.stderr**2 == pytest.approx(
        weights**2 @ (values - estimate.value) ** 2, rel=1e-5
    )
    assert ramp.ess == pytest.approx(1 / (weights @ weights))


def test_the_plain_estimate_has_its_own_variance_and_none_under_the_best_proposal(ramp):
    estimate = ramp.expectation(lambda x: 2 * (1 - x), self_normalised=False)
    assert_estimates(estimate, 1 / 3)
    assert variance_per_sample(estimate) == pytest.approx(1 / 45, rel=0.01)
    with pytest.warns(DiagnosisWarning):  # the weights alone, 1 / (3 - 3x), have no variance
        best = importance_sample(lambda x: jnp.log(2 * x), beta(2, 2), key=0, num_samples=10**4)
    exact = best.expectation(lambda x: 1 - x, self_normalised=False)
    assert exact.value == pytest.approx(1 / 3, abs=1e-7)
    assert exact.stderr < 1e-8


@pytest.mark.parametrize("key", range(5))
def test_weights_of_barely_infinite_variance_are_flagged(key):
    with pytest.warns(DiagnosisWarning, match="Pareto k"):
        result = importance_sample(lambda x: 0.0, beta(2, 2), key=key, num_samples=10**4)
    assert kinds(result) == kinds(result.log_evidence) == ["infinite_variance"]
    for self_normalised in True, False:
        with pytest.warns(DiagnosisWarning, match="Pareto k"):
            result.expectation(lambda x: jnp.exp(-(x**3)), self_normalised=self_normalised)


@pytest.mark.parametrize("method", ["systematic", "multinomial"])
def test_resampling_gives_the_target_in_random_order(ramp, method):
    draws = ramp.resample(1, 20_000, method=method)
    assert_law(draws, stats.beta(2, 1))
    assert_mean(np.stack([draws, (draws - 2 / 3) ** 2], 1)[:5000], [2 / 3, 1 / 18])


def test_systematic_resampling_gives_each_draw_its_share_to_within_one(ramp):
    order = np.argsort(ramp.draws)
    counts = np.bincount(np.searchsorted(ramp.draws[order], ramp.resample(1, N)), minlength=N)
    assert abs(counts - N * special.softmax(ramp.log_weights)[order]).max() < 1 + 1e-6


def test_batches_that_are_not_kept_are_made_again_alike(ramp, monkeypatch):
    monkeypatch.setattr(replay, "KEPT_BYTES", 0)
    remade = importance_sample(jnp.log, uniform(), key=0, num_samples=N)
    assert (len(remade._replay._kept), len(ramp._replay._kept)) == (1, 3)
    assert remade.expectation(jnp.sin).value == ramp.expectation(jnp.sin).value
    np.testing.assert_array_equal(remade.resample(1, 100), ramp.resample(1, 100))


def test_kept_weights_lose_nothing_to_underflow():
    def half_normal(x):
        return jnp.where(x > 0, -((300 * x) ** 2) / 2, -jnp.inf)

    result = importance_sample(half_normal, uniform(), key=0, num_samples=N)
    np.testing.assert_allclose(result.log_weights, -((300 * result.draws) ** 2) / 2)
    estimate = result.expectation(lambda x: 300 * x)
    assert_estimates(estimate, math.sqrt(2 / math.pi))
    for count, value in zip(estimate.running.num_samples, estimate.running.value, strict=True):
        if result.log_weights[:count].max() > -700:
            weights = special.softmax(result.log_weights[:count])
            assert value == pytest.approx(300 * weights @ result.draws[:count], rel=1e-9)


def test_the_tail_of_many_batches_is_that_of_all_their_weights():
    result = importance_sample(lambda x: x / 2 - x**2 / 2, normal(), key=0, num_samples=5e6)
    whole = Tail.fit(np.exp(result.log_weights), 5 * 10**6)
    assert result.pareto_k == pytest.approx(whole.k, rel=1e-9)


def test_pareto_smoothing_agrees_with_arviz():
    stats_module = pytest.importorskip("arviz_stats.base")

    def run(smooth):
        with pytest.warns(DiagnosisWarning):
            return importance_sample(
                lambda x: -(x**2) / 8, normal(), key=0, num_samples=1e4, smooth=smooth
            )

    raw, smoothed = run(False), run(True)
    expected, k = stats_module.array_stats.psislw(-raw.log_weights)
    assert raw.pareto_k == smoothed.pareto_k == pytest.approx(k, abs=1e-3)
    np.testing.assert_allclose(special.log_softmax(smoothed.log_weights), expected, atol=0.01)
    weights = special.softmax(smoothed.log_weights)
    assert smoothed.ess == pytest.approx(1 / (weights @ weights))


def test_float32_weights_far_below_underflow_and_a_function_undefined_off_the_support(float32):
    def half_normal(x):
        return jnp.where(x > 0, -(x**2) / 2 - 1000, -jnp.inf)

    result = importance_sample(half_normal, normal(0, 2), key=0, num_samples=N)
    assert_estimates(result.log_evidence, math.log(math.pi / 2) / 2 - 1000)
    assert_estimates(result.expectation(jnp.log), -(np.euler_gamma + math.log(2)) / 2)


@pytest.mark.slow
def test_laplaces_approximation_is_exact_for_a_normal_target():
    mean = np.array([1e4, -2e-3])
    covariance = np.array([[1e2, 9e-4], [9e-4, 1e-8]])

    def logdensity(x):
        return -(x - mean) @ np.linalg.inv(covariance) @ (x - mean) / 2

    proposal = fit_proposal(logdensity, [0, 0], df=None)
    result = importance_sample(logdensity, proposal, key=0, num_samples=1000)
    assert result.ess == pytest.approx(1000)
    exact = math.log(2 * math.pi) + np.linalg.slogdet(covariance)[1] / 2
    assert result.log_evidence.value == pytest.approx(exact, abs=1e-6)


def test_a_fitted_student_proposal_respects_constraints():
    def logdensity(point, count):
        return count * jnp.log(point["rate"]) - 2 * point["rate"] - (point["x"] - 3) ** 2 / 2

    init, positive = {"rate": 1, "x": 0}, {"rate": constraints.positive}
    proposal = fit_proposal(logdensity, init, constraints=positive, data=6.0)
    result = importance_sample(logdensity, proposal, key=0, num_samples=1e5, data=6.0)
    assert result.ess > 0.7e5
    assert_estimates(result.log_evidence, math.log(720 / 2**7 * math.sqrt(2 * math.pi)))
    assert_estimates(
        result.expectation(lambda p: jnp.array([p["rate"], p["x"]])), np.array([3.5, 3])
    )


@pytest.mark.parametrize(
    ("logdensity", "message"), [(lambda x: x, "no smooth peak"), (lambda x: jnp.log(-x), "at init")]
)
def test_a_density_with_no_peak_gets_no_proposal(logdensity, message):
    with pytest.raises(DensityError, match=message):
        fit_proposal(logdensity, 1.0)


def test_bad_input_is_named(ramp):
    with pytest.raises(DensityError, match="nan at a sampled point"):
        importance_sample(jnp.log, normal(), key=0, num_samples=100)
    with pytest.raises(DensityError, match="-inf at all 100"):
        importance_sample(lambda x: -jnp.inf, normal(), key=0, num_samples=100)
    with pytest.raises(ArgumentError, match="multinomial"):
        ramp.resample(0, 10, method="residual")
