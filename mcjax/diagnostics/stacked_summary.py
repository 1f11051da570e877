"""The summaries of many data sets, one under the other."""

from typing import Any

import numpy as np

from mcjax.diagnostics.summary import Summary
from mcjax.diagnostics.table import Cells, lay_out

DATA_SET, OK = "data_set", "ok"


class StackedSummary(Summary):
    """A `Summary` with a row for each scalar of each data set, and the columns `data_set` and `ok`.

    `summary["mu"]` is the table of `mu` in all data sets, so `summary["mu"]["mean"]` is an array.
    """

    def __getitem__(self, key: str) -> Any:
        if key in self._columns:
            return self._columns[key].astype({DATA_SET: int, OK: bool}.get(key, float))
        wanted = {x for x in set(self._names) if x == key or x.startswith((f"{key}[", f"{key}."))}
        if not wanted:
            raise self._missing(key)
        rows = [i for i, name in enumerate(self._names) if name in wanted]
        columns = {label: values[rows] for label, values in self._columns.items()}
        return StackedSummary([self._names[i] for i in rows], columns)

    def row(self, name: str) -> dict[str, Any]:
        """For each column, the values of one scalar in all data sets."""
        if name not in self._names:
            raise self._missing(name)
        is_wanted = np.array(self._names) == name
        return {label: self[label][is_wanted] for label in self.columns}

    def to_dict(self) -> dict[str, dict[Any, float]]:
        """`{column: {(data_set, name): value}}` in plain Python types."""
        keys = list(zip(self[DATA_SET].tolist(), self._names, strict=True))
        return {x: dict(zip(keys, self[x].tolist(), strict=True)) for x in self.columns}

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` indexed by name, with every row and every digit."""
        return super().to_pandas().astype({DATA_SET: int, OK: bool})

    def _laid_out(self) -> tuple[Cells, list[str]]:
        """A table rounds numbers by their errors, so the two labels travel with the names."""
        rows = zip(self[DATA_SET].tolist(), self[OK].tolist(), self._names, strict=True)
        labels = [f"{index} {is_ok} {name}" for index, is_ok, name in rows]
        numbers = {k: x for k, x in self._columns.items() if k not in (DATA_SET, OK)}
        (header, *body), notes = lay_out(labels, numbers, False)
        cells = [["", DATA_SET, OK, *header[1:]]]
        for label, *values in body:
            index, is_ok, name = ("", "", label) if label == "..." else label.split(" ", 2)
            cells.append([name, index, is_ok, *values])
        return cells, notes
