"""Adaptive rejection and its Metropolis variant, ARMS, for one coordinate after another."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax._util.arguments import as_count
from mcjax.distributions.base import as_parameter
from mcjax.errors import ArgumentError
from mcjax.kernels.accept import accept
from mcjax.kernels.base import Kernel
from mcjax.kernels.envelope import Envelope, Knots
from mcjax.kernels.inner import pool
from mcjax.kernels.noise import SEED_SIZE, Noise, NoiseShape, uniform_at
from mcjax.kernels.refinement import Search, first_knot, refine, with_slope
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout

# A draw seldom adds more knots than this, and every round costs in proportion to the room.
ROOM_FOR_KNOTS = 12
_UNBOUNDED = -np.inf, np.inf
_SHIFT_COUNTER = 2**30  # beyond those that a search uses


class Coordinatewise(Kernel):
    """Replaces each coordinate in turn by a draw under an envelope of its conditional."""

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        axes = jnp.arange(len(state.position))

        def update(state: State, inputs: tuple[Array, Array]) -> tuple[State, Info]:
            axis, uniforms = inputs

            def moved(x: Array) -> Array:
                return jnp.where(axes == axis, x, state.position)

            current = state.position[axis], state.logdensity
            search, correction, info = self._search(
                lambda x: density(moved(x)), *current, uniforms[1:]
            )
            # Finding no support is a plain rejection. Giving up within it is reported as NaN.
            failure = jnp.where(search.knots.size > 0, jnp.nan, -jnp.inf)
            height = jnp.where(search.streak > 0, search.height, failure)
            state, outcome = accept(uniforms[0], state, State(moved(search.x), height), correction)
            nonfinite = outcome["nonfinite"] | search.saw_nonfinite
            return state, outcome | info | {"n_steps": search.round, "nonfinite": nonfinite}

        state, infos = lax.scan(update, state, (axes, noise.uniform.reshape(len(axes), -1)))
        return state, pool([infos])

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(uniform=(1 + SEED_SIZE) * layout.size)

    @abstractmethod
    def _search(
        self, conditional: Callable[[Array], Array], x: Array, height: Array, seed: Array
    ) -> tuple[Search, Array, Info]:
        """A draw, its log correction for the accept step, and statistics."""


@dataclass(frozen=True, eq=False)
class AdaptiveRejection(Coordinatewise):
    """See `adaptive_rejection`."""

    derivative_free: bool

    def _search(
        self, conditional: Callable[[Array], Array], x: Array, height: Array, seed: Array
    ) -> tuple[Search, Array, Info]:
        evaluate = with_slope(conditional, self.derivative_free)
        search = refine(evaluate, first_knot(evaluate, x, _UNBOUNDED, 4 + ROOM_FOR_KNOTS), seed)
        return search, height - search.height, {"inconsistent": ~search.is_concave}


@dataclass(frozen=True, eq=False)
class ARMS(Coordinatewise):
    """See `arms`."""

    points: np.ndarray

    def _search(
        self, conditional: Callable[[Array], Array], x: Array, height: Array, seed: Array
    ) -> tuple[Search, Array, Info]:
        # The envelope must owe nothing to the current point, or the accept step is wrong.
        # A random shift lets it find a mode or a support that is narrower than its spacing.
        shift = (uniform_at(seed, _SHIFT_COUNTER) - 0.5) * float(self.points[1] - self.points[0])
        points = jnp.asarray(self.points, x.dtype) + shift
        heights, capacity = jax.vmap(conditional)(points), len(points) + ROOM_FOR_KNOTS
        knots = Knots.of(points, heights, None, _UNBOUNDED, capacity)
        search = refine(with_slope(conditional, derivative_free=True), knots, seed)
        envelope = Envelope.over(search.knots)
        backward = jnp.minimum(height, envelope.at(x))
        return search, backward - jnp.minimum(search.height, envelope.at(search.x)), {}


def adaptive_rejection(*, derivative_free: bool = False) -> Kernel:
    """Draw each coordinate exactly from its conditional, which must be log-concave.

    It is meant for a Gibbs block, and needs no tuning. Concavity is needed in the unconstrained
    coordinate; to work in your own, declare no constraint and return -inf out of bounds. The
    statistic "inconsistent" is true where it was seen to fail, and that fails the
    diagnosis: use `arms` then.

    Args:
        derivative_free: build the envelope from chords, not from autodiff tangents.
    """
    return AdaptiveRejection(derivative_free)


def arms(lower: float, upper: float, *, num_points: int = 16) -> Kernel:
    """Adaptive rejection Metropolis sampling (Gilks, Best and Tan 1995), for any density.

    It updates one coordinate at a time, needs no gradient, and can jump between modes. On a
    log-concave conditional every draw is accepted.

    Args:
        lower: with `upper`, a range that holds the modes of every coordinate, in the
            unconstrained space. Draws may fall outside it.
        num_points: how many evenly spaced points start each envelope. A mode much narrower
            than their spacing is seldom visited.
    """
    lower, upper = as_parameter("lower", lower), as_parameter("upper", upper)
    if np.shape(lower) or np.shape(upper) or not lower < upper:
        raise ArgumentError(f"lower is {lower} and upper is {upper}. Pass two rising numbers.")
    count = as_count("num_points", num_points, 3)
    return ARMS(lower + (upper - lower) * (np.arange(count) + 0.5) / count)
