"""The runs on disk, each kept as it finishes, and the references that follow from them."""

import itertools
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.runs import RESULTS, Run
from bench.wide.catalogue import Case
from bench.wide.moments import Table, agrees, pooled

# A long run counts towards a reference if it meets all three.
CONVERGED_ESS, MAX_RHAT, MAX_DIVERGENT_SHARE = 1000, 1.01, 0.001


def is_converged(run: Run) -> bool:
    if run["status"] != "ok" or run["ess"] < CONVERGED_ESS:
        return False
    is_smooth = run["divergences"] <= MAX_DIVERGENT_SHARE * run["chains"] * run["num_draws"]
    return is_smooth and run["rhat"] <= MAX_RHAT


@dataclass(frozen=True)
class Store:
    """`shared` is in the repository, and holds peers alone. `local` holds what git ignores.

    A file of runs is a JSON list with one run to a line.
    """

    shared: Path = Path(__file__).parent / "stored"
    local: Path = RESULTS / "wide"

    def runs(self, kind: str, case: Case) -> list[Run]:
        """The kinds are "peers" and "long", which are shared, and "ours" and "in_turn".

        Long runs belong to the case's law, so they may be of another spelling.
        """
        path = self._path(kind, case)
        return json.loads(path.read_text()) if path.exists() else []

    def keep(self, kind: str, case: Case, run: Run) -> None:
        """It replaces any run of that kind with the same case, sampler and key."""

        others = [x for x in self.runs(kind, case) if _label(x) != _label(run)]
        _write_runs(self._path(kind, case), [*others, run])

    def forget_failures(self, case: Case) -> None:
        """Drop the peers' runs that crashed, so that they count as missing."""
        for kind in "peers", "long":
            if runs := self.runs(kind, case):
                _write_runs(self._path(kind, case), [x for x in runs if x["status"] != "failed"])

    def keep_exact(self, law: str, table: Table) -> None:
        lines = (f"  {json.dumps(name)}: {json.dumps(row)}" for name, row in table.items())
        _write(self.shared / "exact" / f"{law}.json", "{\n" + ",\n".join(lines) + "\n}\n")

    def exact(self, case: Case) -> Table | None:
        path = self.shared / "exact" / f"{case.law}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def reference(self, case: Case) -> Table | None:
        """None if there is no converged long run, or if two of them disagree."""
        if exact := self.exact(case):
            return exact
        tables = [run["moments"] for run in self.runs("long", case) if is_converged(run)]
        if tables and all(agrees(*pair) for pair in itertools.combinations(tables, 2)):
            return pooled(tables)
        return None

    def _path(self, kind: str, case: Case) -> Path:
        folder = self.shared if kind in ("peers", "long") else self.local
        name = case.law if kind == "long" else case.name
        return folder / kind / f"{name.replace(':', '-')}.json"


def _label(run: Run) -> tuple[Any, ...]:
    return run["case"], run["sampler"], run["key"]


def _write_runs(path: Path, runs: list[Run]) -> None:
    lines = (json.dumps(run, separators=(",", ":")) for run in sorted(runs, key=_label))
    _write(path, "[\n" + ",\n".join(lines) + "\n]\n")


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(text)
    path.with_suffix(".part").replace(path)
