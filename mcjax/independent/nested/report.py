"""From the last stage of a run to its result and diagnosis."""

import math
from typing import Any

import jax
import numpy as np

from mcjax._util import precision
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.diagnostics.independent import mark_independent
from mcjax.estimate import Estimate
from mcjax.independent.nested.coordinates import to_position
from mcjax.independent.nested.joint import Joint
from mcjax.independent.nested.modes import Partition
from mcjax.independent.nested.points import Points
from mcjax.independent.nested.result import Mode, NestedResult
from mcjax.independent.nested.run import FEWEST_SEARCHES, MOST_FOUND_ONCE, Course, Stage, found_once
from mcjax.independent.nested.weighing import Weighing
from mcjax.independent.resolution import Resolution
from mcjax.independent.weights import NAN_REMEDY
from mcjax.target.layout import Layout

# A lighter one is not listed. It is as likely to be a piece of another's tail.
LIGHTEST_MODE = 0.001
# Rounding is a problem if it moves this share of the draws by a tenth of their spread.
MOST_ROUNDED = 0.002
# A value within this factor of the smallest float is taken to show that others underflow.
UNDERFLOW = 100
EASIER = (
    "Reparameterise to straighten it, or, if it has one mode, use mcjax.sample and "
    "Result.log_evidence."
)


def report(course: Course, stage: Stage, num_draws: int, is_finished: bool) -> NestedResult:
    """The result of a run that has ended, or has run out of time."""
    joint, weighing, generator = course.joint, stage.weighing, course.stream.branch(0).generator()
    problems: tuple[Problem, ...] = () if is_finished else (_out_of_time(),)
    if joint.tally.num_undefined:
        cause = f"It was NaN or +inf at {joint.tally.num_undefined:,} points, taken to be -inf."
        problems += (Problem("nan", "log_likelihood", cause, NAN_REMEDY),)
    if weighing is None or weighing.draws.ess == 0:
        return _unweighed(joint, stage, num_draws, problems, generator)

    partition = Partition.of(weighing)
    if is_finished:
        typical = partition.members(0).resampled(precision.ENOUGH_POINTS * 8, generator)
        problems += _precision_problems(joint, typical)
        problems += _weight_problems(weighing, course) or _search_problems(partition, stage)
    diagnosis = Diagnosis(problems, _notes(stage) if is_finished and not problems else ())

    value = weighing.log_evidence
    rounding = float(np.finfo(joint.layout.dtype).eps) * max(abs(value), 1)
    stderr = math.hypot(weighing.error, rounding)
    evidence = Estimate(value, stderr, diagnosis, num_samples=weighing.draws.num_points)
    modes = []
    for index in np.flatnonzero(partition.weights >= LIGHTEST_MODE).tolist():
        own = partition.members(index)
        top = own.take(own.log_likelihood.argmax())
        share = Estimate(
            float(partition.weights[index]), float(partition.stderrs[index]), diagnosis
        )
        modes.append(Mode(share, _positions(joint, top), float(top.log_likelihood)))
    kept = weighing.draws.resampled(num_draws, generator)
    labels = partition.labels_of(kept.position)
    return NestedResult(
        mark_independent(_positions(joint, kept)),
        evidence,
        tuple(modes),
        np.where(labels < len(modes), labels, -1),
        weighing.draws.ess,
        joint.tally.num_evaluations,
        diagnosis,
    )


def _unweighed(
    joint: Joint, stage: Stage, num_draws: int, problems: tuple[Problem, ...], generator: Any
) -> NestedResult:
    """What the searches alone can say. Their evidence has no error that could be trusted."""
    if stage.found:
        points = Points.joined(stage.found)
    else:
        assert stage.search is not None
        points = stage.search.posterior
    if not problems:
        cause = "No draw of the proposal fell where the searches found it to be."
        problems = (Problem("low_ess", "the posterior", cause, EASIER),)
    diagnosis = Diagnosis(problems)
    return NestedResult(
        mark_independent(_positions(joint, points.resampled(num_draws, generator))),
        Estimate(points.log_total - math.log(len(stage.found) or 1), math.inf, diagnosis),
        (),
        np.full(num_draws, -1),
        points.ess,
        joint.tally.num_evaluations,
        diagnosis,
    )


