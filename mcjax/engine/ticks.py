"""The chunk of NUTS, in which chains advance by gradients rather than by draws.

A `vmap` of whole transitions would make every chain wait for the deepest tree, at each draw.
Here a chain that ends a trajectory records it and starts the next, so chains wait only at the
end of the chunk. Draw i of a chain uses row i of its noise, whenever it gets there, so the
draws are those that the plain transition would give.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.compiling.tracing import staged
from mcjax.engine.noise import NoiseSource
from mcjax.kernels.base import Info, State, Tuning
from mcjax.kernels.noise import Noise
from mcjax.kernels.nuts import NUTS
from mcjax.kernels.nuts_tree import Tree, empty_stack, plant, select, tick
from mcjax.target.density import Density


class _Progress(NamedTuple):
    """For each chain: its tree, how many draws it has recorded, and the rows that hold them."""

    tree: Tree
    stack: Array
    draws: Array
    rows: Array


def run_ticks(
    kernel: NUTS,
    density: Density,
    source: NoiseSource,
    as_row: Callable[[State, Info], Any],
    state: State,
    tuning: Tuning,
    noise: Noise,
    length: Array,
) -> tuple[State, Array]:
    """Make `length` draws in each chain of a tile.

    `as_row` gives a position, a gradient, and statistics that end with the log-density. They
    are recorded side by side, as each scatter costs about as much as a cheap gradient.
    """
    (num_chains, size), capacity = state.position.shape, source.capacity
    chains = np.arange(num_chains, dtype=np.uint32)
    if source.on_device:
        noise = jax.vmap(source.read, (None, 0))(noise, jnp.arange(capacity))

    def begin(state: State, draw: Array) -> Tree:
        draw = jnp.minimum(draw, capacity - 1)
        normal, uniform = (_at(x, draw, chains) for x in (noise.normal, noise.uniform))
        own = Noise(normal.astype(uniform.dtype), uniform, _at(noise.shared, draw))
        return jax.vmap(plant, (0, 0, Tuning(0, None, None)))(state, own, tuning)

    def grow(tree: Tree, stack: Array) -> tuple[Tree, Array, Array, Array]:
        tree, stack, (done, info) = tick(density, tree, stack, tuning.metric)
        return tree, stack, done, jnp.concatenate(as_row(tree.chosen.state, info))

    def advance(progress: _Progress) -> _Progress:
        tree, stack, done, row = step(progress.tree, progress.stack)
        # A chain that has all its draws goes on growing trees, which nobody records.
        is_kept = done & (progress.draws < length)
        place = jnp.where(is_kept, progress.draws, capacity), chains
        rows = progress.rows.at[place].set(row, mode="drop", unique_indices=True)
        draws = progress.draws + is_kept
        tree = jax.vmap(select)(done, begin(tree.chosen.state, draws), tree)
        return _Progress(tree, stack, draws, rows)

    draws = jnp.zeros(num_chains, np.uint32)
    tree = begin(state, draws)
    stack = jax.vmap(lambda state: empty_stack(state, kernel.max_depth))(state)
    step, (*_, row) = staged(jax.vmap(grow), tree, stack)
    first = _Progress(tree, stack, draws, jnp.zeros((capacity, *row.shape), row.dtype))
    rows = lax.while_loop(lambda x: (x.draws < length).any(), advance, first).rows
    last = rows[length - 1]
    return State(last[:, :size], last[:, -1], last[:, size : 2 * size]), rows


def split_rows(rows: Array, size: int) -> list[np.ndarray]:
    """The positions, gradients and statistics that `run_ticks` recorded."""
    return np.split(np.asarray(rows), [size, 2 * size], axis=-1)


def _at(values: Array, *index: Any) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds")
