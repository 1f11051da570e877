"""A mixture of multivariate Student t laws, as a proposal, and its fit by EM."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.geometry.metric import exact_dot
from mcjax.storage.codec import stored

# The degrees of freedom that a fit may choose from. They are whole, so that a chi-squared number
# is a sum of squares of the normal noise.
DEGREES = 4, 8, 16, 32
# A fit has at most so many components.
MAX_COMPONENTS = 8
# One more component has this weight and these degrees of freedom, and the spread of all the others
# together, so that the proposal's tails are heavier than any that the chains have seen.
DEFENSIVE_WEIGHT, DEFENSIVE_DEGREES = 0.05, 2
EM_STEPS = 9

_log_gamma = np.vectorize(math.lgamma)


@stored("log_weights", "means", "factors", "inverses", "degrees", "log_constants")
class TMixture(NamedTuple):
    """Arrays with a leading axis of components. A component of weight zero only fills space.

    Attributes:
        factors, inverses: the Cholesky factor of each scale matrix, and its inverse.
        log_constants: the log-density of each component at its mean.
    """

    log_weights: Any
    means: Any
    factors: Any
    inverses: Any
    degrees: Any
    log_constants: Any

    @classmethod
    def of(cls, weights: Any, means: Any, scales: Any, degrees: Any) -> "TMixture":
        factors, size = np.linalg.cholesky(scales), means.shape[1]
        degrees = np.broadcast_to(degrees, len(means)).astype(float)
        constants = _log_gamma((degrees + size) / 2) - _log_gamma(degrees / 2)
        constants -= size / 2 * np.log(np.pi * degrees)
        constants -= np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        with np.errstate(divide="ignore"):
            return cls(np.log(weights), means, factors, np.linalg.inv(factors), degrees, constants)

    @property
    def scales(self) -> np.ndarray:
        return self.factors @ self.factors.swapaxes(1, 2)

    def log_terms(self, position: Array) -> tuple[Array, Array]:
        """In JAX, each component's weighted log-density and squared distance at one position."""
        whitened = exact_dot(self.inverses, (position - self.means)[..., None])
        largest = jnp.finfo(position.dtype).max
        distances = jnp.nan_to_num(jnp.sum(whitened**2, (1, 2)), nan=largest)
        fall = (self.degrees + len(position)) / 2 * jnp.log1p(distances / self.degrees)
        return self.log_weights + self.log_constants - fall, distances

    def log_terms_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same in NumPy, as `(point, component)`."""
        whitened = (points - self.means[:, None]) @ self.inverses.swapaxes(1, 2)
        distances = np.square(whitened).sum(2).T
        fall = (self.degrees + points.shape[1]) / 2 * np.log1p(distances / self.degrees)
        return self.log_weights + self.log_constants - fall, distances

    def log_density_at(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_terms_at(points)[0], axis=1)

    def responsibilities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's share of the density, as `(point, component)`, and the log-density."""
        terms = self.log_terms_at(points)[0]
        highest = terms.max(1, keepdims=True)
        shares = np.exp(terms - highest)
        totals = shares.sum(1, keepdims=True)
        return shares / totals, (highest + np.log(totals))[:, 0]

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Independent draws in NumPy, as `(draw, size)`."""
        cumulative = np.exp(self.log_weights).cumsum()
        chosen = np.searchsorted(cumulative, generator.random(count) * cumulative[-1])
        degrees = self.degrees[chosen]
        noise = generator.standard_normal((count, self.means.shape[1]))
        noise *= np.sqrt(degrees / generator.chisquare(degrees))[:, None]
        return self.means[chosen] + np.einsum("nij,nj->ni", self.factors[chosen], noise)

    def with_degrees(self, degrees: int) -> "TMixture":
        return TMixture.of(np.exp(self.log_weights), self.means, self.scales, degrees)

    def defended(self) -> "TMixture":
        """This mixture with a defensive component (Hesterberg 1995)."""
        weights = np.exp(self.log_weights)
        offsets = self.means - (mean := weights @ self.means)
        spread = np.tensordot(weights, self.scales, 1) + offsets.T * weights @ offsets
        return TMixture.of(
            np.append((1 - DEFENSIVE_WEIGHT) * weights, DEFENSIVE_WEIGHT),
            np.vstack([self.means, mean]),
            np.concatenate([self.scales, spread[None]]),
            np.append(self.degrees, DEFENSIVE_DEGREES),
        )

    def coloured(self, centre: np.ndarray, factor: np.ndarray) -> "TMixture":
        """The law of `centre + factor @ x`, for a lower triangular `factor`."""
        return self._replace(
            means=centre + self.means @ factor.T,
            factors=factor @ self.factors,
            inverses=self.inverses @ np.linalg.inv(factor),
            log_constants=self.log_constants - np.log(np.diag(factor)).sum(),
        )

    def padded(self, count: int, dtype: Any) -> "TMixture":
        """With `count` components, so that every fit runs in the same program."""
        index = np.minimum(np.arange(count), len(self.means) - 1)
        padded = TMixture(*(x[index].astype(dtype) for x in self))
        padded.log_weights[len(self.means) :] = -np.inf
        return padded


def fit_mixture(points: np.ndarray, count: int, degrees: int, prior_size: float) -> TMixture:
    """Fit at most `count` components to whitened points, by EM (Peel and McLachlan 2000).

    Each scale matrix is shrunk towards a multiple of the identity, as if by `prior_size` points.
    """
    size = points.shape[1]
    shares = weighted = np.eye(count)[_split(points, count)]
    for _ in range(EM_STEPS if count > 1 else EM_STEPS // 3):
        is_used = shares.sum(0) > 1
        totals, weighted = shares.sum(0)[is_used], weighted.T[is_used]
        means, scatter = weighted_moments(points, weighted)
        # A component on a chain that never moved has no spread of its own.
        typical = np.clip(np.trace(scatter, axis1=1, axis2=2) / size, 0.01, 1)
        trust = (totals / (totals + prior_size))[:, None, None]
        scales = trust * scatter + (1 - trust) * typical[:, None, None] * np.eye(size)
        mixture = TMixture.of(totals / totals.sum(), means, scales, degrees)
        terms, distances = mixture.log_terms_at(points)
        shares = np.exp(terms - np.logaddexp.reduce(terms, axis=1, keepdims=True))
        weighted = shares * (degrees + size) / (degrees + distances)
    return mixture


def weighted_moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the points under each row of `weights`: the M step of EM."""
    totals = weights.sum(1)[:, None]
    means = weights @ points / totals
    offsets = points - means[:, None]
    return means, offsets.swapaxes(1, 2) * weights[:, None] @ offsets / totals[:, None]


def _split(points: np.ndarray, count: int) -> np.ndarray:
    """First labels for EM: the most scattered cluster is cut across its longest axis, in turn."""
    labels = np.zeros(len(points), int)
    for new in range(1, count):
        scatter = [x.var(0).sum() * len(x) for x in (points[labels == k] for k in range(new))]
        members = np.flatnonzero(labels == np.argmax(scatter))
        offsets = points[members] - points[members].mean(0)
        beyond = offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0
        if beyond.all() or not beyond.any():
            break
        labels[members[beyond]] = new
    return labels


def choose_index(uniform: Array, chances: Array) -> Array:
    """An index, with probability in proportion to `chances`."""
    cumulative = jnp.cumsum(chances)
    return jnp.sum(cumulative[:-1] < uniform * cumulative[-1])
