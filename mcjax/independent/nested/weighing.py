"""Weigh what the searches found, by importance sampling from a mixture that is fitted to it.

The proposal is frozen before the first draw, and the draws are independent. So the evidence and
its error owe nothing to how well the searches mixed, or to the weights that they gave the modes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax.independent.nested.guide import Guide
from mcjax.independent.nested.joint import BATCH, Joint
from mcjax.independent.nested.moves import Mutation
from mcjax.independent.nested.points import Points
from mcjax.independent.nested.proposal import EM_STEPS, FittedProposal
from mcjax.independent.tails import Tail, largest, tail_size
from mcjax.kernels.t_mixture import TMixture
from mcjax.storage.codec import stored

# Points get at most so many rounds of moves. Draws teach a fit more, for their cost.
MOST_ROUNDS = 6
# So many refits learn from the draws alone, which takes no evaluation, if those are worth so many.
FREE_REFITS, FEWEST_TO_LEARN_FROM = 2, 200
# A cluster with less of the mass than this is given up.
NEGLIGIBLE = 1e-5
# The tail of the weights cannot be judged from fewer draws. No step makes more than the second.
FEWEST_DRAWS, MOST_DRAWS_IN_A_STEP = 4096, 2**16
# The first proposal may take this many draws for each effective one that is wanted, and each later
# one this many times more.
FIRST_ALLOWANCE, GROWTH, NUM_PROPOSALS = 3, 4, 5
# Each is fitted to twice the points of the last, up to this many times what the searches kept.
MOST_POINTS = 4
# After so many proposals, weights will do whose Pareto k is below this (Vehtari et al. 2024). Those
# of a period search in pure noise do no better, as no mixture has a component for every peak.
STRICT_PROPOSALS, HIGHEST_K = 2, 0.7


@stored("power", "clusters", "examples", "witnesses")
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

        def moved(points: Points, guide: Guide) -> Points:
            return mutation.offspring(points, count, guide, generator, MOST_ROUNDS)

        first, second = groups
        examples = moved(second, _fitted_guide(first, power, mutation))
        guide = _fitted_guide(examples, power, mutation)
        # Only the posterior's witnesses are heard, so the others need not move.
        return cls(power, guide.clusters, examples, moved(first, guide) if power == 1 else first)

    def taught(
        self, draws: Points, count: int, mutation: Mutation, generator: Any
    ) -> "TemperedFit":
        """Fitted again to `count` of its examples and of weighted `draws`, with no moves."""
        parts = self.examples, _tempered(draws, self.power)
        pooled = Points.joined(x.scaled_to(math.log(x.ess)) for x in parts)
        log_boost = Guide.of(self.clusters, pooled, self.power, 0.0).log_boost_at(pooled.position)
        examples = pooled.resampled(count, generator, log_boost).scaled_to(0.0)
        clusters = _fitted_guide(examples, self.power, mutation).clusters
        return self._replace(clusters=clusters, examples=examples)


@stored("core", "wide", "proposal", "witnessed", "draws", "number", "num_moved")
class Weighing(NamedTuple):
    """One proposal, and the draws that it has given so far.

    Attributes:
        core, wide: the fits to the posterior, and to a tempered one.
        witnessed: the log weight that each of the core's witnesses would have as a draw.
        draws: weighted by the posterior's density over the proposal's.
        number: how many proposals came before it.
        num_moved: the points that were moved to fit the first one.
    """

    core: TemperedFit
    wide: TemperedFit
    proposal: FittedProposal
    witnessed: Any
    draws: Points
    number: int
    num_moved: int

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
        return cls.of(fits[0], fits[1], mutation, 0, count)

    @classmethod
    def of(
        cls, core: TemperedFit, wide: TemperedFit, mutation: Mutation, number: int, num_moved: int
    ) -> "Weighing":
        """With the proposal of these fits, and no draws yet."""
        proposal = FittedProposal.of(core.clusters, wide.clusters, wide.examples, mutation)
        layout = mutation.joint.layout
        witnessed = proposal.log_weights(core.witnesses, layout)
        return cls(core, wide, proposal, witnessed, Points.none(layout.size), number, num_moved)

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
        is_beyond = self.witnessed > self.draws.log_weight.max()
        return float(self.core.witnesses.shares[is_beyond].sum())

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
        new = joint.evaluate(proposal.draw(count, joint.layout, generator))
        draws = Points.joined([self.draws, new.weighted(proposal.log_weights(new, joint.layout))])
        return self._replace(draws=draws)

    def refitted(self, mutation: Mutation, generator: np.random.Generator) -> "Weighing":
        """Start again, with a proposal that has learnt from the draws, or the witnesses too."""
        most = MOST_POINTS / mutation.joint.effort.fitted_share
        count = round(self.num_moved * min(2 ** (self.number + 1), most))
        draws = self.draws.take(self.draws.shares > 0) if self.draws.ess else self.draws.take([])
        can_teach = draws.ess >= FEWEST_TO_LEARN_FROM and self.unreached <= self.stderr

        def refit(fit: TemperedFit) -> TemperedFit:
            if can_teach and self.number < FREE_REFITS:
                return fit.taught(draws, 2 * count, mutation, generator)
            parts = [fit.examples]
            if draws.num_points:
                parts.append(_tempered(draws, fit.power).resampled(count, generator))
            groups = Points.joined(parts), fit.witnesses
            return TemperedFit.to(fit.power, groups, count, mutation, generator)

        core, wide = refit(self.core), refit(self.wide)
        return Weighing.of(core, wide, mutation, self.number + 1, self.num_moved)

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


def _fitted_guide(points: Points, power: float, mutation: Mutation) -> Guide:
    clusters = mutation.fit(points, EM_STEPS, points.position.std(0))
    return Guide.of(clusters, points, power, NEGLIGIBLE)


def _tempered(points: Points, power: float) -> Points:
    """Points of the posterior, weighted for the likelihood's `power`. Their weights sum to one."""
    return points.weighted(points.log_weight + (power - 1) * points.log_likelihood).scaled_to(0.0)
