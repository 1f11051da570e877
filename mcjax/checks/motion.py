"""Did every parameter and every chain move, and could they have found the mass?"""

from collections.abc import Iterator

import numpy as np

from mcjax.checks.certainty import other_values, still_integers
from mcjax.checks.observed import Finding, Observed, flagged
from mcjax.diagnosis import Problem, chains_named, listed

# A chain is stuck if it never moved while the others moved this many times.
EXPECTED_MOVES = 20
# Among thousands of chains, a few rightly pause for long where the curvature is high.
STUCK_SHARE = 0.005
# A chain is stranded this many standard deviations of the log-density below the others.
STRANDED = 15
# So few chains are compared one by one by R-hat, which names the cause better.
FEW_CHAINS = 64


def check_frozen(observed: Observed) -> Iterator[Finding]:
    """Read the position itself, so that a tracked constant is no failure."""
    never_moved = (observed.first.position == observed.last.position).all(1)
    for data_set in flagged(never_moved):
        frozen, names = never_moved[data_set] & ~observed.layout.discrete, observed.layout.names()
        if observed.layout.discrete.any():
            frozen[_frozen_integers(observed, data_set)] = True
        if frozen.any():
            problem = Problem(
                "frozen",
                listed(np.array(names)[frozen]),
                "never moved, in any chain.",
                "Make sure that the kernel updates it, and use a smaller step or leave the step "
                "size to be tuned. If it is meant to be fixed, move it from init to data.",
            )
            yield Finding(data_set, problem)


def _frozen_integers(observed: Observed, data_set: int) -> list[int]:
    """Those that their kernel failed to move. `check_certainty` judges the others that are still.

    A kernel that knows an integer's support has tried its other values. A conditional that the user
    wrote is believed if the values beside its own are too unlikely to be seen.
    """
    supports = observed.kernel._supports(observed.layout)
    is_exact = observed.kernel._draws_exactly(observed.layout)

    def should_have_moved(index: int) -> bool:
        odds = sum(np.exp(x.log_odds).mean() for x in other_values(observed, data_set, index, None))
        return odds * observed.tally.transitions[data_set] >= EXPECTED_MOVES

    return [
        index
        for index in still_integers(observed, data_set)
        if supports[index] is None and observed.columns[index] >= 0
        if not is_exact[index] or should_have_moved(index)
    ]


def check_stuck(observed: Observed) -> Iterator[Finding]:
    if observed.layout.discrete.all():
        return
    is_still = (observed.first.position == observed.last.position).all(2)
    should_move = observed.tally.acceptance / observed.num_chains >= EXPECTED_MOVES
    is_telling = should_move & ~is_still.all(1) & (is_still.mean(1) > STUCK_SHARE)
    is_stuck = is_still & is_telling[:, None]
    if observed.num_chains > FEW_CHAINS:
        logdensity = observed.stats["lp"]
        low, middle, high = np.quantile(logdensity[..., -1], [0.16, 0.5, 0.84], axis=1)
        floor = middle - STRANDED * np.maximum((high - low) / 2, 1.5)
        is_stuck |= logdensity.max(2) < floor[:, None]
    for data_set in flagged(is_stuck):
        problem = Problem(
            "stuck",
            chains_named(np.flatnonzero(is_stuck[data_set])),
            "stayed in one place, or far below the others in log-density, for the whole run.",
            "Leave num_warmup and starts to the library, or start nearer the bulk of the mass. "
            "If it recurs, the curvature is extreme there: reparameterise.",
        )
        yield Finding(data_set, problem, 2.0)


def check_local_modes(observed: Observed) -> Iterator[Finding]:
    for data_set in flagged(observed.best_mode_was_rare):
        problem = Problem(
            "local_modes",
            "the starts",
            "nearly all led to local modes, and only a few to the best of them, where the "
            "draws are. A better mode that none reached is likely.",
            "Use mcjax.nested_sample, kernel=mcjax.kernels.tempered(mcjax.kernels.hmc()) or "
            "mcjax.smc, or put init on the best mode if you know where it is.",
        )
        yield Finding(data_set, problem)
