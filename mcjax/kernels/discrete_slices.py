"""The kernel for a model with discrete variables and no gradient."""

from dataclasses import replace

import numpy as np

from mcjax.kernels.base import Kernel
from mcjax.kernels.discrete import WithDiscrete
from mcjax.kernels.gibbs import Gibbs
from mcjax.kernels.slice_sampler import slice_sampler
from mcjax.target.layout import Layout
from mcjax.target.model import Model


class WithDiscreteAndSlices(WithDiscrete):
    """Gibbs updates of the integers, with slice sampling in the place of HMC for the rest."""

    def _for_model(self, model: Model, init: np.ndarray) -> Kernel:
        """The moves that use a model's structure need its gradient, so there are none here."""
        return self

    def _gibbs(self, layout: Layout) -> Gibbs:
        gibbs = super()._gibbs(layout)
        integers, *rest = gibbs.kernels
        return replace(gibbs, kernels=(integers, *(slice_sampler() for _ in rest)))
