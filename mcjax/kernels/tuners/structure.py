"""The tuner of HMC on a large target, which turns to a model's sparse structure where that pays.

It begins as the tuner of HMC. Looking for structure costs a compilation, so it looks only once HMC
is forecast to take longer than the structured kernel would at its best.
"""

from dataclasses import dataclass, replace

import numpy as np

from mcjax.diagnosis import listed
from mcjax.geometry.conditional import ConditionalMap
from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.metric import Diagonal
from mcjax.geometry.structure.screening import is_plainly_dense
from mcjax.kernels.scale_moves import NUM_PROPOSALS, Structure
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.step_mixture import StepMixture
from mcjax.kernels.tuners.transport import TransportTuner
from mcjax.state import Transitions, Tuning

# A smaller target is cheap enough with a dense metric and a transport map.
MIN_SIZE = 32
# Finding the structure and compiling its kernel take about as long as this much work does.
SETUP_WORK = 1.5e10
# The work of one operation of a factorisation, and the evaluations in a product with the Hessian.
UPDATE_WORK, PRODUCT_EVALUATIONS = 10, 2
# The steps of a structured trajectory, and its autocorrelation time, on a typical model.
TYPICAL_STEPS, TYPICAL_TIME = 3, 1.5
# A factorisation may take at most so many operations, whose lists fill 16 bytes each.
MAX_UPDATES = 2**23
# The forecasts are rough, so one kernel must promise this factor before it replaces the other.
MARGIN = 2
# A second look, or a return to HMC, needs a window of so many transitions behind it.
TELLING_WINDOW = 32
# In a shorter window HMC may still be settling, so a look must promise this factor. With the usual
# margin, `ratings` spends a fifth of its time on looking in vain.
EARLY_MARGIN = 5
# The map makes all directions about equally wide, which leaves few resonances for jitter to break.
# Trajectory times that vary by only this share give `disease_map` a sixth more effective draws.
STRUCTURED_JITTER = 0.2
# The share of local steps among the proposals for the scales: the first as a rule, and the second
# while some chain accepts fewer than the third share of its fresh draws.
FEW_LOCAL, MANY_LOCAL, STUCK_ACCEPTANCE = 0.15, 0.6, 0.1