def _positions(joint: Joint, points: Points) -> Any:
    return to_position(joint.layout, points.position.astype(joint.layout.dtype))


def _out_of_time() -> Problem:
    cause = "max_seconds ran out before it had ended, so it may have missed the highest peak."
    remedy = "Allow more time. With checkpoint=, the same call goes on from here."
    return Problem("out_of_time", "the run", cause, remedy)


def _weight_problems(weighing: Weighing, course: Course) -> tuple[Problem, ...]:
    subject, count = "the posterior", weighing.draws.num_points
    if weighing.has_heavy_tail:
        cause = (
            f"No mixture fits it well. The importance weights have a Pareto k of "
            f"{weighing.tail.k:.2f}, so no standard error can be trusted."
        )
        return (Problem("infinite_variance", subject, cause, EASIER),)
    if not weighing.is_sound:
        cause = (
            f"Markov chains put {weighing.unreached:.1%} of it where none of {count:,} draws of a "
            "fitted mixture fell, so the evidence is too low."
        )
        return (Problem("light_tails", subject, cause, EASIER),)
    if weighing.shortfall(course.target_ess, course.target_stderr) > 1:
        cause = (
            f"No mixture fits it well: {count:,} draws gave an ESS of {weighing.draws.ess:,.0f} "
            f"and an error of {weighing.error:.2g}."
        )
        remedy = f"Lower target_ess or raise target_stderr. {EASIER}"
        return (Problem("target_not_reached", subject, cause, remedy),)
    return ()


def _search_problems(partition: Partition, stage: Stage) -> tuple[Problem, ...]:
    share = found_once(partition, stage.found)
    if share < MOST_FOUND_ONCE:
        return ()
    cause = (
        f"{share:.0%} of it is in modes that at most one of {len(stage.found)} independent "
        "searches found, so there may be others that none did."
    )
    remedy = "Raise num_particles, or narrow the prior."
    return (Problem("searches_disagree", "the posterior", cause, remedy),)


def _notes(stage: Stage) -> tuple[str, ...]:
    if len(stage.found) == FEWEST_SEARCHES:
        return ()
    return (f"It took {len(stage.found)} searches for two to find each mode that matters.",)


def _precision_problems(joint: Joint, typical: Points) -> tuple[Problem, ...]:
    """Whether floats resolve the heaviest mode, of which these are `typical` points."""
    layout = joint.layout
    rows, position = typical.position.astype(layout.dtype), _positions(joint, typical)
    if problems := Resolution.of(position).problems:
        return problems

    shares = _rounded_shares(layout, rows)
    if shares.max() > MOST_ROUNDED:
        cause = (
            f"It is too near an end of its prior, or too narrow beside it, for {layout.dtype} to "
            "tell its values apart."
        )
        remedy = precision.remedy(layout.dtype, "narrow the prior, or put it on another scale")
        return (Problem("precision", layout.names()[shares.argmax()], cause, remedy),)

    def log_likelihoods(rows: np.ndarray) -> np.ndarray:
        return joint.evaluate(rows).log_likelihood.astype(layout.dtype)

    return precision.logdensity_problems("log_likelihood", log_likelihoods, rows)


def _rounded_shares(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """For each free coordinate, the share of `rows` that a trip to the user's position would move.

    Near an end of its range many free numbers round to one value, and beyond them mass is lost.
    """
    nearly_zero = UNDERFLOW * np.finfo(layout.dtype).smallest_normal
    position = jax.tree.map(lambda x: x * (abs(x) > nearly_zero), to_position(layout, rows))
    with np.errstate(all="ignore"):
        errors = abs(layout.flatten(position) - rows) + precision.spacing(rows)
    # A constraint's Jacobian changes within a unit, however wide the posterior is.
    is_rounded = ~(errors <= precision.COARSE * np.minimum(precision.spread(rows), 1))
    is_mapped = [bool(x.constraint and x.constraint.is_one_to_one) for x in layout.leaves]
    return is_rounded.mean(0) * np.repeat(is_mapped, layout.sizes)
