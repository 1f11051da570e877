"""What the verdict is drawn from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from mcjax.checks.tally import Tally
from mcjax.diagnosis import Problem
from mcjax.diagnostics.convergence import Convergence
from mcjax.errors import CallbackError
from mcjax.kernels.base import Kernel
from mcjax.state import State, concatenate
from mcjax.target.layout import Layout

# Probes of the density begin from at most this many chains.
MAX_ENDS = 256


@dataclass(frozen=True)
class Observed:
    """Everything that the checks read.

    Attributes:
        names: of the k recorded scalars.
        values: their draws `(chain, draw, k)`, or an evenly thinned share of them.
        stats: the statistics of those draws, `(chain, draw, ...)`.
        convergence: of all the draws.
        num_draws: in each chain.
        layout: of the position.
        first: the chains' states when sampling began.
        last: their states now.
        tracked: whether the recorded scalars are a function's output, not the position.
        evaluate: the states at any flat positions `(n, size)`, for probing the density.
        record: the recorded scalars at flat positions `(draw, chain, size)`.
        best_mode_was_rare: whether hardly any of many starts reached the region of the chains.
    """

    names: list[str]
    values: np.ndarray
    stats: dict[str, np.ndarray]
    convergence: Convergence
    num_draws: int
    num_superchains: int | None
    tally: Tally
    kernel: Kernel
    layout: Layout
    first: State
    last: State
    tracked: bool
    evaluate: Callable[[np.ndarray], State]
    record: Callable[[np.ndarray], np.ndarray]
    best_mode_was_rare: bool

    @property
    def num_chains(self) -> int:
        return len(self.values)

    @property
    def ess(self) -> np.ndarray:
        """The smaller of bulk and tail ESS for each scalar; NaN for a constant."""
        return np.fmin(self.convergence.ess_bulk, self.convergence.ess_tail)

    @property
    def smallest_ess(self) -> float:
        ess = self.ess[~np.isnan(self.ess)]
        return float(ess.min()) if len(ess) else float(self.num_chains * self.num_draws)

    @property
    def ends(self) -> State:
        """The first and the last states of some of the chains, without what a kernel adds."""
        both = (x._replace(extra=None) for x in (self.first, self.last))
        return concatenate([jax.tree.map(lambda x: x[:MAX_ENDS], state) for state in both])

    def heights(self, points: np.ndarray) -> np.ndarray:
        """The log-density where no chain has been. It is NaN if a callback objects to a point."""
        try:
            return self.evaluate(points.astype(self.layout.dtype)).logdensity
        except CallbackError:
            return np.full(len(points), np.nan, self.layout.dtype)

    def named(self, mask: np.ndarray) -> list[str]:
        return [self.names[index] for index in np.flatnonzero(mask)]


class Finding(NamedTuple):
    """A problem, and about how many times as many draws would cure it; None if no number would."""

    problem: Problem
    shortfall: float | None = None
