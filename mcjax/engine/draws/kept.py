"""Keep the draws: in memory, or in scratch files where they would not fit."""

import copy
import math
import os
import shutil
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from mcjax._util import memory
from mcjax.diagnostics.convergence import Convergence, measure
from mcjax.diagnostics.summary import Summary
from mcjax.engine.draws import readings, replay
from mcjax.engine.draws.store import VALUES, Arrays, Collect, Sample, Store
from mcjax.engine.settings import Goal
from mcjax.errors import StorageError
from mcjax.target.layout import Layout

# Until a kernel has reported its statistics, they are taken to be this many numbers a draw.
ASSUMED_STATISTICS = 5
# Even antithetic chains rarely have a larger ESS than this for each draw.
MAX_ESS_PER_DRAW = 2
# Past this many draws of a scalar, exact diagnostics leave the cache and cost as much as cheap
# sampling. Only an ESS target needs them: the summary must then show that it was met.
STREAMED_DRAWS = 2**21
# Draws pass between stores in messages of about this size.
MESSAGE_BYTES = 2**24
# So many draws resolve nested R-hat several times more finely than its limit needs.
SKIMMED_DRAWS = 2**17


class DrawStore(Store):
    """Arrays `(draw, chain, ...)` that tiles fill side by side, and that grow at the end.

    `limit` is the memory there is. Given a `folder`, arrays too large for it are mapped from
    nameless files there.
    """

    def __init__(
        self, num_chains: int, own: slice, layout: Layout, limit: float, folder: Path | None
    ) -> None:
        super().__init__(num_chains, own)
        self._num_complete = 0
        self.layout, self._limit, self._folder = layout, limit, folder
        self._arrays = {VALUES: np.empty((0, num_chains, layout.size), layout.dtype)}
        self._written: set[str] = set()
        self._lock = threading.Lock()

    @property
    def values(self) -> np.ndarray:
        """`(chain, draw, k)`."""
        return self._arrays[VALUES][: self.num_draws].swapaxes(0, 1)

    @property
    def stats(self) -> Arrays:
        """`(chain, draw, ...)` for each statistic."""
        arrays = sorted(self._arrays.items())
        return {name: x[: self.num_draws].swapaxes(0, 1) for name, x in arrays if name != VALUES}

    @property
    def max_draws(self) -> float:
        return math.inf if self._folder else self._fitting

    def contents(self, num_superchains: int | None) -> tuple[np.ndarray, Arrays, Summary | None]:
        return self.values, self.stats, None

    def restore(self, values: np.ndarray | None, stats: Arrays, state: Any = None) -> None:
        assert values is not None
        # These arrays are full, so `open` copies them before anything is written.
        self._arrays = {name: x.swapaxes(0, 1) for name, x in ({VALUES: values} | stats).items()}
        self.num_draws = self._num_complete = values.shape[1]

    def require_room(self, goal: Goal) -> None:
        if goal.max_seconds is not None:
            return
        num_chains = self.num_chains
        count = goal.num_draws or math.ceil((goal.target_ess or 0) / MAX_ESS_PER_DRAW / num_chains)
        what = f"{count:,} draws in each of {num_chains:,} chains"
        if self._folder is None:
            room = memory.DRAWS_SHARE * self._limit
            memory.require_room(what, count * self._row_bytes, room, "memory", memory.WAYS_OUT)
        else:
            on_disk = max(count - self.num_draws, 0) + count * (count > self._fitting)
            disk = next(path for path in (self._folder, *self._folder.parents) if path.exists())
            free, remedy = shutil.disk_usage(disk).free, f"{memory.KEEP_LESS}."
            memory.require_room(what, on_disk * self._row_bytes, free, str(disk), remedy)

    def open(self, count: int, expected: int | None) -> None:
        needed, held = self.num_draws + count, len(self._arrays[VALUES])
        self._written = set()
        if held < needed:
            capacity = int(max(min(expected or 2 * held, self.max_draws), needed))
            grown = {}
            for name, old in self._arrays.items():
                grown[name] = self._allocate((capacity, *old.shape[1:]), old.dtype)
                grown[name][: self.num_draws] = old[: self.num_draws]
            self._arrays = grown

    def rows(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The whole array of one name, whose entries have this shape and dtype."""
        with self._lock:
            if name not in self._arrays:
                self._arrays[name] = self._allocate(self._arrays[VALUES].shape[:2] + shape, dtype)
        return self._arrays[name]

    def write(self, offset: int, chains: slice, arrays: Arrays) -> None:
        first = self.num_draws + offset
        for name, new in arrays.items():
            # Of a run that another release began, only the statistics common to both are kept.
            if name in self._arrays or not self.num_draws:
                self.rows(name, new.shape[2:], new.dtype)[first : first + len(new), chains] = new
                self._written.add(name)

    def commit(self, count: int) -> None:
        self._arrays = {name: x for name, x in self._arrays.items() if name in self._written}
        self.num_draws += count

    def fork(self, folder: Path | None) -> "DrawStore":
        other = copy.copy(self)
        other._folder = folder
        other.restore(self.values, self.stats)
        return other

    def complete(self, collect: Collect) -> None:
        step = max(MESSAGE_BYTES // self._row_bytes, 1)
        for start in range(self._num_complete, self.num_draws, step) if self.is_partial else ():
            draws = slice(start, min(start + step, self.num_draws))
            for chains, arrays in collect({k: x[draws, self.own] for k, x in self._arrays.items()}):
                for name, new in arrays.items():
                    self._arrays[name][draws, chains] = new
        self._num_complete = self.num_draws

    def own_ess(self) -> np.ndarray:
        return np.fmin(*self._convergence(self.values[self.own], None, True)[:2])

    def sample(self, num_superchains: int | None, max_values: float, has_target: bool) -> Sample:
        read = self.values[:, :: memory.stride_for(self.values, max_values)]
        if not memory.can_diagnose(read, self._limit):
            max_values = memory.SHARE_VALUES
        stride = memory.stride_for(self.values, max_values)
        stats = {name: x[:, ::stride] for name, x in self.stats.items()}
        is_exact = has_target or read[..., 0].size <= STREAMED_DRAWS
        if num_superchains and not is_exact:
            return Sample(self.values[:, ::stride], stats, self._skimmed(read, num_superchains))
        convergence = self._convergence(read, num_superchains, is_exact)
        return Sample(self.values[:, ::stride], stats, convergence)

    def thins_convergence(self, max_values: float) -> bool:
        return memory.stride_for(self.values, max_values) > 1

    def _skimmed(self, values: np.ndarray, num_superchains: int) -> Convergence:
        """Judge by a few chains of each superchain, which saves a third of a run of 4,096."""
        size = len(values) // num_superchains
        few = max(math.ceil(SKIMMED_DRAWS / values.shape[1] / num_superchains), 2)
        if 2 * few > size or not memory.can_diagnose(values, self._limit):
            return self._convergence(values, num_superchains, False)
        chains = (size * np.arange(num_superchains)[:, None] + np.arange(few)).ravel()
        found = self._convergence(values[chains], num_superchains, False)
        with np.errstate(all="ignore"):
            scale = np.where(np.isfinite(values.sum(1).sum(0)), len(values) / len(chains), np.nan)
        return found._replace(ess_bulk=scale * found.ess_bulk, ess_tail=scale * found.ess_tail)

    def _convergence(
        self, values: np.ndarray, num_superchains: int | None, is_exact: bool
    ) -> Convergence:
        if not (is_exact and memory.can_diagnose(values, self._limit)):
            return readings.convergence(replay.sketch_of(values), num_superchains)
        if num_superchains is not None:  # the few chains left over from equal superchains
            values = values[: len(values) - len(values) % num_superchains]
        # Ranks from a histogram are far cheaper, and move the bulk ESS by under half a percent.
        found = measure(values, num_superchains, approximate=True)
        return found._replace(ess_bulk=0.995 * found.ess_bulk)

    @property
    def _row_bytes(self) -> int:
        """Of one draw in every chain."""
        sizes = [x.itemsize * math.prod(x.shape[1:]) for x in list(self._arrays.values())]
        values = self._arrays[VALUES]
        return max(sum(sizes), sizes[0] + ASSUMED_STATISTICS * values.itemsize * values.shape[1])

    @property
    def _fitting(self) -> int:
        return int(memory.DRAWS_SHARE * self._limit // self._row_bytes)

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        nbytes = math.prod(shape) * dtype.itemsize
        if self._folder is None or shape[0] <= self._fitting or not nbytes:
            return np.empty(shape, dtype)
        folder = self._folder if os.access(self._folder, os.W_OK) else tempfile.gettempdir()
        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                # A mapped file that finds the disk full kills the process, so claim the space now.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, nbytes)
                return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
        except OSError as error:
            raise StorageError(
                f"The draws exceed memory, and {folder} cannot take {memory.in_units(nbytes)} more "
                f"of them: {error.strerror}. Free some space; nothing written earlier is lost."
            ) from error
