"""What a check reads, and what it finds."""

import functools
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
from mcjax.kernels.regions import Regions
from mcjax.state import State, concatenate
from mcjax.target.layout import Layout

# Probes of the density begin from at most this many chains.
MAX_ENDS = 256


@dataclass(frozen=True, kw_only=True)
class Observed:
    """What one model's chains did on some data sets. Every array has a leading axis for those.

    Attributes:
        names: of the k recorded scalars.
        values: their draws `(data set, chain, draw, k)`, or an evenly thinned share of them.
        stats: the statistics of those draws, `(data set, chain, draw, ...)`.
        convergence: of all the draws, `(data set, k)`.
        num_draws: in each chain.
        target_ess: None if the user asked for a number of draws.
        layout: of the position.
        first: the chains' states when sampling began.
        last: their states now.
        tracked: whether the recorded scalars are a function's output, not the position.
        evaluate: from n data sets and a flat position for each, to the n log-densities.
        record: from one data set and flat positions `(n, size)`, to their recorded scalars.
        best_mode_was_rare: whether hardly any of many starts reached the region of the chains.
        regions: weighs other values of the integers, if there is one data set.
    """

    names: list[str]
    values: np.ndarray
    stats: dict[str, np.ndarray]
    convergence: Convergence
    num_draws: int
    num_superchains: int | None
    target_ess: float | None
    tally: Tally
    kernel: Kernel
    layout: Layout
    first: State
    last: State
    tracked: bool
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    record: Callable[[int, np.ndarray], np.ndarray]
    best_mode_was_rare: np.ndarray
    regions: Regions | None = None

    @property
    def num_data_sets(self) -> int:
        return len(self.values)

    @property
    def num_chains(self) -> int:
        return self.values.shape[1]

    @functools.cached_property
    def ess(self) -> np.ndarray:
        """The smaller of bulk and tail ESS for each scalar; NaN for a constant."""
        return np.fmin(self.convergence.ess_bulk, self.convergence.ess_tail)

    @functools.cached_property
    def smallest_ess(self) -> np.ndarray:
        smallest = np.fmin.reduce(self.ess, axis=1, initial=np.nan)
        return np.where(np.isnan(smallest), self.num_chains * self.num_draws, smallest)

    @functools.cached_property
    def ends(self) -> State:
        """The first and the last states of some of the chains, without what a kernel adds."""
        both = (x._replace(extra=None) for x in (self.first, self.last))
        return concatenate([jax.tree.map(lambda x: x[:, :MAX_ENDS], state) for state in both], 1)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """For each flat coordinate, the recorded scalar that has its name, or -1."""
        numbers = {name: number for number, name in enumerate(self.names)}
        return np.array([numbers.get(name, -1) for name in self.layout.names()])

    def heights(self, data_sets: np.ndarray | int, points: np.ndarray) -> np.ndarray:
        """The log-density at `(..., size)` points where no chain has been.

        `data_sets` says whose each point is, in a shape that broadcasts to theirs. The result is
        NaN if a callback objects to any point.
        """
        shape, dtype = points.shape[:-1], self.layout.dtype
        flat = points.reshape(-1, self.layout.size).astype(dtype)
        try:
            return self.evaluate(np.broadcast_to(data_sets, shape).ravel(), flat).reshape(shape)
        except CallbackError:
            return np.full(shape, np.nan, dtype)

    def named(self, mask: np.ndarray) -> list[str]:
        return [self.names[index] for index in np.flatnonzero(mask)]


class Finding(NamedTuple):
    """A problem of one data set.

    Attributes:
        shortfall: about how many times as many draws would cure it; None if no number would.
        unless: the kinds of problem after which this one would say nothing new.
    """

    data_set: int
    problem: Problem
    shortfall: float | None = None
    unless: tuple[str, ...] = ()


def flagged(mask: np.ndarray) -> list[int]:
    """The data sets for which any entry of `mask` is true."""
    return np.flatnonzero(mask.any(tuple(range(1, mask.ndim)))).tolist()
