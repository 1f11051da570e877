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
    A model's coords give the rows `labels`, such as `theta[Oslo]`, which are printed in place of
    the names and find the same rows.

    Args:
        names: the name of each row.
        columns: for each column, one number per row.
        nested: whether the column `r_hat` holds nested R-hat.
    """

    _labels: tuple[str, ...] = ()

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
    def labels(self) -> tuple[str, ...]:
        """The names of the rows, with a model's coords in place of indices where it has them."""
        return self._labels or self._names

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
        index = (self._names if name in self._names else self._labels).index(name)
        return {label: float(values[0]) for label, values in self._at([index]).items()}

    def to_dict(self) -> dict[str, dict[str, float]]:
        """`{column: {name: value}}` in plain Python types, as pandas lays it out."""
        return {
            label: dict(zip(self._names, values.tolist(), strict=True))
            for label, values in self._at().items()
        }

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
        return name in self._names or name in self._labels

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
        part._labels = self._labels and tuple(self._labels[i] for i in rows)
        return part

    def _labelled(self, labels: Sequence[str]) -> "Summary":
        other = object.__new__(type(self))
        vars(other).update(vars(self), _labels=tuple(labels))
        return other

    def _laid_out(self) -> tuple[Cells, list[str]]:
        return lay_out(self.labels, self._columns, self._nested)

    def _missing(self, key: Any) -> KeyError:
        rows = ", ".join(self.labels[:8]) + (", ..." if len(self) > 8 else "")
        return KeyError(f"No {key!r} here. Rows: {rows}. Columns: {', '.join(self.columns)}.")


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
