"""Run a group of tiles, one on each device, through consecutive chunks."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from functools import partial
from itertools import takewhile
from typing import Any

import jax
import numpy as np

from mcjax._util.threads import ThreadPool
from mcjax.engine.execution.devices import Devices
from mcjax.engine.execution.programs import BoundChunk, Programs
from mcjax.engine.execution.reducer import Reducer, Rows
from mcjax.state import Chains, State, Transitions, Tuning, map_tuning

# Gets a tile's chains, the number of transitions before a chunk, and that chunk's transitions.
Consumer = Callable[[slice, int, Transitions], Any]
# Waits for a chunk, and gives what the consumer makes of each tile's part.
Pending = Callable[[], list[Any]]

# The rows that leave an accelerator are rounded up to this many binary digits: coarsely for the
# many lengths of warm-up, and by at most an eighth for the draws.
WARM_UP_DIGITS, DRAWS_DIGITS = 1, 4


class TileGroup:
    """The tiles of one call of a program. `tiles` maps the number of each to its chains."""

    def __init__(self, programs: Programs, devices: Devices, tiles: dict[int, slice]) -> None:
        self._programs, self._devices, self._tiles = programs, devices, tiles

    def start(self, positions: np.ndarray) -> list[State]:
        """Each tile's states at its share of `positions`."""
        return self._parted(self._programs.start(self._joined(positions)))

    def step(self, state: State, tuning: Tuning) -> list[State]:
        """Each tile's states after a first transition, of which nothing else is read."""
        programs, chunk = self._programs, self._programs.chunk_for(tuning)
        state, tuning = jax.tree.map(self._joined, state), map_tuning(tuning, self._joined)
        noise = programs.noise(chunk, self._tiles, 0, 1, False)
        return self._parted(programs.advance(chunk, state, tuning, noise, 1)[0])

    def run(
        self,
        chains: Chains,
        tuning: Tuning,
        count: int,
        consume: Consumer | Reducer,
        cancelled: threading.Event,
    ) -> list[tuple[State, list[Any]]]:
        """For each tile, its states after `count` transitions, and what its chunks came to."""
        programs, plan = self._programs, self._programs.plan
        chunk, is_reduced = programs.chunk_for(tuning), isinstance(consume, Reducer)
        state, tuning = jax.tree.map(self._joined, chains.state), map_tuning(tuning, self._joined)
        carry = Rows()
        if isinstance(consume, Reducer):
            carry = self._devices.join([consume.first_carry(plan.tile_size)])

        def launch(offset: int) -> Pending:
            nonlocal state, carry
            length, first = min(plan.chunk_length, count - offset), chains.iteration + offset
            noise = programs.noise(chunk, self._tiles, first, length, is_reduced)
            state, rows = programs.advance(chunk, state, tuning, noise, length)
            if not isinstance(consume, Reducer):
                rows = programs.trimmed(rows, length, WARM_UP_DIGITS)
                return partial(self._consumed, consume, chunk, rows, offset, length)
            inputs, num_rows = consume.inputs(offset, length)
            carry, rows = programs.reduce(chunk, consume, carry, rows, self._is_real, inputs)
            return partial(self._taken, consume, chunk, self._sent(rows, num_rows), offset, length)

        offsets = takewhile(lambda _: not cancelled.is_set(), range(0, count, plan.chunk_length))
        # On a CPU, the other tiles keep the cores busy while the host handles this one's chunk.
        results = (_overlapped if plan.for_accelerator else _in_turn)(map(launch, offsets))
        if cancelled.is_set():
            return []
        if isinstance(consume, Reducer) and consume.carried_rows is not None:
            for tile, part in self._received(self._sent(carry, consume.carried_rows)):
                consume.finish(tile, part)
        return list(zip(self._parted(state), map(list, zip(*results, strict=True)), strict=True))

    def _consumed(
        self, consume: Consumer, chunk: BoundChunk, rows: Any, offset: int, length: int
    ) -> list[Any]:
        read = chunk.compiled.function.read
        parts = self._received(rows)
        return [consume(x, offset, read(part, length, x.stop - x.start)) for x, part in parts]

    def _taken(
        self, reducer: Reducer, chunk: BoundChunk, rows: Rows, offset: int, length: int
    ) -> list[Any]:
        swapped = chunk.compiled.function.swapped
        return [
            reducer.take(tile, offset, length, part._replace(leading=swapped(part.leading)))
            for tile, part in self._received(rows)
        ]

    def _sent(self, rows: Rows, count: int) -> Rows:
        """The part of `rows` that matters, with its copy to the host set going."""
        leading = self._programs.trimmed(rows.leading, count, DRAWS_DIGITS) if count else None
        return jax.copy_to_host_async(rows._replace(leading=leading))

    def _received(self, arrays: Any) -> Iterator[tuple[slice, Any]]:
        return zip(self._tiles.values(), self._devices.split(arrays), strict=False)

    @property
    def _is_real(self) -> Any:
        places = np.arange(self._programs.plan.tile_size)
        return self._devices.join([places < x.stop - x.start for x in self._tiles.values()])

    def _joined(self, values: np.ndarray) -> Any:
        """The group's share of `values`. A short tile is filled with copies that nobody reads."""
        places = np.arange(self._programs.plan.tile_size)
        rows = (np.minimum(x.start + places, x.stop - 1) for x in self._tiles.values())
        return self._devices.join([values[index] for index in rows])

    def _parted(self, state: State) -> list[State]:
        """Each tile's states, on the host and without padding."""
        return [
            jax.tree.map(lambda x, size=tile.stop - tile.start: x[:size], part)
            for tile, part in self._received(state)
        ]


def _in_turn(chunks: Iterator[Pending]) -> list[list[Any]]:
    return [pending() for pending in chunks]


def _overlapped(chunks: Iterator[Pending]) -> list[list[Any]]:
    """Handle each chunk while the next one runs.

    That takes a second thread, as launching a loop on a GPU holds a thread until the loop ends.
    """
    futures: list[Future[list[Any]]] = []
    with ThreadPool(1) as pool:
        for pending in chunks:
            if futures:
                futures[-1].result()
            futures.append(pool.submit(pending))
        return [future.result() for future in futures]
