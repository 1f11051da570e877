"""Run every check."""

from collections.abc import Callable
from typing import NamedTuple

from mcjax.checks import mixing, motion, numbers, probes, trajectories, unreached
from mcjax.checks.observed import Finding, Observed
from mcjax.diagnosis import Diagnosis

# With one of these no number of draws gives a good run, so one that is far off its goal ends.
FATAL, FATAL_SHORTFALL = ("improper", "wrong_gradient", "precision", "nonfinite_draws"), 10
# A wrong gradient shows as tiny steps, so it is looked for if a transition takes this many.
SUSPECT_STEPS = 100


class Verdict(NamedTuple):
    """A diagnosis, and about how many times as many draws it asks for; 0 if it asks for none."""

    diagnosis: Diagnosis
    shortfall: float
    smallest_ess: float


def judge(
    observed: Observed, target_ess: float | None, goes_on: Callable[[float], bool] | None = None
) -> Verdict:
    """List the problems of a run: causes first, and then the symptoms that they may explain.

    `goes_on(shortfall)` says whether the run would sample more. The checks that only explain a
    failure are skipped while it would.
    """
    own, own_shortfall = observed.kernel.diagnose(observed.first, observed.last, observed.stats)
    tails = [*probes.check_far_tails(observed)] or [*numbers.check_tails(observed)]
    findings = [
        *numbers.check_finite(observed),
        *numbers.check_precision(observed),
        *trajectories.check_nonfinite(observed),
        *trajectories.check_consistency(observed),
        *(Finding(problem, own_shortfall) for problem in own.problems),
        *motion.check_frozen(observed),
        *motion.check_stuck(observed),
        *motion.check_local_modes(observed),
        *unreached.check_far_bound(observed),
        *unreached.check_proposal(observed),
        *trajectories.check_divergences(observed),
        *mixing.check_agreement(observed),
        *tails,
        *mixing.check_ess(observed, target_ess),
    ]
    if not any(finding.problem.kind in ("modes", "wandering", "not_mixed") for finding in findings):
        findings += mixing.check_logdensity(observed)
    shortfall = max((finding.shortfall or 0.0 for finding in findings), default=0.0)
    is_interim = goes_on is not None and 0 < shortfall <= FATAL_SHORTFALL and goes_on(shortfall)
    is_suspect = observed.tally.evaluations > SUSPECT_STEPS * observed.tally.transitions
    if (findings or is_suspect) and not is_interim:
        findings[:0] = probes.check_gradient(observed)
    if findings and not is_interim:
        if not any(finding.problem.kind == "improper" for finding in tails):
            findings[:0] = probes.check_bounded(observed)
        findings += trajectories.check_walls(observed)
    problems = tuple(finding.problem for finding in findings)
    notes = () if problems else (*trajectories.notes(observed), *own.notes)
    if any(problem.kind in FATAL for problem in problems) and shortfall > FATAL_SHORTFALL:
        shortfall = 0.0
    return Verdict(Diagnosis(problems, notes), shortfall, observed.smallest_ess)
