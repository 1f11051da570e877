"""The law from which the weighted draws come: mixtures in two systems of coordinates.

A ridge that runs into an end of the prior is straight in the user's coordinates. The free ones bend
it there, and draw it out into a thin arm, which points lose and mixtures miss. Three such ridges
made an evidence too low by five errors. So a part of the proposal is fitted to the user's values,
with their curved ridges made straight. Those of its draws that fall outside the prior weigh
nothing, and take no evaluation.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcjax.constraints import Interval
from mcjax.independent.nested.coordinates import Probit
from mcjax.independent.nested.moves import Mutation
from mcjax.independent.nested.points import Points
from mcjax.independent.nested.shear import Shear
from mcjax.kernels.t_mixture import TMixture
from mcjax.storage.codec import stored
from mcjax.target.layout import Layout, Leaf

EM_STEPS = 5
# A second mixture is fitted to a tempered posterior, which reaches further along curved ridges than
# any widening of the first would. It has this share of the free part, and these degrees of freedom.
WIDE_SHARE, WIDE_DEGREES = 0.35, 6
# The same for the part in the user's coordinates, which is there if any has an end or a bend.
VALUES_SHARE, VALUES_DEGREES = 0.3, 4
# Its share if it has a bend, which no other part follows to the end.
BENT_SHARE = 0.7
# It is fitted to no value beyond this or its inverse, so that their squares are floats too.
EXTREME = 1e50
# The host works on arrays of draws by components by dimensions, of about this many numbers.
WORKING_SIZE = 2**17


@stored("mixture", "shear")
class LawOfValues(NamedTuple):
    """A mixture for rows in which each coordinate that has an end is the user's value.

    The `shear` straightens such rows first. Its methods take and give free coordinates.
    """

    mixture: TMixture
    shear: Shear

    @classmethod
    def fitted_to(cls, examples: Points, mutation: Mutation) -> "LawOfValues | None":
        """None if no coordinate has an end or a bend, so that it would add nothing."""
        values, _ = _to_values(mutation.joint.layout, examples.position)
        values = np.where(abs(values) < 1 / EXTREME, 0, values.clip(-EXTREME, EXTREME))
        shear = Shear.fitted_to(values)
        if not (_leaves_with_ends(mutation.joint.layout) or shear.bends.any()):
            return None
        values = shear.straightened(values)
        scale = np.maximum(values.std(0), 1 / EXTREME)
        mixture = mutation.fit(examples._replace(position=values), EM_STEPS, scale)
        return cls(mixture.with_degrees(VALUES_DEGREES).defended(), shear)

    @property
    def share(self) -> float:
        """Of the whole proposal."""
        return BENT_SHARE if self.shear.bends.any() else VALUES_SHARE

    @np.errstate(all="ignore")
    def draw(self, count: int, layout: Layout, generator: np.random.Generator) -> np.ndarray:
        rows = self.shear.bent(self.mixture.draw(count, generator))
        for leaf in _leaves_with_ends(layout):
            _put(rows, leaf, leaf.constraint.unconstrain(leaf.free(rows)))
        return rows

    @np.errstate(all="ignore")
    def log_density(self, rows: np.ndarray, layout: Layout) -> np.ndarray:
        values, log_jacobian = _to_values(layout, rows)
        log_density = _log_density(self.mixture, self.shear.straightened(values)) + log_jacobian
        # Where a value overflows, its density is NaN, and stands for zero.
        return np.fmax(log_density, -np.inf)


@stored("free", "of_values")
class FittedProposal(NamedTuple):
    """A law of the free coordinates: a mixture among those, and perhaps one among the values."""

    free: TMixture
    of_values: LawOfValues | None

    @classmethod
    def of(
        cls, core: TMixture, wide: TMixture, examples: Points, mutation: Mutation
    ) -> "FittedProposal":
        """From clusters of the posterior, and clusters and `examples` of a tempered one."""
        parts = (core, 1 - WIDE_SHARE), (wide.with_degrees(WIDE_DEGREES), WIDE_SHARE)
        weighted = (x._replace(log_weights=x.log_weights + math.log(share)) for x, share in parts)
        free = TMixture(*map(np.concatenate, zip(*weighted, strict=True))).defended()
        return cls(free, LawOfValues.fitted_to(examples, mutation))

    def draw(self, count: int, layout: Layout, generator: np.random.Generator) -> np.ndarray:
        """A draw that is outside the prior's support is not finite."""
        if (law := self.of_values) is None:
            return self.free.draw(count, generator)
        rows = law.draw(generator.binomial(count, law.share), layout, generator)
        return np.vstack([self.free.draw(count - len(rows), generator), rows])

    def log_weights(self, points: Points, layout: Layout) -> np.ndarray:
        """The log of the prior times the likelihood, over this density."""
        log_weights = points.log_prior + points.log_likelihood
        is_inside = log_weights > -np.inf
        rows = points.position[is_inside]
        log_density = _log_density(self.free, rows)
        if (law := self.of_values) is not None:
            other = law.log_density(rows, layout) + math.log(law.share)
            log_density = np.logaddexp(log_density + math.log1p(-law.share), other)
        log_weights[is_inside] -= log_density
        return log_weights


def shares_of_clusters(clusters: TMixture, rows: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """`responsibilities`, for a few of many rows at a time."""
    step = max(WORKING_SIZE // clusters.means.size, 1)
    return (clusters.responsibilities(rows[i : i + step]) for i in range(0, len(rows), step))


def _log_density(mixture: TMixture, rows: np.ndarray) -> np.ndarray:
    return np.concatenate([[], *(part for _, part in shares_of_clusters(mixture, rows))])


def _leaves_with_ends(layout: Layout) -> list[Any]:
    return [leaf for leaf in layout.leaves if isinstance(leaf.constraint, Probit | Interval)]


def _to_values(layout: Layout, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows with the user's values in the coordinates that have ends, and the log Jacobian."""
    values, log_jacobian = rows.copy(), np.zeros(len(rows))
    for leaf in _leaves_with_ends(layout):
        free = leaf.free(rows)
        _put(values, leaf, leaf.constraint.constrain(free))
        log_jacobian += leaf.constraint.log_jacobian(free).sum(tuple(range(1, free.ndim)))
    return values, log_jacobian


def _put(rows: np.ndarray, leaf: Leaf, values: np.ndarray) -> None:
    rows[:, leaf.start : leaf.stop] = values.reshape(len(rows), leaf.stop - leaf.start)
