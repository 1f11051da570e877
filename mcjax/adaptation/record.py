"""What a stretch of transitions leaves behind."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


class Record(NamedTuple):
    """States and statistics as `(draw, chain, ...)`. `gradient` is None if there is none."""

    position: Any
    logdensity: Any
    gradient: Any
    info: dict[str, Any]

    @property
    def evaluations(self) -> int:
        """How many times the density was evaluated."""
        steps = self.info.get("n_steps")
        return self.logdensity.size if steps is None else int(steps.sum(dtype=np.int64))

    def draws(self, index: Any) -> "Record":
        return jax.tree.map(lambda x: x[index], self)

    def chains(self, index: Any) -> "Record":
        return jax.tree.map(lambda x: x[:, index], self)

    @classmethod
    def join(cls, records: Sequence["Record"], axis: int) -> "Record":
        if len(records) == 1:
            return records[0]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis), *records)
