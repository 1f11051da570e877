"""Whether a run is right, what it cost, and which peer is the best."""

import math
from collections.abc import Sequence

from bench.judge import MIN_ESS
from bench.parts import cold
from bench.runs import Run
from bench.wide.moments import Table, agrees

GOAL = 1000
RIGHT, UNJUDGED = "right", "no reference yet"


def verdict(run: Run, reference: Table | None) -> str:
    if run["status"] != "ok":
        return run["status"]
    if run["ess"] < MIN_ESS:
        return "unmixed"
    if reference is None:
        return UNJUDGED
    return RIGHT if agrees(run["moments"], reference) else "wrong"


def cost(run: Run, reference: Table | None, unit: str = "seconds") -> float:
    """The seconds or gradients to the goal. They are infinite for a run with any known fault."""
    return cold.cost(run, GOAL, unit) if verdict(run, reference) in (RIGHT, UNJUDGED) else math.inf


def best(runs: Sequence[Run], reference: Table | None) -> Run | None:
    """The soonest of the runs with no known fault, allowing for the host's speed at each."""
    sound = [run for run in runs if cost(run, reference) < math.inf]
    return min(sound, key=lambda run: cost(run, reference) / run["calibration"], default=None)


def seconds_run(run: Run) -> float:
    """For how long a peer ran. If that did not give a right answer, it needs longer."""
    return run["setup_seconds"] + run["sampling_seconds"] if run["status"] == "ok" else run["limit"]
