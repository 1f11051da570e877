"""Weigh what the searches found, by importance sampling from a mixture that is fitted to it.

The proposal is frozen before the first draw, and the draws are independent. So the evidence and
its error owe nothing to how well the searches mixed, or to the weights that they gave the modes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax.independent.nested.clusters import responsibilities
from mcjax.independent.nested.guide import Guide
from mcjax.independent.nested.joint import BATCH, Joint
from mcjax.independent.nested.moves import Mutation
from mcjax.independent.nested.points import Points
from mcjax.independent.tails import Tail, largest, tail_size
from mcjax.kernels.t_mixture import TMixture

EM_STEPS = 5
# Points are moved by at most so many calls of the program. Draws teach a fit more, for their cost.
MOST_CALLS = 4
# A second mixture is fitted to a tempered posterior, which reaches further along curved ridges than
# any widening of the first would. It has this share of the proposal, and these degrees of freedom.
WIDE_SHARE, WIDE_DEGREES = 0.4, 6
# A cluster with less of the mass than this is given up.
NEGLIGIBLE = 1e-5
# The tail of the weights cannot be judged from fewer draws. No step makes more than the second.
FEWEST_DRAWS, MOST_DRAWS_IN_A_STEP = 4096, 2**16
# The first proposal may take this many draws for each effective one that is wanted. Each later one
# is fitted to twice the points, up to a limit, and may take this many times the draws.
FIRST_ALLOWANCE, GROWTH, NUM_PROPOSALS, MOST_DOUBLINGS = 3, 4, 5, 2
# After so many proposals, weights will do whose Pareto k is below this (Vehtari et al. 2024). Those
# of a period search in pure noise do no better, as no mixture has a component for every peak.
STRICT_PROPOSALS, HIGHEST_K = 2, 0.7
# The host works on arrays of draws by components by dimensions, of about this many numbers.
WORKING_SIZE = 2**17


class TemperedFit(NamedTuple):
    """Clusters that are fitted to the prior times the likelihood to a `power`.

    Attributes:
        examples: the points that they were fitted to.
        witnesses: other points of the target. They go where it is, whether or not the clusters do.
    """

    power: float
    clusters: TMixture
    examples: Points
    witnesses: Points

    @classmethod
    def to(
        cls, power: float, groups: Sequence[Points], count: int, mutation: Mutation, generator: Any
    ) -> "TemperedFit":
        """From two unrelated `groups` of points, which need only be near the target.

        Each group in turn is moved by a fit to the other, which also sets the weights of the modes
        right. Points that were moved by a fit to themselves would drain out of the tails.
        """
        examples, witnesses = groups
        for _ in range(2):
            clusters = mutation.fit(examples, EM_STEPS, examples.position.std(0))
            guide = Guide.of(clusters, examples, power, NEGLIGIBLE)
            moved = mutation.offspring(witnesses, count, guide, generator, MOST_CALLS)
            examples, witnesses = moved, examples
        return cls(power, guide.clusters, examples=witnesses, witnesses=examples)


class Weighing(NamedTuple):
    """One proposal, and the draws that it has given so far.

    Attributes:
        core, wide: the fits to the posterior, and to a tempered one.
        draws: weighted by the posterior's density over the proposal's.
        number: how many proposals came before it.
    """

    core: TemperedFit
    wide: TemperedFit
    draws: Points
    number: int

    @classmethod
    def start(
        cls, found: Sequence[Points], count: int, mutation: Mutation, generator: np.random.Generator
    ) -> "Weighing":
        """From what each search has `found`, with `count` points for each fit."""
        size, fits = found[0].position.shape[1], []
        # This power moves the bulk of a normal law out by about the thickness of its typical shell.
        for power in 1.0, 1 / (1 + 2 / math.sqrt(size)):
            groups = [Points.joined(_tempered(x, power) for x in found[i::2]) for i in (0, 1)]
            fits.append(TemperedFit.to(power, groups, count, mutation, generator))
        return cls(fits[0], fits[1], Points.none(size), 0)

    @property
    def proposal(self) -> TMixture:
        wide = self.wide.clusters.with_degrees(WIDE_DEGREES)
        parts = (self.core.clusters, 1 - WIDE_SHARE), (wide, WIDE_SHARE)
        weighted = (x._replace(log_weights=x.log_weights + math.log(share)) for x, share in parts)
        return TMixture(*map(np.concatenate, zip(*weighted, strict=True))).defended()

    @property
    def log_evidence(self) -> float:
        return self.draws.log_total - math.log(self.draws.num_points)

    @property
    def stderr(self) -> float:
        """Of the log evidence, from the scatter of the weights."""
        return math.sqrt(max(1 / self.draws.ess - 1 / self.draws.num_points, 0))

    @property
    def tail(self) -> Tail:
        count = self.draws.num_points
        return Tail.fit(largest(self.draws.shares[None], tail_size(count) + 1)[0], count)

    @property
    def unreached(self) -> float:
        """The share of the posterior where the weight is higher than that of any draw.

        The draws cannot show this mass, and the evidence is too low by about as much.
        """
        witnesses = self.core.witnesses
        log_weights = _log_weights(self.proposal, witnesses)
        return float(witnesses.shares[log_weights > self.draws.log_weight.max()].sum())

    @property
    def error(self) -> float:
        """The standard error, widened by the mass that lies beyond the largest weight.

        The witnesses measure that mass, and the tail of the weights predicts it.
        """
        k = min(max(self.tail.k, 0), HIGHEST_K)
        predicted = float(self.draws.shares.max()) * k / (1 - k)
        return math.hypot(self.stderr, max(self.unreached, predicted))

    def with_more_draws(self, count: int, joint: Joint, generator: Any) -> "Weighing":
        proposal, count = self.proposal, min(count + -count % BATCH, MOST_DRAWS_IN_A_STEP)
        new = joint.evaluate(proposal.draw(count, generator))
        draws = Points.joined([self.draws, new.weighted(_log_weights(proposal, new))])
        return self._replace(draws=draws)

    def refitted(self, mutation: Mutation, generator: np.random.Generator) -> "Weighing":
        """Start again, with a proposal that has learnt from the witnesses and the draws."""
        count = self.core.witnesses.num_points * (2 if self.number < MOST_DOUBLINGS else 1)

        def refit(fit: TemperedFit) -> TemperedFit:
            parts = [fit.examples]
            if self.draws.ess > 0:
                draws = _tempered(self.draws.take(self.draws.shares > 0), fit.power)
                parts.append(draws.resampled(count, generator))
            groups = Points.joined(parts), fit.witnesses
            return TemperedFit.to(fit.power, groups, count, mutation, generator)

        return Weighing(refit(self.core), refit(self.wide), self.draws.take([]), self.number + 1)

    def shortfall(self, target_ess: float, target_stderr: float) -> float:
        """How many times the draws it should take to reach both targets."""
        if self.draws.ess == 0:
            return math.inf
        return max(target_ess / self.draws.ess, (self.error / target_stderr) ** 2)

    @property
    def has_heavy_tail(self) -> bool:
        tail = self.tail
        return tail.may_be_infinite() and (self.number < STRICT_PROPOSALS or tail.k > HIGHEST_K)

    @property
    def is_sound(self) -> bool:
        """Whether the error can be believed."""
        return not self.has_heavy_tail and self.unreached <= self.stderr

    def draws_to_add(self, target_ess: float, target_stderr: float) -> int | None:
        """How many more draws to make: zero if there are enough, and None to refit first."""
        count, growth = self.draws.num_points, GROWTH**self.number
        # Without a rising minimum, one of many short tries would pass by luck, and be too low.
        if count < (fewest := FEWEST_DRAWS * (GROWTH - 1) ** self.number):
            return fewest - count
        shortfall = self.shortfall(target_ess, target_stderr)
        if shortfall <= 1 and self.is_sound:
            return 0
        wanted = count * (1.1 * shortfall if shortfall > 1 else 2)
        effective = max(target_ess, target_stderr**-2, FEWEST_DRAWS / 2)
        allowed = FIRST_ALLOWANCE * growth * effective
        if self.number + 1 < NUM_PROPOSALS and wanted > allowed:
            return None
        return max(math.ceil(min(wanted, allowed)) - count, 0)


def shares_of_clusters(clusters: TMixture, rows: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """`responsibilities`, for a few of many rows at a time."""
    step = max(WORKING_SIZE // clusters.means.size, 1)
    return (responsibilities(clusters, rows[i : i + step]) for i in range(0, len(rows), step))


def _tempered(points: Points, power: float) -> Points:
    """Points of the posterior, weighted for the likelihood's `power`. Their weights sum to one."""
    return points.weighted(points.log_weight + (power - 1) * points.log_likelihood).scaled_to(0.0)


def _log_weights(proposal: TMixture, points: Points) -> np.ndarray:
    log_weights = points.log_prior + points.log_likelihood
    is_inside = log_weights > -np.inf
    parts = shares_of_clusters(proposal, points.position[is_inside])
    log_weights[is_inside] -= np.concatenate([[], *(log_density for _, log_density in parts)])
    return log_weights
