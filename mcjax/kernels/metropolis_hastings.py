"""Metropolis-Hastings with a proposal that the user writes (Hastings 1970)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from mcjax._util.arguments import require_callable
from mcjax.kernels.base import Kernel
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.user_functions import accept_value, call, drawn_types, keep_integers, read_value
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout
from mcjax.target.user_code import scalar_function


@dataclass(frozen=True, eq=False)
class MetropolisHastings(Kernel):
    """See `metropolis_hastings`."""

    propose: Callable[..., Any]
    log_proposal: Callable[..., Any] | None
    name: str = "propose"
    # The log-density of a proposal that ignores where the chain is.
    _log_fixed: Callable[[Any], Any] | None = None

    moves_integers = True

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        layout, data = density.layout, density.data
        current = layout.unflatten(state.position)
        value = call(self.name, self.propose, noise.key, current, data=data)
        leaves = read_value(self.name, value, layout)
        typed = (x.astype(leaf.dtype) for leaf, x in zip(layout.leaves, leaves, strict=True))
        proposed = layout.tree.unflatten(typed)
        correction = self._log_q(current, proposed, data) - self._log_q(proposed, current, data)
        return accept_value(noise.uniform[0], density, state, leaves, correction)

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(uniform=1, key=True)

    def _log_q(self, to: Any, origin: Any, data: Any) -> Array:
        if self.log_proposal is None:
            return jnp.zeros(())
        value = call("log_proposal", self.log_proposal, to, origin, data=data)
        return scalar_function("log_proposal", lambda: value)()

    def _fixed_proposals(self, layout: Layout) -> list[Callable[[Array], Array]]:
        log_fixed = self._log_fixed
        return [] if log_fixed is None else [lambda flat: log_fixed(layout.unflatten(flat)).sum()]

    def _read_position(self, position: Any, data: Any) -> Any:
        types = drawn_types(lambda *args: call(self.name, self.propose, *args, data=data), position)
        return keep_integers(position, types)


def metropolis_hastings(
    propose: Callable[..., Any], log_proposal: Callable[..., Any] | None = None
) -> Kernel:
    """Metropolis-Hastings, on floats, integers or both. Nothing is tuned.

    Both functions work in your own, constrained space. A proposal outside a constraint is
    rejected. In a Gibbs block, they see the block's value in place of the position.

    Args:
        propose: `propose(key, current[, data])` gives a position.
        log_proposal: `log_proposal(proposed, current[, data])` gives log q(proposed | current),
            up to a constant. Leave it out only if the proposal is symmetric.
    """
    require_callable("propose", propose)
    if log_proposal is not None:
        require_callable("log_proposal", log_proposal)
    return MetropolisHastings(propose, log_proposal)
