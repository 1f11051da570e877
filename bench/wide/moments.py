"""The summary that is stored of a run, and how two summaries are compared and pooled.

Moments are taken of `asinh(x)`. It is close to `x` for small values and to a logarithm for large
ones, so a parameter with a Cauchy tail has standard errors too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bench.judge import smallest_ess

# A variable is judged whole up to this size, and a larger one on a few evenly spaced entries.
WHOLE, PICKS = 20, 8
# A run makes up to 200 comparisons, each with a standard error that is itself estimated.
MAX_STANDARD_ERRORS = 5
MIN_DRAWS = 10


class Moments(NamedTuple):
    """Of one scalar. The last two are the ESS of its mean and of its variance."""

    mean: float
    sd: float
    kurtosis: float
    ess: float
    ess_square: float

    def rounded(self) -> list[float]:
        digits = 8, 4, 3, 3, 3
        return [float(f"{x:.{n}g}") for x, n in zip(self, digits, strict=True)]


# The `Moments` of each judged scalar, by a name such as `level[3]`.
Table = dict[str, Sequence[float]]


def scalars(draws: np.ndarray) -> np.ndarray:
    """From `(chain, draw, ...)` to `(scalar, chain, draw)`."""
    draws = np.asarray(draws)
    return np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)


def varies(values: np.ndarray) -> np.ndarray:
    """False for an entry such as a zero in a Cholesky factor, which has no ESS."""
    return np.ptp(values, axis=(1, 2)) != 0


def least_ess(parameters: dict[str, np.ndarray]) -> float:
    """The smallest bulk or tail ESS of all the parameters."""
    values = np.concatenate([scalars(x) for x in parameters.values()])
    if values.shape[2] < MIN_DRAWS or not np.isfinite(values).all():
        return 0.0
    is_varying = varies(values)
    return smallest_ess(values[is_varying]) if is_varying.any() else 0.0


def judged(parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    chosen = {}
    for name, draws in parameters.items():
        values = scalars(draws)
        size = len(values)
        places = range(size) if size <= WHOLE else np.linspace(0, size - 1, PICKS).astype(int)
        chosen |= {f"{name}[{i}]": values[i] for i in places if varies(values[i : i + 1])[0]}
    return chosen


def summarise(parameters: dict[str, np.ndarray], ess: float | None = None) -> dict[str, Any]:
    """`parameters` are laid out `(chain, draw, ...)`. `ess` is their `least_ess`, if known."""
    import arviz

    chains, draws = np.shape(next(iter(parameters.values())))[:2]
    ess = least_ess(parameters) if ess is None else ess
    summary = {"chains": chains, "num_draws": draws, "ess": ess, "rhat": None, "moments": {}}
    if not ess:
        return summary
    rhats = []
    for name, values in judged(parameters).items():
        x = np.arcsinh(values)
        squares = (x - x.mean()) ** 2
        sizes = (float(arviz.ess(y, method="mean")) for y in (x, squares))
        kurtosis = (squares**2).mean() / squares.mean() ** 2
        summary["moments"][name] = Moments(x.mean(), x.std(), kurtosis, *sizes).rounded()
        rhats.append(float(arviz.rhat(x)))
    return summary | {"rhat": float(np.max(rhats))}


def standard_errors(run: Moments, reference: Moments) -> float:
    """By how many the mean or the variance is off, whichever is the more.

    A run that misses a tail underrates its own errors, so they come from the reference's spread.
    One far draw, though, rightly makes a run's variance less certain than that.
    """
    mean_error = reference.sd * np.sqrt(1 / run.ess + 1 / reference.ess)
    own, true = (x.sd**4 * (x.kurtosis - 1) for x in (run, reference))
    variance_error = np.sqrt(max(own, true) / run.ess_square + true / reference.ess_square)
    misses = run.mean - reference.mean, run.sd**2 - reference.sd**2
    return float(np.max(np.abs(misses) / [mean_error, variance_error]))


def worst_error(run: Table, reference: Table) -> tuple[float, str]:
    """The most standard errors by which a scalar is off, and that scalar's name."""

    def error(name: str) -> float:
        if name not in run:
            return np.inf
        found = standard_errors(Moments(*run[name]), Moments(*reference[name]))
        return np.inf if np.isnan(found) else found

    return max((error(name), name) for name in reference)


def agrees(run: Table, reference: Table) -> bool:
    return worst_error(run, reference)[0] <= MAX_STANDARD_ERRORS


def pooled(tables: Sequence[Table]) -> Table:
    """With equal weights. To weigh by the ESS would favour a run that missed a slow tail."""

    def pool(name: str) -> list[float]:
        means, sds, kurtoses, *sizes = np.array([table[name] for table in tables]).T
        sd = np.sqrt((sds**2).mean() + means.var())
        kurtosis = (kurtoses * sds**4).mean() / (sds**2).mean() ** 2
        totals = (len(tables) ** 2 / (1 / size).sum() for size in sizes)
        return Moments(means.mean(), sd, kurtosis, *totals).rounded()

    return {name: pool(name) for name in tables[0] if all(name in table for table in tables)}
