"""Whether HMC should retry failed trajectories with finer steps, in place of its ladder.

Retries cost a second compilation and take the chains out of step, so they need a good reason.
"""

from dataclasses import dataclass

import numpy as np

from mcjax.adaptation.ladder import FUNNEL_RATE, NUM_LEVELS, Ladder, is_funnel

# Once a finer level has failed too, it takes this many divergences to tell if it is a funnel.
TELLING_DIVERGENCES = 400
# Warm-up suspects one sooner than the verdict does, since a run that is too wary is only slower.
# Divergences that fall faster than the second factor as the step halves settle it early.
SUSPECT_DECAY, CLEAR_DECAY = 4.5, 8.0
# Short of a funnel, chains that take turns gain by retries once so many halved steps diverge.
REPAYING_DIVERGENCES = 3
# Retries end if many go as far as they may, as they do at a jump. It takes so many to tell.
MAX_FUTILE, TELLING_RETRIES = 0.2, 100
# A warp may leave hardly any need for them, and so many trajectories show that.
TELLING_TRAJECTORIES = 2000


@dataclass
class Retries:
    """Whether retries are `allowed` and `active`, how many were `made`, and how many in vain."""

    allowed: bool = False
    active: bool = False
    made: int = 0
    futile: int = 0
    trajectories: int = 0

    def observe(self, level: np.ndarray, max_halvings: int) -> None:
        """Count trajectories, by how many times each had to halve its step."""
        self.trajectories += level.size
        self.made += int((level > 0).sum())
        self.futile += int((level >= min(max_halvings, NUM_LEVELS - 1)).sum())

    def is_decided(self, ladder: Ladder) -> bool:
        """Whether there is evidence enough to go on as at present."""
        if self.active or not self.allowed:
            is_told = self.made >= TELLING_RETRIES or self.trajectories >= TELLING_TRAJECTORIES
            return not self.active or is_told
        share = ladder.diverged[0] / TELLING_DIVERGENCES
        if share < 0.1 or share >= 1:
            return bool(share >= 1)
        is_suspect = share < 1 / 3 or is_funnel(ladder.tried, ladder.diverged, CLEAR_DECAY)
        return not (is_suspect and ladder.failed[1] > FUNNEL_RATE * ladder.tried[1] / 2)

    def review(
        self, ladder: Ladder, is_walled: bool, can_take_turns: bool, is_cheap: bool = False
    ) -> bool:
        """Begin or end them if the evidence calls for it, and say whether it did.

        Beginning `is_cheap` when another program must be compiled anyway.
        """
        was_active = self.active
        # Beside a wall, retries would hide the divergences that reveal a spike of the density.
        if is_walled or self.futile > MAX_FUTILE * self.made + 10:
            self.active = self.allowed = False
        elif self.allowed:
            self.active |= is_funnel(ladder.tried, ladder.diverged, SUSPECT_DECAY)
            repays = ladder.failed.any() if is_cheap else ladder.diverged[1] >= REPAYING_DIVERGENCES
            self.active |= can_take_turns and bool(repays)
        return self.active != was_active
