"""One search: nested sampling (Skilling 2006) that replaces half of its live points at each level.

It has to find the posterior's mass. Its own estimate of the evidence only says when to stop.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcjax._util.precision import spread
from mcjax.errors import DensityError
from mcjax.independent.nested.effort import SearchEffort
from mcjax.independent.nested.guide import Guide
from mcjax.independent.nested.joint import Joint
from mcjax.independent.nested.lines import peaks_on_lines
from mcjax.independent.nested.moves import Mutation
from mcjax.independent.nested.points import Points
from mcjax.independent.weights import NAN_REMEDY
from mcjax.storage.codec import stored

# A search has passed the bulk of the posterior when the live points can add only this share to it.
PASSED = 0.1
# It goes on, with fewer points and in longer strides, until their region is narrower again by e to
# this power in every direction. That finds a spike that is a tenth as wide as the slab around it.
# The second number is a further fall in the log of the volume, which matters in few dimensions.
DEPTH, SPARE_DEPTH = 1.5, 2.0
SURVIVING, SURVIVING_PAST_THE_BULK = 1 / 2, 1 / 3
# Lines are scanned at one level in so many, for as long as that finds something new: a peak that is
# higher than every live point by this much.
SCAN_INTERVAL, NEW_HEIGHT = 2, 2.0
# A peak joins with this share of a live point's weight. At the whole weight, its copies made the
# search of a weak sine wave overrate it by 8 nats, at which its rivals are given up.
PEAK_WEIGHT = 0.01
EM_STEPS = 2
# Where few jumps succeed, points get a round of moves for each dimension, and so many more.
SPARE_ROUNDS = 3
# The prior is drawn from until so many draws are above the lowest likelihood, or up to a limit.
FEWEST_ABOVE = 32
# A plateau gives no hint of higher ground, so it gets this many times the points before it is left.
# One that is less than the second number above the rest is only the rounded top of a smooth peak.
ON_A_PLATEAU, LOWEST_STEP = 8, 1e-3
# Live points that are this much narrower than the prior, and still gaining mass, are at a pole.
NARROWEST = 1e-18


@stored(
    *("live", "dead", "log_evidence", "num_live"),
    *("offspring_cost", "next_scan", "scan_wait", "high_enough"),
)
class NestedSearch(NamedTuple):
    """A search between two levels.

    Attributes:
        live: their weights are shares of the prior.
        dead: those that each level has dropped. Their weights are parts of the evidence.
        log_evidence: of the dead.
        num_live: how many live points there are to be, or half as many if they are costly.
        offspring_cost: the evaluations that each new point took at the last level.
        next_scan, scan_wait: the level of the next scan, and how long after the last one that is.
        high_enough: a log-likelihood above which it need not go on past the bulk.
    """

    live: Points
    dead: tuple[Points, ...]
    log_evidence: float
    num_live: int
    offspring_cost: float = 0.0
    next_scan: float = 0.0
    scan_wait: float = SCAN_INTERVAL
    high_enough: float = math.inf

    @classmethod
    def start(cls, joint: Joint, num_live: int, generator: np.random.Generator) -> "NestedSearch":
        """Begin with draws of the prior: more than `num_live`, if nearly all are on one plateau."""
        drawn = joint.from_prior(num_live, generator)
        if joint.tally.lowest_log_prior == -math.inf:
            _check_first_draws(joint, drawn)
        most = joint.effort.prior_draws
        while drawn.num_points < most and _above_lowest(drawn).sum() < FEWEST_ABOVE:
            drawn = Points.joined([drawn, joint.from_prior(drawn.num_points, generator)])
        if drawn.log_likelihood.max() == -math.inf:
            raise DensityError(
                f"log_likelihood is -inf at all of {drawn.num_points:,} draws of the prior. Use a "
                "prior that lies closer to where it is finite."
            )
        return cls(drawn.scaled_to(0.0), (), -math.inf, num_live)

    @property
    def log_remainder(self) -> float:
        """The most that the live points seem able to add to the evidence, over what it is now."""
        return self.live.log_total + self.live.log_likelihood.max() - self.log_evidence

    @property
    def _depth(self) -> float:
        return DEPTH * self.live.position.shape[1] + SPARE_DEPTH

    @property
    def is_finished(self) -> bool:
        is_high = self.live.log_likelihood.max() >= self.high_enough
        is_deep = self.log_remainder < math.log(PASSED) - (0 if is_high else self._depth)
        is_flat = not _above_lowest(self.live).any()
        return is_deep or is_flat

    @property
    def fraction_done(self) -> float:
        """A guess, as the levels that are left are not known."""
        compressed, size = -self.live.log_total, self.live.position.shape[1]
        left = min(max(self.log_remainder, 0), compressed + 2 * size) + min(self.log_remainder, 0)
        return compressed / (compressed + max(left + self._depth - math.log(PASSED), 1))

    @property
    def posterior(self) -> Points:
        """All the points so far, weighted by their parts of the evidence."""
        return Points.joined([*self.dead, _as_dead(self.live)])

    def advanced(self, joint: Joint, mutation: Mutation, generator: Any) -> "NestedSearch":
        """Drop the lowest live points, and replace them by offspring of the rest."""
        is_past = self.log_remainder < math.log(PASSED)
        heights = self.live.log_likelihood
        highest_dead = _highest_to_drop(heights, SURVIVING_PAST_THE_BULK if is_past else SURVIVING)
        dead = _as_dead(self.live.take((heights <= highest_dead) & (heights > -math.inf)))
        survivors, scale = self.live.take(heights > highest_dead), self.live.position.std(0)

        guide = Guide.of(mutation.fit(survivors, EM_STEPS, scale / 2), survivors, 0.0, 0.0)
        level = _just_above(highest_dead, joint.layout.dtype)
        if not _above_lowest(survivors).any() and heights.max() - highest_dead > LOWEST_STEP:
            wanted = ON_A_PLATEAU * self.num_live
        else:
            wanted = 1 if is_past else self._shortage(survivors, mutation.block, joint.effort)
        most_rounds = joint.layout.size + SPARE_ROUNDS
        spent = joint.tally.num_evaluations
        born = mutation.offspring(survivors, wanted, guide, generator, most_rounds, level)
        parts = (x.scaled_to(math.log(x.num_points)) for x in (survivors, born))
        later = self._replace(
            live=Points.joined(parts).scaled_to(survivors.log_total),
            dead=(*self.dead, dead),
            log_evidence=float(np.logaddexp(self.log_evidence, dead.log_total)),
            offspring_cost=(joint.tally.num_evaluations - spent) / born.num_points,
        )
        if is_past:
            return later
        _require_finite_evidence(joint, later.live)
        if len(self.dead) < self.next_scan:
            return later
        return later._scanned(joint, scale, level, generator)

    def _shortage(self, survivors: Points, block: int, effort: SearchEffort) -> int:
        """How many offspring to ask for. They come in whole blocks, to which this is rounded up."""
        share = min(max(effort.offspring_cost / max(self.offspring_cost, 1), 1 / 2), 1)
        return max(round(share * self.num_live) - survivors.num_points - block // 2, 1)

    def _scanned(
        self, joint: Joint, scale: np.ndarray, level: float, generator: np.random.Generator
    ) -> "NestedSearch":
        """With the peaks on the lines through a live point."""
        live = self.live
        start = live.position[generator.integers(live.num_points)]
        peaks = peaks_on_lines(joint, start, scale, generator)
        peaks = peaks.take(peaks.log_likelihood >= level)
        is_new = (peaks.log_likelihood > live.log_likelihood.max() + NEW_HEIGHT).any()
        wait = SCAN_INTERVAL if is_new else self.scan_wait * joint.effort.scan_backoff
        joined = Points.joined([live.scaled_to(math.log(live.num_points / PEAK_WEIGHT)), peaks])
        return self._replace(
            live=joined.scaled_to(live.log_total),
            next_scan=len(self.dead) - 1 + wait,
            scan_wait=wait,
        )


def _check_first_draws(joint: Joint, drawn: Points) -> None:
    is_inside = drawn.log_prior > -math.inf
    if is_inside.mean() < 0.5:
        raise DensityError(
            "The log_prob of prior is not finite at most of its own draws. Make its sample and "
            "its log_prob describe one law."
        )
    if joint.tally.num_undefined:
        raise DensityError(
            f"log_likelihood is NaN or +inf at {joint.tally.num_undefined:,} of "
            f"{drawn.num_points:,} draws of the prior. {NAN_REMEDY}"
        )
    joint.tally.lowest_log_prior = float(drawn.log_prior[is_inside].min())


def _require_finite_evidence(joint: Joint, live: Points) -> None:
    widths = spread(live.position) / spread(joint.marginals)
    # Away from zero, rounding makes a plateau first, and the diagnosis reports the precision.
    is_pole = (widths < NARROWEST) & (abs(live.position) < NARROWEST**0.5).all(0)
    if is_pole.any():
        raise DensityError(
            f"log_likelihood has reached {live.log_likelihood.max():.4g}, and still gains mass as "
            f"{joint.layout.names()[is_pole.argmax()]} closes in on one value, so the evidence "
            "seems infinite. Keep the prior away from that value."
        )


def _above_lowest(points: Points) -> np.ndarray:
    return points.log_likelihood > points.log_likelihood.min()


def _as_dead(points: Points) -> Points:
    return points.weighted(points.log_weight + points.log_likelihood)


def _highest_to_drop(heights: np.ndarray, surviving: float) -> float:
    """Points that tie are dropped together, so that a plateau gets its whole volume.

    The highest plateau is never dropped. See Fowlie, Handley and Su (2021).
    """
    quantile = np.quantile(heights, 1 - surviving, method="lower")
    return float(min(quantile, heights[heights < heights.max()].max()))


def _just_above(height: float, dtype: np.dtype) -> float:
    """The next float, but for those so small that XLA takes them for zero."""
    above = float(np.nextafter(dtype.type(height), dtype.type(np.inf)))
    smallest = float(np.finfo(dtype).smallest_normal)
    return smallest if abs(above) < smallest else above
