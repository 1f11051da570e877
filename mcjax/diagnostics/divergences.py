"""Read how the divergences of a Hamiltonian sampler fall as its step size is halved.

Every function takes counts of trajectories by level, where level k has a step 2**k times finer.
"""

import numpy as np

NUM_LEVELS = 11
# Finer steps speak for a level once they are many enough to have met its trouble this often.
ENCOUNTERS = 3.0
# In a funnel, divergences are common at the finer levels too, and fall slowly as the step halves.
FUNNEL_RATE, FUNNEL_DECAY = 0.004, 3.0


def missing_trials(tried: np.ndarray, diverged: np.ndarray, tolerance: float) -> float:
    """How many times more trials would show that some level diverges at a rate under `tolerance`.

    It is zero if that is shown already, and infinite if there is no finer level left to try.
    """
    tried, diverged = (x[::-1].cumsum()[::-1] for x in (tried, diverged))  # with all finer levels
    for level, finer in enumerate(tried[1:]):
        rate = diverged[level] / max(tried[level], 1)
        if rate <= tolerance:
            return 0.0
        if finer * rate < ENCOUNTERS:
            return ENCOUNTERS / (finer * rate) if finer else np.inf
    return 0.0 if diverged[-1] <= tolerance * tried[-1] else np.inf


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
