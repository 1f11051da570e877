"""The kernel for a model with discrete variables and no gradient."""

from dataclasses import replace

from mcjax.kernels.discrete import WithDiscrete
from mcjax.kernels.gibbs import Gibbs
from mcjax.kernels.slice_sampler import slice_sampler
from mcjax.target.layout import Layout


class WithDiscreteAndSlices(WithDiscrete):
    """Gibbs updates of the integers, with slice sampling in the place of HMC for the rest."""

    def _gibbs(self, layout: Layout) -> Gibbs:
        gibbs = super()._gibbs(layout)
        integers, *rest = gibbs.kernels
        return replace(gibbs, kernels=(integers, *(slice_sampler() for _ in rest)))
