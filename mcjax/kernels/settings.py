"""The settings that several kernels share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax._util.arguments import as_positive, as_probability
from mcjax.errors import ArgumentError
from mcjax.geometry import metric
from mcjax.kernels.base import Kernel
from mcjax.state import Tuning
from mcjax.target.layout import Layout

UNTUNED_STEP_SIZE = 0.1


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


@dataclass(frozen=True, eq=False)
class Hamiltonian(Kernel):
    """A kernel that takes leapfrog steps. Only a `mass_matrix` that is not fitted is read."""

    step_size: float | None
    mass_matrix: Any
    target_acceptance: float | None = None
    fits_metric: bool = False

    uses_gradient = True

    def idle_tuning(self, layout: Layout) -> Tuning:
        return self.initial_tuning(layout)._replace(step_size=np.zeros((), layout.dtype))

    def program_key(self) -> Hashable:
        return ()  # every setting reaches a transition through its tuning

    def initial_tuning(self, layout: Layout) -> Tuning:
        size, dtype = layout.size, layout.dtype
        step_size = np.asarray(self.step_size or UNTUNED_STEP_SIZE, dtype)
        if self.fits_metric:
            return Tuning(step_size, metric.identity(size, dtype))
        mass = 1.0 if self.mass_matrix is None else self.mass_matrix
        return Tuning(step_size, metric.from_matrix("mass_matrix", mass, size, dtype, invert=True))
