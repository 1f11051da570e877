"""Did proposals fail in a way that hides part of the target?

A failed proposal is rejected, so every kernel stays exact. But where proposals always fail,
chains never go, and the draws miss that mass. Missing a share m moves a mean by a few m
standard deviations, so what can be tolerated shrinks with the Monte Carlo error, 1 / sqrt(ESS).
"""

from collections.abc import Iterator

import numpy as np

from mcjax._util import precision
from mcjax.checks.observed import Finding, Observed, flagged
from mcjax.diagnosis import Problem, chains_named, listed
from mcjax.diagnostics.divergences import is_funnel, is_singular, missing_trials
from mcjax.state import take

# Tolerated failure rates, times sqrt(ESS). With no finer step to look past the frontier, the
# rate can understate the mass behind it tenfold.
ONE_STEP_TOLERANCE, FINER_STEP_TOLERANCE = 0.01, 0.1
# Rounding alone makes a transition look inconsistent less often than this.
INCONSISTENT_SHARE = 1e-4
# The share of trajectories that leave the support from which it is worth a word.
OFTEN = 0.01


def check_divergences(observed: Observed) -> Iterator[Finding]:
    for data_set in flagged(observed.tally.diverged > 0):
        tried, diverged = observed.tally.tried[data_set], observed.tally.diverged[data_set]
        has_finer_steps = tried[1:].any()
        tolerance = FINER_STEP_TOLERANCE if has_finer_steps else ONE_STEP_TOLERANCE
        shortfall = missing_trials(tried, diverged, tolerance * _error(observed)[data_set])
        if is_funnel(tried, diverged) or is_singular(tried, diverged):
            shortfall = np.inf
        if not shortfall:
            continue
        problem = Problem(
            "divergences",
            _where(observed, data_set, "diverging"),
            f"{diverged.sum():,} of {tried.sum():,} trajectories diverged"
            + (", and finer steps did not clear them." if has_finer_steps else ".")
            + " The curvature there is too high for the step size, as in the neck of a funnel or "
            "beside a wall, so the draws may miss that region.",
            "Reparameterise (write a hierarchical effect as mean + scale * z, with z standard "
            "normal), declare bounds in constraints=, or use the default kernel with a longer "
            "warm-up, which then retries such trajectories with finer steps.",
        )
        yield Finding(data_set, problem, shortfall if shortfall < np.inf else None)


def check_nonfinite(observed: Observed) -> Iterator[Finding]:
    count, total = observed.tally.nonfinite, observed.tally.transitions
    for data_set in flagged(count > total * ONE_STEP_TOLERANCE * _error(observed)):
        problem = Problem(
            "nan",
            _where(observed, data_set, "nonfinite"),
            f"the log-density was NaN or +inf at {count[data_set]:,} of {total[data_set]:,} "
            "proposals, so the draws leave out a region that may have mass.",
            "If that region is outside the support, declare the bounds in constraints= or "
            "return -inf there. If it is not, rounding may be the cause. "
            + precision.remedy(observed.layout.dtype, "mend the overflow or the invalid step"),
        )
        yield Finding(data_set, problem)


def check_consistency(observed: Observed) -> Iterator[Finding]:
    """Report the functions that were given to the kernel, and that contradict the density."""
    failures: dict[int, dict[str, float]] = {}
    for name, flags in observed.stats.items():
        if name.split(".")[-1] == "inconsistent":
            shares = flags.reshape(len(flags), -1).mean(1)
            part = name.removesuffix("inconsistent").rstrip(".")
            for data_set in flagged(shares > INCONSISTENT_SHARE):
                failures.setdefault(data_set, {})[part] = shares[data_set]
    for data_set, failed in failures.items():
        problem = Problem(
            "inconsistent",
            listed([name for name in failed if name] or ["the kernel"]),
            f"in {max(failed.values()):.2%} of transitions, a function given to the kernel "
            "contradicted logdensity, so the draws are not from the target.",
            "For sitewise, make sure that the sites are independent given the rest, and that "
            "site_logdensity has every term that involves a site. For a slice, make ends "
            "finite and wide enough to hold every point above the height. For "
            "adaptive_rejection, the conditional is not log-concave: use arms.",
        )
        yield Finding(data_set, problem)


def explain_by_walls(observed: Observed, data_set: int) -> Iterator[Problem]:
    """A wall does no harm by itself, so this is only for a run that has failed otherwise."""
    tally = take(observed.tally, data_set)
    if (hits := tally.outside - tally.nonfinite) > OFTEN * tally.transitions:
        yield Problem(
            "wall",
            _where(observed, data_set, "outside"),
            f"{hits:,} of {tally.transitions:,} trajectories ran into a region of zero density. "
            "Chains mix slowly beside such a wall, above all if the density peaks there.",
            "Declare the bounds in constraints=.",
        )


def notes(observed: Observed) -> list[list[str]]:
    """For each data set, what to say of failures that did no harm."""
    diverged, total = observed.tally.diverged.sum(1), observed.tally.transitions
    said: list[list[str]] = [[] for _ in total]
    for data_set in flagged(diverged > 0):
        said[data_set].append(
            f"{diverged[data_set]:,} of {total[data_set]:,} trajectories diverged and were "
            "rejected. They are too few to matter, or finer steps covered the same region."
        )
    for data_set in flagged(observed.tally.outside > OFTEN * total):
        said[data_set].append(
            "Trajectories often left the support. Bounds declared in constraints= are faster."
        )
    return said


def _error(observed: Observed) -> np.ndarray:
    """The Monte Carlo error in standard deviations. A poor run earns no more tolerance."""
    return np.maximum(observed.smallest_ess, 1000) ** -0.5


def _where(observed: Observed, data_set: int, statistic: str) -> str:
    """The scalars whose values most set the failed transitions apart from the rest."""
    values = observed.values[data_set]
    failed = observed.stats[statistic][data_set].reshape(*values.shape[:2], -1).any(2)
    chains, draws = np.nonzero(failed[:, 1:])
    if len(chains) < 3:
        return chains_named(np.flatnonzero(failed.any(1))) if failed.any() else "the chains"
    before = values[chains[:500], draws[:500]]
    usual = values[:64, :: max(1, failed.shape[1] // 16)].reshape(-1, before.shape[1])
    rank = (usual < np.median(before, axis=0)).mean(0) + (usual == usual[0]).all(0) / 2
    index = int(np.argmax(np.abs(rank - 0.5)))
    return f"{observed.names[index]} (near {np.median(before[:, index]):.3g})"
