"""The sets that a parameter can be confined to.

Pass them to `sample` laid out like `init`, as in `constraints={"scale": positive}`. The
log-density, `init` and the draws stay in the constrained space; mcjax adds the Jacobian.

Attributes:
    positive: each number is above zero.
    unit_interval: each number is between zero and one.
    simplex: the last axis is positive and sums to one. The log-density is that of all its
        components but the last, as a Dirichlet density is.
    ordered: the last axis is strictly increasing.
    cholesky_correlation: the last two axes are the lower Cholesky factor of a correlation
        matrix. The log-density is that of the factor's entries below the diagonal.
    positive_definite: the last two axes are a symmetric positive definite matrix. The
        log-density is that of its entries on and below the diagonal, as a Wishart density is.
"""

import math

from jax.typing import ArrayLike

from mcjax.target.constraint import Constraint
from mcjax.target.intervals import Interval
from mcjax.target.matrices import CholeskyCorrelation, PositiveDefinite
from mcjax.target.vectors import Ordered, Simplex

__all__ = [
    "cholesky_correlation",
    "greater_than",
    "interval",
    "less_than",
    "ordered",
    "positive",
    "positive_definite",
    "simplex",
    "unit_interval",
]

positive = Interval(0, math.inf)
unit_interval = Interval(0, 1)
simplex = Simplex()
ordered = Ordered()
cholesky_correlation = CholeskyCorrelation()
positive_definite = PositiveDefinite()


def interval(a: ArrayLike | list[float], b: ArrayLike | list[float]) -> Constraint:
    """`a < x < b`. The bounds broadcast against the parameter, and may be infinite."""
    return Interval(a, b)


def greater_than(a: ArrayLike | list[float]) -> Constraint:
    """`x > a`. The bound broadcasts against the parameter; minus infinity leaves it free."""
    return Interval(a, math.inf)


def less_than(b: ArrayLike | list[float]) -> Constraint:
    """`x < b`. The bound broadcasts against the parameter; infinity leaves it free."""
    return Interval(-math.inf, b)
