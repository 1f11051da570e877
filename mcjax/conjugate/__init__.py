"""Exact Bayesian updates, in NumPy and SciPy.

Each function gives a prior. Its `update` gives the posterior, as a new object of the same kind,
with `mean`, `variance`, `mode`, `interval`, `hpd`, `predictive`, `sample` and `log_evidence`.
"""

from mcjax.conjugate.regression import linear_regression, normal_inverse_gamma
from mcjax.conjugate.scalar import (
    beta_binomial,
    gamma_exponential,
    gamma_poisson,
    normal_known_variance,
)

__all__ = [
    "beta_binomial",
    "gamma_exponential",
    "gamma_poisson",
    "linear_regression",
    "normal_inverse_gamma",
    "normal_known_variance",
]
