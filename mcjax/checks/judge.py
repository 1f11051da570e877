"""Run every check, and give each data set its verdict."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from mcjax.checks import certainty, mixing, motion, numbers, probes, trajectories, unreached
from mcjax.checks.observed import Finding, Observed
from mcjax.diagnosis import Diagnosis

# With one of these no number of draws gives a good run, so one that is far off its goal ends.
FATAL, FATAL_SHORTFALL = ("improper", "wrong_gradient", "precision", "nonfinite_draws"), 10
# A wrong gradient shows as tiny steps, so it is looked for if a transition takes this many.
SUSPECT_STEPS = 100

# A diagnosis lists the causes first, then the kernel's own problems, and then the symptoms.
CAUSES = (
    numbers.check_finite,
    numbers.check_logdensity_precision,
    numbers.check_position_precision,
    trajectories.check_nonfinite,
    trajectories.check_consistency,
)
SYMPTOMS = (
    motion.check_frozen,
    certainty.check_certainty,
    motion.check_stuck,
    motion.check_local_modes,
    unreached.check_far_bound,
    unreached.check_proposal,
    trajectories.check_divergences,
    mixing.check_agreement,
    probes.check_far_tails,
    numbers.check_tails,
    mixing.check_ess,
    mixing.check_logdensity,
)


class Verdict(NamedTuple):
    """A diagnosis, and about how many times as many draws it asks for; 0 if it asks for none."""

    diagnosis: Diagnosis
    shortfall: float
    smallest_ess: float


@np.errstate(all="ignore")
def judge(observed: Observed, goes_on: Callable[[float], bool] | None = None) -> list[Verdict]:
    """The verdict on each data set.

    `goes_on(shortfall)` says whether a data set would be sampled more. The probes that only explain
    a failure are skipped while it would.
    """
    reports = list(_kernel_reports(observed))
    findings = [finding for check in CAUSES for finding in check(observed)]
    for data_set, (report, shortfall) in enumerate(reports):
        findings += [Finding(data_set, problem, shortfall) for problem in report.problems]
    findings += [finding for check in SYMPTOMS for finding in check(observed)]

    by_data_set: list[list[Finding]] = [[] for _ in reports]
    for finding in findings:
        earlier = by_data_set[finding.data_set]
        if not any(x.problem.kind in finding.unless for x in earlier):
            earlier.append(finding)
    has_tiny_steps = observed.tally.evaluations > SUSPECT_STEPS * observed.tally.transitions
    notes = trajectories.notes(observed)

    def verdict(data_set: int, findings: list[Finding]) -> Verdict:
        shortfall = max((finding.shortfall or 0.0 for finding in findings), default=0.0)
        problems = [finding.problem for finding in findings]
        is_interim = goes_on is not None and 0 < shortfall <= FATAL_SHORTFALL and goes_on(shortfall)
        if (problems or has_tiny_steps[data_set]) and not is_interim:
            problems[:0] = probes.explain_by_gradient(observed, data_set)
        if problems and not is_interim:
            if not any(problem.kind == "improper" for problem in problems):
                problems[:0] = probes.explain_by_endless_rise(observed, data_set)
            problems += trajectories.explain_by_walls(observed, data_set)
        if any(problem.kind in FATAL for problem in problems) and shortfall > FATAL_SHORTFALL:
            shortfall = 0.0
        own_notes = () if problems else (*notes[data_set], *reports[data_set][0].notes)
        ess = float(observed.smallest_ess[data_set])
        return Verdict(Diagnosis(tuple(problems), own_notes), shortfall, ess)

    return [verdict(*entry) for entry in enumerate(by_data_set)]


def _kernel_reports(observed: Observed) -> Iterator[tuple[Diagnosis, float]]:
    """What `Kernel.diagnose` says of each data set."""
    leaves, tree = jax.tree.flatten((observed.first, observed.last, observed.stats))
    for own in zip(*leaves, strict=True):
        yield observed.kernel.diagnose(*jax.tree.unflatten(tree, own))
