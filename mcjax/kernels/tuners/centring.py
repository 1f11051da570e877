"""The strategy for a target with any number of scales: HMC under partial centring."""

from dataclasses import dataclass

import numpy as np

from mcjax.diagnosis import listed
from mcjax.errors import CallbackError
from mcjax.geometry.centring.fit import find_centring, fitted_points
from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.points import as_rows
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.strategy import Strategy
from mcjax.state import Transitions

# The search for a few scales takes about so many evaluations.
SEARCH_EVALUATIONS = 600


@dataclass
class CentringStrategy(Strategy):
    """Finds the map once, by probing the density. Each window then refits only its offsets.

    Attributes:
        scales: their names, as the diagnosis lists them.
        num_fits: the windows that have refitted it since the chains arrived.
    """

    name = "partial centring"
    fits_once = True

    scales: str = ""
    num_fits: int = 0

    @property
    def description(self) -> str:
        count = self.transport.is_latent.sum()
        return f"{self.name}, with {count:,} latent variables and the scales {self.scales}"

    @property
    def needs_refit(self) -> bool:
        return not self.num_fits

    def price(self, incumbent: Strategy, forecast: Forecast) -> float:
        return SEARCH_EVALUATIONS * forecast.evaluation_work

    def take_over(
        self, incumbent: Strategy, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        try:
            with np.errstate(all="ignore"):
                found = find_centring(forecast.evaluate, *_points(window, healthy))
        except CallbackError as error:
            raise UnsuitedError(
                "the density refused a far value of a scale", is_final=True
            ) from error
        if found is None:
            raise UnsuitedError("no scale moved much more freely with it", is_final=False)
        self.scales = listed(np.array(forecast.model.layout.names())[found.log_ratio.sources])
        self._adopt_map(found, window, healthy, forecast.evaluate)
        self._forget_failures()
        self.num_fits = 0

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        with np.errstate(all="ignore"):
            refitted = self.transport.refitted(*fitted_points(*_points(window, healthy)))
        self.num_fits += not self.is_searching
        return self._adopt_map(refitted, window, healthy, None if self.is_searching else evaluate)


def _points(window: Transitions, healthy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return as_rows(window.position[:, healthy]), as_rows(window.gradient[:, healthy])
