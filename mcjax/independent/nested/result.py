"""What `nested_sample` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis
from mcjax.estimate import Estimate
from mcjax.storage.datatree import build_datatree


@dataclass(frozen=True, eq=False)
class Mode:
    """A part of the posterior that is well apart from the rest.

    Attributes:
        weight: its share of the posterior.
        position: the point of the highest likelihood that was drawn in it.
        log_likelihood: at that point.
    """

    weight: Estimate
    position: Any
    log_likelihood: float


@dataclass(frozen=True, eq=False, repr=False)
class NestedResult:
    """Draws from the posterior, its evidence, and its modes.

    Attributes:
        draws: equally weighted, laid out like a draw of the prior, with leaves `(draw, ...)`.
            They are resampled from weighted ones, so some may repeat.
        log_evidence: the log of the prior mean of the likelihood.
        modes: those with a thousandth of the mass or more, the heaviest first. There are none if
            time ran out before they were weighed.
        mode_index: for each draw, the index of its mode, or -1 if that is not listed.
        ess: how many independent draws the weighted ones are worth.
        num_evaluations: the points at which the likelihood was needed. A black box is called
            that often, and a few times more to check it.
        diagnosis: whether the draws and the evidence can be trusted.
    """

    draws: Any
    log_evidence: Estimate
    modes: tuple[Mode, ...]
    mode_index: np.ndarray
    ess: float
    num_evaluations: int
    diagnosis: Diagnosis

    def to_datatree(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> Any:
        """An `xarray.DataTree` for ArviZ, with the draws as one chain.

        Its `sample_stats` has each draw's `mode`, and the evidence among its attributes.

        Args:
            dims: for each variable, the names of its own axes.
            coords: for each named axis, its labels.
        """
        groups = {"posterior": self.draws, "sample_stats": {"mode": self.mode_index}}
        groups = jax.tree.map(lambda leaf: leaf[None], groups)
        tree = build_datatree(groups, (1, len(self.mode_index)), dims or {}, coords or {})
        evidence = self.log_evidence
        tree["sample_stats"].attrs.update(
            log_evidence=evidence.value, log_evidence_stderr=evidence.stderr
        )
        return tree

    def __repr__(self) -> str:
        count = len(self.modes)
        return (
            f"NestedResult(log_evidence={self.log_evidence}, {count} mode{'s' * (count != 1)}, "
            f"ess={self.ess:.0f}, num_evaluations={self.num_evaluations})"
        )
