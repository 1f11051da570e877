"""Put back the constant that a log-density drops for speed, as those of Stan do."""

import numpy as np

from mcjax.diagnosis import Problem
from mcjax.engine.identity import ABSOLUTE, RELATIVE
from mcjax.errors import DensityError
from mcjax.target.model import Model

# The constant is computed at so many draws, to see that it is one.
NUM_POINTS = 256


def dropped_constant(
    model: Model, positions: np.ndarray, heights: np.ndarray
) -> tuple[float, list[Problem]]:
    """What must be added to the log of the evidence, and any reason why that is not known.

    Such a log-density has the attribute `with_constants`, a function of one position in NumPy.
    `heights` are its own values at the flat `(draw, chain, size)` positions.
    """
    complete = getattr(model.logdensity, "with_constants", None)
    if complete is None:
        return 0.0, []
    chosen = np.unravel_index(
        np.linspace(0, heights.size - 1, NUM_POINTS, dtype=int), heights.shape
    )
    positions, heights = positions[chosen], heights[chosen]
    try:
        points = map(model.layout.unflatten, positions)
        differences = np.array([complete(x) for x in points]) - heights
    except DensityError as error:
        return 0.0, [_problem(f"the dropped terms could not be computed ({error}).")]
    eps = np.finfo(heights.dtype).eps
    tolerance = eps**ABSOLUTE + eps**RELATIVE * (abs(heights) + abs(differences)).max()
    if np.ptp(differences) <= tolerance:
        return float(differences.mean()), []
    return 0.0, [_problem("the dropped terms depend on the parameters, as they may within an if.")]


def _problem(cause: str) -> Problem:
    remedy = "Write target += normal_lpdf(y | ...) for each y ~ normal(...), which drops nothing."
    return Problem("dropped_constants", "the evidence", cause, remedy)
