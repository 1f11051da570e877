"""Normal observations of unknown variance, about a mean or a linear function."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, stats

from mcjax._util.arguments import as_count, as_positive, as_probability
from mcjax.conjugate.marginal import as_number, as_observations, highest_density
from mcjax.conjugate.scalar import log_gamma_integral
from mcjax.distributions.base import as_parameter
from mcjax.distributions.multivariate import cholesky_factor
from mcjax.errors import ArgumentError
from mcjax.independent.batches import Stream


@dataclass(frozen=True, eq=False)
class NormalModel:
    """sigma2 ~ InverseGamma(shape, rate), and given it, N(loc, sigma2 / precision).

    Summaries are dicts with an entry for the location and one for "sigma2".
    """

    loc: Any
    shape: float
    rate: float
    # Upper triangular, with precision = root.T @ root. It spares squaring the condition number.
    _root: np.ndarray
    _log_evidence: float | None

    _name = ""

    @property
    def precision(self) -> Any:
        return (self._root.T @ self._root).reshape(2 * np.shape(self.loc))[()]

    @property
    def log_evidence(self) -> float:
        """The log density of all the observations so far, under the first prior."""
        if self._log_evidence is None:
            raise ArgumentError(
                "The flat prior has no evidence. Give linear_regression a loc, precision, shape "
                "and rate."
            )
        return self._log_evidence

    @property
    def distribution(self) -> dict[str, Any]:
        """The marginal laws, Student-t and inverse gamma, as frozen SciPy distributions."""
        location = self._student(np.eye(len(self._root)).reshape((*np.shape(self.loc), -1)), 0)
        return {self._name: location, "sigma2": stats.invgamma(self.shape, scale=self.rate)}

    @property
    def mean(self) -> dict[str, Any]:
        return {name: law.mean() for name, law in self.distribution.items()}

    @property
    def variance(self) -> dict[str, Any]:
        return {name: law.var() for name, law in self.distribution.items()}

    @property
    def mode(self) -> dict[str, Any]:
        """The mode of each marginal law."""
        return {self._name: self.loc, "sigma2": self.rate / (self.shape + 1)}

    def interval(self, prob: float = 0.95) -> dict[str, np.ndarray]:
        """The ends, along the last axis, of intervals with equal probability in each tail."""
        prob = as_probability("prob", prob)
        return {name: np.stack(law.interval(prob), -1) for name, law in self.distribution.items()}

    def hpd(self, prob: float = 0.95) -> dict[str, np.ndarray]:
        """The ends of each marginal interval of highest density."""
        return self.interval(prob) | {"sigma2": highest_density(self.distribution["sigma2"], prob)}

    def sample(self, key: Any, num_samples: int) -> dict[str, np.ndarray]:
        """Independent draws from the joint law."""
        generator, count = Stream(key).generator(), as_count("num_samples", num_samples)
        sigma2 = self.rate / generator.standard_gamma(self.shape, count)
        normals = generator.standard_normal((len(self._root), count)) * np.sqrt(sigma2)
        offsets = linalg.solve_triangular(self._root, normals).T
        return {
            self._name: self.loc + offsets.reshape(count, *np.shape(self.loc)),
            "sigma2": sigma2,
        }

    def _student(self, x: np.ndarray, noise: float) -> Any:
        """The law of x @ location, plus an observation's noise if `noise` is 1."""
        spread = (linalg.solve_triangular(self._root, x.T, trans="T") ** 2).sum(0)
        scale = np.sqrt(self.rate / self.shape * (spread + noise))
        return stats.t(2 * self.shape, x @ np.ravel(self.loc), scale)

    def _after(self, x: np.ndarray, y: np.ndarray) -> Any:
        """The prior counts as so many rows of data, and least squares does the rest."""
        rows, targets = np.vstack([self._root, x]), np.append(self._root @ np.ravel(self.loc), y)
        loc, root, residual = _least_squares(rows, targets)
        shape, rate = self.shape + len(y) / 2, self.rate + residual / 2
        gain = log_gamma_integral(shape, rate) - log_gamma_integral(self.shape, self.rate)
        gain += np.log(abs(np.diag(self._root) / np.diag(root))).sum()
        gain -= len(y) / 2 * math.log(2 * math.pi)
        evidence = None if self._log_evidence is None else self._log_evidence + float(gain)
        return type(self)(loc.reshape(np.shape(self.loc))[()], shape, rate, root, evidence)

    def __repr__(self) -> str:
        settings = (
            f"loc={self.loc}, precision={self.precision}, shape={self.shape}, rate={self.rate}"
        )
        return f"{type(self).__name__}({settings})"


