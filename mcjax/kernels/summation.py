"""Sum discrete variables out of a density, and draw them back given the rest.

It works where the factor graph of their sites is a set of paths: independent labels, which are
paths of one site, and Markov chains. The sum is the forward algorithm, and the draw is backward
sampling (Carter and Kohn 1994; Frühwirth-Schnatter 1994).

The sites at even places of the paths all get one value, and those at odd places another. No term
has two sites of either kind, so one evaluation for each pair of values fills every table.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.jaxpr.terms import Terms
from mcjax.kernels.factor_graph import FactorGraph
from mcjax.target.layout import Leaf

# Each gradient evaluates the terms for every value of a label, or every pair of a chain's states.
# With more of them than this, Gibbs updates are left to do the work.
MAX_VALUES, MAX_STATES = 32, 10
# This stands for the log of zero, whose gradient would be NaN.
IMPOSSIBLE = -1e30
# A value whose term is this far below that of the best has no weight in any precision.
NEGLIGIBLE = 1e3
# Terms that fall in so few runs of slots are added by slices. A scatter would make the gradient of
# a hidden Markov model take 40% longer.
MAX_RUNS = 16


class Paths(NamedTuple):
    """Paths that are summed side by side, in arrays `(place, path)`.

    Attributes:
        sites: their coordinates in the flat vector, and -1 after the end of a short path.
        slots: the rows of the sums of terms that hold their tables.
    """

    sites: np.ndarray
    slots: slice


@dataclass(frozen=True, eq=False)
class Summation:
    """The sum over some leaves. Its methods take a flat position in pieces, one for each leaf.

    Attributes:
        leaves: those that are summed, by their numbers.
        lower, widths: the least value of each coordinate, and how many it has; 1 if not summed.
        slots: for each term, the table that it adds to. Three more slots follow the tables: for the
            terms with no summed site, for such checks, and for the other checks.
    """

    terms: Terms
    leaves: dict[int, Leaf]
    lower: np.ndarray
    widths: np.ndarray
    groups: list[Paths]
    slots: np.ndarray

    @classmethod
    def of(
        cls, terms: Terms, leaves: dict[int, Leaf], lower: np.ndarray, upper: np.ndarray
    ) -> "Summation | None":
        """None if the sum is not cheap. `lower` and `upper` bound each flat coordinate."""
        widths = np.ones(len(lower))
        for leaf in leaves.values():
            widths[leaf.start : leaf.stop] = leaf.free(upper - lower + 1.0).ravel()
        if not (paths := FactorGraph.of(terms).paths(widths > 1)):
            return None
        if widths.max() > (MAX_STATES if max(map(len, paths)) > 1 else MAX_VALUES):
            return None
        groups, slot_of, count = [], dict[int, int](), 0
        for is_alone in (True, False):
            if own := [x for x in paths if (len(x) == 1) == is_alone]:
                length = max(map(len, own))
                sites = np.array([x + [-1] * (length - len(x)) for x in own]).T
                groups.append(Paths(sites, slice(count, count + sites.size)))
                slot_of |= {site: count + i for i, site in enumerate(sites.flat) if site >= 0}
                count += sites.size
        # A term of two sites belongs to the later one, which has the higher slot.
        latest = {x: max((slot_of.get(i, -1) for i in x), default=-1) for x in set(terms.sources)}
        slots = np.array([latest[x] for x in terms.sources])
        is_check = np.arange(len(slots)) >= len(slots) - terms.num_checks
        slots = np.where(is_check, count + 1 + (slots >= 0), np.where(slots < 0, count, slots))
        return cls(terms, leaves, lower, widths.astype(int), groups, slots.astype(np.int32))

    @classmethod
    def widest(
        cls, terms: Terms, leaves: dict[int, Leaf], lower: np.ndarray, upper: np.ndarray
    ) -> "Summation | None":
        """The sum over as many of the leaves as is cheap, the largest first."""
        best: Summation | None = None
        for number, leaf in sorted(leaves.items(), key=lambda x: x[1].start - x[1].stop):
            together = (best.leaves if best else {}) | {number: leaf}
            best = cls.of(terms, together, lower, upper) or best
        return best

    @property
    def num_slots(self) -> int:
        return self.groups[-1].slots.stop

    @property
    def omits_checks(self) -> bool:
        """Whether some check involves a summed site, so that `marginal` leaves it out."""
        return bool((self.slots == self.num_slots + 2).any())

    @property
    def evaluations(self) -> int:
        """How many times the terms are evaluated for one sum."""
        return int(np.prod(self._grid))

    def marginal(self, pieces: Sequence[Array]) -> Array:
        """The log of the sum, but for a constant and for the checks that involve summed sites."""
        sums = self.sums(pieces)
        rest, checks = sums[self.num_slots : self.num_slots + 2, 0, 0]
        total = rest + sum(_forward(self._tables(sums, x))[1] for x in self.groups)
        is_nan = jnp.isnan(sums[: self.num_slots]).all((1, 2)).any()
        total = jnp.where(is_nan, np.nan, jnp.where(total < IMPOSSIBLE / 2, -np.inf, total))
        return jnp.where(checks < 0, -np.inf, total)

    def draw(self, uniform: Array, pieces: Sequence[Array]) -> list[Array]:
        """`pieces`, with the summed ones drawn anew from `num_slots` uniform numbers."""
        sums, slot_of = self.sums(pieces), np.full(len(self.widths), self.num_slots)
        steps = []
        for group in self.groups:
            own = uniform[group.slots].reshape(group.sites.shape)
            steps.append(_sample_backwards(own, self._tables(sums, group)).ravel())
            is_site = group.sites.ravel() >= 0
            slot_of[group.sites.ravel()[is_site]] = np.r_[group.slots][is_site]
        drawn, new = jnp.append(jnp.concatenate(steps), 0), list(pieces)
        for number, leaf in self.leaves.items():
            part = slice(leaf.start, leaf.stop)
            new[number] = (self.lower[part] + drawn[slot_of[part]]).astype(pieces[number].dtype)
        return new

    def left_out(self, pieces: Sequence[Array], count: int) -> Array:
        """For each of the first `count` terms, the log of the sum with it over that without it.

        For an observation, that is its log-likelihood given all the others.
        """
        values = self._values(pieces)
        own = values[:, :count]
        # Each is subtracted again below, which -inf and the loss of digits would not allow.
        own = jnp.fmax(own, jnp.nanmax(own, 0) - NEGLIGIBLE)
        sums = self._by_slot(values.at[:, :count].set(own))
        chances = jnp.concatenate([self._log_chances(sums, x) for x in self.groups])
        slots = self.slots[:count]
        summed = -_log_sum(chances[np.minimum(slots, self.num_slots - 1)].T - own)
        return jnp.where(slots < self.num_slots, summed, own[0])

    def sums(self, pieces: Sequence[Array]) -> Array:
        """`(slot, value at even places, value at odd places)`: the sum of the slot's terms."""
        return self._by_slot(self._values(pieces))

    def _values(self, pieces: Sequence[Array]) -> Array:
        """`(pair of values, term)`."""
        is_odd = np.zeros(len(self.widths), bool)
        for group in self.groups:
            is_odd[group.sites[1::2][group.sites[1::2] >= 0]] = True
        even, odd = np.indices(self._grid).reshape(2, -1, 1)
        varied = {}
        for number, leaf in self.leaves.items():
            part = slice(leaf.start, leaf.stop)
            steps = np.minimum(np.where(is_odd[part], odd, even), self.widths[part] - 1)
            varied[number] = (self.lower[part] + steps).astype(pieces[number].dtype)

        def evaluate(own: dict[int, Array]) -> Array:
            return self.terms.evaluate(*(own.get(i, piece) for i, piece in enumerate(pieces)))

        return jax.vmap(evaluate)(varied)

    def _by_slot(self, values: Array) -> Array:
        total, runs = self.num_slots + 3, list(islice(_runs(self.slots), MAX_RUNS + 1))
        if len(runs) > MAX_RUNS:
            return jax.ops.segment_sum(values.T, self.slots, total).reshape(total, *self._grid)
        sums: Any = 0
        for run in runs:
            first, last = self.slots[run][[0, -1]].tolist()
            part = values[:, run] if last > first else values[:, run].sum(1, keepdims=True)
            sums += jnp.pad(part, ((0, 0), (first, total - last - 1)))
        return sums.T.reshape(total, *self._grid)

    def _log_chances(self, sums: Array, group: Paths) -> Array:
        """`(slot, pair of values)`: the law of the sites of each slot, given all the terms."""
        tables = self._tables(sums, group)
        if len(tables) > 1:
            none = jnp.zeros_like(tables[:1])
            before = jnp.concatenate([none[:, 0], _forward(tables)[0][:-1]])
            after = _forward(jnp.concatenate([none, tables[:0:-1].swapaxes(1, 2)]))[0][::-1]
            tables = _alternated(tables + before[:, :, None] + after[:, None])
        else:
            tables = jnp.broadcast_to(tables.swapaxes(1, 2), (1, *self._grid, tables.shape[-1]))
        logs = jnp.moveaxis(tables, -1, 1).reshape(group.sites.size, -1)
        return logs - _log_sum(logs.T)[:, None]

    @property
    def _grid(self) -> tuple[int, int]:
        count = int(self.widths.max())
        return count, count if len(self.groups[-1].sites) > 1 else 1

    def _tables(self, sums: Array, group: Paths) -> Array:
        """`(place, value before, own value, path)`: the log-weight of each step along each path."""
        length, num_paths = group.sites.shape
        tables = jnp.moveaxis(sums[group.slots].reshape(length, num_paths, *self._grid), 1, -1)
        tables = _alternated(tables) if length > 1 else tables[:, None, :, 0]
        widths = np.where(group.sites < 0, 1, self.widths[group.sites])
        exists = np.arange(self._grid[0])[:, None] < widths[:, None, None]
        return jnp.where(exists & jnp.isfinite(tables), tables, IMPOSSIBLE)


