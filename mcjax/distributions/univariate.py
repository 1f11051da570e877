"""Families on the line. Array parameters give a draw of independent elements."""

import math
from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.memory import require_dimension
from mcjax.distributions.base import Distribution, Shape, as_parameter
from mcjax.distributions.transforms import (
    between,
    log_gamma_draws,
    normal_draws,
    sin_pi,
    standard_normal,
)
from mcjax.distributions.uniforms import Uniforms
from mcjax.errors import ArgumentError


class Elementwise(Distribution):
    """Independent elements, in the shape that the parameters broadcast to."""

    _uniforms_per_element = 1

    def __init__(self, **parameters: Any) -> None:
        self._named = parameters
        shapes = {name: value.shape for name, value in parameters.items()}
        try:
            self._shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ArgumentError(f"The shapes {shapes} do not broadcast. Make them equal.") from None
        require_dimension("One draw", self._shape)
        self._size = math.prod(self._shape)
        self._num_uniforms = self._uniforms_per_element * self._size or None

    def log_prob(self, point: Any) -> Array:
        terms = self._log_prob(jnp.asarray(point, float), *self._parameters)
        return terms.sum(range(-len(self._shape), 0))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self._named.items())
        return f"{type(self).__name__}({settings})"

    @property
    def _parameters(self) -> list[Array]:
        return [jnp.asarray(value, float) for value in self._named.values()]

    def _from_uniforms(self, uniforms: Uniforms) -> Array:
        shape = (*uniforms.below.shape[:-1], *self._shape)
        return self._quantile(uniforms.map(lambda x: x.reshape(shape)), *self._parameters)

    @abstractmethod
    def _log_prob(self, *args: Any, **kwargs: Any) -> Array:
        """The log-density of each element, from the point and the parameters."""

    def _quantile(self, *args: Any, **kwargs: Any) -> Array:
        """The quantile of each element, from the uniforms and the parameters."""
        raise NotImplementedError


class Normal(Elementwise):
    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return -(((x - loc) / scale) ** 2) / 2 - jnp.log(scale * math.sqrt(2 * math.pi))

    def _quantile(self, uniforms: Uniforms, loc: Array, scale: Array) -> Array:
        return loc + scale * standard_normal(uniforms)

    def _sample(self, key: Array, shape: Shape) -> Array:
        loc, scale = self._parameters
        return loc + scale * normal_draws(key, shape + self._shape)


class Uniform(Elementwise):
    def _log_prob(self, x: Array, low: Array, high: Array) -> Array:
        return jnp.where((low <= x) & (x <= high), -jnp.log(high - low), -jnp.inf)

    def _quantile(self, uniforms: Uniforms, low: Array, high: Array) -> Array:
        return between(uniforms, low, high)


class Cauchy(Elementwise):
    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return -jnp.log1p(((x - loc) / scale) ** 2) - jnp.log(math.pi * scale)

    def _quantile(self, uniforms: Uniforms, loc: Array, scale: Array) -> Array:
        cotangent = sin_pi(0.5 - uniforms.tail) / sin_pi(uniforms.tail)
        return loc + scale * uniforms.signed(cotangent)


class Laplace(Elementwise):
    def _log_prob(self, x: Array, loc: Array, scale: Array) -> Array:
        return -abs(x - loc) / scale - jnp.log(2 * scale)

    def _quantile(self, uniforms: Uniforms, loc: Array, scale: Array) -> Array:
        return loc + scale * uniforms.signed(-jnp.log(2 * uniforms.tail))


class StudentT(Elementwise):
    _uniforms_per_element = 2

    def _log_prob(self, x: Array, df: Array, loc: Array, scale: Array) -> Array:
        from jax.scipy.stats import t

        return t.logpdf(x, df, loc, scale)

    def _from_uniforms(self, uniforms: Uniforms) -> Array:
        """One coordinate of a spherical pair (Bailey 1994), which needs no rejection loop."""
        df, loc, scale = self._parameters
        pairs = uniforms.below.reshape((*uniforms.below.shape[:-1], *self._shape, 2))
        radius = jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(pairs[..., 0])))
        return loc + scale * radius * sin_pi(pairs[..., 1] - 0.5)


class Beta(Elementwise):
    _uniforms_per_element = 0

    def _log_prob(self, x: Array, a: Array, b: Array) -> Array:
        from jax.scipy.stats import beta

        return beta.logpdf(x, a, b)

    def _sample(self, key: Array, shape: Shape) -> Array:
        a, b = self._parameters
        shapes = jnp.stack([jnp.broadcast_to(x, shape + self._shape) for x in (a, b)])
        logs = log_gamma_draws(key, shapes)
        draws = jax.nn.sigmoid(logs[0] - logs[1])
        limits = jnp.finfo(draws.dtype)
        return draws.clip(limits.tiny, 1 - limits.epsneg)


class Gamma(Elementwise):
    _uniforms_per_element = 0

    def _log_prob(self, x: Array, shape: Array, rate: Array) -> Array:
        from jax.scipy.special import gammaln, xlogy

        # Scaling x first, as JAX's own formula does, would round the smallest draws to zero.
        terms = xlogy(shape - 1, x) - rate * x + shape * jnp.log(rate) - gammaln(shape)
        return jnp.where(x < 0, -jnp.inf, terms)

    def _sample(self, key: Array, shape: Shape) -> Array:
        concentration, rate = self._parameters
        shapes = jnp.broadcast_to(concentration, shape + self._shape)
        draws = jnp.exp(log_gamma_draws(key, shapes)) / rate
        return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)


def normal(loc: Any = 0.0, scale: Any = 1.0) -> Distribution:
    """The normal law with mean `loc` and standard deviation `scale`."""
    return Normal(**_location_and_scale(loc, scale))


def uniform(low: Any = 0.0, high: Any = 1.0) -> Distribution:
    """The uniform law between `low` and `high`."""
    low, high = as_parameter("low", low), as_parameter("high", high)
    distribution = Uniform(low=low, high=high)
    as_parameter("high - low", high - low, positive=True)
    return distribution


def cauchy(loc: Any = 0.0, scale: Any = 1.0) -> Distribution:
    """The Cauchy law with quartiles `loc - scale` and `loc + scale`."""
    return Cauchy(**_location_and_scale(loc, scale))


def laplace(loc: Any = 0.0, scale: Any = 1.0) -> Distribution:
    """The double exponential law, with density proportional to exp(-|x - loc| / scale)."""
    return Laplace(**_location_and_scale(loc, scale))


def student_t(df: Any, loc: Any = 0.0, scale: Any = 1.0) -> Distribution:
    """Student's t with `df` degrees of freedom."""
    return StudentT(df=as_parameter("df", df, positive=True), **_location_and_scale(loc, scale))


def beta(a: Any, b: Any) -> Distribution:
    """The beta law, with mean a / (a + b)."""
    return Beta(a=as_parameter("a", a, positive=True), b=as_parameter("b", b, positive=True))


def gamma(shape: Any, rate: Any = 1.0) -> Distribution:
    """The gamma law, with mean shape / rate."""
    shape = as_parameter("shape", shape, positive=True)
    return Gamma(shape=shape, rate=as_parameter("rate", rate, positive=True))


def _location_and_scale(loc: Any, scale: Any) -> dict[str, Any]:
    return {"loc": as_parameter("loc", loc), "scale": as_parameter("scale", scale, positive=True)}
