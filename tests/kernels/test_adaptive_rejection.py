import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax
from mcjax import kernels
from mcjax.distributions import gamma, normal, student_t
from mcjax.jaxpr.program import Program
from tests.assertions import assert_chain_mean
from tests.independent.assertions import assert_law
from tests.independent.examples import THREE_NORMALS

NUM_CHAINS = 10_000
RUN = {"key": 0, "num_chains": 32, "num_warmup": 50, "num_draws": 500}


def advance(kernel, logdensity, starts, num_steps):
    """The last position of each chain, and the statistics of every step."""

    def chain(key, start):
        def step(state, key):
            return kernel.step(key, logdensity, state)

        keys = jax.random.split(key, num_steps)
        state, info = jax.lax.scan(step, kernel.init(logdensity, start), keys)
        return state.position, info

    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)
    return jax.device_get(Program(jax.vmap(chain), keys, starts)(keys, starts))


def mixture_draws():
    rng = np.random.default_rng(0)
    parts = rng.choice(3, NUM_CHAINS, p=THREE_NORMALS.weights)
    return rng.normal(THREE_NORMALS.means[parts], THREE_NORMALS.scales[parts])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        kernels.arms(-9, 6, num_points=4),
        kernels.rejection(student_t(3, 1, 2), num_proposals=2),
        kernels.resampling(student_t(3, 1, 2), num_proposals=3),
    ],
    ids=["arms", "rejection", "resampling"],
)
def test_a_mixture_is_kept_even_by_a_poor_envelope(kernel):
    starts = mixture_draws()
    ends, info = advance(kernel, THREE_NORMALS.logdensity, starts, 3)
    assert_law(ends, THREE_NORMALS)
    assert 0.3 < info["acceptance_rate"].mean() < 0.98  # so the accept step had work to do
    assert np.mean((starts > 1.5) != (ends > 1.5)) > 0.15


@pytest.mark.parametrize("derivative_free", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_one_step_of_adaptive_rejection_is_exact_from_anywhere(derivative_free):
    def logdensity(x):
        return jnp.where(x > 0, 2 * jnp.log(x) - x, -jnp.inf)

    starts = np.geomspace(1e-3, 1e3, NUM_CHAINS)
    ends, info = advance(
        kernels.adaptive_rejection(derivative_free=derivative_free), logdensity, starts, 1
    )
    assert_law(ends, stats.gamma(3))
    assert not np.any(info["inconsistent"] | info["nonfinite"])


@pytest.mark.slow
def test_adaptive_rejection_fails_the_diagnosis_on_a_mixture():
    with pytest.warns(mcjax.DiagnosisWarning, match="not from the target"):
        mcjax.sample(THREE_NORMALS.logdensity, 0.0, kernel=kernels.adaptive_rejection(), **RUN)


@pytest.mark.slow
def test_arms_gets_the_mixture_right():
    x = mcjax.sample(THREE_NORMALS.logdensity, 0.0, kernel=kernels.arms(-10, 10), **RUN).draws
    assert_chain_mean(np.stack([x, (x + 0.1) ** 2, x <= 0], -1), [-0.1, 9.065, 0.448758])


@pytest.mark.slow
def test_each_of_the_four_serves_as_a_gibbs_block():
    def logdensity(p):
        scale = p["precision"] ** -0.5
        walk = jnp.diff(jnp.array([0, p["a"], p["b"], p["c"]]))
        return gamma(5, 4).log_prob(p["precision"]) + normal(0, scale).log_prob(walk).sum()

    blocks = {
        "a": kernels.adaptive_rejection(),
        "b": kernels.arms(-5, 5, num_points=5),
        "c": kernels.rejection(lambda p: student_t(4, p["b"], p["precision"] ** -0.5)),
        "precision": kernels.resampling(gamma(2, 1)),
    }
    draws = mcjax.sample(
        logdensity,
        {"a": 0.0, "b": 0.0, "c": 0.0, "precision": 1.0},
        kernel=kernels.gibbs(blocks),
        constraints={"precision": mcjax.constraints.positive},
        **RUN,
    ).draws
    moments = [draws["precision"], *(draws[name] ** 2 for name in "abc"), draws["a"] * draws["c"]]
    assert_chain_mean(np.stack(moments, -1), [1.25, 1, 2, 3, 1])
