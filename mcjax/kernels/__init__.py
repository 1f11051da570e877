"""Markov kernels: pure transitions for one chain."""

from mcjax.kernels.accept import accept
from mcjax.kernels.base import Kernel, State, Tuning
from mcjax.kernels.hmc import hmc

__all__ = ["Kernel", "State", "Tuning", "accept", "hmc"]
