"""Markdown tables, and the figures that are held against a floor."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Figure:
    """A measurement that must be at least `floor`, or with `at_most` no more than it.

    Attributes:
        value: None if it was not measured.
        missing: what it should cover and does not.
        fault: why it is missed whatever its value.
    """

    number: int
    what: str
    value: float | None
    floor: float
    at_most: bool = False
    missing: str = ""
    fault: str = ""

    @property
    def verdict(self) -> str:
        if self.fault:
            return f"MISSED: {self.fault}"
        if self.value is None:
            return "not measured"
        is_met = self.value <= self.floor if self.at_most else self.value >= self.floor
        verdict = "met" if is_met else "MISSED"
        return f"incomplete ({self.missing}); so far {verdict}" if self.missing else verdict


@dataclass(frozen=True)
class Report:
    text: str = ""
    figures: list[Figure] = field(default_factory=list)


def number(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def ratio(top: float | None, bottom: float | None) -> float | None:
    return None if top is None or bottom is None else top / bottom


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Padded, so that it reads in a terminal too. With no rows it is empty."""
    if not rows:
        return ""
    cells = [[number(x) for x in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
    return "\n".join([f"## {title}", "", *lines, "", ""])


def figures_table(figures: Sequence[Figure]) -> str:
    rows = [
        [x.number, x.what, x.value, f"at {'most' if x.at_most else 'least'} {x.floor:,}", x.verdict]
        for x in sorted(figures, key=lambda x: x.number)
    ]
    return table("The six figures", ["", "figure", "measured", "floor", "verdict"], rows)
