"""The strategy for a density that jumps, which stops using gradients along those coordinates.

No step size makes up for a jump, so the search for one collapses there. This looks for jumps only
when it sees such small steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from mcjax.diagnosis import listed
from mcjax.geometry.jumps import find_jumps
from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.jump_moves import Jumps
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.strategy import Strategy
from mcjax.state import Transitions

# The step size may have collapsed if a trajectory needs this many steps.
COLLAPSED_STEPS = 64


@dataclass
class JumpStrategy(Strategy):
    """Tunes HMC, and a random walk for the coordinates that have jumps.

    Attributes:
        names: of those coordinates, as the diagnosis lists them.
    """

    name = "a random walk"
    needs_arrival = False

    names: str = ""

    @property
    def description(self) -> str:
        return f"{self.name} in place of HMC for {self.names}, along which the density jumps"

    @property
    def is_binding(self) -> bool:
        return True

    def price(self, incumbent: Strategy, forecast: Forecast) -> float:
        return 0.0 if incumbent._steps > COLLAPSED_STEPS else math.inf

    def take_over(
        self, incumbent: Strategy, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        if not len(found := _new_jumps(forecast.evaluate, window, healthy, np.zeros(0, np.int32))):
            raise UnsuitedError("", is_final=False)
        self.retries.allowed = False
        self._begin_with(found, window, healthy, forecast)

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        coordinates = self.current.extra.jumps.coordinates
        spread = self._fit_walk(coordinates, window, healthy)
        # Their own gradients say nothing of their spread, so the metric sees those of a normal law.
        walked, gradient = window.position[..., coordinates], window.gradient.copy()
        gradient[..., coordinates] = (walked[:, healthy].mean((0, 1)) - walked) / spread**2
        return super().refit(window._replace(gradient=gradient), healthy, None)

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        known = self.current.extra.jumps.coordinates
        may_look = healthy.all() and self._steps > COLLAPSED_STEPS
        if may_look and len(found := _new_jumps(forecast.evaluate, window, healthy, known)):
            self._begin_with(np.union1d(known, found), window, healthy, forecast)
            return True
        return super().choose_moves(window, healthy, forecast)

    def _begin_with(
        self, coordinates: np.ndarray, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        self.names = listed(np.array(forecast.model.layout.names())[coordinates])
        self._fit_walk(coordinates, window, healthy)
        self._search_afresh()

    def _fit_walk(
        self, coordinates: np.ndarray, window: Transitions, healthy: np.ndarray
    ) -> np.ndarray:
        values = window.position[:, healthy][..., coordinates]
        spread = np.maximum(values.std((0, 1)), np.finfo(values.dtype).eps)
        self._set(jumps=Jumps(coordinates, spread))
        return spread


def _new_jumps(
    evaluate: Evaluate, window: Transitions, healthy: np.ndarray, known: np.ndarray
) -> np.ndarray:
    points = np.concatenate(window.position[:, healthy].swapaxes(0, 1))
    return find_jumps(evaluate, points, np.setdiff1d(np.arange(points.shape[1]), known))
