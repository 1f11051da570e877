"""Conjugate models of one parameter.

`log_evidence` is the log probability of all the observations so far, under the first prior.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special, stats

from mcjax._util.arguments import as_count, as_positive
from mcjax.conjugate.marginal import Marginal, as_counts, as_number, as_observations, one_for_each
from mcjax.distributions.base import as_parameter
from mcjax.errors import ArgumentError


@dataclass(frozen=True)
class BetaBinomial(Marginal):
    """See `beta_binomial`."""

    a: float
    b: float
    log_evidence: float = 0.0

    @property
    def distribution(self) -> Any:
        return stats.beta(self.a, self.b)

    @property
    def mode(self) -> float:
        if min(self.a, self.b) > 1:
            return (self.a - 1) / (self.a + self.b - 2)
        return math.nan if max(self.a, self.b) < 1 or self.a == self.b else float(self.a > self.b)

    def hpd(self, prob: float = 0.95) -> np.ndarray:
        """The ends of the interval of highest density, which is the shortest."""
        if max(self.a, self.b) < 1:
            raise ArgumentError(
                "With a and b below 1 the density peaks at both ends, so its highest region is "
                "not an interval. Use interval(), or update with data first."
            )
        return super().hpd(prob)

    def update(self, successes: Any, trials: Any) -> "BetaBinomial":
        """The posterior after `successes` out of `trials`: numbers, or vectors of them."""
        wins = as_counts("successes", successes)
        losses = one_for_each("trials", as_counts("trials", trials), wins) - wins
        if (losses < 0).any():
            raise ArgumentError("successes exceeds trials. Pass the successes first.")
        a, b = self.a + float(wins.sum()), self.b + float(losses.sum())
        log_ways = -(np.log1p(wins + losses) + special.betaln(wins + 1, losses + 1)).sum()
        gain = log_ways + special.betaln(a, b) - special.betaln(self.a, self.b)
        return BetaBinomial(a, b, self.log_evidence + float(gain))

    def predictive(self, trials: int = 1) -> Any:
        """The law of the successes in `trials` more, as a SciPy distribution."""
        return stats.betabinom(as_count("trials", trials), self.a, self.b)


@dataclass(frozen=True)
class GammaRate(Marginal):
    """A rate with a gamma law."""

    shape: float
    rate: float
    log_evidence: float = 0.0

    @property
    def distribution(self) -> Any:
        return stats.gamma(self.shape, scale=1 / self.rate)

    @property
    def mode(self) -> float:
        return max(self.shape - 1, 0) / self.rate

    def _after(self, events: float, time: float, log_constant: float) -> Self:
        shape, rate = self.shape + float(events), self.rate + float(time)
        gain = log_gamma_integral(shape, rate) - log_gamma_integral(self.shape, self.rate)
        return type(self)(shape, rate, self.log_evidence + gain + float(log_constant))


class GammaPoisson(GammaRate):
    """See `gamma_poisson`."""

    def update(self, counts: Any, exposure: Any = 1.0) -> "GammaPoisson":
        """The posterior after `counts`, each with mean rate times its `exposure`."""
        counts = as_counts("counts", counts)
        exposure = as_observations("exposure", as_parameter("exposure", exposure, positive=True))
        exposure = one_for_each("exposure", exposure, counts)
        log_constant = (counts * np.log(exposure) - special.gammaln(counts + 1)).sum()
        return self._after(counts.sum(), exposure.sum(), log_constant)

    def predictive(self, exposure: float = 1.0) -> Any:
        """The negative binomial law of one more count, as a SciPy distribution."""
        return stats.nbinom(self.shape, self.rate / (self.rate + as_positive("exposure", exposure)))


class GammaExponential(GammaRate):
    """See `gamma_exponential`."""

    def update(self, waits: Any) -> "GammaExponential":
        """The posterior after the waiting times `waits`."""
        waits = as_observations("waits", waits, minimum=0)
        return self._after(len(waits), waits.sum(), 0.0)

    def predictive(self) -> Any:
        """The Lomax law of one more waiting time, as a SciPy distribution."""
        return stats.lomax(self.shape, scale=self.rate)


@dataclass(frozen=True)
class NormalKnownVariance(Marginal):
    """See `normal_known_variance`."""

    loc: float
    scale: float
    noise_scale: float
    log_evidence: float = 0.0

    @property
    def distribution(self) -> Any:
        return stats.norm(self.loc, self.scale)

    @property
    def mode(self) -> float:
        return self.loc

    def update(self, y: Any) -> "NormalKnownVariance":
        """The posterior after the observations `y`."""
        y = as_observations("y", y)
        variance = 1 / (self.scale**-2 + len(y) * self.noise_scale**-2)
        loc = self.loc + variance * float((y - self.loc).sum()) / self.noise_scale**2
        # Bayes' rule, solved for the evidence at one value of the mean.
        gain = stats.norm.logpdf(y, loc, self.noise_scale).sum() + self.distribution.logpdf(loc)
        gain += math.log(2 * math.pi * variance) / 2
        log_evidence = self.log_evidence + float(gain)
        return NormalKnownVariance(loc, math.sqrt(variance), self.noise_scale, log_evidence)

    def predictive(self) -> Any:
        """The law of one more observation, as a SciPy distribution."""
        return stats.norm(self.loc, math.hypot(self.scale, self.noise_scale))


def log_gamma_integral(shape: float, rate: float) -> float:
    """The log of the integral of x**(shape - 1) exp(-rate x)."""
    return math.lgamma(shape) - shape * math.log(rate)


def beta_binomial(a: float, b: float) -> BetaBinomial:
    """A Beta(a, b) prior for a probability of success.

    >>> beta_binomial(1, 1).update(successes=3, trials=4).mode
    0.75
    """
    return BetaBinomial(as_positive("a", a), as_positive("b", b))


def gamma_poisson(shape: float, rate: float) -> GammaPoisson:
    """A gamma prior, with mean shape / rate, for the rate of Poisson counts."""
    return GammaPoisson(as_positive("shape", shape), as_positive("rate", rate))


def gamma_exponential(shape: float, rate: float) -> GammaExponential:
    """A gamma prior, with mean shape / rate, for the rate of exponential waiting times."""
    return GammaExponential(as_positive("shape", shape), as_positive("rate", rate))


def normal_known_variance(loc: float, scale: float, noise_scale: float) -> NormalKnownVariance:
    """A normal prior for the mean of normal data. Both scales are standard deviations."""
    scales = as_positive("scale", scale), as_positive("noise_scale", noise_scale)
    return NormalKnownVariance(as_number("loc", loc), *scales)
