"""A strategy is one way to fit HMC to the points that warm-up pools."""

import copy
import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.transport_search import in_reference
from mcjax.kernels.tuners.base import TELLING_WINDOW, Forecast
from mcjax.kernels.tuners.step_mixture import StepMixture
from mcjax.kernels.tuners.trajectory import TrajectoryTuner
from mcjax.state import State, Transitions

# The steps of a trajectory, and the autocorrelation time, under a strategy that suits a target
# well.
TYPICAL_STEPS, TYPICAL_TIME = 3, 1.5
# Under a new strategy, chains reach further and its metric takes some windows to follow. So it is
# not challenged for slow mixing until its windows have this length.
SETTLED_WINDOW = 4 * TELLING_WINDOW


@dataclass
class Strategy(TrajectoryTuner):
    """The tuner of one kind of HMC. By itself it is the first incumbent, which fits only a metric.

    Attributes:
        cost: the work for each effective draw, in its last window; infinite until it has had one.
        measured_length: of the longest window behind that figure.
        sampling_work: what all of sampling would have taken with it, if some has shown that.
        is_sound: whether its chains mixed then, with hardly a trajectory that failed.
        next_look: the work that warm-up must have done before it may take over.
        objection: why it could not take over, as a clause.
    """

    # How the diagnosis calls it.
    name: ClassVar[str] = "HMC with a fitted metric"
    # Whether it can take over only once the chains have reached the bulk of the mass.
    needs_arrival: ClassVar[bool] = True
    # Whether most of its fit is made when it takes over, so that a second trial may do better.
    fits_once: ClassVar[bool] = False
    # Whether it can do all that the others can, so that they challenge it only if it is slow.
    is_most_able: ClassVar[bool] = False
    # It gets another look once warm-up has done this many times the work.
    look_growth: ClassVar[float] = 4

    cost: float = math.inf
    measured_length: int = 1
    sampling_work: float = 0.0
    is_sound: bool = False
    next_look: float = 0.0
    objection: str = ""

    @classmethod
    def beside(cls, first: "Strategy", **own: Any) -> Self:
        """A challenger, whose tuning is that of `first` until it takes over."""
        return cls(**_tuning_of(first), **own)

    @property
    def description(self) -> str:
        """Its `name`, with what it has found."""
        return self.name

    @property
    def is_binding(self) -> bool:
        """Whether no other may replace it, whatever it costs."""
        return False

    @property
    def transport(self) -> Any:
        """The map in whose reference coordinates its trajectories run, if there is one."""
        return self.current.extra.transport

    def price(self, incumbent: "Strategy", forecast: Forecast) -> float:
        """The work that trying it would take, beside compiling its program.

        At a price of zero it is tried at once, and before the others. The first incumbent is still
        untried if it gave way during the search.
        """
        return forecast.program_work if forecast.is_slow else math.inf

    def best_cost(self, forecast: Forecast) -> float:
        """About its `cost` on a target that it suits well."""
        return TYPICAL_TIME * TYPICAL_STEPS * forecast.evaluation_work

    def take_over(
        self, incumbent: "Strategy", window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        """Fit itself to the `incumbent`'s last `window`, or raise `UnsuitedError`."""

    def starting_from(self, first: "Strategy") -> Self:
        """A copy that is yet to be measured, with the tuning that the first incumbent reached."""
        return replace(self, **_tuning_of(first), cost=math.inf, sampling_work=0.0, is_sound=False)

    def measure(self, forecast: Forecast) -> None:
        """Set its `cost` and `is_sound` from its last window, unless that was one of the search."""
        if not forecast.is_searching:
            cost = forecast.autocorrelation_time * self._transition_work(forecast, forecast.steps)
            # A short window that follows a longer one may not undo all that the longer one showed.
            share = min(forecast.length / self.measured_length, 1) if self.cost < math.inf else 1
            self.cost = cost if share == 1 else share * cost + (1 - share) * self.cost
            self.cost = max(self.cost, self._sampled_cost(forecast))
            self.measured_length = max(forecast.length, self.measured_length * (share < 1))
            may_mix = forecast.is_mixing or forecast.length == TELLING_WINDOW  # it is still new
            self.is_sound = may_mix and not self.has_seen_failures

    def least_cost(self, forecast: Forecast) -> float:
        """The part of its `cost` that is certain. Chains that still drift overstate the rest."""
        # The trajectories of the search are cut short, so they do not show what full ones take.
        steps = self._steps / 2 if forecast.is_searching else forecast.steps
        time = min(forecast.autocorrelation_time, 2 * forecast.length)
        return max(time * self._transition_work(forecast, steps), self._sampled_cost(forecast))

    def comparable_cost(self, forecast: Forecast) -> float:
        """Its `cost`, for comparing with one from the last window.

        A short window cannot show how slow the chains are, unless they mixed in it.
        """
        shortness = 1 if self.is_sound else max(forecast.length / self.measured_length, 1)
        return self.cost * shortness

    def next_window_work(self, forecast: Forecast, num_chains: int) -> float:
        """About what a window of twice the last length would take."""
        return 2 * forecast.length * num_chains * self._transition_work(forecast, self._steps)

    def _sampled_cost(self, forecast: Forecast) -> float:
        """Thousands of draws show a slow tail or a neck that a window does not."""
        return self.sampling_work / max(forecast.draws, 1)

    def _transition_work(self, forecast: Forecast, evaluations: float) -> float:
        return evaluations * forecast.evaluation_work

    def _set(self, **parts: Any) -> None:
        self.current = self.current._replace(extra=self.current.extra._replace(**parts))

    def _forget_failures(self) -> None:
        self.mixture, self.retries = StepMixture(), replace(self.retries, active=False)

    def _search_afresh(self) -> None:
        """Forget what was learnt of the last kernel, and search for this one's step size."""
        self.is_searching, self.spread = True, 1.0
        self._forget_failures()
        if self.step_size is not None:
            self.step_size.restart(0.5)

    def _adopt_map(
        self, new: Any, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None = None
    ) -> float:
        """Take a new transport map, and refit the metric in its reference coordinates."""

        def seen_through(transport: Any) -> Transitions:
            position, gradient = in_reference(transport, window.position, window.gradient)
            return window._replace(position=position, gradient=gradient)

        def evaluate_reference(points: np.ndarray) -> State:
            with np.errstate(all="ignore"):
                return new.evaluate(evaluate, points)

        before, after = seen_through(self.transport), seen_through(new)
        self._set(transport=new)
        return self._refit_metric(before, after, healthy, evaluate and evaluate_reference)


def _tuning_of(strategy: Strategy) -> dict[str, Any]:
    """A copy of the fields that tune a strategy's trajectories."""
    return {x.name: copy.deepcopy(getattr(strategy, x.name)) for x in fields(TrajectoryTuner)}