@dataclass
class StructureTuner(TransportTuner):
    """Tunes HMC, or once it has a `structure` the proposal for the scales and HMC for the rest.

    Attributes:
        may_look: whether it may look for structure, or look again.
        is_asked_for: whether the user chose the structured kernel, whatever it costs.
        scales: their indices, if the user gave them.
        choice: which kernel was chosen and why, once it has looked.
        fallback: HMC's tuning, and the work that was forecast for it, while there is a structure.
        positions: where the chains should be for a structure that is new.
        num_fits: how often the proposal for the scales has been fitted to draws.
    """

    may_look: bool = False
    is_asked_for: bool = False
    scales: np.ndarray | None = None
    choice: str = ""
    fallback: tuple[Tuning, float] | None = None
    positions: np.ndarray | None = None
    num_fits: int = 0

    @property
    def structure(self) -> Structure | None:
        return self.current.extra.structure

    @property
    def notes(self) -> tuple[str, ...]:
        if self.may_look and not self.choice:
            reason = "it was too short to look" if self.is_asked_for else "no other promised to pay"
            return (f"Warm-up kept HMC with a fitted metric, as {reason}.",)
        return (self.choice,) * bool(self.choice)

    @property
    def _time_jitter(self) -> float:
        return super()._time_jitter if self.structure is None else STRUCTURED_JITTER

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        if evaluate and self.may_look and not self.is_asked_for:
            scale = self.current.metric.marginal_scale()
            if is_plainly_dense(evaluate, window.position[-1, 0], scale):
                self.may_look = False
                self.choice = "Warm-up kept HMC with a fitted metric, as its Hessian is dense."
        if (structure := self.structure) is None:
            return super().refit(window, healthy, evaluate)
        self.mixture.discount(0.5)
        if not len(structure.map.scales):
            return 1.0
        # The first window can miss a scale's long tail, which doubles the time of `seasonal`.
        self.num_fits += not self.is_searching
        self.is_tentative = self.num_fits < 2
        is_stuck = window.info["scale_acceptance_rate"].mean(0).min() < STUCK_ACCEPTANCE
        share = np.asarray(MANY_LOCAL if is_stuck else FEW_LOCAL, window.position.dtype)
        draws = np.concatenate(window.position[:, healthy][..., structure.map.scales])
        proposal = structure.proposal if self.is_searching else structure.proposal.refitted(draws)
        self._set(Structure(structure.map, proposal, share))
        return float(np.exp(abs(np.log(proposal.width / structure.proposal.width)).max()))

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        if not forecast.can_refit:
            return super().choose_moves(window, healthy, forecast)
        if self.structure is not None:
            return self._return_to_hmc(window, self.structure, forecast)
        steps = self._hmc_steps(window)
        promise = self._promise(window, healthy, forecast, steps)
        margin = EARLY_MARGIN if len(window.position) < TELLING_WINDOW else MARGIN
        if promise > margin and self._look(window, forecast, steps):
            return True
        changed = super().choose_moves(window, healthy, forecast)
        # A funnel's other remedies need a new program too, so the structure needs no margin over
        # them. That can halve the time of `survey`.
        if changed and 1 < promise <= margin:
            self._look(window, forecast, MARGIN * steps)
        return changed

    def _take_positions(self) -> np.ndarray | None:
        positions, self.positions = self.positions, None
        return positions

    def keep_moves(self) -> None:
        super().keep_moves()
        self.may_look = False

    def _promise(
        self, window: Transitions, healthy: np.ndarray, forecast: Forecast, steps: float
    ) -> float:
        """How many times sooner than HMC the structured kernel might end, if it may look."""
        length = len(window.position)
        if not self.may_look or (self.is_searching and not healthy.all()):
            return 0.0
        if self.choice and length < TELLING_WINDOW:
            return 0.0
        # A window cannot show an autocorrelation time that is longer than itself.
        shown = forecast._replace(autocorrelation_time=min(forecast.autocorrelation_time, length))
        best = SETUP_WORK + _structured_work(forecast._replace(autocorrelation_time=TYPICAL_TIME))
        return np.inf if self.is_asked_for else shown.work(steps) / best

    def _look(self, window: Transitions, forecast: Forecast, steps: float) -> bool:
        """Take the structured kernel if there is structure and it should pay."""
        # These import SciPy's sparse matrices, which most runs do without.
        from mcjax.geometry.structure.analysis import analyse
        from mcjax.geometry.structure.derivatives import NoStructureError

        work = np.inf if self.is_asked_for else forecast.work(steps)
        typical = forecast._replace(autocorrelation_time=TYPICAL_TIME)
        factorisations = typical.draws * TYPICAL_TIME * (NUM_PROPOSALS + 1)
        max_updates = min(work / factorisations / UPDATE_WORK, MAX_UPDATES)
        points, dtype = window.position[-1].astype(float), window.position.dtype
        try:
            with np.errstate(all="ignore"):
                transport, proposal, points = analyse(
                    forecast.model, points, self.scales, max_updates
                )
            if MARGIN * _structured_work(typical, transport) > work:
                raise NoStructureError("factorising its Hessian costs too much", is_final=False)
        except NoStructureError as reason:
            self.may_look = not (self.choice or reason.is_final)
            self.choice = f"Warm-up kept HMC with a fitted metric, as {reason}."
            return False

        names = np.array(forecast.model.layout.names())[transport.scales]
        self.choice = (
            f"Warm-up chose the structured kernel, with {transport.is_latent.sum():,} latent "
            f"variables and {f'the scales {listed(names)}' if len(names) else 'no scales'}."
        )
        self.fallback, self.positions = (self.current, work), points.astype(dtype)
        schedule = self.current.extra._replace(transport=None)
        self._start_afresh(Tuning(self.current.step_size, Diagonal(np.ones((), dtype)), schedule))
        self._set(Structure(transport, proposal, np.asarray(MANY_LOCAL, dtype)))
        return True

    def _return_to_hmc(self, window: Transitions, structure: Structure, forecast: Forecast) -> bool:
        """Give up a structured kernel that mixes worse than HMC did, and say whether it did."""
        assert self.fallback is not None
        tuning, work = self.fallback
        if forecast.is_mixing or len(window.position) < 2 * TELLING_WINDOW:
            return False
        if not _structured_work(forecast, structure.map, self._steps) > MARGIN * work:
            return False
        self.choice = (
            "Warm-up tried the structured kernel, and went back to HMC, which mixed better."
        )
        self.fallback = None
        self._start_afresh(tuning)
        return True

    def _start_afresh(self, tuning: Tuning) -> None:
        """Forget what was learnt of the last kernel, and search for this one's step size."""
        is_hmc = self.fallback is None
        self.current, self.is_searching, self.spread = tuning, True, 1.0
        self.fits_metric, self.may_look, self.is_tentative = is_hmc, False, False
        self.mixture, self.retries = StepMixture(), replace(self.retries, active=False)
        if self.step_size is not None:
            self.step_size.restart(0.5)

    def _hmc_steps(self, window: Transitions) -> float:
        """The evaluations that a transition needs under the metric that has just been fitted.

        Those of the last window would have `ratings` look in vain, for a fifth of its time.
        """
        if self.is_searching:  # its trajectories are cut short
            return self._steps
        if self.retries.active:  # only the window shows what they cost
            return window.evaluations / window.logdensity.size
        return float(self.tuning.extra.num_steps.mean())

    def _set(self, structure: Structure) -> None:
        self.current = self.current._replace(extra=self.current.extra._replace(structure=structure))


def _structured_work(
    forecast: Forecast, transport: ConditionalMap | None = None, steps: float = TYPICAL_STEPS
) -> float:
    """What sampling would take with this map, or without one at the least."""
    products, updates, entries = 1, 0, 0
    if transport is not None:
        products, entries = len(transport.entries.probes), transport.elimination.rows.size
        updates = transport.elimination.updates.size // 4
    moves = NUM_PROPOSALS + 1
    evaluations = moves * (2 + PRODUCT_EVALUATIONS * products) + steps
    operations = moves * updates + 2 * (moves + steps) * entries
    return forecast.work(evaluations + UPDATE_WORK * operations / forecast.evaluation_work)
