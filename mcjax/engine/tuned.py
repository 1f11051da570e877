"""What warm-up hands to sampling."""

import math
from typing import NamedTuple

import numpy as np

from mcjax.adaptation.trajectory import TrajectoryTuner
from mcjax.engine.runner import Chains, Runner, take_tuning
from mcjax.engine.warmup import Warmup
from mcjax.kernels.base import Tuning
from mcjax.target.recorder import Recorder

# A preview has about this many draws, from at most this many chains.
PREVIEW_DRAWS, PREVIEW_CHAINS = 1024, 128


class Tuned(NamedTuple):
    """All that sampling needs of warm-up. Checkpoints rely on these fields staying as they are.

    Attributes:
        chains: where sampling begins.
        coarsest_step: the step size at level 0, if the kernel has levels.
        steps: evaluations in a transition, on average.
        evaluations: in all.
        was_lucky: whether hardly any of many starts reached the region that the chains are in.
    """

    chains: Chains
    tuning: Tuning
    coarsest_step: float | None
    steps: float
    evaluations: int
    was_lucky: bool = False

    @classmethod
    def of(cls, warmup: Warmup, runner: Runner) -> "Tuned":
        tuning, chains = warmup.tuning(runner), warmup.chains
        has_levels = isinstance(warmup.tuner, TrajectoryTuner) and warmup.tuner.has_levels
        coarsest_step = float(tuning.step_size[0]) if has_levels else None
        was_lucky = warmup.restarts.was_lucky(warmup.pool)
        return cls(chains, tuning, coarsest_step, warmup.steps, warmup.total_evaluations, was_lucky)

    def preview(self, runner: Runner, recorder: Recorder) -> np.ndarray:
        """Values `(n, k)` from the first transitions of a few chains, which are then forgotten."""
        count = len(self.chains)
        few = np.arange(0, count, math.ceil(count / PREVIEW_CHAINS))
        length = min(math.ceil(PREVIEW_DRAWS / len(few)), max(runner.plan.capacity, 32))
        _, tiles = runner.stream(
            self.chains.take(few),
            take_tuning(self.tuning, few),
            length,
            lambda _, __, record: np.concatenate(recorder(record.position)),
        )
        return np.concatenate([values for chunks in tiles for values in chunks])
