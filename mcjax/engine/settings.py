"""The sizes and limits of a run, checked."""

from dataclasses import dataclass
from typing import Any

from mcjax._util.arguments import MAX_SAMPLES, as_count, as_positive
from mcjax.errors import ArgumentError
from mcjax.storage.codec import stored

DEFAULT_TARGET_ESS = 1000


@stored("num_draws", "target_ess", "max_seconds")
@dataclass(frozen=True)
class Goal:
    """When sampling stops. Exactly one of `num_draws` and `target_ess` is set."""

    num_draws: int | None
    target_ess: float | None
    max_seconds: float | None

    @classmethod
    def read(cls, num_draws: Any, target_ess: Any, max_seconds: Any) -> "Goal":
        if num_draws is not None and target_ess is not None:
            raise ArgumentError(
                "num_draws and target_ess contradict each other: each says when to stop. "
                "Pass one, and max_seconds if you want a limit as well."
            )
        if num_draws is None:
            target_ess = DEFAULT_TARGET_ESS if target_ess is None else target_ess
        return cls(
            None if num_draws is None else as_count("num_draws", num_draws),
            None if target_ess is None else as_positive("target_ess", target_ess),
            None if max_seconds is None else as_positive("max_seconds", max_seconds),
        )

    def require_feasible(self, settings: "Settings", num_chains: int) -> None:
        """Refuse a goal that no run could reach, unless the run is to stop on time anyway."""
        draws = self.target_ess or num_chains * (self.num_draws or 0)
        transitions = draws * settings.thin + (settings.num_warmup or 0)
        if transitions >= MAX_SAMPLES and self.max_seconds is None:
            raise ArgumentError(
                f"This run would make about {transitions:.3g} transitions over all its chains, and "
                f"the limit is {MAX_SAMPLES:.0e}. Pass a smaller num_draws, target_ess, "
                "num_chains, num_warmup or thin, or else pass max_seconds."
            )


@stored("num_chains", "num_warmup", "thin", "keep_draws")
@dataclass(frozen=True)
class Settings:
    """What shapes the chains, whenever they stop. None leaves the choice to the library."""

    num_chains: int | None
    num_warmup: int | None
    thin: int
    keep_draws: bool

    @classmethod
    def read(
        cls, num_chains: Any, num_warmup: Any, thin: Any, keep_draws: Any, num_starts: int | None
    ) -> "Settings":
        num_chains = num_starts if num_chains is None else as_count("num_chains", num_chains)
        if num_starts not in (None, num_chains):
            raise ArgumentError(
                f"num_chains is {num_chains}, but starts has {num_starts} positions. "
                "Pass one start for each chain, or leave num_chains out."
            )
        if keep_draws not in (True, False):
            raise ArgumentError(f"keep_draws is {keep_draws!r}. Pass True or False.")
        num_warmup = None if num_warmup is None else as_count("num_warmup", num_warmup, minimum=0)
        return cls(num_chains, num_warmup, as_count("thin", thin), bool(keep_draws))
