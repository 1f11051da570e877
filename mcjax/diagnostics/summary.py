"""A table of estimates and diagnostics, with one row for each scalar."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcjax._util.extras import require
from mcjax.diagnostics.convergence import BlockDiagnoser
from mcjax.diagnostics.mcse import mean_and_error, sd_and_error
from mcjax.diagnostics.quantities import as_draws, map_quantities
from mcjax.diagnostics.table import Cells, as_html, as_text, lay_out
from mcjax.errors import ArgumentError
from mcjax.target.layout import scalar_names

QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
COLUMNS = ("mean", "sd", *QUANTILES, "mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")


class Summary:
    """An immutable table, which prints well in a terminal and in a notebook.

    `summary["mean"]` is a column, `summary["mu"]` a row, and `summary["theta"]` the table of
    `theta[0]`, `theta[1]`, ... A column wins over a row of the same name; `row` never gives one.
    Where a model's coords name the rows, as in `theta[Oslo]`, a row is found by its index too.

    Args:
        names: the name of each row.
        columns: for each column, one number per row.
        nested: whether the column `r_hat` holds nested R-hat.
    """

    # If the names have labels, each row's name with indices in their place.
    _by_index: tuple[str, ...] = ()

    def __init__(
        self, names: Sequence[str], columns: Mapping[str, Any], *, nested: bool = False
    ) -> None:
        self._names = tuple(map(str, names))
        self._columns = {label: np.array(values, float) for label, values in columns.items()}
        self._nested = nested
        for label, values in self._columns.items():
            if values.shape != (len(self),):
                raise ArgumentError(
                    f"The column {label!r} has shape {values.shape}. "
                    f"Pass one number for each of the {len(self)} names."
                )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the rows."""
        return self._names

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self._columns)

    @property
    def nested(self) -> bool:
        """Whether the column `r_hat` holds nested R-hat."""
        return self._nested

    def row(self, name: str) -> dict[str, float]:
        """The value in each column for one scalar."""
        if name not in self:
            raise self._missing(name)
        index = (self._names if name in self._names else self._by_index).index(name)
        return {label: float(values[0]) for label, values in self._at([index]).items()}

    def to_dict(self) -> dict[str, dict[str, float]]:
        """`{column: {name: value}}` in plain Python types, as pandas lays it out."""
        table = {
            label: dict(zip(self._names, values.tolist(), strict=True))
            for label, values in self._at().items()
        }
        if not self._by_index:
            return table
        names = dict(zip(self._by_index, self._names, strict=True))
        return {label: _LabelledColumn(column, names) for label, column in table.items()}

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` indexed by name, with every row and every digit."""
        return require("pandas", "arviz").DataFrame(self._at(), index=list(self._names))

    def __getitem__(self, key: str) -> Any:
        if key in self.columns:
            return self._at()[key].copy()
        if key in self:
            return self.row(key)
        rows = [i for i, name in enumerate(self._names) if name.startswith((f"{key}[", f"{key}."))]
        if not rows:
            raise self._missing(key)
        return self._part(rows)

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self._by_index

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __repr__(self) -> str:
        return as_text(*self._laid_out())

    def _repr_html_(self) -> str:
        return as_html(*self._laid_out())

    def _at(self, rows: Any = slice(None)) -> dict[str, np.ndarray]:
        """Some rows of every column."""
        return {label: values[rows] for label, values in self._columns.items()}

    def _part(self, places: Iterable[int]) -> "Summary":
        rows = list(places)
        part = Summary([self._names[i] for i in rows], self._at(rows), nested=self._nested)
        part._by_index = self._by_index and tuple(self._by_index[i] for i in rows)
        return part

    def _labelled(self, names: Sequence[str]) -> "Summary":
        """The same table under new names, in which the present ones still find the rows."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _names=tuple(names), _by_index=self._names)
        return other

    def _laid_out(self) -> tuple[Cells, list[str]]:
        return lay_out(self._names, self._columns, self._nested)

    def _missing(self, key: Any) -> KeyError:
        rows = ", ".join(self._names[:8]) + (", ..." if len(self) > 8 else "")
        return KeyError(f"No {key!r} here. Rows: {rows}. Columns: {', '.join(self.columns)}.")


class _LabelledColumn(dict[str, float]):
    """A dict with labelled names for keys, in which a name by index also finds its value."""

    def __init__(self, column: dict[str, float], names: dict[str, str]) -> None:
        super().__init__(column)
        self._names = names

    def __missing__(self, key: str) -> float:
        if self._names.get(key) not in self:
            raise KeyError(key)
        return self[self._names[key]]

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


def summarise(
    draws: Any, names: Sequence[str] | None = None, num_superchains: int | None = None
) -> Summary:
    """The mean, sd, quantiles, standard errors, ESS and R-hat of draws `(chain, draw, ...)`.

    Args:
        draws: an array from any source.
        names: one for each scalar of a draw, in C order; by default "x[0]", "x[1]", ...
        num_superchains: if given, `r_hat` is nested R-hat over this many groups of chains.
    """
    draws = as_draws(draws)
    if names is None or isinstance(names, str):
        names = scalar_names(names or "x", draws.shape[2:])
    if len(names) != draws[0, 0].size:
        raise ArgumentError(
            f"names has {len(names)} entries, but each draw in an array (chain, draw, ...) of "
            f"shape {draws.shape} has {draws[0, 0].size} scalars. Pass one name for each."
        )
    diagnoser = BlockDiagnoser(draws, num_superchains)

    def statistics(block: np.ndarray) -> np.ndarray:
        (bulk, tail, *r_hats), ordered = diagnoser.by_sorting(block)
        (mean, mcse_mean), (sd, mcse_sd) = mean_and_error(block), sd_and_error(block)
        quantiles = [_quantile(ordered, prob) for prob in QUANTILES.values()]
        return np.array([mean, sd, *quantiles, mcse_mean, mcse_sd, bulk, tail, r_hats[-1]])

    values = map_quantities(statistics, draws).reshape(len(COLUMNS), len(names))
    columns = dict(zip(COLUMNS, values, strict=True))
    return Summary(names, columns, nested=num_superchains is not None)


def _quantile(ordered: np.ndarray, prob: float) -> np.ndarray:
    """What np.quantile gives, without its search through rows that are already sorted."""
    index, fraction = divmod(prob * (ordered.shape[1] - 1), 1)
    return np.quantile(ordered[:, int(index) : int(index) + 2], fraction, axis=1)
