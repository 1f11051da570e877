"""Markov kernels: pure transitions for one chain."""

from mcjax.kernels.accept import accept
from mcjax.kernels.adaptive_rejection import adaptive_rejection, arms
from mcjax.kernels.base import Kernel
from mcjax.kernels.discrete import with_discrete
from mcjax.kernels.enumeration import enumeration
from mcjax.kernels.gibbs import gibbs
from mcjax.kernels.hmc import hmc
from mcjax.kernels.independence import independence
from mcjax.kernels.iterative import Iteration, IterativeKernel
from mcjax.kernels.mala import mala
from mcjax.kernels.metropolis_hastings import metropolis_hastings
from mcjax.kernels.noise import NoiseShape
from mcjax.kernels.nuts import nuts
from mcjax.kernels.overrelaxation import adler_overrelaxation, ordered_overrelaxation
from mcjax.kernels.random_walk import random_walk
from mcjax.kernels.sitewise import sitewise
from mcjax.kernels.slice_sampler import slice_sampler
from mcjax.kernels.structured import structured
from mcjax.kernels.tempered import tempered
from mcjax.kernels.tuners.base import Tuner
from mcjax.kernels.weighted_proposals import rejection, resampling
from mcjax.state import State, Transitions, Tuning
from mcjax.target.density import value_and_grad

__all__ = [
    "Iteration",
    "IterativeKernel",
    "Kernel",
    "NoiseShape",
    "State",
    "Transitions",
    "Tuner",
    "Tuning",
    "accept",
    "adaptive_rejection",
    "adler_overrelaxation",
    "arms",
    "enumeration",
    "gibbs",
    "hmc",
    "independence",
    "mala",
    "metropolis_hastings",
    "nuts",
    "ordered_overrelaxation",
    "random_walk",
    "rejection",
    "resampling",
    "sitewise",
    "slice_sampler",
    "structured",
    "tempered",
    "value_and_grad",
    "with_discrete",
]
