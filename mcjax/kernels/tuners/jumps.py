"""The tuner of the default kernel, which stops using gradients where the density jumps.

No step size makes up for a jump, so the search for one collapses there. This looks for jumps only
when it sees such small steps.
"""

from dataclasses import dataclass

import numpy as np

from mcjax.diagnosis import listed
from mcjax.geometry.jumps import find_jumps
from mcjax.geometry.lanczos import Evaluate
from mcjax.kernels.jump_moves import Jumps
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.structure import StructureTuner
from mcjax.state import Transitions

# The step size may have collapsed if a trajectory needs this many steps.
COLLAPSED_STEPS = 64


@dataclass
class JumpTuner(StructureTuner):
    """Tunes HMC, and a random walk for the coordinates that it finds to have jumps.

    Attributes:
        may_walk: whether it may look for such coordinates.
        has_new_jumps: whether the last window found some.
    """

    may_walk: bool = False
    has_new_jumps: bool = False

    @property
    def jumps(self) -> Jumps | None:
        return self.current.extra.jumps

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        points = np.concatenate(window.position[:, healthy].swapaxes(0, 1))
        coordinates = np.zeros(0, np.int32) if self.jumps is None else self.jumps.coordinates
        if evaluate and self.may_walk and self._steps > COLLAPSED_STEPS:
            others = np.setdiff1d(np.arange(points.shape[1]), coordinates)
            found = find_jumps(evaluate, points, others)
            coordinates, self.has_new_jumps = np.union1d(coordinates, found), bool(len(found))
        if not len(coordinates):
            return super().refit(window, healthy, evaluate)

        offsets = window.position[..., coordinates] - points[:, coordinates].mean(0)
        spread = np.maximum(points[:, coordinates].std(0), np.finfo(points.dtype).eps)
        tuning = self.current if self.fallback is None else self.fallback[0]
        schedule = tuning.extra._replace(transport=None, jumps=Jumps(coordinates, spread))
        self.current = tuning._replace(extra=schedule)
        if self.has_new_jumps:
            self.fallback, self.may_transport, self.retries.allowed = None, False, False
            self._start_afresh(self.current)
            return np.inf
        # Their own gradients say nothing of their spread, so the metric sees those of a normal law.
        gradient = window.gradient.copy()
        gradient[..., coordinates] = -offsets / spread**2
        return super().refit(window._replace(gradient=gradient), healthy, None)

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        if not self.has_new_jumps:
            return super().choose_moves(window, healthy, forecast)
        assert self.jumps is not None
        names = listed(np.array(forecast.model.layout.names())[self.jumps.coordinates])
        self.choice = f"The density jumps along {names}, which a random walk moves in place of HMC."
        self.has_new_jumps = False
        return True

    def keep_moves(self) -> None:
        super().keep_moves()
        self.may_walk = False
