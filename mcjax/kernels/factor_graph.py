"""The factor graph of a density, which says which sites are independent given the others."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mcjax.jaxpr.terms import Terms

# A continuous coordinate hangs on a site that is in more than this share of its factors with sites.
SWITCH_SHARE = 0.25


class Switch(NamedTuple):
    """The continuous coordinates that share a factor with a site, and those that hang on it."""

    near: np.ndarray
    hanging: np.ndarray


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
        """Checks of many parameters at once belong to an empty factor."""
        sources = terms.sources[: len(terms.sources) - terms.num_checks]
        sources += [frozenset()] * terms.num_checks
        numbers = {sites: number for number, sites in enumerate(dict.fromkeys(sources))}
        factors = np.array([numbers[sites] for sites in sources], np.int32)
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

    def paths(self, wanted: np.ndarray) -> list[list[int]] | None:
        """The wanted sites in rows, so that only neighbours in a row share a factor; or None."""
        chosen = frozenset(np.flatnonzero(wanted).tolist())
        neighbours: dict[int, set[int]] = {site: set() for site in sorted(chosen)}
        for sites in self.members:
            if len(own := sites & chosen) > 2:
                return None
            for site in own:
                neighbours[site] |= own - {site}
        if any(len(near) > 2 for near in neighbours.values()):
            return None
        paths, seen = [], set[int]()
        for site, near in neighbours.items():
            if len(near) < 2 and site not in seen:
                paths.append(path := [site])
                while following := neighbours[path[-1]] - set(path[-2:]):
                    path += following
                seen.update(path)
        return paths if len(seen) == len(chosen) else None  # the others lie on cycles

    def switches(self, is_site: np.ndarray) -> dict[int, Switch]:
        """The sites on which a continuous coordinate hangs.

        An indicator in variable selection is such a switch: its coefficient may be so far from
        where the other value would have it that neither can move alone. A label in a mixture is
        not, as each component is held in place by many labels.
        """
        members = [np.fromiter(x, int, len(x)) for x in self.members]
        factors = [(x[is_site[x]], x[~is_site[x]]) for x in members if is_site[x].any()]
        totals, own = np.zeros(len(is_site), int), defaultdict(list)
        for sites, continuous in factors:
            totals[continuous] += 1
            for site in sites.tolist():
                own[site].append(continuous)
        found = {}
        for site, shared in sorted(own.items()):
            near, counts = np.unique(np.concatenate(shared), return_counts=True)
            if len(hanging := near[counts > SWITCH_SHARE * totals[near]]):
                found[site] = Switch(near, hanging)
        return found

    def site_sums(self, terms: Array, num_sites: int) -> Array:
        """For each site, the sum of the terms that involve it, along the first axis."""
        pairs = [(number, site) for number, sites in enumerate(self.members) for site in sites]
        factor, site = np.array(pairs, np.int32).reshape(-1, 2).T
        sums = jax.ops.segment_sum(terms, self.factors, len(self.members))
        return jax.ops.segment_sum(sums[factor], site, num_sites)
