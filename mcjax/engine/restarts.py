"""Move chains that warm-up finds stuck in a region of negligible mass.

They are copied from the others. But where most chains get stuck, the best of their regions may
well not be the best there is, so they first try new starts.
"""

from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from mcjax.engine.hosts import Hosts
from mcjax.engine.noise import starts_generator
from mcjax.engine.runner import Chains, Runner, join_states
from mcjax.engine.starts import RADIUS, is_finite
from mcjax.verdict.naming import chains_named

# With so many starts in all, a mode that draws one in twenty is missed once in 700 runs.
ENOUGH_STARTS = 128
# They go on until so many have reached the best region. A better one that is as hard to find has
# then been missed once in a thousand runs.
ENOUGH_FINDS = 10
# There may be this many, in all and for each chain, which bounds the time that they take.
MAX_STARTS, MAX_STARTS_PER_CHAIN = 768, 48
# Of fewer starts, this many must have reached the best region, if so many failed to.
TRUSTED_FINDS, TELLING_RESTARTS = 3, 12


@dataclass
class Restarts:
    """What has been done about lost chains.

    Attributes:
        box: the lower and the upper corner of the region that new starts come from.
        is_own: which chains came to where they are from a start, and not as a copy.
        num_starts: how many have been tried.
        moved: the chain of each restart.
    """

    box: np.ndarray
    is_own: np.ndarray
    num_starts: int
    moved: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, positions: np.ndarray, init: np.ndarray | None) -> "Restarts":
        """For chains at `positions`, which were dispersed around `init` or else given."""
        reached = positions if init is None else np.stack([init - RADIUS, init + RADIUS])
        box = np.stack([reached.min(0), reached.max(0)])
        return cls(box, np.ones(len(positions), bool), len(positions))

    @property
    def notes(self) -> list[str]:
        if not self.moved:
            return []
        chains = chains_named(sorted(set(self.moved)))
        return [f"Warm-up restarted {chains} from a region of negligible mass."]

    def wants_starts(self, pool: np.ndarray) -> bool:
        """Whether most starts have failed to reach the best region, and more may be tried."""
        finds = self._finds(pool)
        most = MAX_STARTS if finds < ENOUGH_FINDS else ENOUGH_STARTS
        return 2 * finds < self.num_starts < min(most, MAX_STARTS_PER_CHAIN * len(pool))

    def was_lucky(self, pool: np.ndarray) -> bool:
        """Whether hardly any of many starts reached the best region."""
        wanted = ENOUGH_FINDS if self.num_starts >= ENOUGH_STARTS else TRUSTED_FINDS
        return self._finds(pool) < wanted and len(self.moved) >= TELLING_RESTARTS

    def copy(self, lost: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """For each chain, the one that it should go on from."""
        source = np.arange(len(lost))
        source[lost] = np.resize(np.flatnonzero(pool), lost.sum())
        self.is_own &= ~lost
        self.moved += np.flatnonzero(lost).tolist()
        return source

    def start_anew(self, chains: Chains, lost: np.ndarray, runner: Runner) -> Chains:
        """`chains`, with the `lost` ones at new starts. Their integers stay as they are."""
        old, rng = chains.state.position, starts_generator(runner.seed, chains.iteration)
        points = rng.uniform(self.box[0], self.box[1], old.shape).astype(old.dtype)
        # Hosts may round differently, and so differ on who is lost until the window has ended.
        with closing(runner.fork(Hosts())) as alone:
            new = alone.start(np.where(runner.model.layout.discrete, old, points))
        taken = lost & is_finite(new)
        self.is_own |= taken
        self.num_starts += int(lost.sum())
        self.moved += np.flatnonzero(taken).tolist()
        both = Chains(join_states([chains.state, new]), chains.iteration)
        return both.take(np.arange(len(lost)) + len(lost) * taken)

    def _finds(self, pool: np.ndarray) -> int:
        return int((self.is_own & pool).sum())
