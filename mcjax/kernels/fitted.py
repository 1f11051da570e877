"""Metropolis-Hastings from a mixture that warm-up fits, for a density that has no gradient.

Each transition evaluates the density once, after one of three moves:

walk            A random-walk step, shaped like a component that is responsible for the position.
autoregressive  A step part of the way to a new draw of such a component, which is reversible for
                that t law, as the preconditioned Crank-Nicolson step is for a normal one.
independent     A new draw of the whole mixture.

The better the fit, the longer the move that pays. Every move is exact, however poor the fit is.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from mcjax.geometry.metric import Diagonal, exact_dot
from mcjax.kernels.accept import accept
from mcjax.kernels.base import Kernel
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.random_walk import BEST_STEP, RandomWalk
from mcjax.kernels.t_mixture import DEGREES, MAX_COMPONENTS, TMixture, choose_index
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.tuners.fitted import INDEPENDENT, WALK, FittedTuner, Moves
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout

# A mixture has fewer components than usual if they would have more numbers than this in all.
MAX_NUMBERS = 2**13


@dataclass(frozen=True, eq=False)
class FittedMetropolis(Kernel):
    """The step size is that of the walk, and `Tuning.extra` holds the `Moves`."""

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        moves, size = tuning.extra, len(state.position)
        mixture = TMixture(*map(jnp.asarray, moves.mixture))
        move = choose_index(noise.uniform[1], moves.shares)
        is_walk, is_independent = move == WALK, move == INDEPENDENT

        terms, distances = mixture.log_terms(state.position)
        log_chances = jnp.where(is_independent, mixture.log_weights, terms - terms.max())
        k = choose_index(noise.uniform[2], jnp.exp(log_chances))
        mean, degrees = mixture.means[k], mixture.degrees[k]
        direction = exact_dot(mixture.factors[k], noise.normal[:size])

        # A t law is a normal one with a random variance. The autoregressive move draws that from
        # its law given the position, and the independent move from its own.
        given, squares = ~is_independent, noise.normal[size:] ** 2
        chi_squared = jnp.sum(squares, where=jnp.arange(len(squares)) < degrees + given * size)
        variance = (degrees + jnp.where(given, distances[k], 0)) / chi_squared
        fresh = jnp.where(given, moves.innovation, 1)
        kept = jnp.sqrt(1 - fresh**2) * (state.position - mean)
        drawn = mean + kept + fresh * jnp.sqrt(variance) * direction
        position = jnp.where(is_walk, state.position + tuning.step_size * direction, drawn)

        # A walk is symmetric but for the chance of its component. The other two moves are
        # reversible for the mixture.
        new_terms, _ = mixture.log_terms(position)
        correction = logsumexp(terms) - logsumexp(new_terms)
        correction += jnp.where(is_walk, new_terms[k] - terms[k], 0)
        proposed = State(position, density(position))
        state, info = accept(noise.uniform[0], state, proposed, correction)
        return state, info | {"_move": move, "_proposal": position, "_height": proposed.logdensity}

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(normal=2 * layout.size + max(DEGREES), uniform=3)

    def initial_tuning(self, layout: Layout) -> Tuning:
        size, dtype = layout.size, layout.dtype
        count = 1 + int(np.clip(MAX_NUMBERS // size**2, 1, MAX_COMPONENTS))
        standard = TMixture.of(np.ones(1), np.zeros((1, size)), np.eye(size)[None], max(DEGREES))
        only_walks = np.eye(3, dtype=dtype)[WALK]
        moves = Moves(standard.padded(count, dtype), only_walks, np.asarray(0.5, dtype))
        return Tuning(np.asarray(BEST_STEP / size**0.5, dtype), Diagonal(np.ones((), dtype)), moves)

    def idle_tuning(self, layout: Layout) -> Tuning:
        return self.initial_tuning(layout)._replace(step_size=np.zeros((), layout.dtype))

    def acceptance_goal(self, layout: Layout) -> float | None:
        return RandomWalk(None, "normal", None).acceptance_goal(layout)

    def make_tuner(self, layout: Layout, state: State) -> Tuner:
        return FittedTuner.for_kernel(self, layout, state, factor=np.eye(layout.size))
