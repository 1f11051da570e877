"""A summary with so many rows that most are computed only when they are read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcjax.diagnostics.summary import COLUMNS, Summary
from mcjax.diagnostics.table import Cells, lay_out


class LazySummary(Summary):
    """It has every row, but prints only those that were known from the start.

    Args:
        names: of all rows.
        known: the table of the rows at `places`.
        compute: from the places of other rows, in order, to their values `(column, row)`.
        omitted: what those other rows are of.
    """

    def __init__(
        self,
        names: Sequence[str],
        known: Summary,
        places: np.ndarray,
        compute: Callable[[np.ndarray], np.ndarray],
        omitted: str,
    ) -> None:
        self._names, self._nested = tuple(names), known.nested
        self._shown, self._compute, self._omitted = places, compute, omitted
        self._values = np.empty((len(COLUMNS), len(names)))
        self._values[:, places] = [known[label] for label in COLUMNS]
        self._is_known = np.isin(np.arange(len(names)), places)

    @property
    def columns(self) -> tuple[str, ...]:
        return COLUMNS

    def _at(self, rows: Any = slice(None)) -> dict[str, np.ndarray]:
        places = np.unique(np.arange(len(self))[rows])
        if len(missing := places[~self._is_known[places]]):
            self._values[:, missing] = self._compute(missing)
            self._is_known[missing] = True
        return dict(zip(COLUMNS, self._values[:, rows], strict=True))

    def _laid_out(self) -> tuple[Cells, list[str]]:
        names = [self.labels[i] for i in self._shown]
        cells, notes = lay_out(names, self._at(self._shown), self._nested)
        count = len(self) - len(names)
        note = f"The {count:,} rows of {self._omitted} are computed when you ask for them by name."
        return cells, [*notes, note]

    def __reduce__(self) -> Any:
        """A copy holds no functions, so it has all its rows."""
        return object.__new__, (Summary,), vars(self._part(range(len(self))))
