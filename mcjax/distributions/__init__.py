"""Thin distributions, for use as proposals and priors.

Wherever one is asked for, a NumPyro distribution will do, and so will a dict, list or tuple
of distributions, which stands for their independent product.
"""

from mcjax.distributions.base import Distribution
from mcjax.distributions.composite import custom, mixture
from mcjax.distributions.multivariate import multivariate_normal
from mcjax.distributions.univariate import beta, cauchy, gamma, laplace, normal, student_t, uniform

__all__ = [
    "Distribution",
    "beta",
    "cauchy",
    "custom",
    "gamma",
    "laplace",
    "mixture",
    "multivariate_normal",
    "normal",
    "student_t",
    "uniform",
]
