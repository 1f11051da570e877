"""A target over a proposal, as rejection and importance sampling both see it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mcjax.distributions.composite import as_distribution
from mcjax.independent.batches import wrap_key
from mcjax.target.data import Data
from mcjax.target.user_code import require_point_function, scalar_function

# A log-density is taken to be right to this many units in its last place.
ROUNDING_UNITS = 8


class Ratio:
    """The user's `logdensity`, `proposal` and `data`, checked."""

    def __init__(
        self, logdensity: Callable[..., Any], proposal: Any, data: Any, proposal_is_prior: bool
    ) -> None:
        require_point_function("logdensity", logdensity, data)
        self._logdensity, self.proposal_is_prior = logdensity, proposal_is_prior
        self.proposal, self.data = as_distribution("proposal", proposal), Data.read(data)

    def at(self, point: Any, data: Data) -> tuple[Array, Array]:
        """The log ratio at one point, and how much of it may be rounding error.

        It is NaN where the proposal has no density.
        """
        return self.divide(*self.sides(point, data))

    def sides(self, point: Any, data: Data) -> tuple[Array, Array]:
        """`logdensity` and the proposal's log-density at one point."""
        target = scalar_function("logdensity", data.bind(self._logdensity))(point)
        target = target if jnp.issubdtype(target.dtype, jnp.floating) else target.astype(float)
        return target, self.proposal.log_prob(point)

    def divide(self, target: Array, proposal: Array) -> tuple[Array, Array]:
        """`at` a point, from its `sides`."""
        divisor: Any = 0.0 if self.proposal_is_prior else proposal
        log_ratio = jnp.where(divisor == jnp.inf, -jnp.inf, target - divisor)
        rounding = ROUNDING_UNITS * jnp.finfo(target.dtype).eps * (abs(target) + abs(divisor))
        rounding = jnp.where(jnp.isfinite(rounding), jax.lax.stop_gradient(rounding), 0)
        return jnp.where(proposal > -jnp.inf, log_ratio, jnp.nan), rounding

    def propose(self, size: int, words: Array, data: Data) -> tuple[Any, Array, Array]:
        """A batch of proposals, and `at` each."""
        # Without the barrier, XLA makes the draws afresh for each thing that reads them.
        draws = jax.lax.optimization_barrier(self.proposal._sample(wrap_key(words), (size,)))
        return draws, *jax.vmap(self.at, (0, None))(draws, data)
