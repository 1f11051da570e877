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
    """Counts over all chains. Tallies add, and their fields may have a leading axis of data sets.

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
    nonfinite: Any = 0
    outside: Any = 0
    acceptance: Any = 0.0
    evaluations: Any = 0

    @classmethod
    def of(cls, transitions: Transitions, halvings: np.ndarray | int) -> "Tally":
        """Count transitions. `halvings` is what `Kernel.step_halvings` gives for them."""
        counts = count_by_draw(transitions, True, np)
        return cls.of_counts(counts, transitions.logdensity.shape[-1], halvings)

    @classmethod
    def of_counts(cls, counts: Info, num_chains: int, halvings: np.ndarray | int) -> "Tally":
        """The same, from what `count_by_draw` gave for so many chains."""
        *data_sets, num_draws = counts["diverging"].shape
        is_level = np.broadcast_to(halvings, num_draws)[:, None] == np.arange(NUM_LEVELS)

        def total(name: str, dtype: type = np.int64) -> Any:
            summed = counts[name].sum(-1, dtype=float).astype(dtype)
            return summed if data_sets else summed.item()

        return cls(
            np.tile(is_level.sum(0, np.int64) * num_chains, (*data_sets, 1)),
            counts["diverging"].astype(np.int64) @ is_level,
            total("nonfinite"),
            total("outside"),
            total("acceptance_rate", float),
            total("n_steps"),
        )

    @property
    def transitions(self) -> Any:
        total = self.tried.sum(-1)
        return total if total.ndim else int(total)

    def plus(self, others: "list[Tally]") -> "Tally":
        return Tally(*map(sum, zip(self, *others, strict=True)))  # type: ignore[arg-type]


def count_by_draw(transitions: Transitions, is_real: Any, xp: Any) -> Info:
    """For each draw, the sum over the real chains of each statistic that is tallied.

    `xp` is `numpy` or `jax.numpy`.
    """
    shape = transitions.logdensity.shape
    weight, counts = xp.broadcast_to(is_real, shape[-1])[:, None], {}
    for name, default in DEFAULTS.items():
        if name not in transitions.info:
            counts[name] = xp.full(shape[:-1], default * weight.sum())
            continue
        values = transitions.info[name].reshape(*shape, -1)
        sums = (values if is_real is True else xp.where(weight, values, 0)).sum((-2, -1))
        counts[name] = sums / values.shape[-1] if name == "acceptance_rate" else sums
    return counts
