"""Reduce each chunk where it was made, so that only what is kept of it reaches the host."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax.state import Transitions


class Rows(NamedTuple):
    """Arrays of which only the first few rows matter, and others that are wanted whole."""

    leading: Any = None
    whole: Any = None


class Reducer(ABC):
    """A compiled function of a chunk, and the host's handling of what it gives.

    A chunk is known by its `offset`, the number of transitions before it, and its `length`.
    """

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Equal for the reducers of a run that can share a program."""

    def first_carry(self, tile_size: int) -> Rows:
        """What a tile carries from each chunk to the next, on its device."""
        return Rows()

    def inputs(self, offset: int, length: int) -> tuple[Any, int]:
        """The arrays that `reduce` needs for this chunk, and how many of its rows matter."""
        return None, 0

    @abstractmethod
    def reduce(
        self, carry: Rows, made: Transitions, is_real: Array, inputs: Any
    ) -> tuple[Rows, Rows]:
        """The next carry, and what the host gets. Chains that are not real are padding."""

    @abstractmethod
    def take(self, chains: slice, offset: int, length: int, rows: Rows) -> Any:
        """On the host, receive what a tile's chunk gave."""

    @property
    def carried_rows(self) -> int | None:
        """How many rows of the last carry matter; None if the host does not want it."""
        return None

    def finish(self, chains: slice, carry: Rows) -> None:  # noqa: B027
        """On the host, receive a tile's last carry."""


class EvaluationCounter(Reducer):
    """Keeps nothing of a chunk but the number of times that it evaluated the density."""

    key = "evaluations"

    def reduce(
        self, carry: Rows, made: Transitions, is_real: Array, inputs: Any
    ) -> tuple[Rows, Rows]:
        return carry, Rows(
            whole=jnp.where(
                is_real, made.info.get("n_steps", jnp.ones_like(made.logdensity, int)), 0
            ).sum(1)
        )

    def take(self, chains: slice, offset: int, length: int, rows: Rows) -> int:
        return int(rows.whole[:length].sum(dtype=np.int64))
