"""A Monte Carlo engine on JAX: from a log-density to trustworthy draws in one call."""

import importlib
from typing import TYPE_CHECKING, Any

from mcjax import constraints, diagnostics, distributions, kernels
from mcjax._util.moved import provide_moved_modules
from mcjax.api import sample, sample_many
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.errors import ArgumentError, DensityError, DiagnosisWarning, McjaxError, StorageError
from mcjax.estimate import Estimate
from mcjax.independent.adaptive_rejection import adaptive_rejection_sample
from mcjax.independent.congruential import linear_congruential
from mcjax.independent.importance import importance_sample
from mcjax.independent.integration import expectation, integrate
from mcjax.independent.inversion import inverse_cdf_sample
from mcjax.independent.mode_fit import fit_proposal
from mcjax.independent.nested.sampler import nested_sample
from mcjax.independent.rejection import rejection_sample
from mcjax.independent.smc import smc
from mcjax.interop.numpyro_model import from_numpyro
from mcjax.result import Result, load
from mcjax.version import __version__ as __version__

if TYPE_CHECKING:
    from mcjax import conjugate, markov, plots
    from mcjax.interop.bambi_model import from_bambi
    from mcjax.interop.black_box import black_box
    from mcjax.interop.pymc_model import from_pymc
    from mcjax.interop.stan_model import from_stan
    from mcjax.validation.cross_validation import cross_validate

__all__ = [
    "ArgumentError",
    "DensityError",
    "Diagnosis",
    "DiagnosisWarning",
    "Estimate",
    "McjaxError",
    "Problem",
    "Result",
    "StorageError",
    "adaptive_rejection_sample",
    "black_box",
    "conjugate",
    "constraints",
    "cross_validate",
    "diagnostics",
    "distributions",
    "expectation",
    "fit_proposal",
    "from_bambi",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "importance_sample",
    "integrate",
    "inverse_cdf_sample",
    "kernels",
    "linear_congruential",
    "load",
    "markov",
    "nested_sample",
    "plots",
    "rejection_sample",
    "sample",
    "sample_many",
    "smc",
]

provide_moved_modules()

# These load on first use, so that `import mcjax` stays quick.
_LAZY = ("conjugate", "markov", "plots")
_LAZY_FUNCTIONS = {
    "black_box": "interop.black_box",
    "cross_validate": "validation.cross_validation",
    "from_bambi": "interop.bambi_model",
    "from_pymc": "interop.pymc_model",
    "from_stan": "interop.stan_model",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return importlib.import_module(f"mcjax.{name}")
    if name in _LAZY_FUNCTIONS:
        return getattr(importlib.import_module(f"mcjax.{_LAZY_FUNCTIONS[name]}"), name)
    raise AttributeError(f"module 'mcjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
