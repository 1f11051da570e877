"""The tuner of the default kernel, which tries strategies and keeps the one that measures best.

One strategy is the incumbent. After each window it is measured by the work that it took for each
effective draw, which is counted from the trace and never from the clock. Then two things may
happen.

- If an earlier incumbent measured far better, that one takes over again.
- Otherwise a challenger may take over, if trying it costs a small share of the work at stake, which
  is what it might save in sampling. Short windows misjudge that, so a trial waits while another
  window would cost little beside it.

So a wrong guess loses only a small factor, and a run that will soon be over compiles no second
program. The stake grows with the run, so one that stays slow is given every strategy in
turn, and then again from better points.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.unsuited import UnsuitedError
from mcjax.kernels.tuners.base import TELLING_WINDOW, Forecast, Tuner
from mcjax.kernels.tuners.strategy import SETTLED_WINDOW, Strategy
from mcjax.state import Transitions, Tuning

# Measurements are rough, so it takes this factor to change the incumbent, and a trial may cost the
# work at stake over this factor.
MARGIN = 2
# After a window that is too short to tell, both need this margin. With the usual one, `ratings`
# spends a fifth of its time on looking in vain.
EARLY_MARGIN = 5
# A trial waits for longer windows until warm-up has cost this share of it. Chains that have just
# arrived look slow, so the non-centred `herds` and `nile` would compile a needless program.
WAITING_SHARE = 1 / 15
# Trajectories take at most so many steps until every strategy could be tried, and in the first
# window of a new incumbent, whose spread is still that of chains that did not mix. Full ones would
# double the gradients of `diabetes`, and add half to those of the warm-up of `field`.
FIRST_STEPS = 32


@dataclass
class TrialTuner(Tuner):
    """Passes every call on to the incumbent.

    Attributes:
        strategies: the first incumbent, and then the challengers in the order of their trials.
        number: the incumbent's place among them.
        is_new: whether it has yet to run a window since it took over.
        is_slow: whether sampling has just found it slow.
        has_weighed: whether a window has yet allowed a trial of every strategy.
        next_price: of the cheapest trial that is left, beside its `program_work`.
        trial_work: what the trials so far have cost, with their programs.
        expected_work: of sampling, by the incumbent's last window.
    """

    strategies: list[Strategy] = field(default_factory=list)
    number: int = 0
    is_new: bool = False
    is_slow: bool = False
    has_weighed: bool = False
    next_price: float = math.inf
    program_work: float = 0.0
    trial_work: float = 0.0
    expected_work: float = 0.0

    @classmethod
    def of(cls, first: Strategy, challengers: list[Strategy]) -> "TrialTuner":
        return cls(first.current, None, first.fits_metric, strategies=[first, *challengers])

    @property
    def incumbent(self) -> Strategy:
        return self.strategies[self.number]

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        incumbent = self.incumbent
        incumbent.measure(forecast)
        has_changed = incumbent.choose_moves(window, healthy, forecast)
        if forecast.can_refit and healthy.all() and not incumbent.is_binding:
            # Where trajectories fail or chains do not mix, the measure understates the work. And
            # an incumbent that has changed its moves must compile another program anyway.
            is_troubled = forecast.is_slow or incumbent.has_seen_failures
            credit = forecast.program_work * (is_troubled + 2 * has_changed)
            if not self._go_back(forecast):
                self._try_challengers(window, healthy, forecast, credit)
        self.has_weighed |= bool(healthy.all()) and not forecast.is_searching
        self.is_slow, self.expected_work = False, forecast.draws * incumbent.cost
        prices = (x.price(self.incumbent, forecast) for x in self._challengers(True))
        self.next_price = min(filter(None, prices), default=math.inf)
        self.program_work = forecast.program_work
        self.is_searching = self.incumbent.is_searching
        self.is_new = self.incumbent is not incumbent
        return has_changed or self.is_new

    @property
    def notes(self) -> tuple[str, ...]:
        incumbent, notes = self.incumbent, []
        for other in (x for x in self.strategies if x is not incumbent):
            if other.cost < math.inf and not incumbent.is_binding:
                notes.append(f"It left {other.name}, {_comparison(other, incumbent)}.")
            elif other.objection:
                notes.append(f"It did not use {other.name}, as {other.objection}.")
        if not (notes or self.number):
            return ()
        return (" ".join([f"Warm-up chose {incumbent.description}.", *notes]),)

    def _challengers(self, is_slow: bool) -> list[Strategy]:
        """Those that have never been measured. Slow chains also earn some a second trial."""

        def may_challenge(strategy: Strategy) -> bool:
            is_untried = strategy is not self.incumbent and strategy.cost == math.inf
            is_due_again = is_slow and strategy.fits_once
            return strategy.next_look < math.inf and (is_untried or is_due_again)

        is_safe = self.incumbent.is_binding or (self.incumbent.is_most_able and not is_slow)
        return [] if is_safe else list(filter(may_challenge, self.strategies))

    def _reconsider(self, tried: np.ndarray, diverged: np.ndarray, work_left: float) -> bool:
        self.incumbent.is_sound, self.is_slow = False, True
        self.incumbent.sampling_work = work_left
        has_learnt = self.incumbent._reconsider(tried, diverged, work_left)
        # As in warm-up, trajectories that fail are worth a program by themselves.
        price = self.next_price + self.program_work * (not self.incumbent.has_seen_failures)
        return has_learnt or max(price, MARGIN * self.expected_work) < work_left

    def _go_back(self, forecast: Forecast) -> bool:
        """Change to an earlier incumbent that took far less work, and say whether there is one.

        The figure of one that was not sound may be too low, as its chains may have missed a part of
        the target. So it cannot beat one that is sound.
        """
        incumbent = self.incumbent
        if forecast.is_searching:
            return False
        is_settling = forecast.length < TELLING_WINDOW or incumbent.needs_refit
        margin = EARLY_MARGIN if is_settling else MARGIN
        rivals = [x for x in self.strategies if x.is_sound or not forecast.is_mixing]
        best = min(rivals, key=lambda x: x.comparable_cost(forecast), default=incumbent)
        cost = best.comparable_cost(forecast)
        saving = forecast.draws * (incumbent.cost - cost)
        if margin * cost < incumbent.cost and saving > forecast.program_work:
            self.number = self._place(best)
        return self.incumbent is not incumbent

    def _try_challengers(
        self, window: Transitions, healthy: np.ndarray, forecast: Forecast, credit: float
    ) -> None:
        """Let the first one take over that is worth a trial and that suits."""
        incumbent = self.incumbent

        def lateness(strategy: Strategy) -> tuple[bool, bool]:
            """A free trial comes first, and a second one last."""
            return strategy.price(incumbent, forecast) > 0, strategy.cost < math.inf

        for strategy in sorted(self._challengers(self.is_slow or forecast.is_slow), key=lateness):
            price = strategy.price(incumbent, forecast)
            is_early = forecast.is_searching and strategy.needs_arrival
            is_due = not is_early and strategy.next_look <= forecast.work_done
            if not is_due or price > self._highest_price(strategy, forecast, len(healthy), credit):
                continue
            strategy.next_look = strategy.look_growth * forecast.work_done
            fresh = strategy.starting_from(self.strategies[0])
            try:
                fresh.take_over(incumbent, window, healthy, forecast)
            except UnsuitedError as reason:
                strategy.objection = str(reason)
                strategy.next_look = math.inf if reason.is_final else strategy.next_look
            else:
                self.number = self._place(strategy)
                self.trial_work += price + forecast.program_work
                self.strategies[self.number] = fresh
                return

    def _highest_price(
        self, challenger: Strategy, forecast: Forecast, num_chains: int, credit: float
    ) -> float:
        """The most that a trial of the `challenger` may cost now, beside its program."""
        incumbent, is_short = self.incumbent, forecast.length < SETTLED_WINDOW
        if is_short and forecast.is_slow and self.trial_work:  # the last one is still settling
            return 0.0
        others = [x.cost for x in self.strategies if x.is_sound and x is not incumbent]
        gain = min([incumbent.least_cost(forecast), *others]) - challenger.best_cost(forecast)
        stake = forecast.draws * max(gain, 0)
        if self.is_slow or forecast.is_slow:
            # Slow chains cannot show how much they still need. It is at least what they have had.
            stake += MARGIN * (forecast.work_done + self.trial_work)
        worth = stake / (EARLY_MARGIN if forecast.length < TELLING_WINDOW else MARGIN) + credit
        if is_short:
            waited = forecast.work_done + incumbent.next_window_work(forecast, num_chains)
            worth = min(worth, waited / WAITING_SHARE)
        return max(worth - forecast.program_work, 0)

    def _place(self, strategy: Strategy) -> int:
        return [x is strategy for x in self.strategies].index(True)

    def keep_moves(self) -> None:
        del self.strategies[1:]
        self.incumbent.keep_moves()

    def end_search(self, healthy: np.ndarray) -> None:
        self.is_searching = False
        self.incumbent.end_search(healthy)

    @property
    def tuning(self) -> Tuning:
        tuning = self.incumbent.tuning
        is_undecided = not (len(self.strategies) == 1 or self.number or self.has_weighed)
        if not (is_undecided or self.is_new):
            return tuning
        num_steps = np.minimum(tuning.extra.num_steps, FIRST_STEPS)
        return tuning._replace(extra=tuning.extra._replace(num_steps=num_steps))

    def update(self, transitions: Transitions, healthy: np.ndarray) -> None:
        self.incumbent.update(transitions, healthy)

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        self.is_new = False
        return self.incumbent.refit(window, healthy, evaluate)

    def copy_chains(self, source: np.ndarray) -> None:
        self.incumbent.copy_chains(source)

    @property
    def needs_refit(self) -> bool:
        return self.is_new or self.incumbent.needs_refit

    @property
    def has_seen_failures(self) -> bool:
        return self.incumbent.has_seen_failures

    @property
    def handles_failures(self) -> bool:
        return self.incumbent.handles_failures

    def _take_positions(self) -> np.ndarray | None:
        return self.incumbent._take_positions()

    def _limit_steps(self, most: float) -> None:
        self.incumbent._limit_steps(most)


def _comparison(other: Strategy, incumbent: Strategy) -> str:
    """What was measured of a strategy that is no longer the incumbent, as a clause."""
    ratio = other.cost / incumbent.cost
    if ratio < 1 and not other.is_sound:
        return "with which trajectories failed or the chains did not mix"
    if not ratio:
        return "which promised a long run"
    return f"which took about {float(f'{ratio:.2g}'):,g} times the work for each effective draw"
