"""A Monte Carlo engine on JAX: from a log-density to trustworthy draws in one call."""

from mcjax import kernels
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.errors import ArgumentError, DensityError, DiagnosisWarning, McjaxError, StorageError
from mcjax.estimate import Estimate

__version__ = "0.1.0"

__all__ = [
    "ArgumentError",
    "DensityError",
    "Diagnosis",
    "DiagnosisWarning",
    "Estimate",
    "McjaxError",
    "Problem",
    "StorageError",
    "kernels",
]
