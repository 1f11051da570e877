"""Where float32 spoils an answer, every method says so, and float64 then gives the right one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, gammaln, ndtr, ndtri
from scipy import special, stats

import mcjax
from mcjax import ArgumentError, DensityError, DiagnosisWarning
from mcjax.distributions import beta, cauchy, gamma, normal, student_t
from tests.assertions import assert_mean
from tests.independent.assertions import assert_estimates, assert_flagged, assert_law

pytestmark = pytest.mark.usefixtures("float32")
slow = pytest.mark.slow
SIZE = {"key": 0, "num_samples": 4096}


def before_and_after_float64(run):
    """Check that `run` asks for float64, and return what it gives then."""
    assert_flagged(run, "precision", "jax_enable_x64")
    with jax.enable_x64(True):
        return run()


def offset_bell(x):
    return -(x**2) / 2 - 1e8


def importance(logdensity, proposal, f):
    return mcjax.importance_sample(logdensity, proposal, **SIZE).expectation(f)


@pytest.mark.parametrize(
    ("run", "truth"),
    [
        (lambda: importance(offset_bell, normal(0, 2), jnp.square), 1),
        (lambda: mcjax.integrate(jnp.sin, 1e6, 1e6 + 1, **SIZE), math.cos(1e6) - math.cos(1e6 + 1)),
        (lambda: mcjax.expectation(jnp.log, gamma(0.01), **SIZE), special.digamma(0.01)),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda: mcjax.integrate(jnp.square, -9, 9, logdensity=offset_bell, **SIZE), 1),
                (lambda: mcjax.expectation(lambda x: (x - 1e7) ** 2, normal(1e7), **SIZE), 1),
                (
                    lambda: mcjax.integrate(lambda x: x - 1e6, 1e6, 1e6 + 1, method="grid", **SIZE),
                    0.5,
                ),
                (
                    lambda: mcjax.expectation(lambda x: jnp.log1p(-x), beta(1, 0.15), **SIZE),
                    -1 / 0.15,
                ),
                (
                    lambda: importance(gamma(0.01).log_prob, gamma(0.01, 0.5), jnp.log),
                    special.digamma(0.01),
                ),
            ]
        ),
    ],
)
def test_an_estimate_asks_for_float64(run, truth):
    assert_estimates(before_and_after_float64(run), truth)


@slow
@pytest.mark.parametrize(
    "run",
    [
        lambda: mcjax.rejection_sample(offset_bell, cauchy(), **SIZE),
        lambda: mcjax.adaptive_rejection_sample(offset_bell, **SIZE),
        lambda: mcjax.inverse_cdf_sample(logdensity=offset_bell, tolerance=1e-6, **SIZE),
    ],
)
def test_draws_ask_for_float64(run):
    assert_law(before_and_after_float64(run).draws, stats.norm())


@slow
def test_counts_whose_large_terms_cancel_are_flagged():
    def poisson(rate):
        return jnp.where(rate > 0, 1e7 * jnp.log(rate) - rate - gammaln(1e7 + 1), -jnp.inf)

    near = student_t(4, 1e7, 4e3)
    for run in (
        lambda: mcjax.importance_sample(poisson, near, **SIZE),
        lambda: mcjax.smc(poisson, near, key=0, num_particles=512),
    ):
        assert_flagged(run, "precision", "large terms cancel")
    with pytest.raises(DensityError, match="jax_enable_x64"):
        mcjax.adaptive_rejection_sample(poisson, **SIZE)


@slow
def test_a_search_for_the_mode_that_rounding_stalls_asks_for_float64():
    with pytest.raises(DensityError, match="jax_enable_x64"):
        mcjax.fit_proposal(offset_bell, 1.0)


def test_a_quantile_function_far_from_zero_is_flagged():
    assert_flagged(
        lambda: mcjax.inverse_cdf_sample(quantile=lambda u: 1e7 + ndtri(u), **SIZE), "precision"
    )


def test_underflow_that_does_not_matter_is_not_flagged():
    estimate = mcjax.expectation(lambda x: x**0.1, gamma(0.01), **SIZE)
    assert_estimates(estimate, special.poch(0.01, 0.1))


@pytest.mark.parametrize("lower", [1000.1, 1e5])
def test_the_rounding_of_limits_and_points_is_part_of_the_error(lower):
    estimate = mcjax.integrate(jnp.sin, lower, lower + 0.7, key=0, num_samples=2**16)
    assert_estimates(estimate, math.cos(lower) - math.cos(lower + 0.7))


def test_limits_that_round_to_one_float_are_refused():
    with pytest.raises(ArgumentError, match="cannot tell apart. Enable float64"):
        mcjax.integrate(jnp.sin, 1e9, 1e9 + 1, **SIZE)


def test_a_target_below_the_rounding_error_ends_soon():
    with pytest.warns(DiagnosisWarning, match="Rounding alone.*jax_enable_x64"):
        estimate = mcjax.integrate(jnp.exp, 0, 1, key=0, target_stderr=1e-9)
    assert estimate.num_samples < 2**22


@slow
def test_a_found_bound_is_not_lowered_by_the_allowance_for_rounding():
    result = mcjax.rejection_sample(
        lambda x: -(x**2) / 2 - 5e5, cauchy(), key=0, num_samples=20_000
    )
    assert_mean(result.draws**2, 1)


def test_a_cdf_cut_to_its_far_tail_asks_for_float64():
    result = before_and_after_float64(lambda: mcjax.inverse_cdf_sample(cdf=ndtr, lower=5, **SIZE))
    assert_law(result.draws, stats.truncnorm(5, np.inf))
    with pytest.raises(DensityError, match="rounded a tail away"):
        mcjax.inverse_cdf_sample(cdf=ndtr, lower=7, **SIZE)


@slow
def test_a_lower_tail_is_lost_only_to_a_formula_that_cancels_and_a_logdensity_keeps_any():
    def draw(**law):
        return mcjax.inverse_cdf_sample(**law, **SIZE)

    assert_flagged(lambda: draw(cdf=lambda x: (1 + erf(x / 2**0.5)) / 2, upper=-4.5), "precision")
    assert_law(-draw(cdf=ndtr, upper=-5).draws, stats.truncnorm(5, np.inf))
    assert_law(draw(logdensity=lambda x: -(x**2) / 2, lower=5).draws, stats.truncnorm(5, np.inf))