class NormalInverseGamma(NormalModel):
    """See `normal_inverse_gamma`."""

    _name = "mu"

    def update(self, y: Any) -> "NormalInverseGamma":
        """The posterior after the observations `y`."""
        y = as_observations("y", y)
        return self._after(np.ones((len(y), 1)), y)

    def predictive(self) -> Any:
        """The Student-t law of one more observation, as a SciPy distribution."""
        return self._student(np.ones(1), 1)


class LinearRegression(NormalModel):
    """See `linear_regression`."""

    _name = "coefficients"

    def update(self, x: Any, y: Any) -> "LinearRegression":
        """The posterior after `y`, of shape `(n,)`, at `x`, of shape `(n, coefficients)`."""
        return self._after(*_read_rows(x, y, len(self.loc)))

    def predictive(self, x: Any) -> Any:
        """The Student-t law of a new observation at one row `x`, or at each of several."""
        x = as_parameter("x", x)
        if len(self.loc) == 1 and x.ndim < 2:
            x = x[..., None]
        if x.ndim not in (1, 2) or x.shape[-1] != len(self.loc):
            raise ArgumentError(f"x has shape {x.shape}. Pass rows of {len(self.loc)} numbers.")
        return self._student(x, 1)


class FlatRegression:
    """The improper prior 1 / sigma2, which can only be updated."""

    def update(self, x: Any, y: Any) -> LinearRegression:
        """The posterior after `y`, of shape `(n,)`, at `x`, of shape `(n, coefficients)`."""
        x, y = _read_rows(x, y, None)
        lengths = np.linalg.norm(x, axis=0)
        if (
            len(x) > x.shape[1]
            and lengths.all()
            and np.linalg.matrix_rank(x / lengths) == len(lengths)
        ):
            loc, root, residual = _least_squares(x, y)
            if residual > 0:
                return LinearRegression(loc, (len(x) - len(loc)) / 2, residual / 2, root, None)
        raise ArgumentError(
            "Under the flat prior, x needs independent columns and more rows than columns, and "
            "the fit must not be exact. Add data, or give linear_regression a proper prior."
        )


def normal_inverse_gamma(
    loc: float, precision: float, shape: float, rate: float
) -> NormalInverseGamma:
    """A prior for the mean "mu" and the variance "sigma2" of normal data.

    sigma2 ~ InverseGamma(shape, rate), and mu ~ N(loc, sigma2 / precision). So the guess `loc`
    is worth `precision` observations, and the guess rate / shape is worth 2 * shape of them.
    """
    root = np.sqrt([[as_positive("precision", precision)]])
    shape, rate = as_positive("shape", shape), as_positive("rate", rate)
    return NormalInverseGamma(as_number("loc", loc), shape, rate, root, 0.0)


def linear_regression(
    loc: Any = None, precision: Any = None, shape: float | None = None, rate: float | None = None
) -> LinearRegression | FlatRegression:
    """A prior for y ~ N(x @ coefficients, sigma2). For an intercept, give x a column of ones.

    sigma2 ~ InverseGamma(shape, rate), and coefficients ~ N(loc, sigma2 * inverse(precision)),
    where `precision` is a number, a diagonal or a matrix. With no arguments, the prior is
    proportional to 1 / sigma2, and the posterior is centred on least squares.
    """
    given = [argument is not None for argument in (loc, precision, shape, rate)]
    if not any(given):
        return FlatRegression()
    if not all(given):
        raise ArgumentError("Pass all of loc, precision, shape and rate, or none for a flat prior.")
    loc, precision = as_observations("loc", loc), as_parameter("precision", precision)
    if precision.shape not in ((), loc.shape, 2 * loc.shape):
        raise ArgumentError(
            f"precision has shape {precision.shape}, and loc {loc.shape}. Pass one loc for each "
            "coefficient, and a number, a diagonal or a square matrix to match."
        )
    matrix = precision if precision.ndim == 2 else precision * np.eye(len(loc))
    root = cholesky_factor("precision", matrix).T
    return LinearRegression(loc, as_positive("shape", shape), as_positive("rate", rate), root, 0.0)


def _read_rows(x: Any, y: Any, width: int | None) -> tuple[np.ndarray, np.ndarray]:
    x, y = as_parameter("x", x), as_observations("y", y)
    rows = x.reshape(len(y), -1) if x.ndim < 2 and len(y) in (1, x.size) else x
    if rows.ndim != 2 or len(rows) != len(y) or width not in (None, rows.shape[1]):
        raise ArgumentError(
            f"x has shape {x.shape}. Pass shape ({len(y)}, {width or 'coefficients'}): one row for "
            "each y, and one column for each coefficient."
        )
    return rows, y


def _least_squares(rows: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The solution, the triangular root of rows.T @ rows, and the residual sum of squares."""
    basis, root = np.linalg.qr(rows)
    solution = linalg.solve_triangular(root, basis.T @ targets)
    return solution, root, float(((targets - rows @ solution) ** 2).sum())
