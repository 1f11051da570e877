"""A nonlinear change of coordinates, which straightens funnels and curved ridges.

A few coordinates, the hubs, stay as they are and set the centre and scale of all the others:

    position = centre + scale * (straight - centre + bend)

The centre and the log of the scale are linear in the hubs, and the bend is quadratic. This is one
affine coupling layer (Dinh, Sohl-Dickstein and Bengio 2017), and holds both the centred and the
non-centred form of a hierarchical model.

The hubs are clipped to a box, beyond which the map is only affine. No one box will do. If it ends
where the fit's points did, the rest of a funnel's neck stays slow. If it goes far beyond, a
shrinking scale can magnify the centre's error into a corridor too long to enter. Either way chains
would seldom reach mass that no diagnostic can then see. So each transition widens the box by a
random factor, which changes nothing inside it.

Every method takes JAX or NumPy arrays, with any leading axes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.kernels.base import State

MAX_REACH = 2.5


class Warp(NamedTuple):
    """Its coefficients are zero in the hubs' own columns.

    Attributes:
        hubs: their indices.
        middle, width: `(hub,)`, which standardise them.
        low, high: the corners of the box that the fit saw, standardised.
        origin: `(size,)`, the centre when they are at their middle.
        shifts, slopes: `(hub, size)`, of the centre and of the log of the scale.
        growth: the sums of the slopes, which XLA would add up again at every step.
        bends: `(hub, hub, size)`, symmetric.
    """

    hubs: Any
    middle: Any
    width: Any
    low: Any
    high: Any
    origin: Any
    shifts: Any
    slopes: Any
    growth: Any
    bends: Any

    def widened(self, uniform: Any) -> "Warp":
        """With a box up to `MAX_REACH` times as wide, and most often not much wider."""
        reach = 1 + (MAX_REACH - 1) * uniform**2
        return self._replace(low=reach * self.low, high=reach * self.high)

    def standardised(self, position: Any) -> Any:
        """The hubs of a position, straight or not."""
        return (position[..., self.hubs] - self.middle) / self.width

    def is_outside(self, position: Any) -> Any:
        hubs = self.standardised(position)
        return ((hubs < self.low) | (hubs > self.high)).any(-1)

    def straighten(self, state: State) -> State:
        """The state in the straight coordinates, with `state` itself as its `extra`."""
        local = self._at(state.position)
        straight = local.centre + (state.position - local.centre) / local.scale - local.bend
        return self._pulled(local, straight, state)

    def locate(self, original: Callable[[Any], State], straight: Any) -> State:
        """What `straighten` gives at `straight`, if `original` gives the state at a position."""
        local = self._at(straight)
        position = local.centre + local.scale * (straight - local.centre + local.bend)
        return self._pulled(local, straight, original(position))

    def _at(self, position: Any) -> "_Local":
        xp, free = position.__array_namespace__(), self.standardised(position)
        hubs = xp.clip(free, self.low, self.high)
        half_turn = _combined(hubs[..., None, :], self.bends)
        return _Local(
            hubs == free,
            self.origin + _combined(hubs, self.shifts),
            xp.exp(_combined(hubs, self.slopes)),
            _combined(hubs, half_turn),
            2 * half_turn,
            _combined(hubs, self.growth[:, None])[..., 0],
        )

    def _pulled(self, local: "_Local", straight: Any, state: State) -> State:
        through_hubs = self._through_hubs(local, state.position, state.gradient)
        gradient = local.scale * state.gradient + through_hubs
        return State(straight, state.logdensity + local.log_volume, gradient, state)

    def _through_hubs(self, local: "_Local", position: Any, gradient: Any) -> Any:
        """What the hubs' gradient gains, as they move the other coordinates and the volume."""
        scale, offset = local.scale[..., None, :], (position - local.centre)[..., None, :]
        motion = self.shifts * (1 - scale) + self.slopes * offset + scale * local.turn
        gain = (motion * gradient[..., None, :]).sum(-1) + self.growth
        is_hub = self.hubs[:, None] == np.arange(len(self.origin), dtype=self.hubs.dtype)
        return _combined(local.inside * gain / self.width, is_hub)


class _Local(NamedTuple):
    """The warp at given hubs. `turn` is the bend's derivative by each."""

    inside: Any
    centre: Any
    scale: Any
    bend: Any
    turn: Any
    log_volume: Any


def _combined(weights: Any, rows: Any) -> Any:
    """`weights @ rows` over the few hubs, written out so that XLA fuses it with what follows."""
    return sum(weights[..., i, None] * rows[..., i, :] for i in range(rows.shape[-2]))
