"""How a data set leaves the shared path, if it is not with a result."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.many.slots import Cohort


class HandOver(NamedTuple):
    """Data sets that `sample` is to run one by one.

    Attributes:
        rows: their places in the group.
        reason: a clause about any one of them.
        starts: flat positions `(data set, chain, size)`, or None to start afresh.
    """

    rows: np.ndarray
    reason: str
    starts: np.ndarray | None = None

    @classmethod
    def of(cls, cohort: Cohort, reason: str) -> "HandOver":
        """They go on from where their chains are, so that no mode which was found is lost."""
        return cls(cohort.rows, reason, cohort.state.position)
