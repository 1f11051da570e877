"""Distributions made from other distributions, from functions or from NumPyro's."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.arguments import require_callable
from mcjax.distributions.base import Distribution, Shape, as_parameter
from mcjax.distributions.uniforms import Uniforms
from mcjax.errors import ArgumentError
from mcjax.target.data import check_alone
from mcjax.target.user_code import explained, scalar_function

_SIMULATOR = "The distribution's simulator"


class Custom(Distribution):
    """See `custom`."""

    def __init__(self, sample: Callable[[Array], Any], log_prob: Any) -> None:
        self._draw_one, self._evaluate_one = sample, log_prob

    def log_prob(self, point: Any) -> Array:
        one = jax.tree.leaves(jax.eval_shape(lambda: self._draw(jax.random.key(0))))[0]
        evaluate = scalar_function("log_prob", self._evaluate_one)
        for _ in range(jnp.ndim(jax.tree.leaves(point)[0]) - one.ndim):
            evaluate = jax.vmap(evaluate)
        return evaluate(point)

    def _sample(self, key: Array, shape: Shape) -> Any:
        # One draw that is made straight from Python freezes nothing.
        if shape or isinstance(key, jax.core.Tracer):
            with explained(_SIMULATOR):
                check_alone(self._draw_one, key)
        if not shape:
            return self._draw(key)
        draws = jax.vmap(self._draw)(jax.random.split(key, math.prod(shape)))
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws)

    def _draw(self, key: Array) -> Any:
        with explained(_SIMULATOR):
            return jax.tree.map(jnp.asarray, self._draw_one(key))


class Foreign(Distribution):
    """An object with NumPyro's `sample` and `log_prob`. Its batch axes belong to one draw."""

    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def log_prob(self, point: Any) -> Array:
        terms = self._inner.log_prob(point)
        # NumPyro's formulas go on giving finite numbers outside the support.
        if callable(support := getattr(self._inner, "support", None)):
            terms = jnp.where(support(point), terms, -jnp.inf)
        return terms.sum(range(-len(getattr(self._inner, "batch_shape", ())), 0))

    def _sample(self, key: Array, shape: Shape) -> Any:
        return self._inner.sample(key, shape)


class Product(Distribution):
    """Independent distributions, whose draws are laid out as the pytree `tree`."""

    def __init__(self, tree: Any, factors: list[Distribution]) -> None:
        self._tree, self._factors = tree, factors
        counts = [factor._num_uniforms or 0 for factor in factors]
        self._num_uniforms = sum(counts) if all(counts) else None
        self._edges = np.cumsum([0, *counts])

    def log_prob(self, point: Any) -> Array:
        pairs = zip(self._factors, self._tree.flatten_up_to(point), strict=True)
        return jnp.stack([factor.log_prob(part) for factor, part in pairs]).sum(0)

    def _sample(self, key: Array, shape: Shape) -> Any:
        pairs = zip(self._factors, jax.random.split(key, len(self._factors)), strict=True)
        return self._tree.unflatten([factor._sample(key, shape) for factor, key in pairs])

    def _from_uniforms(self, uniforms: Uniforms) -> Any:
        def part(index: int) -> Any:
            own = uniforms.map(lambda x: x[..., self._edges[index] : self._edges[index + 1]])
            return self._factors[index]._from_uniforms(own)

        return self._tree.unflatten(map(part, range(len(self._factors))))


class Mixture(Distribution):
    """See `mixture`."""

    def __init__(self, components: list[Distribution], weights: Any) -> None:
        self._components, self._weights = components, weights / weights.sum()

    def log_prob(self, point: Any) -> Array:
        terms = jnp.stack([component.log_prob(point) for component in self._components], -1)
        return jax.nn.logsumexp(terms + jnp.log(self._weights), -1)

    def _sample(self, key: Array, shape: Shape) -> Any:
        choice_key, *keys = jax.random.split(key, 1 + len(self._components))
        choice = jax.random.choice(choice_key, len(keys), shape, p=jnp.asarray(self._weights))
        draws = [x._sample(key, shape) for x, key in zip(self._components, keys, strict=True)]
        if len({str(jax.tree.map(jnp.shape, draw)) for draw in draws}) > 1:
            raise ArgumentError("The components' draws differ in shape. Make them all alike.")

        def select(*leaves: Array) -> Array:
            index = choice.reshape(shape + (1,) * (leaves[0].ndim - len(shape)))
            return jnp.select([index == i for i in range(len(leaves))], leaves)

        return jax.tree.map(select, *draws)


def custom(sample: Callable[[Array], Any], log_prob: Callable[[Any], Any]) -> Distribution:
    """A distribution from `sample(key)`, which gives one draw, and `log_prob(draw)`.

    `log_prob` should be -inf outside the support. If it is not normalised, an evidence that
    is estimated with it comes out divided by its integral.
    """
    require_callable("sample", sample)
    require_callable("log_prob", log_prob)
    return Custom(sample, log_prob)


def mixture(components: Sequence[Any], weights: Any = None) -> Distribution:
    """Draw from one of `components`, chosen in proportion to `weights` (by default, equal)."""
    if not isinstance(components, Sequence) or not components:
        raise ArgumentError(f"components is {components!r}. Pass a list of distributions.")
    parts = [as_distribution(f"components[{i}]", x) for i, x in enumerate(components)]
    weights = np.ones(len(parts)) if weights is None else weights
    weights = as_parameter("weights", weights, positive=True)
    if weights.shape != (len(parts),):
        raise ArgumentError(
            f"weights has shape {weights.shape}. Pass one for each of the {len(parts)} components."
        )
    return Mixture(parts, weights)


def as_distribution(name: str, value: Any, *, needs_density: bool = True) -> Distribution:
    """Read ours, NumPyro's or a pytree of them; or, if no density is needed, a simulator."""
    if isinstance(value, Distribution):
        return value
    if hasattr(value, "sample") and hasattr(value, "log_prob"):
        return Foreign(value)
    if isinstance(value, dict | list | tuple) and value:
        parts, tree = jax.tree.flatten(value, is_leaf=lambda part: part is not value)
        return Product(tree, [as_distribution(name, x, needs_density=needs_density) for x in parts])
    is_family = str(getattr(value, "__module__", "")).startswith(("mcjax.distributions", "scipy."))
    if callable(value) and not needs_density and not is_family:
        return Custom(value, None)
    last = "distributions.custom(sample, log_prob)" if needs_density else "a function of a key"
    raise ArgumentError(
        f"{name} is or holds a {type(value).__name__}, which is not a distribution. Pass one "
        f"such as mcjax.distributions.normal(0, 1), one of NumPyro's, a dict of them, or {last}."
    )
