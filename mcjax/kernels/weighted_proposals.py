"""Rejection and resampling from a proposal, made exact, as Gibbs blocks need them to be."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mcjax._util.arguments import as_count
from mcjax.distributions.base import Distribution
from mcjax.distributions.composite import as_distribution
from mcjax.distributions.uniforms import draw_uniforms
from mcjax.kernels.accept import accept
from mcjax.kernels.base import Kernel
from mcjax.kernels.block import whole_position
from mcjax.kernels.noise import Noise, NoiseShape
from mcjax.kernels.user_functions import call, drawn_types, keep_integers, read_value, state_at
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout

MAX_ROUNDS = 100


@dataclass(frozen=True, eq=False)
class WeightedProposals(Kernel):
    """Weighs batches of independent proposals by target over proposal."""

    proposal: Any
    num_proposals: int

    moves_integers = True

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(uniform=2, key=True)

    def _distribution(self, density: Density, state: State) -> Distribution:
        if isinstance(self.proposal, Distribution):
            return self.proposal
        # With the block blanked out, the proposal cannot depend on what it replaces.
        position = whole_position(density, jnp.zeros_like(state.position))
        law = call("proposal", self.proposal, position, data=density.data)
        return as_distribution("The value of proposal", law)

    def _propose(
        self, key: Array, law: Distribution, density: Density, state: State
    ) -> tuple[State, Array]:
        """A batch of states, and their log weights: -inf for those that cannot be moved to."""

        def weigh(value: Any) -> tuple[State, Array]:
            leaves = read_value("proposal", value, density.layout)
            proposed = state_at(density, leaves, state.position)
            log_weight = _log_weight(law, density, proposed)
            return proposed, jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)

        return jax.vmap(weigh)(law.sample(key, self.num_proposals))

    def _read_position(self, position: Any, data: Any) -> Any:
        if not isinstance(self.proposal, Distribution):
            return position
        return keep_integers(
            position, drawn_types(lambda key, _: self.proposal.sample(key), position)
        )


class Rejection(WeightedProposals):
    """See `rejection`."""

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        law = self._distribution(density, state)

        def attempt(carry: Any) -> Any:
            number, bound, _, _, _, nonfinite = carry
            proposal_key, uniform_key = jax.random.split(jax.random.fold_in(noise.key, number))
            states, log_weights = self._propose(proposal_key, law, density, state)
            uniforms = draw_uniforms(uniform_key, log_weights.shape).below
            passed = (bound > -jnp.inf) & (jnp.log(uniforms) < log_weights - bound)
            chosen = jax.tree.map(lambda x: x[passed.argmax()], (states, log_weights))
            bound = jnp.where(bound > -jnp.inf, bound, log_weights.max())
            return number + 1, bound, passed.any(), *chosen, nonfinite | _any_nonfinite(states)

        unknown, no = jnp.full_like(state.logdensity, -jnp.inf), jnp.bool_(False)
        first = jnp.int32(0), unknown, no, state, unknown, no
        rounds, bound, found, proposed, log_weight, nonfinite = lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] < MAX_ROUNDS), attempt, first
        )
        gain = jnp.maximum(log_weight, bound) - jnp.maximum(_log_weight(law, density, state), bound)
        correction = jnp.where(found, gain + state.logdensity - proposed.logdensity, -jnp.inf)
        state, info = accept(noise.uniform[0], state, proposed, correction)
        return state, info | {"nonfinite": nonfinite, "n_steps": rounds * self.num_proposals}


class Resampling(WeightedProposals):
    """See `resampling`."""

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        law = self._distribution(density, state)
        states, log_weights = self._propose(noise.key, law, density, state)
        cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
        index = (cumulative >= noise.uniform[1] * cumulative[-1]).argmax()
        proposed = jax.tree.map(lambda x: x[index], states)
        # The new weights together, against the same with the current point in the chosen place.
        swapped = jnp.where(
            jnp.arange(len(log_weights)) == index, _log_weight(law, density, state), log_weights
        )
        gain = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(swapped)
        correction = gain + state.logdensity - proposed.logdensity
        state, info = accept(noise.uniform[0], state, proposed, correction)
        return state, info | {"nonfinite": _any_nonfinite(states)}


def rejection(proposal: Any, *, num_proposals: int = 16) -> Kernel:
    """Rejection sampling, for a Gibbs block whose bound changes with the other blocks.

    Each transition takes the highest ratio in a pilot batch as its bound. An accept step
    (Tierney 1994) makes up for any point above it, so the kernel is exact whatever the bound.

    Args:
        proposal: a distribution of the block's value, in your own space; or a function
            `proposal(position[, data])` that makes one from the other blocks.
        num_proposals: how many are tried at once.
    """
    return Rejection(_as_proposal(proposal), as_count("num_proposals", num_proposals))


def resampling(proposal: Any, *, num_proposals: int = 32) -> Kernel:
    """Sampling-importance-resampling, for a Gibbs block. `proposal` is as in `rejection`.

    It picks one of `num_proposals` draws by weight. An accept step (Liu 2001, multiple-try
    independence sampling) makes it exact for any number of them.
    """
    return Resampling(_as_proposal(proposal), as_count("num_proposals", num_proposals))


def _as_proposal(proposal: Any) -> Any:
    is_factory = callable(proposal) and not hasattr(proposal, "log_prob")
    return proposal if is_factory else as_distribution("proposal", proposal)


def _log_weight(law: Distribution, density: Density, state: State) -> Array:
    layout, flat = density.layout, state.position
    log_weight = state.logdensity - layout.log_jacobian(flat) - law.log_prob(layout.unflatten(flat))
    return log_weight.astype(flat.dtype)


def _any_nonfinite(states: State) -> Array:
    return ~(states.logdensity < jnp.inf).all()
