"""From uniform numbers to draws of standard laws, in forms that vectorise."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mcjax.distributions.base import Shape
from mcjax.distributions.uniforms import Uniforms, draw_uniforms

# At least 95% of gamma proposals pass, so the chance of needing more rounds is below 1e-80.
MAX_GAMMA_ROUNDS = 64
# From this many normals, two for each logarithm save more time than they take to compile.
MIN_PAIRED = 2**18


def standard_normal(uniforms: Uniforms) -> Array:
    """The normal quantiles of `uniforms`."""
    from jax.scipy.special import ndtri

    return uniforms.signed(-ndtri(uniforms.tail))


def between(uniforms: Uniforms, low: Array, high: Array) -> Array:
    """Uniform points strictly between `low` and `high`, where a density may be infinite."""
    width = high - low
    lower_half = uniforms.below < uniforms.above
    x = jnp.where(lower_half, low + width * uniforms.below, high - width * uniforms.above)
    low, high = jax.lax.stop_gradient((low, high))
    return x.clip(jnp.nextafter(low, high), jnp.nextafter(high, low))


@functools.partial(jax.jit, static_argnums=1)
def normal_draws(key: Array, shape: Shape, number: Any = 0) -> Array:
    """By Box and Muller's transform, which is several times quicker than the quantile."""
    size = math.prod(shape)
    in_pairs = size >= MIN_PAIRED and size % 2 == 0
    circles = (size // 2,) if in_pairs else shape
    radius, angle = (draw_uniforms(key, circles, number + i).below for i in (0, 1))
    radius = jnp.sqrt(-2 * jnp.log(radius))
    if not in_pairs:
        return radius * sin_pi(angle - 0.5)
    angle = 2 * angle - 1
    sine = sin_pi(jnp.where(abs(angle) > 0.5, jnp.sign(angle) - angle, angle))
    draws = jnp.zeros(size, radius.dtype)
    # XLA would not vectorise a concatenation.
    for start, side in ((0, sine), (size // 2, sin_pi(0.5 - abs(angle)))):
        draws = jax.lax.dynamic_update_slice_in_dim(draws, radius * side, start, 0)
    return draws.reshape(shape)


@jax.jit
def sin_pi(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2, to rounding. A CPU takes `jnp.sin` one number at a time."""
    total, square = jnp.zeros_like(x), x * x
    for power in range(21, 0, -2):
        total = math.pi**power / math.factorial(power) - square * total
    return x * total


def log_gamma_draws(key: Array, shapes: Array) -> Array:
    """Logs of gamma draws (Marsaglia and Tsang 2000), by rounds over the whole array.

    `jax.random.gamma` loops over the elements on a CPU, and takes seconds to compile.
    """
    d = jnp.where(shapes < 1, shapes + 1, shapes) - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, logs = carry
        normal = normal_draws(key, d.shape, 4 * number)
        second, third = (draw_uniforms(key, d.shape, 4 * number + i) for i in (2, 3))
        log_cube = 3 * jnp.log1p(normal / jnp.sqrt(9 * d))
        passed = jnp.log(second.below) < normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube))
        draws = jnp.log(d) + log_cube + jnp.where(shapes < 1, jnp.log(third.below) / shapes, 0)
        return number + 1, jnp.where(jnp.isnan(logs) & passed, draws, logs)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return jnp.isnan(carry[1]).any() & (carry[0] < MAX_GAMMA_ROUNDS)

    return jax.lax.while_loop(unfinished, attempt, (jnp.uint32(0), jnp.full_like(d, jnp.nan)))[1]
