"""The tuner that serves any kernel with a step size, a metric or both."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcjax.adaptation.preconditioner import fit_metric, pull, whiten
from mcjax.adaptation.record import Record
from mcjax.adaptation.step_size import StepSize
from mcjax.kernels.base import Kernel, State, Tuning
from mcjax.target.layout import Layout

# How far a fitted scale may exceed the spread of the positions. Chains that are still
# spreading out understate the scale; for chains at equilibrium the true bound is one.
SEARCHING_SLACK, SETTLED_SLACK = 100.0, 2.0


class Outlook(NamedTuple):
    """What the engine knows of the run ahead.

    Attributes:
        can_take_turns: chains need not wait for one another, so moves of uneven cost pay.
        is_long: sampling promises enough work to repay a warp's fit and its program.
        error: about the Monte Carlo error that it will reach, in standard deviations.
        can_refit: warm-up has room to refine a new fit.
    """

    can_take_turns: bool
    is_long: bool
    error: float
    can_refit: bool


@dataclass
class Tuner:
    """Watches the chains and offers the next `Tuning`, whose `step_size` has a chain axis.

    Warm-up calls `adjust` after every short chunk and `refit` after every window of chunks.
    Chains tune their own step sizes until it calls `share`. `pool` is a boolean mask of the
    chains that may enter a pooled statistic. All state is in dataclass fields.

    Attributes:
        current: the tuning, apart from a step size that is being tuned.
        shared: whether `share` has been called.
    """

    current: Tuning
    step_size: StepSize | None
    fits_metric: bool
    shared: bool = False

    @property
    def tuning(self) -> Tuning:
        if self.step_size is None:
            return self.current
        dtype = self.current.step_size.dtype
        return self.current._replace(step_size=self.step_size.value.astype(dtype))

    @property
    def wary(self) -> bool:
        """Whether the target has shown rare trouble, which takes a longer warm-up to measure."""
        return False

    @property
    def assured(self) -> bool:
        """Whether the tuning has been seen to cope with that trouble."""
        return True

    @property
    def settled(self) -> bool:
        """Whether the fit has held since the chains began to use it. If not, it wants a refit."""
        return True

    def adjust(self, record: Record, pool: np.ndarray) -> None:
        if self.step_size is not None:
            self.step_size.adjust(np.nan_to_num(record.info["acceptance_rate"]), pool)

    def refit(self, window: Record, pool: np.ndarray) -> float:
        """Fit the metric again, and return the largest factor by which a scale changed."""
        return self._refit(window, window, pool)

    def review(self, window: Record, pool: np.ndarray, outlook: Outlook) -> bool:
        """Change the kind of move, if the evidence calls for it, and say whether it did."""
        return False

    def become_part(self) -> None:
        """The kernel is inside another, which needs the tuning to keep its structure."""

    def share(self, pool: np.ndarray) -> None:
        self.shared = True
        if self.step_size is not None:
            self.step_size.share(pool)

    def copy_chains(self, source: np.ndarray) -> None:
        """Chain i has been restarted from chain `source[i]`."""
        if self.step_size is not None:
            self.step_size.value = self.step_size.value[source]

    def _refit(self, before: Record, after: Record, pool: np.ndarray) -> float:
        """`refit`, from one window in the coordinates of the old metric and in those of the new."""
        if not self.fits_metric:
            return 1.0
        pooled, old = after.chains(pool), self.current.metric
        slack = SETTLED_SLACK if self.shared else SEARCHING_SLACK
        new = fit_metric(old, pooled.position, pooled.gradient, slack)
        self.current = self.current._replace(metric=new)

        # The step size is limited by the stiff directions, which dominate the gradient.
        if after.gradient is not None:
            was, now = pull(old, before.gradient), pull(new, after.gradient)
        else:
            moves = np.diff(after.position, axis=0)
            was, now = whiten(new, moves), whiten(old, moves)
        with np.errstate(all="ignore"):
            was, now = (was**2).sum(0), (now**2).sum(0)
            if self.step_size is not None:
                self.step_size.rescale(np.sqrt(was.sum(1) / now.sum(1)), pool)
            change = np.abs(np.log(was[pool].sum(0) / now[pool].sum(0))) / 2
        return float(np.exp(change[np.isfinite(change)].max(initial=0)))


@functools.singledispatch
def tuner_for(kernel: Kernel, layout: Layout, state: State) -> Tuner:
    """The tuner of `kernel`, for chains that start at `state`, which has a chain axis."""
    return Tuner(*first_guess(kernel, layout, state))


def first_guess(kernel: Kernel, layout: Layout, state: State) -> tuple[Tuning, Any, bool]:
    """The first three fields of a `Tuner`."""
    tuning, count = kernel.initial_tuning(layout), len(state.logdensity)
    tuning = tuning._replace(step_size=np.full(count, tuning.step_size))
    if kernel.target_acceptance is None:
        return tuning, None, kernel.fits_metric
    guess = tuning.step_size.astype(float)
    if state.gradient is not None:
        # One unit from the centre of a Gaussian, the gradient is 1 / scale**2.
        guess = 0.5 / np.sqrt(np.maximum(np.abs(pull(tuning.metric, state.gradient)).max(1), 1))
    step_size = StepSize(kernel.target_acceptance, guess, np.zeros(count, int))
    return tuning, step_size, kernel.fits_metric
