"""Run the compiled chunk over any number of chains, a tile to a core or a device."""

import copy
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from mcjax.adaptation.record import Record
from mcjax.cores import limited_blas, num_cores
from mcjax.engine.chunk import map_tuning
from mcjax.engine.devices import Devices
from mcjax.engine.hosts import Hosts
from mcjax.engine.noise import NoiseSource
from mcjax.engine.plan import Plan, step_work
from mcjax.engine.programs import Programs
from mcjax.kernels.base import Kernel, State, Tuning
from mcjax.target.model import Model

T = TypeVar("T")
# The tiles of one call, one for each device: the number of each, and its chains.
Gang = dict[int, slice]
# Smaller arrays cost less to pass from NumPy at each call than to place beforehand.
PLACED_BYTES = 2**16
# Less work than this, about a millisecond's, is done sooner than threads are woken for it.
THREADED_WORK = 2e6
# With more tiles, spare threads keep the cores busy while calls pass to XLA and back. With fewer,
# they would share the tiles out unevenly.
MANY_TILES = 16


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

    def __init__(
        self,
        model: Model,
        kernel: Kernel,
        plan: Plan,
        seed: tuple[int, ...],
        devices: Devices | None = None,
    ) -> None:
        self.model, self.kernel, self.plan, self.seed = model, kernel, plan, seed
        self.devices = devices or Devices()
        self.hosts = self.devices.hosts
        shape, dtype = kernel.noise_shape(model.layout), model.layout.dtype
        self._source = NoiseSource(seed, shape, dtype, plan.tile, plan.capacity, plan.wide)
        self._programs = Programs(model, kernel, plan, self._source, self.devices)
        self._pool: ThreadPoolExecutor | None = None
        self._cancelled = threading.Event()
        self._x64 = bool(jax.config.jax_enable_x64)

    @property
    def shares(self) -> list[slice]:
        """Each host's chains, which are whole tiles."""
        width, total = self.plan.tile, self.plan.num_chains
        shares = self.hosts.shares(-(-total // width))
        return [slice(min(x.start * width, total), min(x.stop * width, total)) for x in shares]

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
            chains = Chains(State(positions, unknown, gradient), 0)
            return self.advance(chains, still, 1, 1)[0].state

        def start_gang(gang: Gang) -> list[State]:
            return self._parted(self._programs.start(self._joined(positions, gang)), gang)

        return join_states(self._map_tiles(start_gang, count))

    def advance(
        self, chains: Chains, tuning: Tuning, count: int, steps: float = math.inf
    ) -> tuple[Chains, Record]:
        """Make `count` transitions, of about `steps` evaluations each, and return their record."""
        is_brief = count * steps * step_work(self.model, len(chains)) < THREADED_WORK
        chains, tiles = self.stream(chains, tuning, count, lambda *x: x[-1], threaded=not is_brief)
        return chains, Record.join([Record.join(chunks, axis=0) for chunks in tiles], axis=1)

    def stream(
        self,
        chains: Chains,
        tuning: Tuning,
        count: int,
        consume: Callable[[slice, int, Record], T],
        gather: bool = True,
        threaded: bool = True,
    ) -> tuple[Chains, list[list[T]]]:
        """Make `count` transitions, handing each chunk's record over as it is made.

        `consume(chains, offset, record)` runs on the tile's thread. Its results come back by
        tile and then by chunk. Without `gather`, nothing passes between hosts: the results are
        of this host's chains, and the others' states stay as they were.
        """
        placed = map_tuning(lambda x: x, self._place, tuning)
        cancelled, devices, chunk = self._cancelled, self.devices, self._programs.chunk

        def run_gang(gang: Gang) -> list[tuple[State, list[T]]]:
            state = jax.tree.map(lambda x: self._joined(x, gang), chains.state)
            tuning = map_tuning(lambda x: self._joined(x, gang), lambda x: x, placed)
            results: list[list[T]] = [[] for _ in gang]
            for offset in range(0, count, self.plan.capacity):
                if cancelled.is_set():
                    break
                length, first = min(self.plan.capacity, count - offset), chains.iteration + offset
                noise = devices.join([self._source.make(index, first, length) for index in gang])
                state, rows = self._programs.advance(state, tuning, noise, length)
                parts = devices.split(self._trimmed(rows, length, gang))
                for tile, part, own in zip(gang.values(), parts, results, strict=False):
                    record = chunk.record(part, tuning, length, tile.stop - tile.start)
                    own.append(consume(tile, offset, record))
            return list(zip(self._parted(state, gang), results, strict=True))

        tiles = self._map_tiles(run_gang, len(chains), gather, threaded)
        states, results = zip(*tiles, strict=True)
        if self.hosts.count > 1 and not gather:
            own = self.shares[self.hosts.index]
            states = (
                chains.take(slice(own.start))[0],
                *states,
                chains.take(slice(own.stop, None))[0],
            )
        return Chains(join_states(states), chains.iteration + count), list(results)

    def pooled(self, chains: Chains) -> Chains:
        """`chains`, with those of the other hosts brought up to date."""
        if self.hosts.count == 1:
            return chains
        own = chains.take(self.shares[self.hosts.index]).state
        return Chains(join_states(self.hosts.gather(own)), chains.iteration)

    def fork(self, hosts: Hosts | None = None) -> "Runner":
        """A runner of the same programs with threads of its own, and maybe with other hosts."""
        other = copy.copy(self)
        other.hosts, other._pool, other._cancelled = hosts or self.hosts, None, threading.Event()
        return other

    def _map_tiles(
        self,
        work: Callable[[Gang], list[T]],
        num_chains: int,
        gather: bool = True,
        threaded: bool = True,
    ) -> list[T]:
        """What `work` gives for each tile: of all hosts, or else of this one."""
        width, size = self.plan.tile, self.devices.count
        tiles = [slice(i, min(i + width, num_chains)) for i in range(0, num_chains, width)]
        shares = self.hosts.shares(len(tiles))
        # A host with no pilots repeats a tile, and so compiles while the others do.
        own = shares[self.hosts.index] or range(1)
        gangs = [{i: tiles[i] for i in own[j : j + size]} for j in range(0, len(own), size)]

        def in_thread(gang: Gang) -> list[T]:
            with jax.enable_x64(self._x64):  # a thread does not inherit its parent's setting
                return work(gang)

        num_threads = num_cores() * (2 if self.plan.num_chains > MANY_TILES * width else 1)
        # The caller's thread only waits, so that Ctrl-C reaches it at once.
        self._pool = self._pool or ThreadPoolExecutor(num_threads, "mcjax")
        with limited_blas(max(num_cores() // len(own), 1)):
            done = self._pool.map(in_thread, gangs) if threaded else map(in_thread, gangs)
            results = [result for gang in done for result in gang]
        if not gather:
            return results
        gathered = zip(self.hosts.gather(results), shares, strict=True)
        return [result for results, share in gathered for result in results[: len(share)]]

    def _joined(self, values: np.ndarray, gang: Gang) -> Any:
        return self.devices.join([self._padded(values, tile) for tile in gang.values()])

    def _parted(self, state: State, gang: Gang) -> list[State]:
        """Each tile's states, on the host and without padding."""
        return [
            jax.tree.map(lambda x, size=tile.stop - tile.start: np.asarray(x)[:size], part)
            for tile, part in zip(gang.values(), self.devices.split(state), strict=False)
        ]

    def _trimmed(self, rows: Any, length: int, gang: Gang) -> Any:
        """Warm-up fills a corner of a wide chunk, so only about that much leaves the device."""
        if not self.plan.wide:
            return rows
        height = min(4 ** (((length - 1).bit_length() + 1) // 2), self.plan.capacity)
        width = max(tile.stop - tile.start for tile in gang.values())
        if 4 * height * width > self.plan.capacity * self.plan.tile:
            return rows
        return self._programs.corner(rows, height, width)

    def _place(self, array: Any) -> Any:
        return self.devices.replicate(array) if np.asarray(array).nbytes > PLACED_BYTES else array

    def _padded(self, values: np.ndarray, tile: slice) -> np.ndarray:
        """A tile's share of `values`. A short tile is filled with copies that nobody reads."""
        share = values[tile]
        missing = self.plan.tile - len(share)
        return np.concatenate([share, share[-1:].repeat(missing, axis=0)]) if missing else share


def join_states(states: Any) -> State:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *states)
