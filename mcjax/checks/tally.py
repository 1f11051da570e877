"""Count what happened in every transition, kept or thinned away, in constant memory."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.diagnostics.divergences import NUM_LEVELS
from mcjax.state import Info, Transitions
from mcjax.storage.codec import stored

# What a transition counts as, if its kernel does not report the statistic.
DEFAULTS = {"diverging": 0, "nonfinite": 0, "outside": 0, "acceptance_rate": 1, "n_steps": 1}


@stored("tried", "diverged", "nonfinite", "outside", "acceptance", "evaluations")
class Tally(NamedTuple):
    """Counts over all chains. Tallies add.

    Attributes:
        tried: transitions, by how many times the kernel had halved its step.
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
    def of(cls, transitions: Transitions, halvings: np.ndarray | int) -> "Tally":
        """Count transitions. `halvings` is what `Kernel.step_halvings` gives for them."""
        counts = count_by_draw(transitions, True, np)
        return cls.of_counts(counts, transitions.logdensity.shape[1], halvings)

    @classmethod
    def of_counts(cls, counts: Info, num_chains: int, halvings: np.ndarray | int) -> "Tally":
        """The same, from what `count_by_draw` gave for so many chains."""
        level = np.broadcast_to(halvings, len(counts["diverging"]))
        total = {name: x.sum(dtype=float) for name, x in counts.items()}
        return cls(
            np.bincount(level, minlength=NUM_LEVELS) * num_chains,
            np.bincount(level, counts["diverging"], NUM_LEVELS).astype(np.int64),
            int(total["nonfinite"]),
            int(total["outside"]),
            float(total["acceptance_rate"]),
            int(total["n_steps"]),
        )

    @property
    def transitions(self) -> int:
        return int(self.tried.sum())

    def plus(self, others: "list[Tally]") -> "Tally":
        return Tally(*map(sum, zip(self, *others, strict=True)))  # type: ignore[arg-type]


def count_by_draw(transitions: Transitions, is_real: Any, xp: Any) -> Info:
    """For each draw, the sum over the real chains of each statistic that is tallied.

    `xp` is `numpy` or `jax.numpy`.
    """
    num_draws, num_chains = transitions.logdensity.shape
    weight, counts = xp.broadcast_to(is_real, num_chains)[:, None], {}
    for name, default in DEFAULTS.items():
        if name not in transitions.info:
            counts[name] = xp.full(num_draws, default * weight.sum())
            continue
        values = transitions.info[name].reshape(num_draws, num_chains, -1)
        sums = (values if is_real is True else xp.where(weight, values, 0)).sum((1, 2))
        counts[name] = sums / values.shape[2] if name == "acceptance_rate" else sums
    return counts
