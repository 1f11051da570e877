"""Independence Metropolis-Hastings from a fitted mixture, as a move to make beside HMC.

Such a move reaches a thin arm or another mode in one step, where no trajectory can follow.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from mcjax.geometry.metric import exact_dot
from mcjax.kernels.accept import accept
from mcjax.kernels.leapfrog import state_at
from mcjax.kernels.noise import NoiseShape
from mcjax.kernels.t_mixture import DEGREES, TMixture, choose_index
from mcjax.state import State
from mcjax.target.density import Density

# A proposal takes one evaluation, and the trajectory beside it takes about this many.
NUM_PROPOSALS = 8


def noise_of_proposals(size: int) -> NoiseShape:
    return NoiseShape(normal=NUM_PROPOSALS * (size + max(DEGREES)), uniform=2 * NUM_PROPOSALS)


def propose_from(
    normal: Array, uniform: Array, density: Density, state: State, mixture: TMixture
) -> tuple[State, Array]:
    """Make the proposals in turn, and give their mean rate of acceptance."""
    mixture, size = jax.tree.map(jnp.asarray, mixture), len(state.position)

    def draw(normal: Array, uniform: Array) -> Array:
        k = choose_index(uniform, jnp.exp(mixture.log_weights))
        is_used = jnp.arange(max(DEGREES)) < mixture.degrees[k]
        variance = mixture.degrees[k] / jnp.sum(normal[size:] ** 2, where=is_used)
        return mixture.means[k] + jnp.sqrt(variance) * exact_dot(mixture.factors[k], normal[:size])

    def move(state: State, inputs: tuple[Array, Array, Array]) -> tuple[State, Array]:
        position, height, uniform = inputs
        proposed = state_at(density, position)._replace(extra=height)
        state, info = accept(uniform, state, proposed, state.extra - height)
        return state, info["acceptance_rate"]

    for_choosing, for_accepting = uniform.reshape(2, -1)
    drawn = jax.vmap(draw)(normal.reshape(NUM_PROPOSALS, -1), for_choosing)
    points = jnp.vstack([state.position, drawn])
    heights = jax.vmap(lambda x: logsumexp(mixture.log_terms(x)[0]))(points)
    inputs = drawn, heights[1:], for_accepting
    state, rates = lax.scan(move, state._replace(extra=heights[0]), inputs)
    return state._replace(extra=None), rates.mean()
