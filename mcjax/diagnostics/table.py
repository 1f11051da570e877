"""Show a summary as text or HTML: which rows, and how many digits."""

import html
import math
from collections.abc import Mapping, Sequence

import numpy as np

# A longer table shows its first and last rows, and the worst by each diagnostic.
MAX_ROWS = 30
FIRST_ROWS, LAST_ROWS, WORST_ROWS = 10, 3, 3
# The sign that makes a larger value of each diagnostic a worse one.
BADNESS = {"r_hat": 1, "ess_bulk": -1, "ess_tail": -1}
# Significant digits of a value that has no standard error to go by.
DEFAULT_DIGITS = 4

Cells = list[list[str]]


def lay_out(
    names: Sequence[str], columns: Mapping[str, np.ndarray], nested: bool
) -> tuple[Cells, list[str]]:
    """The cells of the table, with the header first, and the notes to put under it."""
    shown = _rows_to_show(len(names), columns)
    cells, previous = [["", *columns]], -1
    for index in shown:
        if index > previous + 1:
            cells.append(["...", *[""] * len(columns)])
        row = {label: float(values[index]) for label, values in columns.items()}
        cells.append([names[index], *(_cell(label, row) for label in row)])
        previous = index
    notes = ["r_hat is nested R-hat, which compares groups of chains."] if nested else []
    if len(shown) < len(names):
        notes.append(
            f"{len(shown)} of {len(names)} rows, with the worst ESS and R-hat among them. "
            "to_pandas() and to_dict() have all."
        )
    return cells, notes


def as_text(cells: Cells, notes: list[str]) -> str:
    """Names to the left and numbers to the right, in aligned columns."""
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ("  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in cells)
    return "\n".join([*map(str.rstrip, lines), *notes])


def as_html(cells: Cells, notes: list[str]) -> str:
    """A table in which every name stays text."""

    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    head = f"<tr>{tagged('th', cells[0])}</tr>"
    body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in cells[1:])
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{tagged('p', notes)}"


def _rows_to_show(count: int, columns: Mapping[str, np.ndarray]) -> list[int]:
    if count <= MAX_ROWS:
        return list(range(count))
    rows = {*range(FIRST_ROWS), *range(count - LAST_ROWS, count)}
    # A missing diagnostic is the worst of all, unless the quantity is simply constant.
    if_missing = np.where(columns.get("sd", np.nan) == 0, -np.inf, np.inf)
    for label in BADNESS.keys() & columns.keys():
        badness = np.where(np.isnan(columns[label]), if_missing, BADNESS[label] * columns[label])
        rows.update(np.argsort(-badness, kind="stable")[:WORST_ROWS].tolist())
    return sorted(rows)


def _cell(label: str, row: dict[str, float]) -> str:
    value = row[label]
    if not math.isfinite(value):
        return str(value)
    if label.startswith("ess"):
        return f"{value:.0f}"
    if label == "r_hat":
        return f"{value:.3f}" if value < 100 else f"{value:.3g}"
    if label.startswith("mcse"):
        return _rounded(value, value / 10)
    return _rounded(value, row.get("mcse_sd" if label == "sd" else "mcse_mean", math.nan))


def _rounded(value: float, error: float) -> str:
    """`value` down to the leading digit of `error`."""
    if not 0 < error < math.inf:
        return f"{value:.{DEFAULT_DIGITS}g}"
    last = math.floor(math.log10(error))
    first = max(math.floor(math.log10(abs(value))), last) if value else last
    if first < 7 and (last > -7 or first > -4):
        return f"{value:z.{min(max(-last, 0), 15)}f}"
    return f"{value:z.{min(first - last, 15)}e}"
