"""Chromatic Gibbs sampling of integers, from the joint density alone.

Sites that share no term of the log-density are independent given the rest. They get one colour,
and one evaluation of the terms tries a value for each of them.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.jaxpr.terms import Terms
from mcjax.kernels.base import Kernel, Values
from mcjax.kernels.factor_graph import FactorGraph
from mcjax.kernels.inner import pool
from mcjax.kernels.noise import SEED_SIZE, Noise, NoiseShape, uniform_at
from mcjax.kernels.sitewise import adds_up
from mcjax.state import Info, State, Tuning
from mcjax.target.density import Density
from mcjax.target.layout import Layout

# A support of at most so many values is enumerated, as that of a change point often is.
MAX_ENUMERATED = 128
# A site with a wider one is drawn from among so many evenly spaced values, placed at random around
# its own. That is done with one spacing from each range, as the posterior's width is not known.
WINDOW = 8
SPACINGS = (256, 65536), (16, 256), (2, 16), (1, 1)


@dataclass(frozen=True, eq=False)
class DiscreteSites(Kernel):
    """Updates every integer of the position. `lower` and `upper` are flat, finite and inclusive."""

    lower: np.ndarray
    upper: np.ndarray

    moves_integers = True

    def transition(
        self, noise: Noise, density: Density, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        graph, layout = FactorGraph.of(Terms.of(density, state.position)), density.layout
        # A leaf's sites are all offered as many values as the widest of them needs.
        by_leaf = np.split(self._widths, np.cumsum(layout.sizes)[:-1])
        counts = np.concatenate([np.full(len(x), x.max(initial=1)) for x in by_leaf])
        counts = np.where(self._widths > 1, np.minimum(counts, MAX_ENUMERATED + 1), 1).astype(int)
        infos: list[Info] = [{"n_steps": jnp.int32(0)}]
        for count in np.unique(counts[counts > 1]).tolist():
            seed = uniform_at(noise.uniform, SEED_SIZE * count + np.arange(SEED_SIZE))
            state, info = self._sweep(seed, density, graph, state, counts == count, count)
            infos.append(info)
        return state, pool(infos)

    def _sweep(
        self,
        seed: Array,
        density: Density,
        graph: FactorGraph,
        state: State,
        sites: np.ndarray,
        count: int,
    ) -> tuple[State, Info]:
        """Update these sites, which have at most `count` values, one colour after another."""
        colours, size = graph.colours(sites), len(sites)
        if count <= MAX_ENUMERATED:
            rounds = np.ones((1, 2))
        else:
            reach = self._widths[sites].max() / 2
            rounds = np.minimum([x for x in SPACINGS if x[0] < reach], reach)

        def update(state: State, step: Any) -> tuple[State, Info]:
            index, colour, spacings = step
            uniform = uniform_at(seed, 3 * size * index + np.arange(3 * size).reshape(3, -1))
            if count <= MAX_ENUMERATED:
                options = self._other_values(state.position, count)
            else:
                options = _window(state.position, spacings, uniform[1:])
            valid = (colours == colour) & (self.lower <= options) & (options <= self.upper)
            options = jnp.where(valid, options, state.position)
            return _redraw(uniform[0], density, graph, state, options, valid)

        num_colours = int(colours.max()) + 1
        indices = np.arange(num_colours * len(rounds), dtype=np.int32)
        spacings = rounds[indices // num_colours].astype(state.position.dtype)
        return lax.scan(update, state, (indices, indices % num_colours, spacings))

    def noise_shape(self, layout: Layout) -> NoiseShape:
        return NoiseShape(uniform=SEED_SIZE)

    def _draws_exactly(self, layout: Layout) -> np.ndarray:
        return self._widths <= MAX_ENUMERATED

    def _supports(self, layout: Layout) -> list[Values | None]:
        return [range(int(a), int(b) + 1) for a, b in zip(self.lower, self.upper, strict=True)]

    @property
    def _widths(self) -> np.ndarray:
        return self.upper.astype(float) - self.lower + 1

    def _other_values(self, position: Array, count: int) -> Array:
        """Every other value of each site, a row at a time. NaN fills up a smaller support."""
        shifts = np.arange(1, count, dtype=position.dtype)[:, None]
        widths = self._widths.astype(position.dtype)
        shifted = position + shifts
        wrapped = jnp.where(shifted > self.upper, shifted - widths, shifted)
        return jnp.where(shifts < widths, wrapped, np.nan)


def _window(position: Array, spacings: Array, uniform: Array) -> Array:
    """The other values of a window, which is as likely from any of them as from this one."""
    spacing = jnp.round(spacings[0] * (spacings[1] / spacings[0]) ** uniform[0])
    place = jnp.floor(WINDOW * uniform[1])
    others = (place + np.arange(1, WINDOW, dtype=position.dtype)[:, None]) % WINDOW
    return position + spacing * (others - place)


def _redraw(
    uniform: Array, density: Density, graph: FactorGraph, state: State, options: Array, valid: Array
) -> tuple[State, Info]:
    """Draw each site from among its own value and its valid options, in proportion to density."""
    options = jnp.concatenate([state.position[None], options])
    terms = jax.vmap(graph.terms)(options)
    gains = graph.site_sums((terms[1:] - terms[0]).T, len(state.position)).T
    gains = jnp.where(valid & jnp.isfinite(gains), gains, -jnp.inf)
    gains = jnp.concatenate([jnp.zeros_like(gains[:1]), gains])
    totals = jnp.cumsum(jnp.exp(gains - gains.max(0)), axis=0)
    chosen = np.arange(len(options))[:, None] == jnp.argmax(totals >= uniform * totals[-1], axis=0)
    position, gain = jnp.where(chosen, options, 0).sum(0), jnp.where(chosen, gains, 0).sum()

    # The terms leave out checks that make the whole density zero. The draw is reversible for the
    # terms, so the Metropolis step for the density is to stay where such a check fails.
    moved = State(position, density(position))
    possible = jnp.isfinite(moved.logdensity)
    consistent = adds_up(gain, state.logdensity, moved.logdensity, abs(terms[0]).sum())
    info = {"n_steps": jnp.int32(len(options) + 1), "inconsistent": possible & ~consistent}
    return jax.tree.map(lambda a, b: jnp.where(possible, a, b), moved, state), info
