"""Count what happened in every transition, kept or thinned away, in constant memory."""

from typing import NamedTuple

import numpy as np

from mcjax.adaptation.ladder import NUM_LEVELS, step_level
from mcjax.adaptation.record import Record


class Tally(NamedTuple):
    """Counts over all chains. Tallies add.

    Attributes:
        tried: transitions, by how many times HMC had halved its step.
        diverged: those that diverged.
        nonfinite: proposals at which the log-density was NaN or +inf.
        outside: trajectories that left the support.
        acceptance: the sum of the acceptance rates.
        evaluations: of the density.
    """

    tried: np.ndarray = np.zeros(NUM_LEVELS, np.int64)
    diverged: np.ndarray = np.zeros(NUM_LEVELS, np.int64)
    nonfinite: int = 0
    outside: int = 0
    acceptance: float = 0.0
    evaluations: int = 0

    @classmethod
    def of(cls, record: Record, coarsest_step: float | None) -> "Tally":
        """`coarsest_step` is the step size at level 0, if the kernel has levels."""
        info, (num_draws, num_chains) = record.info, record.logdensity.shape
        level = np.zeros(num_draws, int)
        if coarsest_step is not None:  # all chains share each transition's level
            level = step_level(info["step_size"][:, 0] / coarsest_step)
        diverging = info.get("diverging", np.zeros(num_draws, bool)).reshape(num_draws, -1)
        acceptance = info.get("acceptance_rate")
        return cls(
            np.bincount(level, minlength=NUM_LEVELS) * num_chains,
            np.bincount(level, diverging.sum(1), NUM_LEVELS).astype(np.int64),
            int(np.count_nonzero(info.get("nonfinite", 0))),
            int(np.count_nonzero(info.get("outside", 0))),
            record.logdensity.size * (1.0 if acceptance is None else float(acceptance.mean())),
            record.evaluations,
        )

    @property
    def transitions(self) -> int:
        return int(self.tried.sum())

    def plus(self, others: "list[Tally]") -> "Tally":
        return Tally(*map(sum, zip(self, *others, strict=True)))  # type: ignore[arg-type]
