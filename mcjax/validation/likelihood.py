"""A posterior in which each observation has a weight, so that all refits share one program."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mcjax.diagnosis import listed
from mcjax.errors import ArgumentError
from mcjax.jaxpr.tracing import trace
from mcjax.state import take
from mcjax.target.layout import Layout
from mcjax.target.recorder import Recorder

# From a position to its log prior, and to a pytree of arrays with a term for each observation.
Split = Callable[[Any], tuple[Any, Any]]

# At most about so many terms are held at a time.
BLOCK_VALUES = 2**24
# The edge of the posterior is looked for at so many draws, moved so many times as far out.
NUM_STRETCHED, STRETCH = 1024, 2.0
# The observations that read each integer are found at so many draws.
NUM_LABELLED = 2


class Likelihood:
    """The terms of a likelihood. Observations are numbered in the order of its flattened arrays.

    Attributes:
        layout: of the terms.
    """

    def __init__(self, split: Split, free: Layout) -> None:
        """`free` is the layout of the position, with its constraints."""
        self._free = free
        self._drawn = Layout.of(free.zeros())
        self._recorder = Recorder(self._drawn, lambda x: split(x)[1], "log_likelihood")
        self.layout = self._recorder.layout
        self._split = _traced_once(split, free.zeros())
        if self.count < 2:
            raise ArgumentError(
                "The likelihood has a single term, so no observation can be left out. Make "
                "log_likelihood give a term for each observation, and do not sum them. In a model, "
                "a multivariate distribution has one term for each whole vector."
            )

    @property
    def count(self) -> int:
        return self.layout.size

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the terms if they are one array, and otherwise flat."""
        return self.layout.leaves[0].shape if len(self.layout.leaves) == 1 else (self.count,)

    def named(self, observations: Any) -> str:
        """Such as "observations 3, 5", or "y[3], z[0]" if the terms are not one vector."""
        if self.shape == (self.count,) and len(self.layout.leaves) == 1:
            return f"observation{'s' * (len(observations) > 1)} {listed(observations)}"
        return listed(np.array(self.layout.names())[observations])

    def logdensity(self, position: Any, weights: jax.Array) -> jax.Array:
        """The log prior, plus the weighted terms. One of no weight may even be infinite."""
        total, terms = self._split(position)
        for leaf, term in zip(self.layout.leaves, jax.tree.leaves(terms), strict=True):
            weight = leaf.free(weights)
            total += jnp.where(weight > 0, weight * term, 0).sum()
        return total

    def weights(self, num_fits: int) -> np.ndarray:
        """`(fit, observation)` weights that leave nothing out."""
        return np.ones((num_fits, self.count), self._free.dtype)

    def at(self, draws: Any, observations: np.ndarray) -> np.ndarray:
        """The terms `(chain, draw, observation)` of some observations."""
        flat = self._drawn.flatten(draws)
        points = flat.reshape(-1, flat.shape[-1])
        parts = [x[:, observations] for x in self._evaluated(points)]
        return np.concatenate(parts, dtype=float).reshape(*flat.shape[:2], -1)

    def in_blocks(
        self, draws: Any, observations: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the observations at a time, with their terms."""
        num_draws = np.prod(jax.tree.leaves(draws)[0].shape[:2])
        size = max(BLOCK_VALUES // num_draws, 1)
        for block in np.split(observations, range(size, len(observations), size)):
            yield block, self.at(draws, block)

    @np.errstate(all="ignore")
    def bounding(self, draws: Any) -> np.ndarray:
        """Which observations by themselves rule out a region just beside the posterior.

        The largest of a uniform sample does so for the upper end. No draw lies in that region, so
        no reweighting of the draws can show what leaving the observation out would do.
        """
        points = self._free.flatten(draws).reshape(-1, self._free.size)
        points = points[:: max(len(points) // NUM_STRETCHED, 1)]
        offsets = (points - points.mean(0)) * ~self._free.discrete
        stretched = self._drawn.flatten(self._free.unflatten(points + (STRETCH - 1) * offsets))
        found = np.zeros(self.count, bool)
        for terms in self._evaluated(stretched):
            has_one_fault = (~np.isfinite(terms)).sum(1) == 1
            found |= np.isneginf(terms[has_one_fault]).any(0)
        return found

    def with_own_label(self, draws: Any) -> np.ndarray:
        """Which observations alone read some integer, as each of a mixture reads its label.

        Such an observation may hold its label at one value in every draw. The importance ratios
        then look harmless, though without the observation the label would take other values.
        """
        found, integers = np.zeros(self.count, bool), np.flatnonzero(self._drawn.discrete)
        if not len(integers):
            return found
        size = max(BLOCK_VALUES // max(self.count, self._drawn.size), 1)
        points = self._drawn.flatten(take(draws, np.s_[:NUM_LABELLED, -1]))
        for point, before in zip(points, self._recorder(points[None])[0], strict=True):
            for block, step in product(
                np.split(integers, range(size, len(integers), size)), (-1, 1)
            ):
                moved = np.tile(point, (len(block), 1))
                moved[np.arange(len(block)), block] += step
                is_changed = self._recorder(moved[None])[0] != before
                found |= is_changed[is_changed.sum(1) == 1].any(0)
        return found

    def _evaluated(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """All the terms, at some of the flat `points` at a time."""
        size = max(BLOCK_VALUES // self.count, 1)
        for first in range(0, len(points), size):
            yield self._recorder(points[None, first : first + size])[0]


def _traced_once(split: Split, example: Any) -> Split:
    """A stand-in whose derivative JAX remembers, as each refit would otherwise trace it again."""
    closed, shapes = trace(split, example)
    tree = jax.tree.structure(shapes)

    @partial(jax.jit, inline=True)
    def replay(captured: list[Any], leaves: list[Any]) -> Any:
        return jax.tree.unflatten(tree, jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, captured))(*leaves))

    return lambda position: replay(closed.consts, jax.tree.leaves(position))
