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
ASSUMED_DECAY, TREND_WEIGHT = 8.0, 4
# Stiff regions are usually tails, and tail ESS looks at 5% of the mass. So once divergences pass
# this rate failures count for more, up to twenty times.
TAIL_ONSET, TAIL_WEIGHT = 0.004, 20.0
# Kept even for a target that has shown no trouble, so that the verdict can test a finer step.
SENTINEL_SHARE = 1 / 64
# Finer steps speak for a level once they are many enough to have met its trouble this often.
ENCOUNTERS = 3.0
# In a funnel, divergences are common at the finer levels too, and fall slowly as the step halves.
FUNNEL_RATE, FUNNEL_DECAY = 0.004, 3.0


@dataclass
class Ladder:
    """Trajectories tried at each level, those that failed, and those of them that diverged."""

    tried: np.ndarray = field(default_factory=lambda: np.zeros(NUM_LEVELS))
    failed: np.ndarray = field(default_factory=lambda: np.zeros(NUM_LEVELS))
    diverged: np.ndarray = field(default_factory=lambda: np.zeros(NUM_LEVELS))

    @property
    def varies_widely(self) -> bool:
        """Whether curvature varies so much that a halved step often diverges too."""
        return bool(self.diverged[1] > max(FUNNEL_RATE * self.tried[1], ENCOUNTERS))

    def observe(self, level: np.ndarray, acceptance: np.ndarray, diverging: np.ndarray) -> None:
        self.tried += np.bincount(level, minlength=NUM_LEVELS)
        self.failed += np.bincount(level, acceptance < FAILED_ACCEPTANCE, NUM_LEVELS)
        self.diverged += np.bincount(level, diverging, NUM_LEVELS)

    def fade(self, factor: float) -> None:
        """Trust what was seen so far less, because the kernel has changed."""
        self.tried, self.failed = self.tried * factor, self.failed * factor
        self.diverged = self.diverged * factor

    def counts(self) -> np.ndarray:
        """How many of the schedule's entries each level gets."""
        weights = np.ones(NUM_LEVELS)
        rate = coarsest = max(self.failed[0] / (self.tried[0] + 1), 1e-12)
        diverging = self.diverged[0] / (self.tried[0] + 1)
        weight, decay = min(1 + (diverging / TAIL_ONSET) ** 2, TAIL_WEIGHT), ASSUMED_DECAY
        for level in range(1, NUM_LEVELS):
            weights[level] = np.sqrt(min(rate * weight, 1) / 2**level)
            # Chains are slow to sink to the deep levels, so a few clean trials there prove
            # little: the trend of the levels above has the weight of several failures.
            prior = 1 if level == 1 else TREND_WEIGHT
            seen = (self.failed[level] + prior) / (self.tried[level] + prior * decay / rate)
            rate = min(seen, rate)
            decay = max((coarsest / rate) ** (1 / level), 2)
        weights[1] = max(weights[1], SENTINEL_SHARE)
        counts = np.rint(SCHEDULE_SIZE * weights / weights.sum()).astype(int)
        counts[0] += SCHEDULE_SIZE - counts.sum()
        return counts


def step_level(ratio: np.ndarray) -> np.ndarray:
    """How many times a step was halved, from its ratio to the coarsest."""
    return np.floor(0.25 - np.log2(ratio)).astype(int).clip(0, NUM_LEVELS - 1)


def missing_proof(tried: np.ndarray, failed: np.ndarray, tolerance: float) -> float:
    """How many times more trials would show that some level fails at most at rate `tolerance`.

    Zero if that is shown already, and infinite if there is no finer level left to try.
    """
    tried, failed = (x[::-1].cumsum()[::-1] for x in (tried, failed))  # with all finer levels
    for level, finer in enumerate(tried[1:]):
        rate = failed[level] / max(tried[level], 1)
        if rate <= tolerance:
            return 0.0
        if finer * rate < ENCOUNTERS:
            return ENCOUNTERS / (finer * rate) if finer else np.inf
    return 0.0 if failed[-1] <= tolerance * tried[-1] else np.inf


def is_funnel(tried: np.ndarray, diverged: np.ndarray, decay: float = FUNNEL_DECAY) -> bool:
    """Whether so much mass needs such fine steps that chains would wait too long for them."""
    coarse, fine = diverged[:2] / np.maximum(tried[:2], 1)
    return bool(diverged[1] >= 8 and fine > max(FUNNEL_RATE, coarse / decay))


def is_singular(tried: np.ndarray, diverged: np.ndarray) -> bool:
    """Whether far finer steps diverge nearly as often, as they do at a spike of the density.

    However rare those divergences are, there is then mass at every scale that no step reaches.
    """
    fine, finest = diverged[1] / max(tried[1], 1), diverged[3:].sum() / max(tried[3:].sum(), 1)
    return bool(diverged[3:].sum() >= 5 and finest > fine / 4)
