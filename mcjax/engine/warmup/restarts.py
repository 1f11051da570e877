"""Move the chains that warm-up finds stuck in a region of negligible mass.

As a rule they are copied from the others. But where most chains get stuck, the best of their
regions may well not be the best there is, so they first try new starts.
"""

from dataclasses import dataclass, field

import numpy as np

from mcjax.diagnosis import chains_named
from mcjax.engine.execution.executor import Executor
from mcjax.engine.execution.noise import starts_generator
from mcjax.engine.warmup.starts import is_finite, start_radius
from mcjax.state import Chains, concatenate

# A chain is lost when it has been stuck for so many windows.
LOST_WINDOWS = 2
# With so many starts in all, a mode that draws one in twenty is missed once in 700 runs.
ENOUGH_STARTS = 128
# New starts go on until so many have reached the best region. A better one that is as hard to find
# has then been missed once in a thousand runs.
ENOUGH_FINDS = 10
# There may be this many, in all and for each chain, which bounds the time that they take.
MAX_STARTS, MAX_STARTS_PER_CHAIN = 768, 48
# Of fewer starts, this many must have reached the best region, if so many failed to.
TRUSTED_FINDS, TELLING_RESTARTS = 3, 12


@dataclass
class Restarts:
    """Which chains are lost, and what has been done about those that were.

    Attributes:
        box: the lower and the upper corner of the region that new starts come from.
        windows_stuck: for each chain, in how many windows it was stuck since it last kept up.
        is_original: which chains came to where they are from a start, and not as a copy.
        num_starts: how many have been tried.
        moved: the chain of each restart.
    """

    box: np.ndarray
    windows_stuck: np.ndarray
    is_original: np.ndarray
    num_starts: int
    moved: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, positions: np.ndarray, init: np.ndarray | None) -> "Restarts":
        """For chains at `positions`, which were dispersed around `init` or else given."""
        count = len(positions)
        if init is not None:
            positions = np.stack([init - start_radius(init), init + start_radius(init)])
        box = np.stack([positions.min(0), positions.max(0)])
        return cls(box, np.zeros(count, int), np.ones(count, bool), count)

    @property
    def lost(self) -> np.ndarray:
        return self.windows_stuck >= LOST_WINDOWS

    @property
    def notes(self) -> tuple[str, ...]:
        chains = chains_named(sorted(set(self.moved)))
        return (f"Warm-up restarted {chains} from a region of negligible mass.",) * bool(self.moved)

    def observe(self, healthy: np.ndarray, is_stuck: np.ndarray) -> None:
        """Count one more window."""
        self.windows_stuck = np.where(healthy, 0, self.windows_stuck + is_stuck)

    def wants_new_starts(self, healthy: np.ndarray) -> bool:
        """Whether most starts have failed to reach the best region, and more may be tried."""
        finds = self._finds(healthy)
        most = MAX_STARTS if finds < ENOUGH_FINDS else ENOUGH_STARTS
        return 2 * finds < self.num_starts < min(most, MAX_STARTS_PER_CHAIN * len(healthy))

    def best_mode_was_rare(self, healthy: np.ndarray) -> bool:
        """Whether hardly any of many starts reached the best region."""
        wanted = ENOUGH_FINDS if self.num_starts >= ENOUGH_STARTS else TRUSTED_FINDS
        return self._finds(healthy) < wanted and len(self.moved) >= TELLING_RESTARTS

    def copy_from(self, healthy: np.ndarray) -> np.ndarray:
        """For each chain, the one that it should go on from: itself, unless it is lost."""
        lost, source = self.lost, np.arange(len(healthy))
        source[lost] = np.resize(np.flatnonzero(healthy), lost.sum())
        self.is_original &= ~lost
        self.moved += np.flatnonzero(lost).tolist()
        self.windows_stuck[lost] = 0
        return source

    def start_anew(self, chains: Chains, executor: Executor) -> Chains:
        """`chains`, with the lost ones at new starts. Their integers stay as they are."""
        lost, old = self.lost, chains.state.position
        rng = starts_generator(executor.seed, chains.iteration)
        points = rng.uniform(self.box[0], self.box[1], old.shape).astype(old.dtype)
        points = np.where(executor.model.layout.discrete, old, points)
        count = len(self.moved)
        chains = self.move(chains, executor, points, lost)
        self.is_original[self.moved[count:]] = True
        self.num_starts += int(lost.sum())
        return chains

    def move(
        self, chains: Chains, executor: Executor, points: np.ndarray, chosen: np.ndarray
    ) -> Chains:
        """`chains`, with the `chosen` ones at their `points`, where the density is finite there."""
        if not chosen.any():
            return chains
        new = executor.evaluate(points)
        taken = chosen & is_finite(new)
        self.moved += np.flatnonzero(taken).tolist()
        self.windows_stuck[chosen] = 0
        both = Chains(concatenate([chains.state, new]), chains.iteration)
        return both.take(np.arange(len(chosen)) + len(chosen) * taken)

    def _finds(self, healthy: np.ndarray) -> int:
        return int((self.is_original & healthy).sum())
