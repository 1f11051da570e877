"""HMC with retries keeps a funnel, and would not without the check of the way back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax import kernels
from mcjax.engine.execution import chunk
from mcjax.geometry.metric import Diagonal
from mcjax.kernels.delayed_rejection import Attempts
from mcjax.kernels.noise import Noise
from mcjax.kernels.schedule import Schedule
from tests.assertions import assert_mean

KERNEL = kernels.hmc()
TUNING = kernels.Tuning(
    np.float64(1.2),
    Diagonal(np.ones(3)),
    Schedule.constant(2, float)._replace(max_halvings=np.int32(5)),
)


def funnel(x):
    return -(x[0] ** 2) / 8 - x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2


def move(key, position):
    def step(state, key):
        return KERNEL.step(key, funnel, state, TUNING)

    state, info = jax.lax.scan(step, KERNEL.init(funnel, position), jax.random.split(key, 6))
    return state.position, info["step_size"]


def from_exact_draws(count):
    z = np.random.default_rng(0).normal(size=(count, 3))
    exact = np.column_stack([2 * z[:, 0], z[:, 1:] * np.exp(z[:, :1])])
    return jax.random.split(jax.random.key(0), count), exact


def assert_is_funnel(x):
    z = np.column_stack([x[:, 0] / 2, x[:, 1:] * np.exp(-x[:, :1] / 2)])
    assert_mean(np.column_stack([z, z**2 - 1]), 0)


def test_retries_leave_the_target_invariant_whatever_the_other_chains_do():
    keys, exact = from_exact_draws(20_000)
    moved, step_size = jax.jit(jax.vmap(move))(keys, exact)
    assert np.mean(step_size < 1) > 0.3
    assert_is_funnel(moved)
    alone = jax.lax.map(lambda pair: move(*pair)[0], (keys[:30], exact[:30]))
    np.testing.assert_allclose(alone, moved[:30], rtol=1e-5)


@pytest.mark.slow
def test_without_the_way_back_they_do_not(monkeypatch):
    monkeypatch.setattr(Attempts, "reversible", property(lambda _: True))
    moved, _ = jax.jit(jax.vmap(lambda *args: move(*args)))(*from_exact_draws(20_000))
    with pytest.raises(AssertionError):
        assert_is_funnel(moved)


@pytest.mark.slow
def test_chains_taken_in_turn_move_as_in_step_but_wait_for_no_other():
    exact, rng = from_exact_draws(64)[1], np.random.default_rng(1)
    state = jax.vmap(lambda x: KERNEL.start(funnel, x))(exact)
    noise = Noise(rng.normal(size=(64, 3)), rng.uniform(size=(64, 1)), np.full(1, 0.5))
    tuning = jax.tree.map(jnp.asarray, TUNING._replace(step_size=rng.uniform(1, 1.4, 64)))

    def transition(noise, state, tuning):
        return KERNEL.transition(noise, funnel, state, tuning)

    (alone, own), (together, shared) = (
        over_chains(transition, noise, state, tuning)
        for over_chains in (chunk._sequential, chunk._lockstep)
    )
    np.testing.assert_allclose(alone.position, together.position, rtol=1e-6)
    assert own["n_steps"].min() < own["n_steps"].max() == shared["n_steps"].min()
