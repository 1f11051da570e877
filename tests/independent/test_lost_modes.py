"""SMC must show that its islands mixed, and that they lost no mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax
from mcjax import DiagnosisWarning, kernels
from mcjax.distributions import mixture, normal
from mcjax.independent.islands import Islands
from mcjax.independent.peaks import check_peaks
from mcjax.target.layout import Layout
from tests.calibration.independent import normal_modes
from tests.independent.assertions import assert_estimates, assert_flagged, kinds


def test_a_peak_is_weighed_against_the_particles_around_it():
    def logdensity(x, _):
        return jnp.logaddexp(normal(-3, 1).log_prob(x[0]), normal(4, 0.1).log_prob(x[0]))

    def check(particles, evidence):
        islands = Islands(particles.reshape(16, -1, 1), np.full(16, np.log(evidence)))
        return check_peaks(logdensity, None, Layout.of(0.0), starts, islands, rng)

    rng = np.random.default_rng(0)
    starts = rng.normal(0, 5, (512, 1))
    wide, narrow = rng.normal(-3, 1, 2048), rng.normal(4, 0.1, 2048)
    assert check(np.where(rng.random(2048) < 0.5, wide, narrow), 2).ok
    assert "The mode near x = 4" in check(wide, 1).problems[0].cause


@pytest.mark.slow
def test_a_mode_that_every_island_lost_is_named_and_importance_sampling_weighs_it():
    log_likelihood, prior, truth = normal_modes(5, [0.3, 0.7], [-3, 4], [1, 0.2])
    assert_flagged(
        lambda: mcjax.smc(log_likelihood, prior, key=0, num_particles=2000),
        "lost_mode",
        r"near x\[0\] = 3.99",
    )

    def logdensity(x):
        return log_likelihood(x) + prior.log_prob(x)

    proposal = mixture([mcjax.fit_proposal(logdensity, np.full(5, x)) for x in (-3.0, 4.0)])
    result = mcjax.importance_sample(logdensity, proposal, key=0, num_samples=10**4)
    assert_estimates(result.log_evidence, truth)


@pytest.mark.slow
def test_a_mode_that_few_islands_hold_is_flagged_and_more_particles_cure_it():
    log_likelihood, prior, truth = normal_modes(2, [0.3, 0.7], [-3, 4], [1, 0.1])
    for key in range(3):
        with pytest.warns(DiagnosisWarning):
            result = mcjax.smc(log_likelihood, prior, key=key, num_particles=2000)
        assert {"lost_mode", "not_mixed"} & set(kinds(result))
    result = mcjax.smc(log_likelihood, prior, key=0, num_particles=40_000)
    assert_estimates(result.log_evidence, truth)


def test_islands_with_different_evidences_disagree():
    particles = np.zeros((16, 100, 2))
    assert not Islands(particles, np.linspace(0, 0.1, 16)).scatter_problems()
    (problem,) = Islands(particles, np.linspace(0, 10, 16)).scatter_problems()
    assert problem.kind == "islands_disagree"


def test_islands_in_different_places_have_not_mixed():
    particles = np.random.default_rng(0).standard_normal((16, 100, 2))
    assert not Islands(particles, np.zeros(16)).mixing_problems(["a", "b"])
    particles[:2, :, 1] += 5
    (problem,) = Islands(particles, np.zeros(16)).mixing_problems(["a", "b"])
    assert (problem.kind, problem.subject) == ("not_mixed", "b")


@pytest.mark.slow
def test_without_a_gradient_a_note_says_that_no_search_was_made():
    def log_likelihood(x):
        return jax.lax.while_loop(lambda y: y > 1, jnp.sqrt, -(x**2))

    options = {"key": 0, "num_particles": 512, "kernel": kernels.random_walk()}
    diagnosis = mcjax.smc(log_likelihood, normal(), **options).diagnosis
    assert diagnosis.ok
    assert "gradient" in diagnosis.notes[0]
