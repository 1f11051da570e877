"""Change a discrete variable together with the continuous ones that hang on it.

For given integers, a normal law is fitted to those coordinates. A jump proposes other integers, and
carries the coordinates to the same place in the new fit. That is a reversible jump with a
transport map (Green 2003). The fit is a function of the integers alone, so the jump is exact
however poor the fit is. HMC then moves in the coordinates that the fit whitens, so that one step
size suits both a spike and a slab.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.geometry.normal_fit import NormalFit, fit_normal
from mcjax.kernels.accept import accept
from mcjax.state import Info, State
from mcjax.storage.codec import stored

# A jump carries at most so many coordinates, as a fit takes twice as many gradients at each step.
MAX_CARRIED = 128
# A transition makes at most so many jumps, and a fit so many steps.
MAX_JUMPS, MAX_STEPS = 8, 16
# This share of the jumps changes two sites, which lets one predictor replace another like it.
PAIRED_SHARE = 0.25
# A fit first measures the curvature over this share of each coordinate's spread.
FIRST_SCALE = 0.03
# A site steps around the circle of its values if it has at most so many. If it has more, it
# steps by at most so many times its spread.
MAX_WRAPPED, SPREADS = 16, 3
# The uniform numbers of one jump: three for each of two sites, the pairing and the accept step.
NUM_UNIFORMS = 8

Carry = tuple[State, NormalFit, Array, Array]


@stored("centre", "spread", "num_fits")
class Bulk(NamedTuple):
    """Where warm-up has seen the chains, which is where every fit starts.

    Attributes:
        centre, spread: of each flat coordinate. They stand in for a fit that does not converge.
        num_fits: in a transition: one for the present integers, and one for each jump.
    """

    centre: Any
    spread: Any
    num_fits: Any


@dataclass(frozen=True, eq=False)
class Switches:
    """Some integer `sites` of the flat vector, with their bounds, and the coordinates `carried`.

    Attributes:
        is_integer: for each flat coordinate.
        largest: the size of the largest array that an evaluation of the density makes.
    """

    sites: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    carried: np.ndarray
    is_integer: np.ndarray
    largest: int

    @property
    def num_fits(self) -> int:
        return 1 + min(len(self.sites), MAX_JUMPS)

    def jump(
        self, uniform: Array, density: Callable[[Array], Array], position: Array, bulk: Bulk
    ) -> tuple[Array, NormalFit, NormalFit, Info]:
        """The position after the jumps, the fit for its integers, and that for the old ones."""
        uniform = uniform.reshape(self.num_fits, NUM_UNIFORMS)
        centre, spread = bulk.centre[self.carried], bulk.spread[self.carried]
        unfitted = NormalFit(centre, jnp.diag(spread), 0 * spread[0], jnp.bool(False), jnp.int32(0))

        def fitted(position: Array) -> NormalFit:
            held = jnp.where(self.is_integer, position, bulk.centre)
            conditional = lambda x: density(held.at[self.carried].set(x))  # noqa: E731
            fit = fit_normal(conditional, centre, FIRST_SCALE * spread, MAX_STEPS, self.largest)
            spare = unfitted._replace(evaluations=fit.evaluations)
            return jax.tree.map(lambda a, b: jnp.where(fit.has_converged, a, b), fit, spare)

        # The first turn only makes the fit for the present integers, so that it is compiled once.
        def turn(index: Array, carry: Carry) -> Carry:
            (state, old_fit, chances, spent), is_first = carry, index == 0
            proposed = self._proposed(uniform[index], state.position, bulk.spread)
            fit = fitted(jnp.where(is_first, state.position, proposed))
            moved = fit.centre + fit.factor @ state.extra.whiten(state.position[self.carried])
            proposed = jnp.where(is_first, state.position, proposed.at[self.carried].set(moved))
            new = State(proposed, density(proposed) + fit.log_volume, extra=fit)
            state, info = accept(uniform[index, -1], state, new)
            chances += jnp.where(is_first, 0, info["acceptance_rate"])
            old_fit = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), fit, old_fit)
            return state, old_fit, chances, spent + fit.evaluations + 1

        zero = jnp.zeros((), position.dtype)
        first = State(position, zero - np.inf, extra=unfitted), unfitted, zero, jnp.int32(0)
        state, old_fit, chances, spent = lax.fori_loop(np.int32(0), bulk.num_fits, turn, first)
        rate = chances / (self.num_fits - 1)
        info = {"acceptance_rate": rate, "n_steps": spent, "_is_fitted": state.extra.has_converged}
        return state.position, state.extra, old_fit, info

    def _proposed(self, uniform: Array, position: Array, spread: Array) -> Array:
        """One or two sites take a step that is as likely as its reverse."""
        values, widths = position[self.sites], self.upper - self.lower + 1
        choice, sign, length = uniform[:6].reshape(3, 2, 1)
        first, second = np.arange(len(values)) == jnp.floor(len(values) * choice)
        second &= ~first & (uniform[6] < PAIRED_SHARE)
        is_circle = widths <= MAX_WRAPPED
        steps = jnp.floor(jnp.where(is_circle, widths, 2 + SPREADS * spread[self.sites]) ** length)
        steps = jnp.where(sign < 0.5, steps, -steps)
        moved = values + first * steps[0] + second * steps[1]
        moved = jnp.where(is_circle, self.lower + (moved - self.lower) % widths, moved)
        is_inside = (self.lower <= moved) & (moved <= self.upper)
        return position.at[self.sites].set(jnp.where(is_inside, moved, values))
