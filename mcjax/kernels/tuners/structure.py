"""The strategy for a large, sparse hierarchical model with few scales: the structured kernel."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcjax.diagnosis import listed
from mcjax.errors import CallbackError
from mcjax.geometry.centring.fit import find_centred_scales
from mcjax.geometry.conditional import ConditionalMap
from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.metric import Diagonal
from mcjax.geometry.points import as_rows
from mcjax.geometry.structure.screening import is_plainly_dense
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.scale_moves import NUM_PROPOSALS, Structure
from mcjax.kernels.tuners.base import Forecast
from mcjax.kernels.tuners.mixture_fit import MixtureFit
from mcjax.kernels.tuners.strategy import TYPICAL_STEPS, TYPICAL_TIME, Strategy
from mcjax.state import Transitions

# A smaller target is cheap enough with a dense metric and a transport map.
MIN_SIZE = 24
# Finding the structure, and compiling a program that is longer than others, take about as long as
# so many more programs and so many evaluations do.
SETUP_PROGRAMS, SETUP_EVALUATIONS = 2, 10_000
# The work of one operation of a factorisation, and the evaluations in a product with the Hessian.
UPDATE_WORK, PRODUCT_EVALUATIONS = 10, 2
# A factorisation may take at most so many operations, whose lists fill 16 bytes each.
MAX_UPDATES = 2**23
# The map makes all directions about equally wide, which leaves few resonances for jitter to break.
# Trajectory times that vary by only this share give `disease_map` a sixth more effective draws.
STRUCTURED_JITTER = 0.2
# The share of local steps among the proposals for the scales: the first as a rule, and the second
# while some chain accepts fewer than the third share of its fresh draws.
FEW_LOCAL, MANY_LOCAL, STUCK_ACCEPTANCE = 0.15, 0.6, 0.1

# Probes look for at most so many scales.
MAX_PROBED = 8
# A chain whose scales are so many standard deviations from the centre may be in another mode.
ELSEWHERE = 4.0


@dataclass
class StructureStrategy(Strategy):
    """Tunes the proposal for the scales, and HMC for the rest.

    Attributes:
        is_asked_for: whether the user chose the structured kernel, whatever it costs.
        given: the indices of the scales, if the user gave them.
        scales: their names, as the diagnosis lists them.
        positions: where the chains should be for a structure that is new.
        num_fits: how often the proposal for the scales has been fitted to draws.
        modes: fits that proposal instead, if the chains may be in several modes.
    """

    name = "the structured kernel"
    needs_arrival, fits_once, is_most_able = False, True, True

    is_asked_for: bool = False
    given: np.ndarray | None = None
    scales: str = ""
    positions: np.ndarray | None = None
    num_fits: int = 0
    modes: MixtureFit = field(default_factory=MixtureFit)

    @property
    def structure(self) -> Structure:
        return self.current.extra.structure

    @property
    def description(self) -> str:
        scales = f"the scales {self.scales}" if self.scales else "no scales"
        count = self.structure.map.is_latent.sum()
        return f"{self.name}, with {count:,} latent variables and {scales}"

    @property
    def is_binding(self) -> bool:
        return self.is_asked_for

    @property
    def needs_refit(self) -> bool:
        # The first window can miss a scale's long tail, which doubles the time of `seasonal`.
        return bool(self.scales) and self.num_fits < 2

    @property
    def _time_jitter(self) -> float:
        return STRUCTURED_JITTER

    def price(self, incumbent: Strategy, forecast: Forecast) -> float:
        setup = SETUP_PROGRAMS * forecast.program_work
        setup += SETUP_EVALUATIONS * forecast.evaluation_work
        return 0.0 if self.is_asked_for else setup

    def best_cost(self, forecast: Forecast) -> float:
        return TYPICAL_TIME * _transition_work(forecast, None, TYPICAL_STEPS)

    def take_over(
        self, incumbent: Strategy, window: Transitions, healthy: np.ndarray, forecast: Forecast
    ) -> None:
        transport, proposal, points, unbounding = self._analysed(incumbent, window, forecast)
        names, dtype = np.array(forecast.model.layout.names()), window.position.dtype
        self.scales = listed(names[transport.scales]) if len(transport.scales) else ""
        self.positions, self.fits_metric = points.astype(dtype), False
        self.current = self.current._replace(metric=Diagonal(np.ones((), dtype)))
        self._set(structure=Structure(transport, proposal, dtype.type(MANY_LOCAL), unbounding))
        self._search_afresh()

        self.num_fits, self.modes = 0, MixtureFit()
        scores = 4 * (points[:, transport.scales] - proposal.middle) / proposal.width
        if (abs(scores) > ELSEWHERE).any():
            is_moved = (self.positions != window.position[-1]).any(1, keepdims=True)
            kept = np.where(is_moved, self.positions, window.position)
            self._fit_modes(as_rows(kept)[:, transport.scales])

    def _analysed(self, incumbent: Strategy, window: Transitions, forecast: Forecast) -> Any:
        """What `analyse` finds, unless sampling with it would cost more than the incumbent does."""
        # This imports SciPy's sparse matrices, which most runs do without.
        from mcjax.geometry.structure.analysis import analyse

        points, affordable = window.position[-1], np.inf
        if not self.is_asked_for:
            if is_plainly_dense(forecast.evaluate, points[0], self.current.metric.marginal_scale()):
                raise UnsuitedError("the Hessian is dense", is_final=True)
            affordable = incumbent.least_cost(forecast) / TYPICAL_TIME
        max_updates = min(affordable / (NUM_PROPOSALS + 1) / UPDATE_WORK, MAX_UPDATES)
        with np.errstate(all="ignore"):
            likely = _probed_scales(forecast.evaluate, window) if self.given is None else []
            found = analyse(forecast.model, points.astype(float), self.given, max_updates, likely)
        if _transition_work(forecast, found[0], TYPICAL_STEPS) > affordable:
            raise UnsuitedError("factorising the Hessian costs too much", is_final=False)
        return found

    def _transition_work(self, forecast: Forecast, evaluations: float) -> float:
        return _transition_work(forecast, self.structure.map, self._steps)

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        structure = self.structure
        self.mixture.discount(0.5)
        if not self.scales:
            return 1.0
        self.num_fits += not self.is_searching
        is_stuck = window.info["scale_acceptance_rate"].mean(0).min() < STUCK_ACCEPTANCE
        share = window.position.dtype.type(MANY_LOCAL if is_stuck else FEW_LOCAL)
        draws = np.concatenate(window.position[:, healthy][..., structure.map.scales])
        proposal = structure.proposal if self.is_searching else structure.proposal.refitted(draws)
        self._set(structure=structure._replace(proposal=proposal, local_share=share))
        if structure.mixture is not None and not self.is_searching:
            self._fit_modes(draws)
        return float(np.exp(abs(np.log(proposal.width / structure.proposal.width)).max()))

    def _fit_modes(self, scales: np.ndarray) -> None:
        if mixture := self.modes.with_points(scales, degrees=2):
            self._set(structure=self.structure._replace(mixture=mixture))

    def _take_positions(self) -> np.ndarray | None:
        positions, self.positions = self.positions, None
        return positions


def _probed_scales(evaluate: Evaluate, window: Transitions) -> list[int]:
    """The scales that probes of the gradient find.

    The Hessian hardly shows the scale of a few effects that the data fix well. Yet their mean can
    trade off against an intercept, by as far as that scale allows.
    """
    points = as_rows(window.position), as_rows(window.gradient)
    try:
        return find_centred_scales(evaluate, *points, MAX_PROBED)
    except CallbackError:
        return []


def _transition_work(forecast: Forecast, transport: ConditionalMap | None, steps: float) -> float:
    """What a transition takes with this map, or without one at the least."""
    products, updates, entries = 1, 0, 0
    if transport is not None:
        products, entries = len(transport.entries.probes), transport.elimination.rows.size
        updates = transport.elimination.updates.size // 4
    moves = NUM_PROPOSALS + 1
    evaluations = moves * (2 + PRODUCT_EVALUATIONS * products) + steps
    operations = moves * updates + 2 * (moves + steps) * entries
    return evaluations * forecast.evaluation_work + UPDATE_WORK * operations
