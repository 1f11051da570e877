"""`vmap_last` and `assembled` against what JAX itself computes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from mcjax.compiling.assembly import assembled
from mcjax.compiling.lanes import vmap_last

# Every axis is as long as the lanes somewhere, so that a mixed-up axis cannot hide behind an error.
LANES = SIZE = 6
MATRIX = np.random.default_rng(0).normal(size=(SIZE, SIZE))
TALL = np.random.default_rng(1).normal(size=(40, SIZE))


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, slope: (jnp.clip(slope, -0.5, 0.5),))


def own_length(x, n):
    return lax.while_loop(lambda y: y.sum() < 20, lambda y: y + abs(x), x)


def late_to_vary(x, n):
    """The lanes reach the first value only in the third pass, and never the last."""
    body = lambda i, c: (c[1], c[2], c[2] + x, c[3] + i)  # noqa: E731
    return lax.fori_loop(0, n, body, (*jnp.ones((3, SIZE)), 0))


def ends_late(x, n):
    """The loop's end depends on the lanes only through an earlier pass."""
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + c[1], abs(x[0]) + 0.1), (0.0, 0.1))


DENSITIES = {
    "slices": lambda x: x[:4].sum() * x[4] ** 2 + jnp.exp(x[5]) * x[1:3].prod(),
    "gaps and strides": lambda x: x[1] ** 3 + (x[::2] ** 2).sum() + x[::-1][0] * x[3],
    "whole and part": lambda x: (x**4).sum() + (x[1:] * x[:-1]).sum() + x[2:5][1:][0] ** 2,
    "empty slice": lambda x: x[3:3].sum() + x[0] ** 2,
    "padded": lambda x: (jnp.pad(x, (1, 2), constant_values=2.0) ** 3 * np.arange(9)).sum(),
    "matrix on each side": lambda x: jnp.sin(MATRIX @ x) @ jnp.cos(x @ MATRIX),
    "long product": lambda x: jnp.tanh(TALL @ x) @ TALL[:, 0] + (jnp.sin(TALL @ x) @ TALL).sum(),
    "three axes": lambda x: jnp.sin(jnp.einsum("aib,i->ab", TALL[:12].reshape(2, 6, 6), x)).max(),
    "outer": lambda x: (jnp.outer(x, x[::-1]) * MATRIX + x[:, None] - x).T[1:, 2].sum(),
    "reshaped": lambda x: (x.reshape(2, 3).T.ravel() * np.arange(6.0)).std(),
    "gathered": lambda x: (x[np.array([0, 5, 5, 2])] ** 3).sum() + x[jnp.argmax(x)],
    "stacked": lambda x: special.logsumexp(jnp.stack([x, np.ones(SIZE), x[0] * x]), 0).sum(),
    "special": lambda x: stats.gamma.logpdf(jax.nn.softplus(x[1:]), 3 + x[0] ** 2).sum(),
    "factorised": lambda x: jnp.linalg.cholesky(jnp.outer(x, x) + np.eye(SIZE))[3:].sum(),
    "sorted": lambda x: jnp.sort(x) @ jnp.cumsum(x),
    "branching": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, jnp.where(x > 0, x, 0)).sum(),
    "scanned": lambda x: lax.scan(lambda c, y: (c * y + 1, c), x[0], x)[1].sum(),
    "own derivative": lambda x: (clipped_gradient(x) ** 2).sum(),
    "checkpointed": lambda x: jax.checkpoint(jnp.sin)(x[1:]).sum(),
    "constant": lambda x: jnp.sum(MATRIX),
}


def points(dtype=float):
    return np.random.default_rng(2).normal(size=(SIZE, LANES)).astype(dtype)


def assert_as_vmap(function, in_axes, *args):
    got = jax.jit(vmap_last(function, in_axes))(*args)
    expected = jax.jit(jax.vmap(function, in_axes, -1))(*args)
    chex.assert_trees_all_equal_shapes_and_dtypes(got, expected)
    tolerance = 1e3 * np.finfo(args[0].dtype).eps
    chex.assert_trees_all_close(got, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", DENSITIES)
def test_lanes_give_the_values_and_gradients_of_vmap(name):
    density = DENSITIES[name]
    assert_as_vmap(lambda x: (density(x), jax.grad(density)(x)), (-1,), points())


@pytest.mark.parametrize("name", ["slices", "matrix on each side", "special"])
def test_lanes_keep_float32_while_float64_is_enabled(name):
    assert_as_vmap(jax.value_and_grad(DENSITIES[name]), (-1,), points(np.float32))


@pytest.mark.parametrize("function", [own_length, late_to_vary, ends_late])
def test_loops_in_lanes(function):
    assert_as_vmap(function, (-1, None), points(), 4)


def test_lanes_stay_last_through_a_loop_of_shared_length():
    gradient = jax.grad(DENSITIES["matrix on each side"])
    descend = lambda x, n: lax.fori_loop(0, n, lambda _, y: y - gradient(y), x)  # noqa: E731
    program = str(jax.make_jaxpr(vmap_last(descend, (-1, None)))(np.ones((SIZE, 37)), 4))
    assert ",37]" in program
    assert "[37," not in program


@pytest.mark.parametrize("name", DENSITIES)
def test_an_assembled_gradient_is_the_gradient(name):
    x = points()[:, 0]
    closed = jax.make_jaxpr(jax.value_and_grad(DENSITIES[name]))(x)
    got = jax.jit(lambda x: assembled(closed, x))(x)
    expected = jax.jit(jax.value_and_grad(DENSITIES[name]))(x)
    chex.assert_trees_all_close(got, list(expected), rtol=1e-12, atol=1e-12)


def test_an_assembled_gradient_has_no_padding():
    closed = jax.make_jaxpr(jax.grad(DENSITIES["slices"]))(np.ones(SIZE))
    assert "pad" in str(closed)
    assert "pad" not in str(jax.make_jaxpr(lambda x: assembled(closed, x))(np.ones(SIZE)))
