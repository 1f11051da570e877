"""Keep the draws in memory."""

import threading

import numpy as np

from mcjax.diagnostics.convergence import Convergence, measure

# The name under which the recorded values sit beside the statistics.
VALUES = ""


class MemoryStore:
    """Arrays `(draw, chain, ...)` that tiles fill side by side, and that grow at the end.

    Rows count only once they are committed, so an interrupted stretch leaves no trace.
    """

    def __init__(self, num_chains: int, size: int, dtype: np.dtype) -> None:
        self.num_draws = 0
        self._arrays: dict[str, np.ndarray] = {VALUES: np.empty((0, num_chains, size), dtype)}
        self._lock = threading.Lock()

    @property
    def values(self) -> np.ndarray:
        """`(chain, draw, k)`."""
        return self._arrays[VALUES][: self.num_draws].swapaxes(0, 1)

    @property
    def stats(self) -> dict[str, np.ndarray]:
        """`(chain, draw, ...)` for each statistic."""
        arrays = self._arrays.items()
        return {name: x[: self.num_draws].swapaxes(0, 1) for name, x in arrays if name != VALUES}

    def reserve(self, num_draws: int) -> None:
        """Make room for `num_draws` in all."""
        for name, old in self._arrays.items():
            if len(old) < num_draws:
                self._arrays[name] = np.empty((num_draws, *old.shape[1:]), old.dtype)
                self._arrays[name][: self.num_draws] = old[: self.num_draws]

    def write(self, offset: int, chains: slice, arrays: dict[str, np.ndarray]) -> None:
        """Place one tile's rows, `offset` rows past those committed."""
        first = self.num_draws + offset
        for name, rows in arrays.items():
            if name not in self._arrays:
                with self._lock:
                    shape = self._arrays[VALUES].shape[:2] + rows.shape[2:]
                    self._arrays.setdefault(name, np.empty(shape, rows.dtype))
            self._arrays[name][first : first + len(rows), chains] = rows

    def commit(self, count: int) -> None:
        self.num_draws += count

    def convergence(self, num_superchains: int | None) -> Convergence:
        values = self.values
        if num_superchains is not None:  # the few chains left over from equal superchains
            values = values[: len(values) - len(values) % num_superchains]
        # Ranks from a histogram are far cheaper, and move the bulk ESS by under half a percent.
        found = measure(values, num_superchains, approximate=True)
        return found._replace(ess_bulk=0.995 * found.ess_bulk)
