"""The factor graph of a density, which says which sites are independent given the others."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mcjax.jaxpr.terms import Terms


class FactorGraph(NamedTuple):
    """Which sites each factor involves. A factor is the sum of the terms that have the same sites.

    Attributes:
        terms: gives the vector of terms at a position.
        factors: the number of each term's factor.
        members: the sites of each factor.
    """

    terms: Callable[[Array], Array]
    factors: np.ndarray
    members: list[frozenset[int]]

    @classmethod
    def of(cls, terms: Terms) -> "FactorGraph":
        numbers = {sites: number for number, sites in enumerate(dict.fromkeys(terms.sources))}
        factors = np.array([numbers[sites] for sites in terms.sources], np.int32)
        return cls(terms.evaluate, factors, list(numbers))

    def colours(self, wanted: np.ndarray) -> np.ndarray:
        """Colour the wanted sites greedily, so that those of a factor differ. Others get -1."""
        own: list[list[set[int]]] = [[] for _ in wanted]
        for sites in self.members:
            taken: set[int] = set()
            for site in sites:
                own[site].append(taken)
        colours = np.full(len(wanted), -1, np.int32)
        for site in np.flatnonzero(wanted).tolist():
            near = set().union(*own[site])
            colours[site] = colour = min(set(range(len(near) + 1)) - near)
            for taken in own[site]:
                taken.add(colour)
        return colours

    def site_sums(self, terms: Array, num_sites: int) -> Array:
        """For each site, the sum of the terms that involve it, along the first axis."""
        pairs = [(number, site) for number, sites in enumerate(self.members) for site in sites]
        factor, site = np.array(pairs, np.int32).reshape(-1, 2).T
        sums = jax.ops.segment_sum(terms, self.factors, len(self.members))
        return jax.ops.segment_sum(sums[factor], site, num_sites)
