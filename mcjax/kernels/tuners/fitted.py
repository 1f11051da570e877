"""Tune `FittedMetropolis`: the shape of its walk, then its mixture and the shares of its moves.

While the chains search they only walk, so that each finds the mode that is nearest to it. The shape
of their steps comes from the curvature that the proposals show, which takes far fewer evaluations
than a covariance of draws. After that, each window's draws from all chains give a new mixture.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcjax.diagnostics import ess_bulk
from mcjax.geometry.lanczos import Evaluate
from mcjax.geometry.regression import regressed_curvature
from mcjax.kernels.t_mixture import DEGREES, TMixture, fit_mixture
from mcjax.kernels.tuners.base import Forecast, Tuner
from mcjax.state import Transitions
from mcjax.storage.codec import stored

WALK, AUTOREGRESSIVE, INDEPENDENT = range(3)
# Every move keeps this share, as the one that is best on average may fail in some region.
MIN_SHARE = 0.05
# The autoregressive move is tuned to this acceptance rate, with at most this innovation.
TARGET_ACCEPTANCE, MAX_INNOVATION = 0.35, 0.9
# What is known of the moves fades by a factor of e in so many transitions, over all chains.
MEMORY = 1000
# During the search, a step may be this many times longer than a window shows to be safe.
SEARCHING_SLACK = 10.0
# A fit reads at most so many draws. These are the shares of them that its prior may count for.
MAX_POINTS, PRIOR_SHARES = 2048, (0.003, 0.03, 0.15, 0.6, 3.0)
# More components must raise the mean log-density of held-out draws by this much.
MIN_GAIN = 0.02
# Refining goes on until it has taken this share of the transitions that sampling would.
REFINING_SHARE = 0.2


@stored("mixture", "shares", "innovation")
class Moves(NamedTuple):
    """What `FittedMetropolis` proposes from.

    Attributes:
        shares: the chance of each kind of move.
        innovation: of the autoregressive move, whose correlation is sqrt(1 - innovation**2).
    """

    mixture: TMixture
    shares: Any
    innovation: Any


@dataclass
class FittedTuner(Tuner):
    """Fits are made in the coordinates that the last fit whitens, and are shrunk towards it.

    Attributes:
        factor: the Cholesky factor of the scale matrix of a typical component.
        tried, accepted: fading counts for each kind of move.
        refined: the transitions of all chains since the search.
        wanted: how many of those would pay.
    """

    factor: Any = None
    tried: np.ndarray = field(default_factory=lambda: np.zeros(3))
    accepted: np.ndarray = field(default_factory=lambda: np.zeros(3))
    refined: int = 0
    wanted: float = np.inf
    expected_draws: float = 0.0
    num_fitted: int = 0
    refitted_at: int = 0

    @property
    def first_window(self) -> int:
        """A walk needs transitions in proportion to the dimension to get anywhere."""
        size = len(self.factor)
        if self.is_searching:
            return 16 + 8 * size
        return 32 + 8 * size if self.needs_refit else 24

    @property
    def needs_refit(self) -> bool:
        return self.refined < self.wanted

    def update(self, transitions: Transitions, healthy: np.ndarray) -> None:
        assert self.step_size is not None
        move, rate = transitions.info["_move"], transitions.info["acceptance_rate"]
        self.step_size.update(np.where(move == WALK, rate, np.nan), healthy)
        if self.is_searching:
            return
        self.refined += move.size
        move, rate = move[:, healthy].ravel(), rate[:, healthy].ravel()
        tried, accepted = np.bincount(move, minlength=3), np.bincount(move, rate, 3)
        fading = np.exp(-len(move) / MEMORY)
        self.tried, self.accepted = fading * self.tried + tried, fading * self.accepted + accepted
        surplus = accepted[AUTOREGRESSIVE] - TARGET_ACCEPTANCE * tried[AUTOREGRESSIVE]
        innovation = self.current.extra.innovation * np.exp(surplus / (tried[AUTOREGRESSIVE] + 32))
        self._set(innovation=np.clip(innovation, 1e-3, MAX_INNOVATION))
        self._set(shares=self._best_shares())

    def refit(self, window: Transitions, healthy: np.ndarray, evaluate: Evaluate | None) -> float:
        pooled = window.chains(healthy)
        length, self.refitted_at = self.refined - self.refitted_at, self.refined
        centre = np.median(pooled.position, axis=(0, 1)).astype(float)
        whitening = np.linalg.inv(self.factor).T
        points = (pooled.position - centre) @ whitening
        if self.is_searching:
            proposals = (pooled.info["_proposal"] - centre) @ whitening
            mixture = self._fit_walk(points, proposals, pooled.info["_height"], healthy)
        elif length < self.num_fitted:
            return 1.0  # a shorter window, as the last one is, would spoil the fit
        else:
            mixture = best_mixture(points, len(self.current.extra.mixture.means) - 1)
            self.num_fitted = length
            self.wanted = REFINING_SHARE * self.expected_draws * _cost_per_ess(pooled, length)
        self._adopt(mixture, centre)
        return 1.0

    def choose_moves(self, window: Transitions, healthy: np.ndarray, forecast: Forecast) -> bool:
        self.expected_draws = forecast.draws
        return False

    def _fit_walk(
        self, points: np.ndarray, proposals: np.ndarray, heights: np.ndarray, healthy: np.ndarray
    ) -> TMixture:
        assert self.step_size is not None
        size, step = points.shape[-1], np.median(self.step_size.value[healthy])
        offsets = (points - points.mean(0)).reshape(-1, size)
        spread = offsets.T @ offsets / len(offsets) + step**2 * np.eye(size)
        precision = np.linalg.inv(spread)
        if (curvature := regressed_curvature(proposals, heights.astype(float))) is not None:
            precision = curvature + precision / SEARCHING_SLACK**2
        self.step_size.rescale(np.full(len(healthy), np.sqrt(np.trace(precision) / size)), healthy)
        scale = np.linalg.inv(precision)[None]
        return TMixture.of(np.ones(1), np.zeros((1, size)), scale, max(DEGREES))

    def _adopt(self, mixture: TMixture, centre: np.ndarray) -> None:
        """Propose from a mixture that was fitted in whitened coordinates."""
        typical = np.tensordot(np.exp(mixture.log_weights), mixture.scales, 1)
        if not self.is_searching:
            mixture = mixture.defended()
        old = self.current.extra.mixture
        new = mixture.coloured(centre, self.factor).padded(len(old.means), old.means.dtype)
        self.current = self.current._replace(extra=self.current.extra._replace(mixture=new))
        self.factor = self.factor @ np.linalg.cholesky(typical)

    def _progress(self) -> np.ndarray:
        """For each kind of move, about one less the autocorrelation that it leaves."""
        assert self.step_size is not None
        walked = min(np.median(self.step_size.value) ** 2 / 2, 1) / 2
        regressed = 1 - np.sqrt(1 - float(self.current.extra.innovation) ** 2)
        return (self.accepted + 0.3) / (self.tried + 1) * [walked, regressed, 1]

    def _best_shares(self) -> np.ndarray:
        merit = (self._progress() / self._progress().max()) ** 2
        return MIN_SHARE + (1 - 3 * MIN_SHARE) * merit / merit.sum()

    def _set(self, **settings: Any) -> None:
        moves = self.current.extra
        cast = {name: np.asarray(x, moves.shares.dtype) for name, x in settings.items()}
        self.current = self.current._replace(extra=moves._replace(**cast))


def best_mixture(points: np.ndarray, most: int) -> TMixture:
    """Fit `(draw, chain, size)` points, with the settings that predict held-out ones best."""
    flat = points.reshape(-1, points.shape[-1])
    flat = flat[np.linspace(0, len(flat) - 1, min(len(flat), MAX_POINTS)).astype(int)]
    halves = np.array_split(flat, 2)

    @functools.cache
    def score(count: int, degrees: int, share: float) -> float:
        fits = [fit_mixture(x, count, degrees, share * len(flat)).defended() for x in halves]
        return float(
            np.mean([q.log_density_at(x).mean() for q, x in zip(fits, halves[::-1], strict=True)])
        )

    count, degrees = 1, DEGREES[1]
    share = max(PRIOR_SHARES, key=lambda x: score(count, degrees, x))
    for more in (n for n in (2, 3, 5, 8) if n <= most):
        if score(more, degrees, share) > score(count, degrees, share) + MIN_GAIN:
            count = more
        elif more > 2 * count:
            break
    share = max(PRIOR_SHARES, key=lambda x: score(count, degrees, x))
    degrees = max(DEGREES, key=lambda x: score(count, x, share))
    return fit_mixture(flat, count, degrees, share * len(flat))


def _cost_per_ess(window: Transitions, length: int) -> float:
    """The transitions for each effective draw, in a window that was thinned from `length`."""
    values = np.concatenate([window.position, window.logdensity[..., None]], -1).swapaxes(0, 1)
    return float(length / np.fmin.reduce(ess_bulk(values), initial=length))
