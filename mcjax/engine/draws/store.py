"""What every store of draws offers to the driver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcjax.diagnostics.convergence import Convergence
from mcjax.diagnostics.summary import Summary
from mcjax.engine.draws.sketch import SegmentSketch
from mcjax.engine.settings import Goal

# The name under which the recorded values sit beside the statistics.
VALUES = ""

Arrays = dict[str, np.ndarray]
# Takes what one store knows of its own chains, and gives that of every part of the chains.
Collect = Callable[[Any], Iterable[tuple[slice, Any]]]


class Sample(NamedTuple):
    """What the diagnosis reads: `(chain, draw, ...)` arrays, and the convergence of all draws."""

    values: np.ndarray
    stats: Arrays
    convergence: Convergence


class Store(ABC):
    """Takes in segments of draws: `open`, then `write` from the tiles' threads, then `commit`.

    A segment counts only once it is committed, so an interrupted one leaves no trace. Only the
    `own` chains are written to a store. If there are others, `complete` fills them in.

    Attributes:
        working_bytes: the memory that it needs however few the draws are.
        segment: the open segment of its sketch, if it has one.
    """

    working_bytes: int = 0
    segment: SegmentSketch | None = None

    def __init__(self, num_chains: int, own: slice) -> None:
        self.num_chains, self.own, self.num_draws = num_chains, own, 0

    @property
    def is_partial(self) -> bool:
        """Whether some chains are not its own."""
        return self.own.stop - self.own.start < self.num_chains

    @property
    def max_draws(self) -> float:
        """The most draws that a chain may have."""
        return math.inf

    def require_room(self, goal: Goal) -> None:  # noqa: B027
        """Refuse a goal that cannot fit."""

    def calibrate(self, preview: Callable[[], np.ndarray], num_draws: int) -> None:  # noqa: B027
        """Get ready for at least `num_draws`. `preview` gives a sample of values, at some cost."""

    @abstractmethod
    def open(self, count: int, expected: int | None) -> None:
        """Make room for `count` more draws, or for all of those that are `expected`."""

    @abstractmethod
    def write(self, offset: int, chains: slice, arrays: Arrays) -> None:
        """Take one tile's rows `(draw, chain, ...)`, `offset` rows past those committed."""

    def picked(self, offset: int, count: int) -> np.ndarray | None:
        """Which of `count` such rows it needs if a device fills its `segment`; None for all."""
        return None

    def write_picked(self, offset: int, chains: slice, arrays: Arrays) -> None:
        """As `write`, given only those rows."""
        self.write(offset, chains, arrays)

    @abstractmethod
    def commit(self, count: int) -> None: ...

    @abstractmethod
    def fork(self, folder: Path | None) -> "Store":
        """A store that can go on from here, and leave this one as it is."""

    @abstractmethod
    def complete(self, collect: Collect) -> None:
        """Fill in the chains that are not its own."""

    @abstractmethod
    def own_ess(self) -> np.ndarray:
        """The smaller of bulk and tail ESS, for each scalar of its own chains."""

    @abstractmethod
    def sample(self, num_superchains: int | None, max_values: float, has_target: bool) -> Sample:
        """The draws to judge, thinned if they are more than `max_values` numbers."""

    def thins_convergence(self, max_values: float) -> bool:
        """Whether the ESS and R-hat of such a `sample` are only those of the thinned draws."""
        return False

    @abstractmethod
    def contents(
        self, num_superchains: int | None
    ) -> tuple[np.ndarray | None, Arrays, Summary | None]:
        """The values and statistics that a result holds, or else their summary."""

    def state(self) -> Any:
        """What a checkpoint must hold, beside the `contents`, for this store to go on."""
        return None

    @abstractmethod
    def restore(self, values: np.ndarray | None, stats: Arrays, state: Any) -> None:
        """Go on from stored `contents` and `state`, and leave those as they are."""
