"""The tables, from whatever runs are stored."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bench.runs import Run
from bench.tables import number, ratio, table
from bench.wide import verdicts
from bench.wide.catalogue import EVERYDAY, Case
from bench.wide.measure import PEERS
from bench.wide.moments import MAX_STANDARD_ERRORS, Table, pooled, worst_error
from bench.wide.store import Store
from bench.wide.verdicts import GOAL, RIGHT, UNJUDGED, cost, verdict

# Below this a peer's time is mostly compiling, and the wait matters little.
SLOW_PEER_SECONDS = 10
LEGEND = f"""Seconds are from a cold start to an ESS of {GOAL:,}; mcjax's are medians over its keys.
A time with ~ is scaled up from a lower ESS. A peer's time with > is a lower bound, as no peer was
right. Beside mcjax, a stored time is adjusted by the calibration workload, unless timed in turn.
"""


@dataclass(frozen=True)
class Race:
    """All that is known of one case. `ours` and `in_turn` have a run for each key."""

    case: Case
    reference: Table | None
    ours: list[Run]
    peers: list[Run]
    in_turn: list[Run]

    @classmethod
    def read(cls, store: Store, case: Case, keys: Sequence[int], source: str) -> "Race":
        """Runs of another source of mcjax are left out, and so are the peers timed beside them."""
        ours = [x for x in store.runs("ours", case) if x["key"] in keys and x["source"] == source]
        beside = {run["made"] for run in ours}
        in_turn = [run for run in store.runs("in_turn", case) if run["beside"] in beside]
        return cls(case, store.reference(case), ours, store.runs("peers", case), in_turn)

    @property
    def own(self) -> float | None:
        """It is infinite if any key had a fault."""
        times = [cost(run, self.reference) for run in self.ours]
        return math.inf if math.inf in times else statistics.median(times) if times else None

    def rival(self, prefix: str = "") -> tuple[float, list[Run]] | None:
        """The seconds and runs of the best peer so named. With no runs, they are a lower bound."""
        again = [x for x in self.in_turn if x["sampler"].startswith(prefix)]
        if again := [run for run in again if cost(run, self.reference) < math.inf]:
            return statistics.median(cost(run, self.reference) for run in again), again
        tried = [
            x for x in self.peers if x["sampler"].startswith(prefix) and x["status"] != "failed"
        ]
        if best := verdicts.best(tried, self.reference):
            return cost(best, self.reference) * self._drift(best), [best]
        bounds = [verdicts.seconds_run(run) * self._drift(run) for run in tried]
        return (min(bounds), []) if bounds else None

    def gain(self, prefix: str = "") -> float | None:
        rival = self.rival(prefix)
        return ratio(rival[0], self.own) if rival else None

    def outcome(self) -> str:
        def of(run: Run) -> str:
            diagnosis = {None: "", True: ", flagged", False: ", ok"}[run.get("is_flagged")]
            return verdict(run, self.reference) + diagnosis

        counts = Counter(map(of, self.ours))
        return "; ".join(text + f" ({n})" * (len(self.ours) > 1) for text, n in counts.items())

    def _drift(self, run: Run) -> float:
        now = [x["calibration"] for x in self.ours]
        return statistics.median(now) / run["calibration"] if now else 1.0


def marked(seconds: float | None, runs: Sequence[Run]) -> str | None:
    if seconds is None or seconds == math.inf:
        return None
    if not runs:
        return f">{number(seconds)}"
    return "~" * any(run["ess"] < GOAL for run in runs) + number(seconds)


def cases_table(title: str, races: Sequence[Race]) -> str:
    def row(race: Race) -> list[Any]:
        seconds, runs = race.rival() or (None, [])
        which = runs[0]["sampler"] + ", in turn" * ("beside" in runs[0]) if runs else None
        own = [marked(race.own, race.ours), race.outcome()]
        return [race.case.name, *own, marked(seconds, runs), which, race.gain()]

    header = ["Case", "mcjax", "Its runs", "The best peer", "Which", "Times sooner"]
    return table(title, header, [row(race) for race in races if race.ours])


def summary_row(label: str, races: Sequence[Race], prefix: str = "") -> list[Any]:
    """A case that mcjax lost by a fault has no ratio. It is counted, and left out of the mean."""
    all_gains = [(race.rival(prefix), race.gain(prefix)) for race in races]
    gains = [gain for rival, gain in all_gains if rival and rival[0] > SLOW_PEER_SECONDS]
    finite = [gain for gain in gains if gain]

    def count(*outcomes: str) -> int:
        def is_so(run: Run, race: Race) -> bool:
            return verdict(run, race.reference) in outcomes and not run["is_flagged"]

        return sum(all(is_so(run, race) for run in race.ours) for race in races)

    def is_silently_wrong(race: Race) -> bool:
        return any(verdict(x, race.reference) == "wrong" and not x["is_flagged"] for x in race.ours)

    judged = [len(races), count(RIGHT), count(UNJUDGED), sum(map(is_silently_wrong, races))]
    every = [gain for _, gain in all_gains if gain]
    overall, mean = (statistics.geometric_mean(x) if x else None for x in (every, finite))
    lost = [sum(gain < 1 for gain in finite), len(gains) - len(finite)]
    return [label, *judged, overall, len(gains), mean, min(finite, default=None), *lost]


def summary_table(races: Sequence[Race]) -> str:
    races = [race for race in races if race.ours]
    groups = [
        ("Open", [x for x in races if not x.case.is_set_aside], ""),
        ("Set aside", [x for x in races if x.case.is_set_aside], ""),
        ("Everyday, against nutpie", [x for x in races if x.case.name in EVERYDAY], "nutpie"),
    ]
    header = ["Group", "Cases", "Right and ok", "Ok, no reference yet", "Wrong but ok"]
    header += [
        "Times sooner",
        f"Peer over {SLOW_PEER_SECONDS} s",
        "Their geometric mean",
        "Least",
        "Slower",
        "Lost",
    ]
    return table("Summary", header, [summary_row(*group) for group in groups if group[1]])


def spellings_table(title: str, races: Sequence[Race]) -> str:
    by_posterior = defaultdict(list)
    for race in races:
        if race.ours:
            by_posterior[race.case.posterior.name].append(race)

    def row(name: str, pair: list[Race]) -> list[Any]:
        times = [race.own for race in pair]
        each = ", ".join(f"{x.case.spelling} {marked(x.own, x.ours) or 'lost'}" for x in pair)
        rival = min(filter(None, (x.rival() for x in pair)), key=lambda x: x[0], default=None)
        spread = max(times) / min(times) if max(times) < math.inf else None
        return [name, each, spread, marked(*rival) if rival else None]

    header = ["Posterior", "mcjax", "Slower over quicker", "The best peer on either"]
    return table(title, header, [row(*x) for x in by_posterior.items() if len(x[1]) > 1])


def keys_table(title: str, races: Sequence[Race]) -> str:
    def row(race: Race) -> list[Any]:
        counts = [cost(run, race.reference, "gradients") for run in race.ours]
        middle, worst = statistics.median(counts), max(counts)
        together = UNJUDGED if race.reference is None else None
        if race.reference and (tables := [x["moments"] for x in race.ours if x.get("moments")]):
            error, name = worst_error(pooled(tables), race.reference)
            together = RIGHT if error <= MAX_STANDARD_ERRORS else "wrong"
            together += f": {name} is off by {error:.1f} standard errors"
        spread = worst / middle if middle < math.inf else None
        return [race.case.name, len(counts), middle, worst, spread, together]

    header = ["Case", "Keys", "Median", "Worst", "Worst over median", "The keys pooled"]
    return table(title, header, [row(race) for race in races if len(race.ours) > 1])


def peers_table(title: str, races: Sequence[Race], store: Store) -> str:
    def cell(run: Run | None, reference: Table | None) -> str | None:
        if run is None:
            return None
        seconds = marked(cost(run, reference), [run])
        if seconds is None and run["status"] != "failed":
            return f"{verdict(run, reference)} at {number(verdicts.seconds_run(run))}"
        return seconds + "*" * (run["divergences"] > 0) if seconds else "failed"

    def row(race: Race) -> list[Any]:
        runs = {run["sampler"]: run for run in race.peers}
        origin = "quadrature" if store.exact(race.case) else "long runs"
        cells = (cell(runs.get(peer), race.reference) for peer in PEERS)
        return [race.case.name, *cells, origin if race.reference else UNJUDGED]

    return table(title, ["Case", *PEERS, "Reference"], [row(race) for race in races])


def report(store: Store, races: Sequence[Race]) -> str:
    parts = ["# The wide benchmark\n\n", LEGEND, "\n", summary_table(races)]
    for label, is_set_aside in ("Open", False), ("Set aside", True):
        group = [race for race in races if race.case.is_set_aside == is_set_aside]
        parts += [
            cases_table(f"{label}: seconds", group),
            spellings_table(f"{label}: spellings", group),
            keys_table(f"{label}: gradients over the keys", group),
            peers_table(
                f"{label}: the peers' stored seconds, with * for divergences", group, store
            ),
        ]
    hosts = {run["machine"] for race in races for run in race.ours + race.peers}
    if len(hosts) > 1:
        parts.append(f"These runs are from several machines: {'; '.join(sorted(hosts))}.\n")
    return "".join(parts)
