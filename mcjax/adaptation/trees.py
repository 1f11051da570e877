"""The tuner of NUTS: that of HMC, but with trajectories that find their own length."""

import math
from dataclasses import dataclass

import numpy as np

from mcjax.adaptation.record import Record
from mcjax.adaptation.trajectory import TrajectoryTuner
from mcjax.adaptation.tuner import Tuner, first_guess, tuner_for
from mcjax.kernels.base import State, Tuning
from mcjax.kernels.nuts import NUTS
from mcjax.target.layout import Layout

# Until the metric is fitted, a deep tree buys less than several shallow ones and a refit.
SEARCH_STEPS = 15


@dataclass
class TreeTuner(TrajectoryTuner):
    """Keeps HMC's mix of coarse and fine steps. The schedule's `num_steps` are only limits."""

    @property
    def tuning(self) -> Tuning:
        tuning, limits = super().tuning, self.current.extra.num_steps
        if not self.shared and self.step_size is not None:
            limits = np.minimum(limits, SEARCH_STEPS)
        return tuning._replace(extra=tuning.extra._replace(num_steps=limits))

    @property
    def _time(self) -> float:
        return math.inf

    def adjust(self, record: Record, pool: np.ndarray) -> None:
        if self.shared:
            # The leaves before a divergence were accepted, so their mean would hide it.
            rate = np.where(record.info["diverging"], 0, record.info["acceptance_rate"])
            record = record._replace(info=record.info | {"acceptance_rate": rate})
        super().adjust(record, pool)


@tuner_for.register
def _(kernel: NUTS, layout: Layout, state: State) -> Tuner:
    return TreeTuner(*first_guess(kernel, layout, state))
