"""How often HMC should halve its step size, and how many times.

Where curvature varies, no one step size suits the whole target: a coarse step cannot enter
the stiff regions, and a fine one wastes work everywhere else. So each trajectory draws a
level k, whatever the state, and takes steps 2**k times finer. Every level is exact.

If a share m of the mass needs level k, chains wait there for about 1 / p transitions, and the
level costs p 2**k. The product of total wait and total cost is least at p ~ sqrt(m / 2**k).
"""

from dataclasses import dataclass, field

import numpy as np

from mcjax.kernels.hmc import SCHEDULE_SIZE

NUM_LEVELS = 11
# A trajectory this unlikely to be accepted has met curvature that its step cannot follow.
FAILED_ACCEPTANCE = 1e-3
# Until a level has been tried enough, halving the step is assumed to cut failures this much.
ASSUMED_DECAY = 8.0
# Kept even for a target that has shown no trouble, so that the verdict can test a finer step.
SENTINEL_SHARE = 1 / 64


@dataclass
class Ladder:
    """Trajectories tried and failed at each level."""

    tried: np.ndarray = field(default_factory=lambda: np.zeros(NUM_LEVELS))
    failed: np.ndarray = field(default_factory=lambda: np.zeros(NUM_LEVELS))

    def observe(self, level: np.ndarray, acceptance: np.ndarray) -> None:
        self.tried += np.bincount(level, minlength=NUM_LEVELS)
        self.failed += np.bincount(level, acceptance < FAILED_ACCEPTANCE, NUM_LEVELS)

    def fade(self, factor: float) -> None:
        """Trust what was seen so far less, because the kernel has changed."""
        self.tried, self.failed = self.tried * factor, self.failed * factor

    def counts(self) -> np.ndarray:
        """How many of the schedule's entries each level gets."""
        weights = np.ones(NUM_LEVELS)
        rate, decay = self.failed[0] / (self.tried[0] + 1), ASSUMED_DECAY
        for level in range(1, NUM_LEVELS):
            weights[level] = np.sqrt(rate / 2**level)
            # The expected rate has the weight of one failure.
            expected = max(rate / decay, 1e-12)
            finer = min((self.failed[level] + 1) / (self.tried[level] + 1 / expected), rate)
            decay = np.clip(rate / max(finer, 1e-12), 2, 100)
            rate = finer
        weights[1] = max(weights[1], SENTINEL_SHARE)
        counts = np.rint(SCHEDULE_SIZE * weights / weights.sum()).astype(int)
        counts[0] += SCHEDULE_SIZE - counts.sum()
        return counts


def step_level(ratio: np.ndarray) -> np.ndarray:
    """How many times a step was halved, from its ratio to the coarsest."""
    return np.floor(0.25 - np.log2(ratio)).astype(int).clip(0, NUM_LEVELS - 1)
