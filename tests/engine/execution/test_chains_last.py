"""Runs whose tiles have the chains along the last axis."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import mcjax
from mcjax import constraints, kernels
from mcjax.engine.execution import build, plan
from mcjax.engine.execution.chunk import Batching
from mcjax.jaxpr.rewrites.lanes import vmap_last
from mcjax.kernels.noise import Noise
from tests.assertions import assert_chain_mean

pytestmark = pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="chains stay first")

KERNELS = {
    "hmc": kernels.hmc(step_size=0.3, num_steps=3, mass_matrix=np.eye(4) + 0.2),
    "mala": kernels.mala(step_size=0.5),
    "random_walk": kernels.random_walk(step_size=0.5, steps="uniform"),
    # Only the arithmetic is compared, so these need not be the density's own conditionals.
    "gibbs": kernels.gibbs(
        {
            "line": lambda key, x: x["other"] + jax.random.normal(key, (2,)),
            "scale": lambda key, x: jax.random.exponential(key) + x["line"][1] ** 2,
            "other": lambda key, x: jax.random.uniform(key) * x["scale"],
        }
    ),
}


def has_chains_last(result):
    *_, chunk = result._run.executor._programs.chunks.values()
    return chunk.compiled.function.batching is Batching.CHAINS_LAST


def regression(x, data):
    fit = norm.logpdf(data, x["line"][0] + x["line"][1] * np.arange(5), x["scale"]).sum()
    return fit + norm.logpdf(x["line"]).sum() - x["scale"] - (x["other"] - x["line"][0]) ** 2


@pytest.mark.slow_cases("mala", "gibbs")
@pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
@pytest.mark.parametrize("name", KERNELS)
def test_the_draws_are_those_of_chains_first(name, monkeypatch):
    def run():
        return mcjax.sample(
            regression,
            {"line": np.zeros(2), "scale": 1.0, "other": 0.0},
            key=0,
            data=np.array([0.3, -1, 2, 0.5, 1]),
            constraints={"scale": constraints.positive},
            kernel=KERNELS[name],
            num_chains=67,  # the last tile is short
            num_warmup=0,
            num_draws=6,
        )

    monkeypatch.setattr(plan, "num_cores", lambda: 2)
    last = run()
    monkeypatch.setattr(build, "MAX_LANE_VALUES", 0)
    first = run()
    assert has_chains_last(last)
    assert not has_chains_last(first)
    assert np.ptp(last.draws["other"], axis=1).any()
    assert last.stats.keys() == first.stats.keys()
    for ours, theirs in ((last.draws, first.draws), (last.stats, first.stats)):
        for key in theirs:
            np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-7, atol=1e-9, strict=True)


@pytest.mark.slow_cases("float64")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tuned_run_is_right(dtype):
    def skewed(x):
        return norm.logpdf(x[1:], x[0], 0.5).sum() + 8 * x[0] - jnp.exp(x[0])

    result = mcjax.sample(skewed, np.zeros(3, dtype), key=0, num_chains=1024, num_draws=400)
    assert has_chains_last(result)
    first = result.draws[..., :1].astype(float)
    standard = 2 * (result.draws[..., 1:] - first)
    assert_chain_mean(np.dstack([np.exp(first) - 8, standard, standard**2 - 1]), 0)


@pytest.mark.slow
def test_a_transported_transition_is_that_of_vmap():
    def funnel(x):
        return norm.logpdf(x[0]) + norm.logpdf(x[1:], x[0] ** 2, jnp.exp(x[0] / 2)).sum()

    run = mcjax.sample(funnel, np.zeros(4), key=0)._run
    kernel, tuning = run.call.kernel, run.state.tuned.tuning
    assert tuning.extra.transport
    tuning = tuning._replace(step_size=0.5, extra=tuning.extra._replace(max_halvings=None))
    density, state = run.call.model.density(run.call.model.data), run.state.chains.state
    state = jax.tree.map(np.transpose, state)

    def transition(state, normal):
        noise = Noise(normal, jnp.array([0.5]), jnp.array([0.3]))
        return kernel.transition(noise, density, state, jax.tree.map(jnp.asarray, tuning))

    args = state, np.random.default_rng(0).normal(size=state.position.shape)
    expected = jax.jit(jax.vmap(transition, -1, -1))(*args)
    chex.assert_trees_all_close(
        jax.jit(vmap_last(transition, (-1, -1)))(*args), expected, atol=1e-9
    )
