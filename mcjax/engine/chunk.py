"""The one compiled program: up to `capacity` transitions of a tile of chains."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.adaptation.record import Record
from mcjax.compiling.lanes import vmap_last
from mcjax.compiling.tracing import staged
from mcjax.engine.noise import NoiseSource
from mcjax.engine.ticks import run_ticks, split_rows
from mcjax.kernels.base import Info, Kernel, State, Tuning
from mcjax.kernels.hmc import Schedule
from mcjax.kernels.noise import Noise
from mcjax.kernels.nuts import NUTS

# Shared noise has no chain axis, so a loop whose length depends on it stays a plain loop.
NOISE_AXES: Any = Noise(normal=0, uniform=0, shared=None, key=0)


def map_tuning(per_chain: Callable[[Any], Any], shared: Callable[[Any], Any], tuning: Any) -> Any:
    """Map over a tuning. Step sizes, of inner kernels too, have a chain axis; the rest do not."""

    def visit(node: Any) -> Any:
        if not isinstance(node, Tuning):
            return shared(node)
        metric, extra = map_tuning(per_chain, shared, (node.metric, node.extra))
        return Tuning(per_chain(node.step_size), metric, extra)

    return jax.tree.map(visit, tuning, is_leaf=lambda node: isinstance(node, Tuning))


class Chunk:
    """The function to compile, and the reader of what it returns.

    Its length is traced, so one program serves warm-up's short chunks and sampling's long ones.
    With `chains_last`, chains that move in step have the last axis of every array inside it.
    """

    def __init__(
        self, density: Callable[[Any], Any], kernel: Kernel, source: NoiseSource, chains_last: bool
    ) -> None:
        self._density, self._kernel, self._source = density, kernel, source
        self._chains_last = chains_last
        self._statistics: dict[str, tuple[tuple[int, ...], Any]] = {}

    def __call__(
        self, inputs: Any, state: State, tuning: Tuning, noise: Noise, length: Array
    ) -> tuple[State, Any]:
        density = self._density(inputs)
        if isinstance(self._kernel, NUTS):
            parts = self._kernel, density, self._source, self._row
            return run_ticks(*parts, state, tuning, noise, length)

        def transition(noise: Noise, state: State, tuning: Tuning) -> tuple[State, Any]:
            state, info = self._kernel.transition(noise, density, state, tuning)
            return state, self._row(state, info)

        over_chains = _in_turn if self.takes_turns(tuning) else _in_step
        if is_last := self._has_chains_last(tuning):
            over_chains, state = _in_lanes, _moved(state, 0, -1)
        examples = self._source.read(noise, np.uint32(0)), state, tuning
        step, (_, row) = staged(partial(over_chains, transition), *examples)

        def advance(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
            state, row = step(self._source.read(noise, index), carry[0], tuning)
            index = index.astype(np.uint32)
            return state, jax.tree.map(
                lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, index, 0),
                carry[1],
                row,
            )

        rows = jax.tree.map(lambda x: lax.full((self._source.capacity, *x.shape), 0, x.dtype), row)
        state, rows = lax.fori_loop(np.uint32(0), length, advance, (state, rows))
        return _moved(state, -1, 0) if is_last else state, rows

    def takes_turns(self, tuning: Tuning) -> bool:
        """Whether the chains move one after another.

        Retries make some transitions a thousand times longer than the rest, and on a CPU a `vmap`
        gains less than it loses by waiting for them.
        """
        retries = isinstance(tuning.extra, Schedule) and tuning.extra.max_halvings is not None
        return retries and not self._source.on_device

    def record(self, rows: Any, tuning: Tuning, length: int, num_chains: int) -> Record:
        """The first `length` rows of the first `num_chains` chains, on the host."""
        if isinstance(self._kernel, NUTS):
            rows = split_rows(rows, self._source.shape.normal)
        axis = -1 if self._has_chains_last(tuning) else 1
        position, gradient, packed = jax.tree.map(
            lambda x: np.asarray(x).swapaxes(1, axis)[:length, :num_chains], rows
        )
        info, start = {}, 0
        for name, (shape, dtype) in self._statistics.items():
            stop = start + math.prod(shape)
            info[name] = packed[..., start:stop].reshape(length, num_chains, *shape).astype(dtype)
            start = stop
        return Record(position, info.pop("lp"), gradient, info)

    def _has_chains_last(self, tuning: Tuning) -> bool:
        return self._chains_last and not self.takes_turns(tuning)

    def _row(self, state: State, info: Info) -> Any:
        # Each array that the loop writes is a kernel to compile, so statistics travel as one.
        named = {name: jnp.asarray(x) for name, x in (info | {"lp": state.logdensity}).items()}
        self._statistics = {name: (x.shape, x.dtype) for name, x in named.items()}
        packed = jnp.concatenate([x.astype(state.position.dtype).ravel() for x in named.values()])
        return state.position, state.gradient, packed


def _chain_axes(tuning: Tuning) -> tuple[Any, ...]:
    """Of a transition's noise, state and tuning."""
    return NOISE_AXES, 0, map_tuning(lambda _: 0, lambda _: None, tuning)


def _in_step(transition: Callable[..., Any], noise: Noise, state: State, tuning: Tuning) -> Any:
    return jax.vmap(transition, _chain_axes(tuning))(noise, state, tuning)


def _in_lanes(transition: Callable[..., Any], noise: Noise, state: State, tuning: Tuning) -> Any:
    noise = noise._replace(normal=noise.normal.T, uniform=noise.uniform.T)
    return vmap_last(transition, _chain_axes(tuning))(noise, state, tuning)


def _moved(state: State, source: int, destination: int) -> State:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), state)


def _in_turn(transition: Callable[..., Any], noise: Noise, state: State, tuning: Tuning) -> Any:
    def one(chain: tuple[Noise, State, Array]) -> Any:
        own, state, step_size = chain
        own = own._replace(shared=noise.shared)
        return transition(own, state, tuning._replace(step_size=step_size))

    return lax.map(one, (noise._replace(shared=None), state, tuning.step_size))
