"""A nonlinear transport map, which turns funnels and curved ridges into something near a Gaussian.

A few conditioning coordinates stay as they are, and set the centre and scale of all the others:

    position = centre + scale * (reference - centre + bend)

The centre and the log of the scale are linear in the conditioners, and the bend is quadratic. This
is one affine coupling layer (Dinh, Sohl-Dickstein and Bengio 2017). It includes both the centred
and the non-centred form of a hierarchical model.

The conditioners are clipped to a box, beyond which the map is only affine. No fixed box is safe.
If it ends where the fitted points ended, the rest of a funnel's neck stays slow. If it goes far
beyond them, a shrinking scale magnifies any error in the centre, and chains cannot enter the neck.
Either way they would miss mass that no diagnostic can see. So each transition widens the box by a
random factor, which changes nothing inside it.

Every method takes JAX or NumPy arrays, with any leading axes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.state import State
from mcjax.storage.codec import stored

MAX_WIDENING = 2.5


@stored(
    *("middle", "width", "low", "high", "origin", "shifts", "slopes", "bends"),
    conditioners="hubs",
    slope_sums="growth",
)
class TransportMap(NamedTuple):
    """The coefficients of the map, which are zero in the conditioners' own columns.

    Attributes:
        conditioners: their indices in the position.
        middle, width: `(conditioner,)`, which standardise them.
        low, high: the corners of the box around the fitted points, standardised.
        origin: `(size,)`, the centre when the conditioners are at their middle.
        shifts, slopes: `(conditioner, size)`, of the centre and of the log of the scale.
        slope_sums: over the coordinates, which XLA would otherwise add up again at every step.
        bends: `(conditioner, conditioner, size)`, symmetric.
    """

    conditioners: Any
    middle: Any
    width: Any
    low: Any
    high: Any
    origin: Any
    shifts: Any
    slopes: Any
    slope_sums: Any
    bends: Any

    def widened(self, uniform: Any) -> "TransportMap":
        """With a box up to `MAX_WIDENING` times as wide, and most often not much wider."""
        factor = 1 + (MAX_WIDENING - 1) * uniform**2
        return self._replace(low=factor * self.low, high=factor * self.high)

    def standardised(self, position: Any) -> Any:
        """The conditioners of a position, which are the same in both coordinate systems."""
        return (position[..., self.conditioners] - self.middle) / self.width

    def is_outside(self, position: Any) -> Any:
        given = self.standardised(position)
        return ((given < self.low) | (given > self.high)).any(-1)

    def to_reference(self, state: State) -> State:
        """The state in the reference coordinates, with `state` itself as its `extra`."""
        local = self._at(state.position)
        reference = local.centre + (state.position - local.centre) / local.scale - local.bend
        return self._pulled_back(local, reference, state)

    def evaluate(self, state_at: Callable[..., State], reference: Any, **options: Any) -> State:
        """The state at a `reference` position, given `state_at` for the original coordinates."""
        local = self._at(reference)
        position = local.centre + local.scale * (reference - local.centre + local.bend)
        return self._pulled_back(local, reference, state_at(position, **options))

    def _at(self, position: Any) -> "_Local":
        xp, unclipped = position.__array_namespace__(), self.standardised(position)
        given = xp.clip(unclipped, self.low, self.high)
        half_slope = _combined(given[..., None, :], self.bends)
        return _Local(
            given == unclipped,
            self.origin + _combined(given, self.shifts),
            xp.exp(_combined(given, self.slopes)),
            _combined(given, half_slope),
            2 * half_slope,
            _combined(given, self.slope_sums[:, None])[..., 0],
        )

    def _pulled_back(self, local: "_Local", reference: Any, state: State) -> State:
        indirect = self._through_conditioners(local, state.position, state.gradient)
        gradient = local.scale * state.gradient + indirect
        return State(reference, state.logdensity + local.log_jacobian, gradient, state)

    def _through_conditioners(self, local: "_Local", position: Any, gradient: Any) -> Any:
        """The gradient that conditioners gain by moving the other coordinates and the Jacobian."""
        scale, offset = local.scale[..., None, :], (position - local.centre)[..., None, :]
        motion = self.shifts * (1 - scale) + self.slopes * offset + scale * local.bend_slope
        gain = (motion * gradient[..., None, :]).sum(-1) + self.slope_sums
        coordinates = np.arange(len(self.origin), dtype=self.conditioners.dtype)
        one_hot = self.conditioners[:, None] == coordinates
        return _combined(local.inside * gain / self.width, one_hot)


class _Local(NamedTuple):
    """The map at given conditioners. `bend_slope` is the bend's derivative by each of them."""

    inside: Any
    centre: Any
    scale: Any
    bend: Any
    bend_slope: Any
    log_jacobian: Any


def _combined(weights: Any, rows: Any) -> Any:
    """`weights @ rows` for a few rows, written out so that XLA fuses it with what follows."""
    return sum(weights[..., i, None] * rows[..., i, :] for i in range(rows.shape[-2]))
