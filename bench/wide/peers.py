"""Make the peers' runs and the references that are missing, within a budget of time."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bench.runs import Run
from bench.wide import verdicts
from bench.wide.catalogue import CASES, Case
from bench.wide.measure import measure, peers_of
from bench.wide.store import Store, is_converged

# A peer is stopped once it has taken this many times as long as the best, but not before the least.
HOPELESS, LEAST_LIMIT = 2, 30
# A long run may take this many times the limit of a timed one.
LONG_FACTOR = 3
# A reference is complete with this many converged runs, and is given up after this many tries.
NUM_LONG_RUNS, MAX_TRIES = 2, 4
# Long runs have keys of their own, so that no timed run is judged against its own random numbers.
FIRST_LONG_KEY = 1000


class Task(NamedTuple):
    kind: str
    case: Case
    sampler: str
    key: int
    limit: int


def timed_task(store: Store, case: Case, limit: int) -> Task | None:
    """A peer that has not run, or one that could still be the best with more time or luck."""
    runs, reference = store.runs("peers", case), store.reference(case)
    best = verdicts.best(runs, reference)
    to_beat = verdicts.cost(best, reference) if best else math.inf
    allowed = math.ceil(min(limit, max(LEAST_LIMIT, HOPELESS * to_beat)))
    stored = {run["sampler"]: run for run in runs}
    for peer in peers_of(case):
        run = stored.get(peer)
        if run is None or (_was_stopped(run) and run["limit"] < min(limit, to_beat)):
            return Task("peers", case, peer, run["key"] if run else 0, allowed)
    # One stuck chain may be bad luck, so a peer that could have won gets a second key.
    for peer, run in stored.items():
        has_fault = run["status"] == "ok" and verdicts.cost(run, reference) == math.inf
        if best and has_fault and run["key"] == 0 and run["setup_seconds"] < to_beat:
            return Task("peers", case, peer, 1, allowed)
    return None


def long_task(store: Store, case: Case, limit: int, wanted: int) -> Task | None:
    """The most promising peer and spelling not yet tried, until `wanted` runs have converged.

    Tries that were stopped by a lower limit do not count, so a higher one carries on.
    """
    runs, limit = store.runs("long", case), LONG_FACTOR * limit
    if store.exact(case) or sum(map(is_converged, runs)) >= wanted:
        return None
    tries = [x for x in runs if is_converged(x) or not _was_stopped(x) or x["limit"] >= limit]
    tried = {(run["case"], run["sampler"]) for run in tries}
    timed = [
        x for other in CASES.values() if other.law == case.law for x in store.runs("peers", other)
    ]
    hopeful = [
        x for x in timed if (x["case"], x["sampler"]) not in tried and _could_converge(x, limit)
    ]
    if len(tries) >= MAX_TRIES or not hopeful:
        return None
    chosen = min(hopeful, key=lambda run: (run["divergences"] > 0, _seconds_to_converge(run)))
    return Task(
        "long", CASES[chosen["case"]], chosen["sampler"], FIRST_LONG_KEY + len(tries), limit
    )


def missing(store: Store, cases: Sequence[Case], limit: int, long: bool = True) -> Iterator[Task]:
    """Each task must be stored before the next is asked for.

    Every case gets its timed runs before any gets a long run, and its first long run before any
    gets a second. So a small budget gives a rough answer everywhere.
    """
    for wanted in range(NUM_LONG_RUNS + 1 if long else 1):
        for case in cases:
            while task := timed_task(store, case, limit) or long_task(store, case, limit, wanted):
                yield task


def fill(
    store: Store, tasks: Iterator[Task], minutes: float, make: Callable[..., Run] = measure
) -> bool:
    """No run is begun after `minutes`. Returns whether nothing is left to do."""
    deadline = time.monotonic() + 60 * minutes
    for kind, case, sampler, key, limit in tasks:
        if time.monotonic() >= deadline:
            return False
        store.keep(kind, case, make(case, sampler, key, limit, is_long=kind == "long"))
    return True


def _was_stopped(run: Run) -> bool:
    return run["status"] == "timed out" or run.get("was_stopped", False)


def _seconds_to_converge(run: Run) -> float:
    return run["setup_seconds"] + run["sampling_seconds"] * verdicts.GOAL / run["ess"]


def _could_converge(run: Run, limit: int) -> bool:
    return run["status"] == "ok" and run["ess"] > 0 and _seconds_to_converge(run) < limit
