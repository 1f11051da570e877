"""The large outputs of `track`, which a run leaves to be computed from its positions on demand.

A model's mean for each row of its data may have a hundred times as many scalars as its parameters.
Kept and diagnosed, it would take nearly all of a run's memory and time.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from mcjax._util import memory
from mcjax._util.jax_settings import for_another_thread
from mcjax.diagnosis import Diagnosis, Problem, listed, warn_unless_ok
from mcjax.jaxpr.cost import estimate_cost, needed_variables, without_dead_code
from mcjax.jaxpr.equations import primitives
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.tracing import trace
from mcjax.target.layout import Layout, Leaf

# An output is large if it has more scalars than this, and so many times as many as the position.
# No parameter is: a correlation matrix has at most four entries for each free number.
MIN_SIZE, MIN_RATIO = 512, 4
# A block of draws holds about this many values in its largest array.
BLOCK_VALUES, MAX_BLOCK = 2**20, 1024
# The name under which the flat positions sit beside the statistics of a run that defers outputs.
POSITIONS = "_positions"


@dataclass(frozen=True)
class TrackedLayout(Layout):
    """The layout of a position, which unflattens one flat vector to what `track` makes of it."""

    track: Callable[[Any], Any]

    def unflatten(self, flat: Any) -> Any:
        return self.track(super().unflatten(flat))


class Deferred:
    """One trace of `track`, and which of its outputs are deferred.

    Attributes:
        layout: of all the outputs.
        kept: of what a run keeps. It has the same tree, in which a deferred leaf is empty.
        source: from a flat position to all the outputs, under a trace.
        is_deferred: for each leaf.
        needs_float64: whether the trace was made with 64-bit types allowed.
    """

    def __init__(self, position: Layout, closed: Any, layout: Layout, flags: list[bool]) -> None:
        self.layout, self.is_deferred, replay = layout, flags, jaxpr_as_fun(closed)
        self.source = TrackedLayout(
            position.tree,
            position.leaves,
            position.dtype,
            lambda x: layout.tree.unflatten(replay(*jax.tree.leaves(x))),
        )
        leaves: list[Leaf] = []
        for leaf, is_deferred in zip(layout.leaves, flags, strict=True):
            shape, start = (0,) if is_deferred else leaf.shape, leaves[-1].stop if leaves else 0
            leaves.append(dataclasses.replace(leaf, shape=shape, start=start))
        self.kept = dataclasses.replace(layout, leaves=tuple(leaves))
        self.needs_float64 = bool(jax.config.jax_enable_x64)
        self._jaxpr = closed.jaxpr
        self._programs: dict[int, Program] = {}
        # The draws may be asked for anywhere, so the settings of the run travel with the trace.
        self.evaluate = for_another_thread(self._evaluate)

    @classmethod
    def find(
        cls, position: Layout, track: Callable[[Any], Any], layout: Layout
    ) -> "Deferred | None":
        """The outputs to defer, if there are any. `layout` is that of all outputs."""
        is_large = np.array(layout.sizes) > max(MIN_SIZE, MIN_RATIO * position.size)
        if not is_large.any():
            return None
        closed, _ = trace(track, position.zeros())
        jaxpr = closed.jaxpr
        if jaxpr.effects or "pure_callback" in primitives(jaxpr):  # it may give another value later
            return None

        def reads(outputs: list[Any]) -> np.ndarray:
            needed = needed_variables(jaxpr, outputs)
            return np.array([variable in needed for variable in jaxpr.invars])

        # An output that is the only record of some parameters must be diagnosed in their place.
        is_recorded = reads([*compress(jaxpr.outvars, ~is_large)])
        num_kept = np.dot(layout.sizes, ~is_large)

        def is_covered(output: Any) -> bool:
            is_read = reads([output])
            return (
                is_recorded[is_read].all() and max(np.dot(position.sizes, is_read), 1) <= num_kept
            )

        flags = [bool(x and is_covered(y)) for x, y in zip(is_large, jaxpr.outvars, strict=True)]
        return cls(position, closed, layout, flags) if any(flags) else None

    @property
    def kept_columns(self) -> np.ndarray:
        """The places of the kept scalars among all."""
        return np.flatnonzero(~np.repeat(self.is_deferred, self.layout.sizes))

    @property
    def names(self) -> str:
        """Of the deferred leaves, for a message."""
        return listed([leaf.name for leaf in compress(self.layout.leaves, self.is_deferred)])

    @property
    def note(self) -> str:
        count = self.layout.size - self.kept.size
        return f"The {count:,} scalars of {self.names} were not diagnosed, only their parameters."

    def kept_outputs(self, flat: Any) -> Any:
        """What a run keeps of one flat position, under a trace."""
        pairs = zip(jax.tree.leaves(self.source.unflatten(flat)), self.is_deferred, strict=True)
        return self.layout.tree.unflatten([jnp.zeros(0) if flag else x for x, flag in pairs])

    def leaves(self, values: np.ndarray, positions: np.ndarray) -> list[Any]:
        """An array `(chain, draw, ...)` for each leaf, given the kept values and the positions."""
        kept = jax.tree.leaves(self.kept.unflatten(values))
        return [
            DeferredArray(self, i, positions) if self.is_deferred[i] else x
            for i, x in enumerate(kept)
        ]

    def block_size(self, index: int) -> int:
        """How many positions `evaluate` takes at a time for one leaf."""
        jaxpr = without_dead_code(self._jaxpr, [self._jaxpr.outvars[index]])
        largest = estimate_cost(jaxpr, [True] * len(jaxpr.invars)).largest
        return min(max(BLOCK_VALUES // max(largest, self.layout.sizes[index]), 1), MAX_BLOCK)

    def _evaluate(self, index: int, block: np.ndarray) -> np.ndarray:
        if index not in self._programs:
            leaf = jax.vmap(lambda x: jax.tree.leaves(self.source.unflatten(x))[index])
            self._programs[index] = Program(leaf, block)
        return np.asarray(self._programs[index](block))


class DeferredArray:
    """The draws `(chain, draw, ...)` of one deferred leaf. Reading some computes only those."""

    def __init__(self, deferred: Deferred, index: int, positions: np.ndarray) -> None:
        self._deferred, self._index, self._positions = deferred, index, positions
        leaf = deferred.layout.leaves[index]
        self.name, self.shape, self.dtype = leaf.name, positions.shape[:2] + leaf.shape, leaf.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Index by integers and slices, of which the first two are for chains and draws."""
        positions = self._positions[key[:2]]
        return self._gathered(positions, lambda block: block[:, *key[2:]])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)

    def __repr__(self) -> str:
        return f"<{self.dtype}{list(self.shape)}, computed when it is read>"

    def columns(self, places: np.ndarray) -> np.ndarray:
        """The draws `(chain, draw, k)` of some scalars, given their places in C order."""
        return self._gathered(self._positions, lambda x: x.reshape(len(x), -1)[:, places])

    def blocks(self) -> Iterator[np.ndarray]:
        """Arrays that cover it in C order."""
        return self._blocks(self._positions)

    def checked(self, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """`blocks`, with a warning if they are not finite, as no diagnosis has seen them."""
        is_finite = True
        for block in blocks:
            is_finite &= bool(np.isfinite(block).all())
            yield block
        if not is_finite:
            cause, remedy = "some draws are NaN or infinite.", "Check it for invalid operations."
            warn_unless_ok(Diagnosis((Problem("nonfinite_draws", self.name, cause, remedy),)))

    def _blocks(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        flat, size = (
            positions.reshape(-1, positions.shape[-1]),
            self._deferred.block_size(self._index),
        )
        for start in range(0, len(flat), size):
            # The last block repeats the last draw, so that all have one shape.
            rows = np.minimum(np.arange(start, start + size), len(flat) - 1)
            yield self._deferred.evaluate(self._index, flat[rows])[: len(flat) - start]

    def _gathered(self, positions: np.ndarray, pick: Callable[[Any], Any]) -> np.ndarray:
        leading, own = positions.shape[:-1], pick(np.empty((1, *self.shape[2:]), bool)).shape[1:]
        nbytes = math.prod(leading + own) * self.dtype.itemsize
        remedy = "Use expectation() or predict(thin=) with a function of it, or read it in parts."
        memory.require_room(f"The draws of {self.name}", nbytes, memory.limit(), "memory", remedy)
        values, filled = np.empty((math.prod(leading), *own), self.dtype), 0
        for block in self.checked(map(pick, self._blocks(positions))):
            values[filled : filled + len(block)] = block
            filled += len(block)
        return values.reshape(leading + own)