def _runs(slots: np.ndarray) -> Iterator[slice]:
    """Divide the terms into runs whose slots are all the same, or else consecutive."""
    start = 0
    while start < len(slots):
        steps = np.append(np.diff(slots[start:]), -1)
        length = int(np.argmax(steps != steps[0])) + 1 if steps[0] in (0, 1) else 1
        yield slice(start, start + length)
        start += length


def _alternated(tables: Array) -> Array:
    """From the values at even and at odd places to the value before and the own one, or back."""
    is_odd = np.arange(len(tables)).reshape(-1, 1, 1, 1) % 2 == 1
    return jnp.where(is_odd, tables, tables.swapaxes(1, 2))


def _forward(tables: Array) -> tuple[Array, Array]:
    """The log-weights `(place, value, path)` given all earlier places, and the log of the sum."""

    def step(weights: Array, table: Array) -> tuple[Array, Any]:
        # The largest weight is taken out at each step, or a long path would lose its digits.
        top = lax.stop_gradient(weights.max(0))
        weights = _log_sum((weights - top)[:, None] + table)
        return weights, (weights, top)

    first = tables[0, 0]
    if len(tables) == 1:
        return first[None], _log_sum(first).sum()
    last, (later, tops) = lax.scan(step, first, tables[1:])
    return jnp.concatenate([first[None], later]), _log_sum(last).sum() + tops.sum()


def _sample_backwards(uniform: Array, tables: Array) -> Array:
    """The number of a value for each `(place, path)`."""
    weights, _ = _forward(tables)
    last = _choose(uniform[-1], weights[-1])
    if len(tables) == 1:
        return last[None]
    # The choice at each place is made for every value of the next, so the loop only looks it up.
    choices = jax.vmap(_choose)(uniform[:-1], weights[:-1, :, None] + tables[1:])

    def step(following: Array, choice: Array) -> tuple[Array, Array]:
        own = jnp.take_along_axis(choice, following[None], 0)[0]
        return own, own

    return jnp.concatenate([lax.scan(step, last, choices, reverse=True)[1], last[None]])


def _choose(uniform: Array, log_weights: Array) -> Array:
    """An index along the first axis, in proportion to the weights."""
    totals = jnp.cumsum(jnp.exp(log_weights - log_weights.max(0)), axis=0)
    return (totals < uniform * totals[-1]).sum(0, dtype=np.int32)


def _log_sum(logs: Array) -> Array:
    """`logsumexp` along the first axis, of finite numbers, in fewer operations."""
    top = lax.stop_gradient(logs.max(0))
    return top + jnp.log(jnp.exp(logs - top).sum(0))
