import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import DensityError, DiagnosisWarning, distributions, kernels
from tests.assertions import assert_chain_mean
from tests.regression import fit
from tests.target.inspection.calls import evaluated, sample

GENERATOR = np.random.default_rng(0)
SOURCES = {
    "NumPy's global generator": np.random.normal,
    "a generator": GENERATOR.normal,
    "a new generator": lambda: np.random.default_rng().normal(),
    "an array": lambda: jnp.sum(GENERATOR.normal(size=3)),
    "an index": lambda: jnp.arange(999.0)[GENERATOR.integers(999, size=9)].sum(),
    "Python's generator": random.random,
    "SciPy": stats.norm.rvs,
}
FROZEN = "computes with other numbers each time.*jax.random"


def correlated(p):
    return -(p["a"] ** 2 - 1.8 * p["a"] * p["b"] + p["b"] ** 2) / (2 * 0.19)


def gibbs(noise, wrap=lambda function: function):
    kernel = kernels.gibbs(
        {
            "a": wrap(lambda key, p: 0.9 * p["b"] + 0.19**0.5 * noise(key)),
            "b": lambda key, p: 0.9 * p["a"] + 0.19**0.5 * jax.random.normal(key),
        }
    )
    return mcjax.sample(correlated, {"a": 0.0, "b": 0.0}, key=0, kernel=kernel)


@pytest.mark.parametrize("draw", SOURCES.values(), ids=SOURCES)
def test_a_frozen_draw_is_refused_in_a_density_and_in_a_simulator(draw):
    with pytest.raises(DensityError, match=f"logdensity {FROZEN}"):
        sample(lambda a: a[0] * draw())
    with pytest.raises(DensityError, match=f"simulate {FROZEN}"):
        fit().predict(lambda key, p: jax.random.normal(key) + draw(), key=0)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_frozen_conditional_is_refused(wrap):
    with pytest.raises(DensityError, match=f"conditional of a {FROZEN}"):
        gibbs(lambda _: GENERATOR.normal(), wrap)


@pytest.mark.slow
def test_the_conditional_is_right_with_its_own_key():
    assert_chain_mean(gibbs(jax.random.normal).draws["a"] ** 2, 1)


def features():
    return jax.random.normal(jax.random.key(7), (3, 2))


def test_a_fixed_key_in_place_of_the_given_one_runs_with_a_warning():
    with pytest.warns(DiagnosisWarning, match="^Fixed random numbers: simulate ignores its key"):
        beta, value = evaluated(lambda beta, _: features() @ beta, 0)
    np.testing.assert_allclose(value, features() @ beta)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [features, lambda: np.random.default_rng(7).normal(size=(3, 2))])
def test_a_density_may_build_fixed_random_features(matrix):
    result = sample(lambda a: -jnp.sum((matrix() @ a - 1) ** 2) / 2, init=np.zeros(2))
    x = np.asarray(matrix())
    assert_chain_mean(result.draws, np.linalg.solve(np.eye(2) + x.T @ x, x.sum(0)))


def test_a_random_start_that_a_solver_forgets_runs_with_a_warning():
    def root(beta, _):
        return jax.lax.fori_loop(0, 60, lambda _, x: (x + beta[0]) / 2, GENERATOR.normal())

    with pytest.warns(DiagnosisWarning, match=f"^Fixed random numbers: simulate {FROZEN}"):
        beta, value = evaluated(root, 0)
    assert value == pytest.approx(beta[0])


def test_a_frozen_proposal_is_refused_even_if_its_first_draws_agree():
    steps = iter([1.0] * 4 + [-1.0] * 99)
    kernel = kernels.metropolis_hastings(lambda key, x: x + next(steps))
    with pytest.raises(DensityError, match=f"propose {FROZEN}"):
        sample(lambda a: 0.0, kernel=kernel)


def test_a_kernel_under_the_users_own_jit_is_checked():
    kernel = kernels.metropolis_hastings(lambda key, x: x + GENERATOR.normal())
    state = kernel.init(jnp.negative, 0.0)
    with pytest.raises(DensityError, match=f"propose {FROZEN}"):
        jax.jit(lambda key: kernel.step(key, jnp.negative, state))(jax.random.key(0))


def test_an_integrand_is_checked():
    with pytest.raises(DensityError, match=f"f {FROZEN}"):
        mcjax.expectation(
            lambda x: x + GENERATOR.normal(), distributions.normal(), key=0, num_samples=99
        )


def test_the_simulator_of_a_distribution_is_checked():
    def simulator(key):
        return jax.random.normal(key) + GENERATOR.normal()

    with pytest.raises(DensityError, match=f"simulator {FROZEN}"):
        mcjax.expectation(jnp.square, simulator, key=0, num_samples=99)
    law = distributions.custom(simulator, jnp.negative)
    with pytest.raises(DensityError, match=f"simulator {FROZEN}"):
        law.sample(jax.random.key(0), (3,))
    assert law.log_prob(2.0) == -2


def test_a_function_of_weighted_draws_is_checked():
    law = distributions.normal()
    result = mcjax.importance_sample(law.log_prob, law, key=0, num_samples=1000)
    with pytest.raises(DensityError, match=f"f {FROZEN}"):
        result.expectation(lambda x: x + GENERATOR.normal())


def test_numbers_that_are_fixed_or_unused_are_no_error():
    def function(beta, _):
        jnp.exp(GENERATOR.normal())
        return beta * np.random.default_rng(1).normal()

    beta, value = evaluated(function, 0)
    np.testing.assert_allclose(value, beta * np.random.default_rng(1).normal())
