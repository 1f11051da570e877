"""The course of a run, as steps from one whole state to the next.

1. Two independent searches climb from the prior to the top of the likelihood.
2. Importance sampling weighs all that they found, until the targets are reached.
3. A mode that only one search found could have been missed by both, and so could others like it.
   While such modes hold any mass that matters, a larger search is added, and all is weighed again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcjax.independent.batches import Stream
from mcjax.independent.nested.joint import Joint
from mcjax.independent.nested.modes import Partition
from mcjax.independent.nested.moves import Mutation
from mcjax.independent.nested.points import Points
from mcjax.independent.nested.search import NestedSearch
from mcjax.independent.nested.weighing import Weighing
from mcjax.storage.codec import stored

FEWEST_SEARCHES, MOST_SEARCHES = 2, 6
# The searches agree if the modes that only one of them found hold less than this share of the mass.
MOST_FOUND_ONCE = 0.01
# A finished search keeps this many points for each live one.
KEPT_PER_LIVE = 2


@stored("found", "search", "weighing", "num_steps")
class Stage(NamedTuple):
    """All that a run has done. At most one of `search` and `weighing` is under way.

    Attributes:
        found: from each finished search, points that are weighted by their parts of its evidence.
        num_steps: it numbers the random numbers, so that a resumed run goes on as it would have.
    """

    found: tuple[Points, ...] = ()
    search: NestedSearch | None = None
    weighing: Weighing | None = None
    num_steps: int = 0


@dataclass(frozen=True)
class Course:
    """What stays the same throughout a run."""

    joint: Joint
    mutation: Mutation
    stream: Stream
    num_live: int
    target_ess: float
    target_stderr: float

    def after(self, stage: Stage) -> Stage | None:
        """The stage one step later, or None at the end."""
        generator = self.stream.generator(stage.num_steps)
        stage = stage._replace(num_steps=stage.num_steps + 1)
        if stage.search is not None:
            return self._searched(stage, stage.search, generator)
        if stage.weighing is not None:
            return self._weighed(stage, stage.weighing, generator)
        if len(stage.found) < FEWEST_SEARCHES:
            return self._with_another_search(stage, generator)
        kept = min(x.num_points for x in stage.found) * (len(stage.found) // 2)
        count = math.ceil(self.joint.effort.fitted_share * kept)
        return stage._replace(weighing=Weighing.start(stage.found, count, self.mutation, generator))

    def _with_another_search(self, stage: Stage, generator: np.random.Generator) -> Stage:
        num_live = self.num_live * 2 ** (len(stage.found) // 2)
        search = NestedSearch.start(self.joint, num_live, generator)
        if stage.found and not self.joint.effort.is_always_deep:
            search = search._replace(high_enough=max(map(_top_of_mass, stage.found)))
        return stage._replace(search=search, weighing=None)

    def _searched(
        self, stage: Stage, search: NestedSearch, generator: np.random.Generator
    ) -> Stage:
        if not search.is_finished:
            return stage._replace(search=search.advanced(self.joint, self.mutation, generator))
        points = search.posterior
        points = points.take(points.shares > 0)
        # Points are kept by the root of their weight, in case the search has misjudged a mode's.
        kept = points.resampled(KEPT_PER_LIVE * self.num_live, generator, -points.log_weight / 2)
        return stage._replace(found=(*stage.found, kept), search=None)

    def _weighed(
        self, stage: Stage, weighing: Weighing, generator: np.random.Generator
    ) -> Stage | None:
        count = weighing.draws_to_add(self.target_ess, self.target_stderr)
        if count is None:
            return stage._replace(weighing=weighing.refitted(self.mutation, generator))
        if count > 0:
            return stage._replace(weighing=weighing.with_more_draws(count, self.joint, generator))
        if len(stage.found) == MOST_SEARCHES or not weighing.is_sound:
            return None
        if found_once(Partition.of(weighing), stage.found) < MOST_FOUND_ONCE:
            return None
        return self._with_another_search(stage, generator)


def _top_of_mass(points: Points) -> float:
    """The log-likelihood above which they have too little mass to matter."""
    heights, shares = points.log_likelihood, points.shares
    return float(np.quantile(heights, 1 - MOST_FOUND_ONCE, weights=shares, method="inverted_cdf"))


def found_once(partition: Partition, found: tuple[Points, ...]) -> float:
    """The share of the mass that is in modes which at most one search has found."""
    return float(partition.weights[partition.times_found(found) < 2].sum())
