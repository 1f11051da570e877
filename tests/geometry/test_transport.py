"""A transport map is a change of variables, and HMC under any map keeps its target."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax.geometry.transport import TransportMap
from mcjax.kernels.leapfrog import state_at
from mcjax.state import State
from tests.assertions import assert_mean
from tests.kernels.targets import normal_moments_after

SIZE, CONDITIONERS = 4, np.array([2, 0], np.uint32)


def arbitrary_map():
    """One whose box is so small that many points lie outside it."""
    rng, free = np.random.default_rng(0), np.isin(np.arange(SIZE), CONDITIONERS, invert=True)
    origin, shifts, slopes, bends = (
        0.4 * rng.normal(size=(*shape, SIZE)) * free for shape in [(), (2,), (2,), (2, 2)]
    )
    box = np.array([[0.2, -0.1], [1.2, 0.8], [-1.0, -1.5], [1.3, 0.9]])
    return TransportMap(
        CONDITIONERS, *box, origin, shifts, slopes, slopes.sum(1), bends + bends.swapaxes(0, 1)
    )


MAP = arbitrary_map()
POINTS = 1.5 * np.random.default_rng(1).normal(size=(50, SIZE))


def skewed(x):
    return jnp.sum(x - jnp.exp(x)) + x[0] * x[1] / 3


def locate(reference):
    return MAP.evaluate(partial(state_at, skewed), reference)


def position_of(reference):
    return locate(reference).extra.position


def test_the_reference_density_has_the_jacobian_and_the_gradient_that_autodiff_gives():
    def by_autodiff(reference):
        volume = jnp.linalg.slogdet(jax.jacobian(position_of)(reference))[1]
        return skewed(position_of(reference)) + volume

    expected = jax.jit(jax.vmap(jax.value_and_grad(by_autodiff)))(POINTS)
    found = jax.jit(jax.vmap(locate))(POINTS)[1:3]
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-9)


def test_numpy_maps_as_jax_does_and_evaluating_undoes_it():
    state = State(POINTS, *map(np.asarray, jax.vmap(jax.value_and_grad(skewed))(POINTS)))
    reference = MAP.to_reference(state)
    assert isinstance(reference.gradient, np.ndarray)
    assert np.abs(reference.position - POINTS).max() > 1
    located = jax.jit(jax.vmap(locate))(reference.position)
    chex.assert_trees_all_close(located, reference, rtol=1e-9, atol=1e-9)


@pytest.mark.slow_cases("max_halvings1")
@pytest.mark.parametrize("max_halvings", [None, np.int32(2)])
def test_hmc_under_a_map_that_does_not_suit_keeps_the_target(max_halvings):
    assert_mean(normal_moments_after(SIZE, transport=MAP, max_halvings=max_halvings), 0)


@pytest.mark.slow
def test_without_the_volume_it_does_not(monkeypatch):
    at = TransportMap._at
    monkeypatch.setattr(TransportMap, "_at", lambda *args: at(*args)._replace(log_jacobian=0.0))
    moments = normal_moments_after(SIZE, transport=MAP)
    with pytest.raises(AssertionError):
        assert_mean(moments, 0)
