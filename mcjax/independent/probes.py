"""Ask a target and its proposal about what their draws cannot show."""

from typing import Any

import jax
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax.diagnosis import Problem
from mcjax.independent.batches import on_host, take
from mcjax.independent.mode_fit import Fitted
from mcjax.independent.ratio import Ratio
from mcjax.independent.reach import Reach
from mcjax.independent.resolution import Resolution
from mcjax.independent.underflow import underflow_problems
from mcjax.target.data import Data
from mcjax.target.layout import Layout

# The checks need a few hundred points in all, so small batches waste little.
BATCH_SIZE = 128


class Inspector:
    """Evaluates both sides of `ratio` at points laid out like `draws`, which are `(draw, ...)`."""

    def __init__(self, ratio: Ratio, draws: Any) -> None:
        self._ratio, self._layout = ratio, Layout.of(take(draws, 0))

        def sides(flat: Array, data: Data) -> tuple[Array, Array, Array]:
            point = self._layout.unflatten(flat)
            target, proposal = ratio.sides(point, data)
            return target, proposal, ratio.divide(target, proposal)[0]

        example = np.zeros((BATCH_SIZE, self._layout.size), self._layout.dtype)
        self._evaluate = on_host(sides, example, ratio.data)

    def log_ratios(self, points: Any) -> np.ndarray:
        return self._evaluate(self._rows(points))[2].astype(float)

    def precision_problems(self, typical: Any) -> tuple[Problem, ...]:
        """Whether floats resolve the target around points that are `typical` of it."""
        return Resolution.of(typical).problems or precision.logdensity_problems(
            "logdensity", lambda rows: self._evaluate(rows)[0], self._rows(typical)
        )

    def underflow_problems(self, proposals: Any, stderr: float) -> tuple[Problem, ...]:
        """Whether underflow among `proposals` biases a log evidence by more than `stderr`."""

        def log_evidence(points: Any) -> np.ndarray:
            return np.logaddexp.reduce(self.log_ratios(points))

        return underflow_problems("proposal", proposals, log_evidence, stderr)

    def reach(self, typical: Any, count: float) -> Reach:
        """What `count` proposals leave out of the target, seen from its `typical` points."""
        is_free = np.full(self._layout.size, not self._ratio.proposal_is_prior)
        if isinstance(self._ratio.proposal, Fitted):
            is_free &= self._ratio.proposal.is_unconstrained()
        rows, axes = self._rows(typical), np.flatnonzero(is_free)
        try:
            return Reach(lambda rows: self._evaluate(rows)[:2], self._layout, rows, axes, count)
        except (jax.errors.JaxRuntimeError, ValueError):
            # A callback, such as a solver's, may refuse points that no proposal would give it.
            return Reach(self._evaluate, self._layout, rows, axes[:0], count)

    def _rows(self, points: Any) -> np.ndarray:
        return self._layout.flatten(jax.tree.map(np.asarray, points))
