"""Sum up the diagnoses of many fits."""

from collections.abc import Mapping

from mcjax.diagnosis import Diagnosis, Problem, listed


def summed_up(failures: Mapping[str, Diagnosis], prefix: str) -> tuple[Problem, ...]:
    """A problem for each kind that comes first in a diagnosis, in the words of one example.

    The keys name the fits, as they follow `prefix`.
    """
    by_kind: dict[str, list[str]] = {}
    for name, diagnosis in failures.items():
        by_kind.setdefault(diagnosis.problems[0].kind, []).append(name)
    problems = []
    for kind, names in by_kind.items():
        first = failures[names[0]].problems[0]
        cause = "in the first of these, " * (len(names) > 1) + f"{first.subject}: {first.cause}"
        # These fits are not returned, so they cannot be extended.
        remedy = first.remedy.replace("Result.extend or ", "").replace(
            "Result.extend", "target_ess="
        )
        problems.append(Problem(kind, f"{prefix} {listed(names)}", cause, remedy))
    return tuple(problems)


def unfinished(stop: Problem, num_left: int | str) -> Problem:
    """The problem of a call that `stop` cut short."""
    cause = {"interrupted": "it was interrupted", "out_of_time": "max_seconds ran out"}
    return Problem(
        stop.kind,
        "the run",
        f"{cause.get(stop.kind, 'memory ran out')} with {num_left} of its fits left to do.",
        "Make the call again. With checkpoint=, it goes on from where it stopped.",
    )
