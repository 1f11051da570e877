"""Mass of the target where the proposal has little or none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm, t
from scipy import stats

from mcjax import DiagnosisWarning, constraints, fit_proposal, importance_sample, rejection_sample
from mcjax.distributions import custom, gamma, mixture, normal, student_t, uniform
from mcjax.independent.probes import Inspector
from mcjax.independent.ratio import Ratio
from tests.independent.assertions import assert_estimates, assert_flagged, kinds

SIZE = {"key": 0, "num_samples": 10**4}
slow = pytest.mark.slow


def bell(x):
    return -jnp.sum((x - 1) ** 2) / 2


def test_a_proposal_that_covers_part_of_the_target_is_flagged_and_both_remedies_work():
    assert_flagged(lambda: importance_sample(bell, gamma(1, 0.5), **SIZE), "outside_proposal")
    assert_estimates(importance_sample(bell, student_t(4), **SIZE).expectation(lambda x: x), 1)
    cut = importance_sample(lambda x: jnp.where(x > 0, bell(x), -jnp.inf), gamma(1, 0.5), **SIZE)
    assert_estimates(cut.expectation(lambda x: x), stats.truncnorm(-1, np.inf, 1).mean())


def test_rejection_flags_it_too():
    result = assert_flagged(
        lambda: rejection_sample(bell, uniform(0, 9), **SIZE), "outside_proposal"
    )
    assert kinds(result.log_evidence) == ["outside_proposal"]


@slow
@pytest.mark.parametrize(
    ("logdensity", "proposal", "place"),
    [
        (bell, mixture([uniform(-9, 1), uniform(1.5, 9)]), "x = 1"),
        (
            lambda p: bell(p["a"]) + bell(p["b"]),
            {"a": student_t(4), "b": uniform([-9, 0], 9)},
            r"b\[1\] = -",
        ),
        (
            lambda k: jnp.where(k >= 0, k * np.log(4) - gammaln(k + 1.0), -jnp.inf),
            custom(
                lambda key: jax.random.randint(key, (), 0, 6),
                lambda k: jnp.where((k >= 0) & (k < 6), 0.0, -jnp.inf),
            ),
            "x = 6",
        ),
    ],
)
def test_a_gap_one_coordinate_and_whole_numbers_are_found(logdensity, proposal, place):
    assert_flagged(
        lambda: importance_sample(logdensity, proposal, **SIZE), "outside_proposal", place
    )


def test_the_draws_of_a_chain_can_be_inspected():
    draws = stats.truncnorm(-1, np.inf, 1).rvs(256, random_state=0)
    reach = Inspector(Ratio(bell, gamma(1, 0.5), None, False), draws).reach(draws, 10**4)
    assert [problem.kind for problem in reach.problems(1000)] == ["outside_proposal"]


def test_tails_that_no_draw_reaches_are_flagged_on_every_key():
    for key in range(10):
        with pytest.warns(DiagnosisWarning, match="almost never draws|Pareto k"):
            importance_sample(lambda x: t.logpdf(x, 3), normal(0, 3), key=key, num_samples=10**4)


@slow
def test_a_mode_that_no_draw_reaches_is_flagged():
    def two_modes(x):
        return jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, 15))

    assert_flagged(lambda: importance_sample(two_modes, normal(0, 2), **SIZE), "light_tails")


def test_a_little_missing_mass_counts_only_for_a_function_that_is_large_there():
    result = importance_sample(norm.logpdf, uniform(-4.5, 4.5), **SIZE)
    assert_estimates(result.expectation(jnp.square), 1)
    for self_normalised in True, False:
        with pytest.warns(DiagnosisWarning, match="never draws"):
            result.expectation(lambda x: jnp.exp(3.5 * x), self_normalised=self_normalised)


@slow
def test_a_support_that_is_plainly_meant_is_not_flagged():
    """The formula is improper beyond it, or it is a prior's, or it was declared."""
    assert importance_sample(lambda x: -(x**3), uniform(), **SIZE).diagnosis.ok
    assert importance_sample(bell, gamma(1, 0.5), proposal_is_prior=True, **SIZE).diagnosis.ok
    fitted = fit_proposal(bell, 1.0, constraints=constraints.positive)
    assert importance_sample(bell, fitted, **SIZE).diagnosis.ok


@slow
def test_a_simplex_is_not_taken_for_a_truncation():
    numpyro = pytest.importorskip("numpyro")
    proposal = numpyro.distributions.Dirichlet(np.ones(3), validate_args=False)
    assert importance_sample(bell, proposal, **SIZE).diagnosis.ok


@slow
def test_a_callback_may_refuse_points_that_no_proposal_gives():
    def checked(x):
        if (x < 0).any():
            raise ValueError("x must be positive")
        return -x

    def logdensity(x):
        return jax.pure_callback(checked, x, x, vmap_method="expand_dims")

    assert_estimates(importance_sample(logdensity, gamma(1, 0.5), **SIZE).log_evidence, 0)
