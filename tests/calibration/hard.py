"""Targets that are hard to sample, each with one marginal that is known."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.scipy.stats import cauchy, norm

import mcjax
from tests.assertions import FALSE_ALARM

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
LEVELS = np.array([0.02, 0.05, 0.25, 0.5, 0.75, 0.95, 0.98])


@dataclass(frozen=True)
class Hard:
    """`cdf` is that of the first coordinate; None if the density is improper, and so never right.

    `causes` are the kinds of problem that name the real cause.
    """

    logdensity: Callable
    init: np.ndarray
    cdf: Callable | None
    causes: tuple[str, ...]
    arguments: dict = field(default_factory=dict)

    def sample(self, key, **arguments):
        return mcjax.sample(self.logdensity, self.init, key=key, **self.arguments | arguments)

    def is_right(self, result):
        """Whether the marginal's quantiles are as exact as the ESS that the run reports."""
        if self.cdf is None:
            return False
        summary = result.summary()
        ess = min(summary["ess_bulk"][0], summary["ess_tail"][0])
        uniform = self.cdf(np.asarray(result.draws[..., 0], float)).ravel()
        errors = np.array([np.mean(uniform <= level) for level in LEVELS]) - LEVELS
        limit = scipy.stats.norm.isf(FALSE_ALARM / 2)
        return bool((abs(errors) < limit * np.sqrt(LEVELS * (1 - LEVELS) / ess)).all())


def by_quadrature(logdensity, low, high):
    grid = np.linspace(low, high, 20_001)
    height = np.exp((values := logdensity(grid)) - values.max())
    mass = np.concatenate([[0], np.cumsum(height[1:] + height[:-1])])
    return lambda x: np.interp(x, grid, mass / mass[-1])


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def centred_schools(x):
    tau, mu, theta = jnp.exp(x[0]), x[1], x[2:]
    prior = cauchy.logpdf(tau, 0, 5) + x[0] + norm.logpdf(mu, 0, 5)
    return prior + norm.logpdf(theta, mu, tau).sum() + norm.logpdf(EFFECT, theta, ERROR).sum()


def schools_marginal(log_tau):
    """The effects and their mean are Gaussian given tau, so they integrate out."""
    variance = ERROR**2 + np.exp(2 * log_tau)[:, None]
    precision, weighted = (1 / variance).sum(1) + 1 / 25, (EFFECT / variance).sum(1)
    fit = (np.log(variance) + EFFECT**2 / variance).sum(1) + np.log(precision)
    return log_tau - np.log1p(np.exp(2 * log_tau) / 25) - (fit - weighted**2 / precision) / 2


def hung_from_the_first(centre, scale, size):
    """Normals whose centre and scale depend on a standard one, as no transport map can match."""

    def logdensity(x):
        return norm.logpdf(x[0]) + norm.logpdf(x[1:], centre(x[0]), scale(x[0])).sum()

    return Hard(logdensity, np.zeros(size), scipy.stats.norm.cdf, ("divergences",))


def two_modes(weight, left, right):
    def logdensity(x):
        parts = norm.logpdf(x, *left).sum(), norm.logpdf(x, *right).sum()
        return jnp.logaddexp(np.log(weight) + parts[0], np.log(1 - weight) + parts[1])

    def cdf(x):
        parts = scipy.stats.norm.cdf(x, *left), scipy.stats.norm.cdf(x, *right)
        return weight * parts[0] + (1 - weight) * parts[1]

    return Hard(logdensity, np.zeros(2), cdf, ("modes",))


@jax.custom_jvp
def wrongly_differentiated(x):
    return -x @ x / 2


wrongly_differentiated.defjvp(lambda x, dx: (wrongly_differentiated(*x), x[0] @ dx[0]))


def walled(logdensity):
    return lambda x: jnp.where((x > 0).all(), logdensity(jnp.abs(x)), -jnp.inf)


def stepped_cdf(x):
    below, weight = scipy.stats.norm.cdf(x), np.exp(-2)
    return np.where(x < 0, below, 0.5 + weight * (below - 0.5)) / (0.5 + weight / 2)


def frequency(times):
    """The frequency of a sine wave, whose likelihood has many minor peaks around one narrow one."""

    def logdensity(x, xp=jnp):
        misfit = xp.sin(x[..., None] * times) - np.sin(1.3 * times)
        return -(misfit**2).sum(-1) / 0.08 - x**2 / 50

    cdf = by_quadrature(lambda x: logdensity(x, np), 1.28, 1.32)
    return Hard(lambda x: logdensity(x[0]), np.zeros(1), cdf, ("local_modes", "modes"))


NORMAL, ZEROS = scipy.stats.norm.cdf, np.zeros(2)
TARGETS = {
    "centred funnel": Hard(funnel, np.zeros(10), scipy.stats.norm(0, 3).cdf, ("divergences",)),
    "centred eight schools": Hard(
        centred_schools, np.zeros(10), by_quadrature(schools_marginal, -15, 7), ("divergences",)
    ),
    "a funnel that levels off": hung_from_the_first(
        lambda _: 0, lambda z: jax.nn.sigmoid(3 * z + 1) + 0.01, 6
    ),
    "an hourglass": hung_from_the_first(lambda _: 0, lambda z: jnp.sqrt(0.05 + (z - 1) ** 2), 6),
    "a cubic ridge": hung_from_the_first(lambda z: z**2 + z**3 / 5, lambda _: 0.3, 3),
    "separated modes": two_modes(0.2, (-4, 0.5), (4, 0.5)),
    "a narrow and a wide mode": two_modes(0.5, (-1.5, 0.2), (6, 1)),
    "many local modes": frequency(np.linspace(0, 40, 160)),
    "unidentified ridge": Hard(
        lambda x: norm.logpdf(x[0] + x[1]), ZEROS, None, ("improper", "wandering")
    ),
    "improper density": Hard(
        lambda x: jax.nn.log_sigmoid(x[0]) + norm.logpdf(x[1]), ZEROS, None, ("improper",)
    ),
    "Cauchy tails": Hard(
        lambda x: cauchy.logpdf(x).sum(), ZEROS, scipy.stats.cauchy.cdf, ("heavy_tails",)
    ),
    "half-Cauchy scale": Hard(
        lambda x: cauchy.logpdf(x).sum(),
        np.ones(2),
        scipy.stats.halfcauchy.cdf,
        ("heavy_tails",),
        {"constraints": mcjax.constraints.positive},
    ),
    "undeclared wall": Hard(walled(lambda x: -x @ x / 2), np.ones(3), scipy.stats.halfnorm.cdf, ()),
    "spike at an undeclared wall": Hard(
        walled(lambda x: jnp.sum(-jnp.log(x) / 2 - x)),
        np.ones(1),
        scipy.stats.gamma(0.5).cdf,
        ("divergences", "wall"),
    ),
    "jump in the density": Hard(lambda x: -x @ x / 2 - 2 * (x[0] > 0), ZEROS, stepped_cdf, ()),
    "region of NaNs": Hard(lambda x: -x @ x / 2 + 0 * jnp.sqrt(1 - x[0]), ZEROS, NORMAL, ("nan",)),
    "wrong custom_jvp": Hard(wrongly_differentiated, ZEROS, NORMAL, ("wrong_gradient",)),
    "float32 near 1e8": Hard(
        lambda x: 1e8 - x @ x / 2, np.zeros(2, np.float32), NORMAL, ("precision",)
    ),
}
