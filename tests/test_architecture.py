"""Imports run down the table in the manual, never up."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TABLE = (ROOT / "docs/architecture.md").read_text().split("\n## ")[0]
ROWS = [re.findall(r"`(\w+)`", row) for row in re.findall(r"^\| (`.*?) \|", TABLE, re.MULTILINE)]
DEPTH = {name: depth for depth, row in enumerate(ROWS) for name in row}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "mcjax":
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_the_table_has_every_package():
    assert {path.parent.name for path in ROOT.glob("mcjax/*/__init__.py")} <= DEPTH.keys()


@pytest.mark.parametrize("name", DEPTH)
def test_nothing_imports_from_above(name):
    files = [*ROOT.glob(f"mcjax/{name}/**/*.py"), *ROOT.glob(f"mcjax/{name}.py")]
    assert files
    upward = {x for path in files for x in imported(path) if DEPTH.get(x, len(ROWS)) < DEPTH[name]}
    assert not upward
