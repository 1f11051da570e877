"""Partial centring: a transport map that gives each latent variable its own centre and spread.

Given its scales, a latent variable has the precision a (1 + t²), where log t is linear in those
scales. If the variable is centred, as in u ~ Normal(m, sigma), then a comes from the data and a t²
from the prior. If it is not, as in u = m + sigma z, then a comes from the prior of z and a t² from
the data. Its conditional mean lies between the two parts' means, so the map is

    position = (offset + pivot t²) / (1 + t²) + unit reference / sqrt(1 + t²)   if it is centred,
    position = offset t / (1 + t²) + unit reference / sqrt(1 + t²)              if it is not.

The pivot is the prior's mean, which may be linear in other coordinates, its locations. Each
variable is thereby as centred as its own data warrant (Papaspiliopoulos, Roberts and Sköld 2007;
Gorinova, Moore and Hoffman 2020).

A scale may be bounded, as under a regularised horseshoe prior. Then 1 / t² has a floor added to it.

Scales and locations stay as they are. So the Jacobian is triangular, and the map costs a few
operations for each coordinate, however many scales there are.

Every method takes one JAX position, or NumPy positions with any leading axes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.state import State
from mcjax.storage.codec import stored

# Within this limit on log t, its square cannot overflow in float32.
MAX_LOG_RATIO = 30.0


@stored("indices", "weights", "constant")
class SparseLinear(NamedTuple):
    """For each coordinate, a constant plus a weighted sum of a few others.

    Attributes:
        indices, weights: `(term, size)`. A term of weight zero only fills space.
    """

    indices: Any
    weights: Any
    constant: Any

    def of(self, position: Any) -> Any:
        terms = zip(self.indices, self.weights, strict=True)
        return sum((weights * _gather(position, x) for x, weights in terms), self.constant)

    def pull(self, cotangent: Any, total: Any) -> Any:
        """`total` plus the gradient of the sum of `cotangent * self.of(position)`."""
        for indices, weights in zip(self.indices, self.weights, strict=True):
            total = _scatter_add(total, indices, weights * cotangent)
        return total

    @property
    def sources(self) -> np.ndarray:
        """The coordinates that it reads."""
        return np.unique(self.indices[self.weights != 0])


@stored("log_ratio", "floor", "pivot", "offset", "unit", "is_noncentred", "precision")
class PartialCentring(NamedTuple):
    """The map. A coordinate that it leaves alone has a t of zero and no offset.

    Attributes:
        log_ratio: gives log t, as it would be with no `floor`.
        pivot: zero for a variable that is not centred.
        unit: makes the reference about as wide as the position is at the posterior's centre.
        precision: a, which only a fit reads.
    """

    log_ratio: SparseLinear
    floor: Any
    pivot: SparseLinear
    offset: Any
    unit: Any
    is_noncentred: Any
    precision: Any

    @property
    def is_latent(self) -> np.ndarray:
        return self.log_ratio.weights.any(0)

    def widened(self, uniform: Any) -> "PartialCentring":
        """Itself. Unlike a `TransportMap`, it holds at any scales, and so has no box to widen."""
        return self

    def to_reference(self, state: State) -> State:
        """The state in the reference coordinates, with `state` itself as its `extra`."""
        local = self._at(state.position)
        reference = (state.position - local.centre) / local.spread
        return self._pulled_back(local, reference, state)

    def evaluate(self, state_at: Callable[..., State], reference: Any, **options: Any) -> State:
        """The state at a `reference` position, given `state_at` for the original coordinates."""
        local = self._at(reference)
        position = local.centre + local.spread * reference
        return self._pulled_back(local, reference, state_at(position, **options))

    def refitted(self, position: np.ndarray, gradient: np.ndarray) -> "PartialCentring":
        """With the offsets that suit points in rows, by weighted least squares.

        A Newton step takes each variable to its conditional mean, and so removes its own noise.
        """
        without, local = (self._replace(offset=x)._at(position.astype(float)) for x in (0.0, 1.0))
        means = position + gradient * local.variance / self.precision - without.centre
        weights = local.shift / local.variance
        offset = (weights * means).sum(0) / (weights * local.shift).sum(0)
        offset = np.where(self.is_latent & np.isfinite(offset), offset, self.offset)
        return self._replace(offset=offset.astype(self.offset.dtype))

    def _at(self, position: Any) -> "_AtScales":
        xp = position.__array_namespace__()
        free = xp.exp(xp.clip(self.log_ratio.of(position), -MAX_LOG_RATIO, MAX_LOG_RATIO))
        damping = 1 / (1 + self.floor * free**2)
        ratio = free * xp.sqrt(damping)
        variance = 1 / (1 + ratio**2)
        shift = self.offset * variance * xp.where(self.is_noncentred, ratio, 1)
        spread = self.unit * xp.sqrt(variance)
        pivoted = self.pivot.of(position) * ratio**2 * variance
        return _AtScales(pivoted, shift, spread, variance, damping)

    def _pulled_back(self, local: "_AtScales", reference: Any, state: State) -> State:
        xp, gradient, share = reference.__array_namespace__(), state.gradient, 1 - local.variance
        # How the position follows log t. The log of the Jacobian falls by `share`.
        motion = local.shift * (self.is_noncentred - 2 * share) + 2 * local.variance * local.pivoted
        motion -= share * local.spread * reference
        pulled = self.log_ratio.pull(
            local.damping * (motion * gradient - share), local.spread * gradient
        )
        logdensity = state.logdensity + xp.log(local.spread).sum(-1)
        return State(reference, logdensity, self.pivot.pull(share * gradient, pulled), state)


class _AtScales(NamedTuple):
    """The map at given scales and locations.

    Attributes:
        pivoted, shift: the parts of the `centre` that come from the pivot and from the offset.
        variance: 1 / (1 + t²).
        damping: the share of a change in the `log_ratio` that log t follows.
    """

    pivoted: Any
    shift: Any
    spread: Any
    variance: Any
    damping: Any

    @property
    def centre(self) -> Any:
        return self.pivoted + self.shift


def _gather(values: Any, indices: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values[..., indices]
    return values.at[indices].get(mode="promise_in_bounds")


def _scatter_add(total: Any, indices: Any, values: Any) -> Any:
    if not isinstance(total, np.ndarray):
        return total.at[indices].add(values, mode="promise_in_bounds")
    places = np.arange(0, total.size, len(indices))[:, None] + indices
    return total + np.bincount(places.ravel(), values.ravel(), total.size).reshape(total.shape)
