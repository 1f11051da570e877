"""Search for the largest value of target over proposal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.errors import DensityError
from mcjax.geometry.ascent import ascend
from mcjax.independent.batches import map_points, take
from mcjax.independent.ratio import Ratio
from mcjax.jaxpr.program import Program
from mcjax.target.data import Data
from mcjax.target.layout import Layout

NUM_STARTS, NUM_STEPS = 32, 400
# Probes lie on rays from the middle of the proposal, this many doublings out.
NUM_DOUBLINGS = 24
# A ratio that still gains this much in log, this many proposal widths out, has no bound.
FAR, FAR_GAIN = 1e6, 3.0
# Nor has one that gains this much over the last few digits of its argument.
SPIKE_GAIN = 0.5
UNBOUNDED_REMEDY = (
    "Use a proposal with tails and peaks at least as heavy as the target's, such as student_t "
    "or cauchy, or use mcjax.sample."
)


class BoundSearch:
    """The points with the highest log ratios among pilot proposals and probes far beyond them.

    Proposals alone would seldom reach the tails, which is where a bound most often fails.
    """

    def __init__(self, ratio: Ratio, draws: Any, log_ratios: np.ndarray) -> None:
        self._ratio, self._layout = ratio, Layout.of(take(draws, 0))
        self._typical = log_ratios.max()
        pilot = self._layout.flatten(draws)
        low, self._centre, high = np.quantile(pilot, [0.25, 0.5, 0.75], axis=0).astype(pilot.dtype)
        self._scale = np.where(high > low, high - low, 1)
        self._points, self._values = pilot, log_ratios
        self._is_continuous = not self._layout.discrete.any()
        if self._is_continuous:
            reach = 2.0 ** np.arange(1, NUM_DOUBLINGS + 1)[:, None, None]
            probes = self._centre + reach * (pilot[:NUM_STARTS] - self._centre)
            probes = probes.reshape(-1, pilot.shape[1]).astype(pilot.dtype)
            self._evaluate = Program(self._at_each, probes, ratio.data)
            self._num_probes = len(probes)
            self._add(probes, self._evaluate(probes, ratio.data))

    @property
    def best(self) -> tuple[Any, float]:
        """The highest point so far, and the log ratio there."""
        index = self._values.argmax()
        return self._layout.unflatten(self._points[index]), float(self._values[index])

    def include(self, point: Any, log_ratio: float) -> None:
        self._add(self._layout.flatten(point)[None], np.array([log_ratio]))

    def ascend(self) -> None:
        """Ascend from the highest points and from some ordinary ones, if there is a gradient."""
        if not (self._is_continuous and self._is_differentiable()):
            return  # the caller then raises the bound as proposals pass it
        highest = np.argsort(-self._values)[: NUM_STARTS // 2]
        starts = np.vstack([self._points[highest], self._points[: NUM_STARTS // 2]])
        arguments = starts, self._scale, self._ratio.data
        self._add(*Program(self._ascend, *arguments)(*arguments))

    def require_bounded(self) -> None:
        """Raise an error if the highest point lies on a slope or a spike with no top."""
        if not self._is_continuous:
            return
        point, value = self.best
        flat = self._layout.flatten(point)
        if (abs(flat - self._centre) > FAR * self._scale).any():
            unbounded, where = value > self._typical + FAR_GAIN, "in the proposal's tails"
        else:
            step = np.finfo(flat.dtype).eps ** 0.6 * self._scale * np.sign(self._centre - flat)
            nearby = np.tile(flat + step, (self._num_probes, 1)).astype(flat.dtype)
            drop = value - np.asarray(self._evaluate(nearby, self._ratio.data))[0]
            unbounded, where = SPIKE_GAIN < drop < math.inf, f"near {point}"
        if unbounded:
            raise DensityError(
                f"Target over proposal has no finite bound: it keeps growing {where}. "
                + UNBOUNDED_REMEDY
            )

    def _is_differentiable(self) -> bool:
        try:
            jax.eval_shape(jax.grad(self._at), self._centre, self._ratio.data)
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    def _add(self, points: Any, values: Any) -> None:
        self._points = np.vstack([self._points, points])
        self._values = np.concatenate([self._values, values])

    def _at(self, flat: Array, data: Data) -> Array:
        log_ratio, rounding = self._ratio.at(self._layout.unflatten(flat), data)
        return jnp.where(jnp.isfinite(log_ratio), log_ratio - rounding, -jnp.inf)

    def _at_each(self, points: Array, data: Data) -> Array:
        return map_points(lambda flat: self._at(flat, data), points, NUM_STARTS)

    def _ascend(self, starts: Array, scale: Array, data: Data) -> tuple[Array, Array]:
        return ascend(lambda flat: self._at(flat, data), starts, scale, NUM_STEPS)
