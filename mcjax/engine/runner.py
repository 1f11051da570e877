"""Run the compiled chunk over any number of chains, a tile to a core."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from mcjax.adaptation.record import Record
from mcjax.compiling.program import Program
from mcjax.compiling.user_code import explained
from mcjax.engine.chunk import Chunk, map_tuning
from mcjax.engine.noise import NoiseSource
from mcjax.engine.plan import Plan
from mcjax.errors import McjaxError
from mcjax.kernels.base import Kernel, State, Tuning
from mcjax.target.model import Model

T = TypeVar("T")
# Smaller arrays cost less to pass from NumPy at each call than to place beforehand.
PLACED_BYTES = 2**16


class Chains(NamedTuple):
    """Every chain's state, in NumPy with a leading chain axis, after `iteration` transitions."""

    state: State
    iteration: int

    def __len__(self) -> int:
        return len(self.state.logdensity)

    def take(self, index: Any) -> "Chains":
        return Chains(jax.tree.map(lambda x: x[index], self.state), self.iteration)


def take_tuning(tuning: Tuning, index: Any) -> Tuning:
    """The tuning of the chains at `index`."""
    return map_tuning(lambda x: x[index], lambda x: x, tuning)


class Runner:
    """Advances chains. It holds the programs, and no state of the run."""

    def __init__(self, model: Model, kernel: Kernel, plan: Plan, seed: tuple[int, ...]) -> None:
        self.model, self.kernel, self.plan = model, kernel, plan
        shape, dtype = kernel.noise_shape(model.layout), model.layout.dtype
        self._source = NoiseSource(seed, shape, dtype, plan.tile, plan.capacity, plan.wide)
        self._chunk = Chunk(model, kernel, self._source)
        self._programs: dict[Callable[..., Any], Program] = {}
        self._tracing = threading.Lock()
        self._pool: ThreadPoolExecutor | None = None
        self._cancelled = threading.Event()
        self._x64 = bool(jax.config.jax_enable_x64)

    def close(self) -> None:
        """Let the threads go. Work that is still queued is dropped."""
        if self._pool is not None:
            self._cancelled.set()
            self._pool.shutdown(cancel_futures=True)
            self._pool, self._cancelled = None, threading.Event()

    def start(self, positions: np.ndarray) -> State:
        """The states at flat `positions`, whether or not the density is finite there."""
        count = len(positions)
        if self.kernel._starts_itself:
            unknown = np.full(count, -np.inf, positions.dtype)
            gradient = np.zeros_like(positions) if self.kernel.uses_gradient else None
            tuning = self.kernel.initial_tuning(self.model.layout)
            still = map_tuning(lambda x: np.zeros(count, x.dtype), lambda x: x, tuning)
            return self.advance(Chains(State(positions, unknown, gradient), 0), still, 1)[0].state

        def start_tile(_: int, chains: slice) -> State:
            state = self._call(self._start, self._padded(positions, chains))
            return jax.tree.map(lambda x: np.asarray(x)[: chains.stop - chains.start], state)

        return _concatenate(self._map_tiles(start_tile, count))

    def advance(self, chains: Chains, tuning: Tuning, count: int) -> tuple[Chains, Record]:
        """Make `count` transitions, and return the whole record of them."""
        chains, tiles = self.stream(chains, tuning, count, lambda _, __, record: record)
        return chains, Record.join([Record.join(chunks, axis=0) for chunks in tiles], axis=1)

    def stream(
        self, chains: Chains, tuning: Tuning, count: int, consume: Callable[[slice, int, Record], T]
    ) -> tuple[Chains, list[list[T]]]:
        """Make `count` transitions, handing each chunk's record over as it is made.

        `consume(chains, offset, record)` runs on the tile's thread. Its results come back by
        tile and then by chunk.
        """
        placed = map_tuning(lambda x: x, _place, tuning)
        cancelled = self._cancelled

        def run_tile(index: int, tile: slice) -> tuple[State, list[T]]:
            state = jax.tree.map(lambda x: self._padded(x, tile), chains.state)
            tuning = map_tuning(lambda x: self._padded(x, tile), lambda x: x, placed)
            size, results = tile.stop - tile.start, []
            for offset in range(0, count, self.plan.capacity):
                if cancelled.is_set():
                    break
                length = min(self.plan.capacity, count - offset)
                noise = self._source.make(index, chains.iteration + offset, length)
                state, rows = self._call(self._chunk, state, tuning, noise, np.uint32(length))
                results.append(consume(tile, offset, self._chunk.record(rows, length, size)))
            return jax.tree.map(lambda x: np.asarray(x)[:size], state), results

        states, results = zip(*self._map_tiles(run_tile, len(chains)), strict=True)
        return Chains(_concatenate(states), chains.iteration + count), list(results)

    def _start(self, data: Any, positions: Any) -> State:
        return jax.vmap(lambda x: self.kernel.start(self.model.density(data), x))(positions)

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        if function not in self._programs:
            with self._tracing:
                if function not in self._programs:
                    self._programs[function] = self._trace(function, *args)
        return self._programs[function](self.model.data, *args)

    def _trace(self, function: Callable[..., Any], *args: Any) -> Program:
        try:
            with explained("kernel"):
                return Program(function, self.model.data, *args)
        except (ValueError, TypeError, NotImplementedError) as error:
            if self.kernel.uses_gradient and not isinstance(error, McjaxError):
                self.model.require_differentiable()
            raise

    def _map_tiles(self, work: Callable[[int, slice], T], num_chains: int) -> list[T]:
        width = self.plan.tile
        tiles = [slice(i, min(i + width, num_chains)) for i in range(0, num_chains, width)]

        def in_thread(index: int, tile: slice) -> T:
            with jax.enable_x64(self._x64):  # a thread does not inherit its parent's setting
                return work(index, tile)

        # The caller's thread only waits, so that Ctrl-C reaches it at once.
        self._pool = self._pool or ThreadPoolExecutor(_num_cores(), "mcjax")
        return list(self._pool.map(in_thread, range(len(tiles)), tiles))

    def _padded(self, values: np.ndarray, tile: slice) -> np.ndarray:
        """A tile's share of `values`. A short tile is filled with copies that nobody reads."""
        share = values[tile]
        missing = self.plan.tile - len(share)
        return np.concatenate([share, share[-1:].repeat(missing, axis=0)]) if missing else share


def _place(array: Any) -> Any:
    return jax.device_put(array) if np.asarray(array).nbytes > PLACED_BYTES else array


def _concatenate(states: Any) -> State:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *states)


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
