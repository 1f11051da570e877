"""The loop of rejection sampling, whatever the envelope."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.progress import Progress
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.diagnostics.independent import mark_independent
from mcjax.distributions.uniforms import draw_uniforms
from mcjax.errors import DensityError
from mcjax.estimate import Estimate, with_problems
from mcjax.independent.batches import (
    concatenate,
    in_order,
    num_batches,
    require_room,
    take,
    wrap_key,
)
from mcjax.independent.weights import NAN_REMEDY

# An excess this small is a bound that was typed to six digits. It is noted, not refused.
NEGLIGIBLE_EXCESS = 1e-5
# With fewer acceptances than this, the normal error of their rate means little.
MIN_ACCEPTED = 10


@dataclass(frozen=True, eq=False)
class RejectionResult:
    """Exact, independent draws, and what it took to get them.

    Attributes:
        draws: laid out like one proposal, with NumPy leaves `(draw, ...)`.
        acceptance_rate: the chance that a proposal is accepted.
        log_evidence: the log of the integral of the target density.
        log_bound: the log of the bound on target over proposal that was used.
        num_proposals: how many proposals the draws came from.
        diagnosis: whether the two estimates can be trusted, and notes on the bound.
    """

    draws: Any
    acceptance_rate: Estimate
    log_evidence: Estimate
    log_bound: float
    num_proposals: int
    diagnosis: Diagnosis


def doubted(result: RejectionResult, problems: tuple[Problem, ...]) -> RejectionResult:
    """`result`, with `problems` that concern its draws and both of its estimates."""
    return replace(
        result,
        diagnosis=replace(result.diagnosis, problems=problems + result.diagnosis.problems),
        acceptance_rate=with_problems(result.acceptance_rate, problems),
        log_evidence=with_problems(result.log_evidence, problems),
    )


class Trials(NamedTuple):
    """A batch of proposals, which of them pass, and how far each is over the bound."""

    draws: Any
    accepted: Any
    excess: Any

    @classmethod
    def decide(cls, words: Array, draws: Any, log_chance: Array, rounding: Array) -> "Trials":
        uniform = draw_uniforms(wrap_key(words), log_chance.shape).below
        return cls(draws, uniform < jnp.exp(log_chance), log_chance - rounding)


class Quota(NamedTuple):
    """Stop at `num_samples` draws, or if that is None, at `max_proposals`."""

    num_samples: int | None
    max_proposals: int
    min_rate: float = 0.0


class BoundExceededError(Exception):
    """The target was above the envelope at `point`, by `excess` in log-density."""

    def __init__(self, point: Any, excess: float) -> None:
        self.point, self.excess = point, excess


def accept_until(
    quota: Quota,
    batch: Callable[[int], Trials],
    size: int,
    log_bound: float,
    progress: bool | None,
) -> RejectionResult:
    """Gather the accepted draws of `batch(0)`, `batch(1)`, ..., which hold `size` trials each."""

    def sift(index: int) -> tuple[Any, np.ndarray, float]:
        trials, stop = batch(index), min(size, quota.max_proposals - index * size)
        excess = np.asarray(trials.excess)
        if not (worst := float(excess.max())) <= NEGLIGIBLE_EXCESS:
            _refuse(take(trials.draws, excess.argmax()), worst)
        passed = np.flatnonzero(np.asarray(trials.accepted)[:stop])
        return take(trials.draws, passed), passed, worst

    parts, accepted, proposed, excess = [], 0, 0, 0.0
    with Progress(progress) as bar:
        for draws, passed, worst in in_order(sift, range(num_batches(quota.max_proposals, size))):
            excess, missing = max(excess, worst), (quota.num_samples or math.inf) - accepted
            if len(passed) >= missing:
                parts.append(take(draws, np.arange(missing)))
                accepted, proposed = (
                    accepted + int(missing),
                    proposed + passed[int(missing) - 1] + 1,
                )
                break
            parts.append(draws)
            accepted, proposed = accepted + len(passed), min(proposed + size, quota.max_proposals)
            _require_hope(quota, accepted, proposed)
            if quota.num_samples is None and accepted >= MIN_ACCEPTED:
                require_room("num_proposals", accepted * quota.max_proposals // proposed, draws)
            done = accepted / (quota.num_samples or math.inf), proposed / quota.max_proposals
            bar.show("rejection", max(done), f"{accepted / proposed:.2%} accepted")
    draws = mark_independent(concatenate(parts))
    return _result(draws, accepted, int(proposed), log_bound, excess)


def _refuse(point: Any, excess: float) -> None:
    if math.isfinite(excess):
        raise BoundExceededError(point, excess)
    raise DensityError(
        f"The log of target over proposal is {excess} at the proposed point {point}. Check that "
        f"the proposal's log_prob is finite at its own draws, and check logdensity. {NAN_REMEDY}"
    )


def _require_hope(quota: Quota, accepted: int, proposed: int) -> None:
    if quota.num_samples is None:
        return
    best_rate = (accepted + 4 * math.sqrt(accepted) + 10) / proposed
    reachable = accepted + best_rate * (quota.max_proposals - proposed)
    if best_rate < quota.min_rate or reachable < quota.num_samples:
        raise DensityError(
            f"The acceptance rate is hopeless: {accepted} of {proposed} proposals passed, and "
            f"{quota.num_samples} draws are wanted. Use a proposal nearer the target, a tighter "
            "log_bound or mcjax.smc; or, to wait it out, raise max_proposals."
        )


def _result(
    draws: Any, accepted: int, proposed: int, log_bound: float, excess: float
) -> RejectionResult:
    problems, notes = [], []
    if accepted < min(MIN_ACCEPTED, proposed):
        cause = f"They rest on only {accepted} accepted proposals."
        subject, remedy = "acceptance_rate and log_evidence", "Ask for more draws or proposals."
        problems.append(Problem("few_accepted", subject, cause, remedy))
    if excess > 0:
        notes.append(f"The log ratio passed its bound by {excess:.1g}, too little to matter.")
    rate, diagnosis = accepted / proposed, Diagnosis(tuple(problems), tuple(notes))
    # The second term keeps the error from vanishing when all proposals pass, or none does.
    stderr = math.sqrt(rate * (1 - rate) / proposed + (1 / proposed) ** 2)
    rounding = float(jnp.finfo(jnp.result_type(float)).eps) * log_bound
    evidence = -math.inf, math.inf
    if rate:
        evidence = log_bound + math.log(rate), math.hypot(stderr / rate, rounding)
    return RejectionResult(
        draws,
        Estimate(rate, stderr, diagnosis, num_samples=proposed),
        Estimate(*evidence, diagnosis, num_samples=proposed),
        log_bound,
        proposed,
        # The draws are exact however few they are, unless there are none.
        Diagnosis(notes=diagnosis.notes) if accepted else diagnosis,
    )
