"""Models with unknown scales, whose posteriors are known by quadrature."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp


def half_normal(log_scale, xp=jnp):
    return xp.sum(log_scale - xp.exp(2 * log_scale) / 2)


class Groups(NamedTuple):
    """Effects around a mean, each seen once in unit noise. x is the log scale, the mean, and them.

    The data say little of a small scale, so its log has a long left tail: a deep funnel.
    """

    y: np.ndarray
    is_centred: bool = True

    @classmethod
    def simulate(cls, size=60, scale=0.3, seed=0, **form):
        rng = np.random.default_rng(seed)
        return cls(rng.normal(rng.normal(rng.normal(), scale, size)), **form)

    @property
    def init(self):
        return np.zeros(2 + len(self.y))

    def __call__(self, x, y=None):
        y, prior = self.y if y is None else y, half_normal(x[0]) - x[1] ** 2 / 2
        if not self.is_centred:
            effects = x[1] + jnp.exp(x[0]) * x[2:]
            return prior - (jnp.sum(x[2:] ** 2) + jnp.sum((y - effects) ** 2)) / 2
        prior -= jnp.sum((x[2:] - x[1]) ** 2) * jnp.exp(-2 * x[0]) / 2 + len(y) * x[0]
        return prior - jnp.sum((y - x[2:]) ** 2) / 2

    def log_scale_law(self):
        """A grid of the log scale, and the posterior's share at each point."""
        grid, size = np.linspace(-25, 3, 5601), len(self.y)
        variance = 1 + np.exp(2 * grid)
        fit = (self.y @ self.y - self.y.sum() ** 2 / (variance + size)) / variance
        volume = (size - 1) * np.log(variance) + np.log(variance + size)
        logs = grid - np.exp(2 * grid) / 2 - (fit + volume) / 2
        return grid, np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()


class Counts(NamedTuple):
    """Poisson counts with non-centred log rates. x is the log scale, and then the effects."""

    y: np.ndarray

    def __call__(self, x):
        log_rate = jnp.exp(x[0]) * x[1:] + 2
        return (
            half_normal(x[0]) - x[1:] @ x[1:] / 2 + jnp.sum(self.y * log_rate - jnp.exp(log_rate))
        )

    def log_scale_law(self):
        """A grid of the log scale, and the posterior's share at each point."""
        grid, effect = np.linspace(-3, 1, 801), np.linspace(-7, 7, 1401)
        log_rate = np.exp(grid)[:, None] * effect + 2
        rest = -(effect**2) / 2 - np.exp(log_rate)
        logs = grid - np.exp(2 * grid) / 2 + sum(logsumexp(y * log_rate + rest, 1) for y in self.y)
        return grid, np.exp(logs - logsumexp(logs))


class Walk(NamedTuple):
    """A random walk seen in noise. x is the logs of both scales, and then the path."""

    y: np.ndarray

    @classmethod
    def simulate(cls, size=80, scales=(0.3, 0.7), seed=0):
        rng = np.random.default_rng(seed)
        return cls(rng.normal(rng.normal(0, scales[0], size).cumsum(), scales[1]))

    @property
    def init(self):
        return np.zeros(2 + len(self.y))

    def __call__(self, x, y=None):
        y = self.y if y is None else y
        steps, misses = jnp.diff(x[2:], prepend=0) / jnp.exp(x[0]), (y - x[2:]) / jnp.exp(x[1])
        return half_normal(x[:2]) - len(y) * x[:2].sum() - (steps @ steps + misses @ misses) / 2

    def means(self):
        """Of every coordinate."""
        times = np.arange(1, len(self.y) + 1)
        values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
        scales = np.array(list(itertools.product(np.linspace(-12, 2, 141), repeat=2)))
        signal = np.exp(2 * scales[:, :1]) * values
        total, rotated = signal + np.exp(2 * scales[:, 1:]), self.y @ vectors
        logs = (scales - np.exp(2 * scales) / 2).sum(1) - (rotated**2 / total + np.log(total)).sum(
            1
        ) / 2
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        return np.append(weights @ scales, vectors @ (weights @ (signal / total) * rotated))
