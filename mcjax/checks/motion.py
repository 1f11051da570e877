"""Did every parameter and every chain move, and could they have found the mass?"""

from collections.abc import Iterator

import numpy as np

from mcjax._util.messages import chains_named, listed
from mcjax.checks.observed import Finding, Observed
from mcjax.diagnosis import Problem

# A chain is stuck if it never moved while the others moved this many times.
EXPECTED_MOVES = 20
# Among thousands of chains, a few rightly pause for long where the curvature is high.
STUCK_SHARE = 0.005
# A chain is stranded this many standard deviations of the log-density below the others.
STRANDED = 15
# The neighbours of an integer that never moved are probed in this many chains.
NUM_POINTS = 4


def check_frozen(observed: Observed) -> Iterator[Finding]:
    """Read the position itself, so that a tracked constant is no failure."""
    layout = observed.layout
    frozen = (observed.first.position == observed.last.position).all(0)
    names = np.array(layout.names() if frozen.any() else [])
    for index in np.flatnonzero(frozen & layout.discrete):  # integers may return by chance
        recorded = names[index] in observed.names
        frozen[index] = (
            recorded
            and not np.ptp(observed.values[..., observed.names.index(names[index])], axis=1).any()
        )
    if (frozen & layout.discrete).any():
        frozen &= ~_is_certain(observed, frozen & layout.discrete)
    if frozen.any():
        yield Finding(
            Problem(
                "frozen",
                listed(names[frozen]),
                "never moved, in any chain.",
                "Make sure that the kernel updates it, and use a smaller step or leave the step "
                "size to be tuned. If it is meant to be fixed, move it from init to data.",
            )
        )


def _is_certain(observed: Observed, suspects: np.ndarray) -> np.ndarray:
    """Which of these integers are drawn exactly, and have neighbours too unlikely to be seen."""
    certain = suspects & observed.kernel._draws_exactly(observed.layout)
    points, height = (x[:NUM_POINTS] for x in observed.last[:2])
    for index in np.flatnonzero(certain):
        step = np.arange(observed.layout.size) == index
        beside = observed.heights(np.concatenate([points + step, points - step])).reshape(2, -1)
        # An index that is out of range is clamped, and so gives the very same density.
        odds = np.where(beside == height, 0, np.exp(np.nan_to_num(beside - height, nan=-np.inf)))
        is_flat = (beside == height).all()
        certain[index] = odds.mean() * observed.tally.transitions < EXPECTED_MOVES and not is_flat
    return certain


def check_stuck(observed: Observed) -> Iterator[Finding]:
    if observed.layout.discrete.all():
        return
    still = (observed.first.position == observed.last.position).all(1)
    moves = observed.tally.acceptance / observed.num_chains
    if still.all() or moves < EXPECTED_MOVES or still.mean() <= STUCK_SHARE:
        still[:] = False
    logdensity = observed.stats["lp"]
    low, middle, high = np.quantile(logdensity[:, -1], [0.16, 0.5, 0.84])
    stranded = logdensity.max(1) < middle - STRANDED * max((high - low) / 2, 1.5)
    # Fewer chains than this are compared one by one by R-hat, which names the cause better.
    stranded &= observed.num_chains > 64
    if (still | stranded).any():
        problem = Problem(
            "stuck",
            chains_named(np.flatnonzero(still | stranded)),
            "stayed in one place, or far below the others in log-density, for the whole run.",
            "Leave num_warmup and starts to the library, or start nearer the bulk of the mass. "
            "If it recurs, the curvature is extreme there: reparameterise.",
        )
        yield Finding(problem, 2.0)


def check_local_modes(observed: Observed) -> Iterator[Finding]:
    if observed.best_mode_was_rare:
        problem = Problem(
            "local_modes",
            "the starts",
            "nearly all led to local modes, and only a few to the best of them, where the "
            "draws are. A better mode that none reached is likely.",
            "Use kernel=mcjax.kernels.tempered(mcjax.kernels.hmc()) or mcjax.smc, or pass starts= "
            "near the best mode if you know where it is.",
        )
        yield Finding(problem)
