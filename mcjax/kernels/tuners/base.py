"""The tuner that serves any kernel with a step size, a metric or both."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.metric_fit import fit_metric, scale_change
from mcjax.kernels.tuners.step_size import StepSizeAdapter
from mcjax.state import State, Transitions, Tuning
from mcjax.target.layout import Layout
from mcjax.target.model import Model

# How far a fitted scale may exceed the spread of the positions. Chains that are still spreading
# out understate the scale. Afterwards a coordinate with a constant gradient needs the closer limit.
SEARCHING_SLACK, CONVERGED_SLACK = 100.0, 2.0
# In a window of fewer transitions, the tuning may still be settling.
TELLING_WINDOW = 32
# Tracing and compiling another program takes a second or two. Two cores do about this much work in
# that time, or at most so many evaluations of a tiny density, whose overheads outweigh its work.
PROGRAM_WORK, PROGRAM_EVALUATIONS = 4e10, 1e6


class Tunable(Protocol):
    """What a tuner reads of its kernel."""

    @property
    def fits_metric(self) -> bool: ...

    def initial_tuning(self, layout: Layout) -> Tuning: ...

    def acceptance_goal(self, layout: Layout) -> float | None: ...


class Forecast(NamedTuple):
    """What warm-up has measured and expects, for a tuner that weighs a costlier move.

    Attributes:
        evaluate: gives the states at any flat positions.
        draws: about how many sampling would make, over all chains, if they were independent enough.
        error: about the Monte Carlo error that it will reach, in standard deviations.
        evaluation_work: what one evaluation takes, in additions on one core.
        work_done: by warm-up so far, in the same unit.
        length: the transitions of each chain in the last window.
        num_points: how many points of that window were kept.
        steps: the evaluations in one of its transitions, on average.
        autocorrelation_time: of its slowest coordinate.
        is_searching: whether the chains were still on their way to the bulk of the mass.
        is_mixing: whether they agreed with each other.
        in_lockstep: whether chains must wait for one another, as they do on an accelerator.
        can_refit: whether warm-up has enough transitions left to refine a new fit.
    """

    model: Model
    evaluate: Evaluate
    draws: float
    error: float
    evaluation_work: float
    work_done: float
    length: int
    num_points: int
    steps: float
    autocorrelation_time: float
    is_searching: bool
    is_mixing: bool
    in_lockstep: bool
    can_refit: bool

    @property
    def program_work(self) -> float:
        """The work that could be done in the time that another program takes to compile."""
        return min(PROGRAM_WORK, PROGRAM_EVALUATIONS * self.evaluation_work)

    @property
    def is_slow(self) -> bool:
        """Whether the chains failed to mix in a window that was long enough for it."""
        return self.length >= TELLING_WINDOW and not self.is_mixing


@dataclass
class Tuner:
    """Watches the chains during warm-up, and offers the next `Tuning`.

    Warm-up is a series of adaptation windows. It calls `update` every few transitions and `refit`
    at the end of a window. Both get `healthy`, a boolean mask of the chains that may enter a
    statistic which is pooled over chains.

    By itself this tunes the step size and the metric, if the kernel asks for them. To tune more,
    subclass it as a dataclass, and change `current.extra` in `update` or `refit`. Keep all state in
    fields, as numbers, arrays and containers of them, so that checkpoints can store it.

    Attributes:
        current: the tuning, apart from a step size that is being adapted.
        step_size: adapts the step size; None if it is fixed.
        is_searching: whether the chains are still on their way to the bulk of the mass. Until they
            arrive, each has a step size of its own.
    """

    current: Tuning
    step_size: StepSizeAdapter | None
    fits_metric: bool
    is_searching: bool = True

    @classmethod
    def for_kernel(cls, kernel: Tunable, layout: Layout, state: State, **fields: Any) -> Self:
        """A tuner for chains that start at `state`, which has a leading chain axis.

        `fields` are the first values of a subclass's own fields.
        """
        tuning, count = kernel.initial_tuning(layout), len(state.logdensity)
        tuning = tuning._replace(step_size=np.full(count, tuning.step_size))
        goal, adapter = kernel.acceptance_goal(layout), None
        if goal is not None:
            guess = tuning.step_size.astype(float)
            if state.gradient is not None:
                # One unit from the centre of a Gaussian, the gradient is 1 / scale**2. This
                # guess saves a quarter of the gradients on `kid_iq`.
                steepest = np.abs(tuning.metric.whiten_gradient(state.gradient)).max(1)
                guess = 0.5 / np.sqrt(np.maximum(steepest, 1))
            adapter = StepSizeAdapter(goal, guess)
        return cls(tuning, adapter, kernel.fits_metric, **fields)

    @property
    def tuning(self) -> Tuning:
        """The tuning of the next transitions. Its `step_size` has a chain axis."""
        if self.step_size is None:
            return self.current
        dtype = self.current.step_size.dtype
        return self.current._replace(step_size=self.step_size.value.astype(dtype))

    def update(self, transitions: Transitions, healthy: np.ndarray) -> None:
        """Learn from the last few transitions."""
        if self.step_size is not None:
            self.step_size.update(np.nan_to_num(transitions.info["acceptance_rate"]), healthy)

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        """Learn from a whole window, and return the largest factor by which a scale changed.

        Warm-up goes on while that factor is well above one. `evaluate` gives the states at any flat
        positions. It is None while chains lag, and for a kernel that is part of another.
        """
        # Probing the curvature during the search would add a quarter to the time of `counties`.
        return self._refit_metric(window, window, healthy, None if self.is_searching else evaluate)

    def _take_positions(self) -> np.ndarray | None:
        """Where the chains should go on from, if `choose_moves` has just said so.

        A chain stays where it is if its row is the last of its positions in the window.
        """
        return None

    def _limit_steps(self, most: float) -> None:
        """The time that is left allows a transition at most about so many evaluations."""

    def _reconsider(self, tried: np.ndarray, diverged: np.ndarray, work_left: float) -> bool:
        """Sampling is far from its goal. Learn from it, and say whether more warm-up should pay.

        It gets sampling's counts of trajectories by the level of their step.
        """
        return False

    def end_search(self, healthy: np.ndarray) -> None:
        """The chains have reached the bulk of the mass, and share one step size from now on."""
        self.is_searching = False
        if self.step_size is not None:
            self.step_size.share(healthy)

    def copy_chains(self, source: np.ndarray) -> None:
        """Chain i has been restarted from chain `source[i]`."""
        if self.step_size is not None:
            self.step_size.value = self.step_size.value[source]

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        """Change to another kind of move if that should pay, and say whether it did."""
        return False

    def keep_moves(self) -> None:
        """The kernel is part of another, whose tuning must keep its structure."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the diagnosis should say of the tuning."""
        return ()

    @property
    def needs_refit(self) -> bool:
        """Whether the fit is new or outgrown, so that warm-up must not yet freeze it."""
        return False

    @property
    def has_seen_failures(self) -> bool:
        """Whether some transitions fail badly, at a rate that takes a long warm-up to measure."""
        return False

    @property
    def handles_failures(self) -> bool:
        """Whether the present tuning has been seen to cope with those failures."""
        return True

    def _refit_metric(
        self,
        before: Transitions,
        after: Transitions,
        healthy: np.ndarray,
        evaluate: Evaluate | None = None,
    ) -> float:
        """`refit`, given the window in the old metric's coordinates and in the new one's."""
        if not self.fits_metric:
            return 1.0
        pooled, old = after.chains(healthy), self.current.metric
        slack = SEARCHING_SLACK if self.is_searching else CONVERGED_SLACK
        new = fit_metric(old, pooled.position, pooled.gradient, slack, evaluate)
        self.current = self.current._replace(metric=new)

        # The step size is limited by the stiff directions, which dominate the gradient.
        if after.gradient is not None:
            was, now = old.whiten_gradient(before.gradient), new.whiten_gradient(after.gradient)
        else:
            moves = np.diff(after.position, axis=0)
            was, now = new.whiten(moves), old.whiten(moves)
        with np.errstate(all="ignore"):
            was, now = (was**2).sum(0), (now**2).sum(0)
            if self.step_size is not None:
                self.step_size.rescale(np.sqrt(was.sum(1) / now.sum(1)), healthy)
            return float(scale_change(was[healthy].sum(0), now[healthy].sum(0)))
