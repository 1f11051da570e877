"""Whether floats tell the draws of a method apart, and which scalar they resolve worst."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util.precision import (
    COARSE,
    ENOUGH_POINTS,
    FEWEST_POINTS,
    logdensity_problems,
    remedy,
    spacing,
    spread,
)
from mcjax.diagnosis import Problem
from mcjax.target.layout import leaf_name


class Resolution(NamedTuple):
    """How finely floats resolve the scalar of a point that they resolve worst.

    Attributes:
        step: the distance between floats there, in standard deviations of that scalar.
    """

    step: float = 0.0
    name: str = ""
    size: float = 0.0
    dtype: Any = float

    @classmethod
    def of(cls, points: Any) -> "Resolution":
        """From a pytree of typical points, whose leaves are `(point, ...)`."""
        leaves = [
            (path, np.asarray(leaf)[:ENOUGH_POINTS])
            for path, leaf in jax.tree.flatten_with_path(points)[0]
            if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size and len(leaf) >= FEWEST_POINTS
        ]
        spreads = [spread(leaf).ravel() for _, leaf in leaves]
        # A constant among scalars that vary is meant. If nothing varies, rounding may be why.
        fallback = math.inf if any(widths.any() for widths in spreads) else 1.0
        worst = cls()
        for (path, leaf), widths in zip(leaves, spreads, strict=True):
            sizes = np.sort(abs(leaf), axis=0)[len(leaf) // 2].ravel()
            steps = spacing(sizes) / np.where(widths > 0, widths, fallback)
            if steps[index := steps.argmax()] > worst.step:
                place = [int(i) for i in np.unravel_index(index, leaf.shape[1:])]
                name = f"{leaf_name(path)}{place or ''}"
                worst = cls(float(steps[index]), name, float(sizes[index]), leaf.dtype)
        return worst

    @property
    def problems(self) -> tuple[Problem, ...]:
        if self.step <= COARSE:
            return ()
        cause = (
            f"Its values are about {self.size:.1e} in size, which {self.dtype} rounds too "
            "coarsely for their spread."
        )
        advice = remedy(self.dtype, "work with the difference from a typical value")
        return (Problem("precision", self.name, cause, advice),)


def scalar_problems(
    evaluate: Callable[[np.ndarray], Any], draws: np.ndarray
) -> tuple[Problem, ...]:
    """Both checks, for `draws` of one number from the log-density that `evaluate` gives."""
    return Resolution.of(draws).problems or logdensity_problems(
        "logdensity", lambda rows: evaluate(rows[:, 0]), draws[:ENOUGH_POINTS, None]
    )
