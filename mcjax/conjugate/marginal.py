"""Summaries of one parameter whose law is a SciPy distribution, and readers of observations."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import optimize

from mcjax._util.arguments import as_count, as_probability
from mcjax.distributions.base import as_parameter
from mcjax.errors import ArgumentError
from mcjax.independent.batches import Stream


class Marginal(ABC):
    """One parameter's law."""

    @property
    @abstractmethod
    def distribution(self) -> Any:
        """The law as a frozen SciPy distribution."""

    @property
    @abstractmethod
    def mode(self) -> Any:
        """Where the density is highest; NaN if there is no one such point."""

    @property
    def mean(self) -> Any:
        return self.distribution.mean()

    @property
    def variance(self) -> Any:
        return self.distribution.var()

    def interval(self, prob: float = 0.95) -> np.ndarray:
        """The ends, along the last axis, of the interval with equal probability in each tail."""
        return np.stack(self.distribution.interval(as_probability("prob", prob)), -1)

    def hpd(self, prob: float = 0.95) -> np.ndarray:
        """The ends of the interval of highest density, which is the shortest."""
        return highest_density(self.distribution, as_probability("prob", prob))

    def sample(self, key: Any, num_samples: int) -> np.ndarray:
        """Independent draws."""
        count = as_count("num_samples", num_samples)
        return self.distribution.rvs(count, random_state=Stream(key).generator())


def highest_density(law: Any, prob: float) -> np.ndarray:
    """The shortest interval of probability `prob`, for a law with one mode."""

    def ends(below: float) -> np.ndarray:
        return np.array([law.ppf(below), law.isf(max(1 - prob - below, 0))])

    def imbalance(below: float) -> float:
        return float(np.diff(law.pdf(ends(below)))[0])

    first, last = (1 - prob) * np.array([1e-12, 1 - 1e-12])
    if imbalance(first) <= 0:
        return ends(0)
    if imbalance(last) >= 0:
        return ends(1 - prob)
    return ends(optimize.brentq(imbalance, first, last, xtol=1e-15))


def as_number(name: str, value: Any) -> float:
    """`value` as one finite float."""
    array = as_parameter(name, value)
    if array.size != 1:
        raise ArgumentError(f"{name} has shape {array.shape}. Pass one number.")
    return float(array.item())


def as_observations(name: str, value: Any, *, minimum: float = -np.inf) -> np.ndarray:
    """One observation or a vector of them, as a vector."""
    array = np.atleast_1d(as_parameter(name, value))
    if array.ndim != 1:
        raise ArgumentError(f"{name} has shape {array.shape}. Pass a number or a vector.")
    if (array < minimum).any():
        raise ArgumentError(f"{name} holds {array.min():g}. Pass numbers of at least {minimum:g}.")
    return array


def as_counts(name: str, value: Any) -> np.ndarray:
    """One count or a vector of them, as a vector."""
    array = as_observations(name, value, minimum=0)
    if (array % 1).any():
        raise ArgumentError(f"{name} holds fractions. Pass whole numbers.")
    return array


def one_for_each(name: str, values: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """`values`, repeated if there is only one."""
    if len(values) not in (1, len(observations)):
        raise ArgumentError(
            f"{name} has {len(values)} entries for {len(observations)} observations. "
            "Pass one for all, or one for each."
        )
    return np.broadcast_to(values, observations.shape)
