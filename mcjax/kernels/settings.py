"""Read the settings that several kernels have."""

from typing import Any

import numpy as np

from mcjax.arguments import as_positive, as_probability
from mcjax.errors import ArgumentError
from mcjax.kernels import metric
from mcjax.kernels.base import Tuning
from mcjax.target.layout import Layout


def read_step_size(
    step_size: Any, target_acceptance: Any, default_acceptance: float | None
) -> tuple[float | None, float | None]:
    """A step size that is kept, or else the acceptance rate to tune one to."""
    if step_size is None:
        if target_acceptance is None:
            return None, default_acceptance
        return None, as_probability("target_acceptance", target_acceptance)
    if target_acceptance is not None:
        raise ArgumentError(
            "step_size and target_acceptance contradict each other: the second is what "
            "the first is tuned to. Pass only one."
        )
    return as_positive("step_size", step_size), None


def mass_tuning(step_size: float, mass_matrix: Any, fits_metric: bool, layout: Layout) -> Tuning:
    """The first tuning of a kernel with a momentum."""
    size, dtype = layout.size, layout.dtype
    if fits_metric:
        return Tuning(np.asarray(step_size, dtype), metric.identity(size, dtype))
    mass = 1.0 if mass_matrix is None else mass_matrix
    given = metric.from_matrix("mass_matrix", mass, size, dtype, invert=True)
    return Tuning(np.asarray(step_size, dtype), given)
