"""Did the parts of a kernel fit together: the rungs of a ladder, the blocks and their joint?"""

from collections.abc import Iterator

import numpy as np

from mcjax.diagnosis import Problem
from mcjax.kernels.tempered import Replicas
from mcjax.verdict.evidence import Evidence, Finding
from mcjax.verdict.naming import listed

# Each round trip brings about one independent choice of mode, so fewer cannot weigh them.
MIN_ROUND_TRIPS = 100
# Neighbours that swap less often than this are a gap, which a longer run hardly mends.
GAP_SWAP_RATE = 0.02
# Rounding alone makes a transition look inconsistent less often than this.
INCONSISTENT_SHARE = 1e-4


def check_ladder(evidence: Evidence) -> Iterator[Finding]:
    if not isinstance(evidence.last.extra, Replicas):
        return
    rates, trips = _ladder(evidence)
    if trips >= MIN_ROUND_TRIPS:
        return
    cause = (
        f"replicas made only {trips} round trips from the cold rung to the hottest and back, "
        "so modes may be missing or have the wrong weights."
    )
    if rates[gap := int(rates.argmin())] < GAP_SWAP_RATE:
        cause = f"rungs {gap} and {gap + 1} swap at a rate of {rates[gap]:.2g}, and {cause}"
        remedy = "Raise num_rungs, or leave the ladder to be tuned."
    else:
        remedy = "Run longer, or use a kernel that mixes faster on each rung, such as hmc()."
    remedy += " Power-law tails are improper when hot: set max_temperature below the power."
    yield Finding(Problem("ladder", "the ladder", cause, remedy), MIN_ROUND_TRIPS / max(trips, 1))


def check_consistency(evidence: Evidence) -> Iterator[Finding]:
    failed = {
        name.removesuffix("inconsistent").rstrip("."): share
        for name, flags in evidence.stats.items()
        if name.split(".")[-1] == "inconsistent" and (share := flags.mean()) > INCONSISTENT_SHARE
    }
    if failed:
        yield Finding(
            Problem(
                "inconsistent",
                listed([name for name in failed if name] or ["the kernel"]),
                f"in {max(failed.values()):.2%} of transitions, a function given to the kernel "
                "contradicted logdensity, so the draws are not from the target.",
                "For sitewise, make sure that the sites are independent given the rest, and that "
                "site_logdensity has every term that involves a site. For a slice, make ends "
                "finite and wide enough to hold every point above the height. For "
                "adaptive_rejection, the conditional is not log-concave: use arms.",
            )
        )


def notes(evidence: Evidence) -> Iterator[str]:
    """How a ladder did."""
    if isinstance(evidence.last.extra, Replicas):
        rates, trips = _ladder(evidence)
        yield (
            f"{len(rates) + 1} rungs reached temperature "
            f"{evidence.stats['max_temperature'].max():,.4g}. Neighbours swapped at rates of "
            f"{rates.min():.2f} to {rates.max():.2f}, and replicas made {trips:,} round trips."
        )


def _ladder(evidence: Evidence) -> tuple[np.ndarray, int]:
    """The swap rate of each pair of neighbours, and the round trips since warm-up."""
    trips = evidence.last.extra.trips - evidence.first.extra.trips
    return evidence.stats["swap_rate"].mean((0, 1), dtype=float), int(trips.sum())
