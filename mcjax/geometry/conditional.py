"""A transport map for the latent variables of a hierarchical model, given its scales.

Given the scales s, the other coordinates u are nearly Gaussian, with a sparse precision Q(s) and a
mean m(s). So in u = m(s) + A(s) z, where A A^T is the inverse of Q, the reference coordinates z are
nearly a standard normal, and nearly independent of s (Kleppe 2019, arXiv:1806.02068; Osmundsen,
Kleppe and Liesenfeld 2021, arXiv:1812.07929).

Q(s) is the density's own curvature at an anchor, and m(s) is one Newton step from there. So the
kernel needs no Newton loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.geometry.metric import exact_dot
from mcjax.geometry.sparse import Elimination, SparseFactor
from mcjax.storage.codec import stored
from mcjax.target.density import hessian_products


@stored("probes", "sources")
class ColouredEntries(NamedTuple):
    """Reads a sparse matrix from its products with vectors, each the sum of a colour's columns.

    Attributes:
        probes: `(colour, size)`, those vectors.
        sources: the place of each value among the products. One past their end stands for zero.
    """

    probes: Any
    sources: Any

    def read(self, products: Array) -> Array:
        return jnp.pad(products.ravel(), (0, 1)).at[self.sources].get(mode="promise_in_bounds")

    def summed(self, products: Array) -> Array:
        """The size of the diagonal's entries."""
        return abs(self._replace(sources=self.sources[: products.shape[1]]).read(products))


@stored("probes", "weigher", "basis")
class CombinedEntries(NamedTuple):
    """Reads a matrix that is a weighted sum of a few fixed ones from its products with vectors.

    Attributes:
        probes: `(probe, size)`, those vectors. One is usually enough.
        weigher: `(matrix, probe * size)`, which takes the products to the weights.
        basis: `(matrix, value)`, the values of the fixed matrices.
    """

    probes: Any
    weigher: Any
    basis: Any

    def read(self, products: Array) -> Array:
        return exact_dot(exact_dot(self.weigher, products.ravel()), self.basis)

    def summed(self, products: Array) -> Array:
        """For each entry of the diagonal, the size of all the terms whose sum it is."""
        weights = jnp.linalg.norm(self.weigher * products.ravel(), axis=1)
        return exact_dot(weights, abs(self.basis[:, : products.shape[1]]))


class MapAtScales(NamedTuple):
    """The map at given scales. Its vectors have the position's size, and z is zero at the scales.

    Attributes:
        origin, logdensity: the anchor with those scales, and the log-density there.
        mean: m(s), as a whitened step from the origin.
        diagonal: of Q(s).
        summed: the size of the terms that were added up to give that diagonal.
    """

    origin: Array
    logdensity: Array
    factor: SparseFactor
    mean: Array
    diagonal: Array
    summed: Array

    def to_reference(self, position: Array) -> Array:
        return self.factor.whiten(position - self.origin) - self.mean

    def from_reference(self, reference: Array) -> Array:
        return self.origin + self.factor.push(self.mean + reference)

    def rounding(self, position: Array, is_latent: Array) -> Array:
        """About the largest error that rounding causes in a reference coordinate.

        Far down a funnel's neck, positions differ from their mean by less than their last digit,
        and a pivot can be the small difference of large numbers.
        """
        size = is_latent * (abs(position) + abs(self.origin))
        errors = jnp.maximum(size * jnp.sqrt(self.diagonal), self.summed / self.factor.root**2)
        return jnp.finfo(position.dtype).eps * errors.max()


@stored("position", "drift", "reach", "floor")
class Anchor(NamedTuple):
    """Where the curvature is taken: near the posterior's centre, given the scales.

    In a non-centred model the latent variables must move against a scale, or the effects that they
    make up would change. They follow each scale along a broken line, which is a sum of ramps.

    Attributes:
        drift: `(ramp, scale, size)`, the slope of each ramp.
        reach, floor: `(ramp, scale)`, the changes of a scale above and below which a ramp is flat.
            Without a `floor`, the ramps reach equally far both ways.
    """

    position: Any
    drift: Any
    reach: Any
    floor: Any = None

    def followed(self, change: Any, dot: Callable[[Any, Any], Any] = np.dot) -> Any:
        """The position with latent variables that suit such a change of the scales."""
        covered = change.clip(-self.reach if self.floor is None else self.floor, self.reach)
        return self.position + dot(covered.ravel(), self.drift.reshape(-1, len(self.position)))


@stored("scales", "is_latent", "anchor", "entries", "outer", "elimination")
class ConditionalMap(NamedTuple):
    """All that is fixed of the map.

    Attributes:
        scales: their indices in the position.
        is_latent: a mask of the other coordinates.
        entries: reads the sparse part of Q.
        outer: `(r, size)`, vectors whose outer products are the rest of Q.
    """

    scales: Any
    is_latent: Any
    anchor: Anchor
    entries: ColouredEntries | CombinedEntries
    outer: Any
    elimination: Elimination

    def at(self, density: Any, scales: Array) -> MapAtScales:
        """The map at these values of the scales. It costs a gradient and its products."""
        origin = self.anchor.followed(scales - self.anchor.position[self.scales], exact_dot)
        origin, probes = origin.at[self.scales].set(scales), self.entries.probes
        value, gradient, products = hessian_products(density, origin, probes)
        products = -products - exact_dot(exact_dot(probes, self.outer.T), self.outer)
        products = self._latent_part(products)
        values = self.entries.read(products).at[self.scales].set(1)
        factor = SparseFactor.of(self.elimination, values, jnp.asarray(self.outer))
        mean = factor.pull(self._latent_part(gradient))
        summed = self.is_latent * self.entries.summed(products)
        return MapAtScales(origin, value, factor, mean, abs(values[: len(origin)]), summed)

    def _latent_part(self, vectors: Array) -> Array:
        return jnp.where(self.is_latent & jnp.isfinite(vectors), vectors, 0)
