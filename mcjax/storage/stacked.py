"""The results of many data sets, stacked in arrays that have a leading axis for them.

The file format calls each such stack a block.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcjax.diagnosis import Diagnosis, Problem
from mcjax.diagnostics.summary import COLUMNS, Summary, summarise
from mcjax.storage import contents
from mcjax.storage.archive import Archive, Header
from mcjax.storage.contents import STATS, Output
from mcjax.target.layout import Layout

# The numbers of a result that differ within a stack.
NUMBERS = "num_warmup", "num_evaluations", "num_divergences", "acceptance_rate"


@dataclass(eq=False, kw_only=True)
class StackedResults:
    """Data sets that have the same numbers of chains and of draws.

    Attributes:
        indices: their places in the user's `data`.
        numbers: each of `NUMBERS`.
        diagnoses: by the place in this stack. One that is absent is ok, and has no notes.
        values: `(data set, chain, draw, k)`; None if there are no draws to keep.
        stats: `(data set, chain, draw, ...)`.
        table: `(data set, k, column)`, with the `COLUMNS` of a summary; None until it is made.
        as_run: from a place and its output to a run that can go on. It is never stored or sent.
    """

    indices: np.ndarray
    num_chains: int
    num_draws: int
    num_superchains: int | None = None
    numbers: dict[str, np.ndarray]
    diagnoses: dict[int, Diagnosis]
    values: np.ndarray | None = None
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    table: np.ndarray | None = None
    as_run: Callable[[int, Output], Any] | None = field(default=None, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"as_run": None}

    @classmethod
    def of(cls, index: int, output: Output, summary: Summary | None) -> "StackedResults":
        """The stack of a single result."""
        return cls(
            indices=np.array([index]),
            num_chains=output.num_chains,
            num_draws=output.num_draws,
            num_superchains=output.num_superchains,
            numbers={name: np.array([getattr(output, name)]) for name in NUMBERS},
            diagnoses={0: output.diagnosis},
            values=None if output._values is None else output._values[None],
            stats={name: x[None] for name, x in output.stats.items()},
            table=None if summary is None else _as_array(summary)[None],
        )

    @classmethod
    def empty(cls, indices: Any, problem: Problem) -> "StackedResults":
        """The stack of data sets that have no draws, for one reason."""
        numbers = {name: np.zeros(len(indices), np.int64) for name in NUMBERS}
        return cls(
            indices=np.asarray(indices),
            num_chains=0,
            num_draws=0,
            numbers=numbers | {"acceptance_rate": np.full(len(indices), math.nan)},
            diagnoses=dict.fromkeys(range(len(indices)), Diagnosis((problem,))),
        )

    def annotate(
        self, place: int, problems: Sequence[Problem] = (), notes: Sequence[str] = ()
    ) -> None:
        """Put more problems and notes before those that a data set has."""
        old = self.diagnoses.get(place, Diagnosis())
        self.diagnoses[place] = Diagnosis((*problems, *old.problems), (*notes, *old.notes))

    def summarised(self) -> np.ndarray | None:
        """The `table`, which is made now if need be. None if there are no draws."""
        if self.table is None and self.values is not None and self.num_draws:
            summary = summarise(np.moveaxis(self.values, 0, 2))
            self.table = _as_array(summary).reshape(len(self.indices), -1, len(COLUMNS))
        return self.table

    @property
    def nbytes(self) -> int:
        arrays = self.indices, self.values, self.table, *self.numbers.values(), *self.stats.values()
        return sum(x.nbytes for x in arrays if x is not None)

    def has_problem(self, *kinds: str) -> bool:
        """Whether any of the data sets has a problem of one of these kinds."""
        return any(x.kind in kinds for found in self.diagnoses.values() for x in found.problems)

    def without_draws(self) -> "StackedResults":
        return dataclasses.replace(self, table=self.summarised(), values=None, stats={})

    def output(self, place: int, layout: Layout) -> Output:
        """The result of one data set. Its arrays are views of the stack's."""
        values, summary = None if self.values is None else self.values[place], None
        if not self.num_draws:
            values = np.empty((self.num_chains, 0, layout.size), layout.dtype)
        if self.table is not None:
            columns = dict(zip(COLUMNS, self.table[place].T, strict=True))
            summary = Summary(layout.names(), columns, nested=self.num_superchains is not None)
        return Output(
            **{name: x[place].item() for name, x in self.numbers.items()},
            diagnosis=self.diagnoses.get(place, Diagnosis()),
            stats={name: x[place] for name, x in self.stats.items()},
            num_chains=self.num_chains,
            num_draws=self.num_draws,
            num_superchains=self.num_superchains,
            _layout=layout,
            _values=values,
            _table=summary,
        )


def pack(stacks: Sequence[StackedResults]) -> tuple[Header, dict[str, np.ndarray]]:
    """The part of a header that lists `stacks`, and their arrays."""
    described = []
    arrays: dict[str, np.ndarray] = {}
    for number, stack in enumerate(stacks):
        own = {"indices": stack.indices, "values": stack.values, "summary": stack.table}
        own |= stack.numbers | {STATS + name: x for name, x in stack.stats.items()}
        arrays |= {f"blocks/{number}/{name}": x for name, x in own.items() if x is not None}
        diagnoses = stack.diagnoses.items()
        described.append(
            {
                "num_chains": stack.num_chains,
                "num_draws": stack.num_draws,
                "num_superchains": stack.num_superchains,
                "diagnoses": {str(place): contents.pack_diagnosis(x) for place, x in diagnoses},
            }
        )
    return {"blocks": described, "columns": COLUMNS}, arrays


def unpack(archive: Archive) -> list[StackedResults]:
    """The inverse of `pack`."""
    arrays: list[dict[str, np.ndarray]] = [{} for _ in archive.header["blocks"]]
    for member in (x for x in archive if x.startswith("blocks/")):
        _, number, name = member.split("/", 2)
        arrays[int(number)][name] = archive[member]
    order = [archive.header["columns"].index(label) for label in COLUMNS]
    return [
        StackedResults(
            indices=own["indices"],
            num_chains=stack["num_chains"],
            num_draws=stack["num_draws"],
            num_superchains=stack["num_superchains"],
            numbers={name: own[name] for name in NUMBERS},
            diagnoses={int(k): contents.unpack_diagnosis(x) for k, x in stack["diagnoses"].items()},
            values=own.get("values"),
            stats={k.removeprefix(STATS): x for k, x in own.items() if k.startswith(STATS)},
            table=own["summary"][..., order] if "summary" in own else None,
        )
        for stack, own in zip(archive.header["blocks"], arrays, strict=True)
    ]


def _as_array(summary: Summary) -> np.ndarray:
    return np.stack([summary[label] for label in COLUMNS], axis=-1)
