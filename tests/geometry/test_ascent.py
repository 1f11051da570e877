"""Both ascents reach known peaks and walls, and survive values that are not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax.geometry.ascent import ascend, ascend_on_host
from mcjax.state import State

STARTS = np.random.default_rng(0).uniform(0.1, 3, (8, 2))
# Each function is nowhere above zero, and comes as close to it as floats allow.
FUNCTIONS = {
    "badly scaled": lambda x: -((x[0] - 1) ** 2) - 1e6 * (x[1] - 2) ** 2,
    "NaN outside": lambda x: (jnp.log(20 * x) - 20 * x + 1).sum(),
    "wall": lambda x: jnp.where(x.sum() < 7, x.sum() - 7, -jnp.inf),
    "heavy tails": lambda x: -jnp.log1p(1e4 * ((x - 1) ** 2).sum()),
}


def in_a_program(function, starts):
    def finite(x):
        return jnp.where(jnp.isfinite(function(x)), function(x), -jnp.inf)

    return jax.jit(lambda x: ascend(finite, x, jnp.ones(2, x.dtype), 400))(starts)


def from_the_host(function, starts, memory=8, **options):
    program = jax.jit(jax.vmap(jax.value_and_grad(function)))

    def evaluate(points):
        assert np.isfinite(points).all()
        points = points.astype(starts.dtype)
        return State(points, *map(np.asarray, program(points)))

    rates, sizes = np.full(len(starts), 0.01), {"max_steps": 100, "memory": memory}
    return ascend_on_host(evaluate, evaluate(starts), np.asarray, rates, **sizes, **options)[:2]


def without_memory(function, starts):
    return from_the_host(function, starts, memory=0)


@pytest.mark.parametrize("method", [in_a_program, from_the_host, without_memory])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_start_reaches_the_top(method, name, dtype):
    positions, values = method(FUNCTIONS[name], STARTS.astype(dtype))
    assert np.isfinite(positions).all()
    np.testing.assert_allclose(values, 0, atol=1e-3)


@pytest.mark.parametrize("method", [in_a_program, from_the_host])
def test_a_start_whose_gradient_is_nan_stays_where_it_is(method):
    positions, values = method(lambda x: -jnp.sqrt(x @ x), np.zeros((1, 2)))
    assert not np.any(positions)
    assert not np.any(values)


def test_a_start_that_is_above_the_level_does_not_move():
    starts = np.array([[0.5, 0.5], [4.0, 4.0]])
    positions, values = from_the_host(lambda x: -x @ x, starts, level=-1)
    np.testing.assert_array_equal(positions[0], starts[0])
    assert values[1] >= -1
