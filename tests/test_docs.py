"""The manual and the docstrings run as a reader would run them: in JAX's default float32."""

import doctest
import importlib
import importlib.util
import inspect
import re

import numpy as np
import pytest

import mcjax
from docs.site import reference
from tests.pages import ROOT, run_page

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "mcjax").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]
SLOW = (
    *("arviz-and-plots", "black-box", "constraints", "hierarchical-models", "independent"),
    *("kernels", "large-runs", "many-data-sets", "numpyro", "pymc", "stan", "validation"),
    *("bambi", "nested-sampling", "warm-starts"),
)
# The optional library that a page's examples need, which not every Python has.
NEEDS = {"pymc.md": "pymc", "many-data-sets.md": "pymc", "bambi.md": "bambi", "stan.md": "stanli"}
# A word or a name, such as q95 or w[0, 1], but not the exponent of a number.
LABEL = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?:\[[\d, ]+\])?")


def labels(text):
    """The words of an output. Its numbers change with the machine and the version of JAX."""
    return LABEL.findall(text)


@pytest.mark.slow_cases(*(f"{name}.md" for name in SLOW))
@pytest.mark.docs
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, float32, tmp_path, monkeypatch):
    if page.name in NEEDS and not importlib.util.find_spec(NEEDS[page.name]):
        pytest.skip(f"{NEEDS[page.name]} is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    _, outputs = run_page(page)
    assert page != README or outputs[0][1], "the first example must be followed by its output"
    for printed, shown in outputs:
        assert shown is None or labels(printed) == labels(shown), "see tests/pages.py"


@pytest.mark.docs
@pytest.mark.parametrize("name", MODULES)
def test_the_examples_in_docstrings_run(name, float32):
    outcome = doctest.testmod(importlib.import_module(name), extraglobs={"np": np})
    assert outcome.attempted
    assert not outcome.failed


def test_output_is_compared_by_its_labels():
    shown = "1,024 chains\nw[0]  q5  -1.5e-03"
    assert labels(shown) == labels("16 chains\nw[0] q5 2.25\n")
    assert labels(shown) != labels("16 chains\nw[1] q5 2.25")
    assert labels(shown) != labels("16 chains\nw[0] q10 2.25")


def public_names():
    """Everything that users may import, by its dotted name."""
    names = {}
    for name in mcjax.__all__:
        names[f"mcjax.{name}"] = thing = getattr(mcjax, name)
        if inspect.ismodule(thing):
            names |= {f"mcjax.{name}.{x}": getattr(thing, x) for x in thing.__all__}
    return names


def undocumented(page):
    """The public names that the reference would leave out, or would show with no description."""
    shown = dict(x for line in reference.DIRECTIVE.findall(page) for x in reference.entries(line))

    def is_described(name):
        if name in shown:
            return bool(shown[name].__doc__)
        # A constant, such as constraints.positive, is described by its module.
        module, _, constant = name.rpartition(".")
        return module in shown and f" {constant}: " in shown[module].__doc__

    return {name for name in public_names() if not is_described(name)}


def test_the_api_reference_describes_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert undocumented(page) == set()
    assert undocumented(page.replace("::: mcjax.smc\n", "")) == {"mcjax.smc"}
    assert "mcjax.constraints.positive" in undocumented(page.replace("::: mcjax.constraints", ""))


def test_every_kind_of_problem_is_explained():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "mcjax").rglob("*.py"))
    kinds = set(re.findall(r'(?:Problem|CutShortError)\(\s*"(\w+)"', source))
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert "unfinished" in kinds
    assert {kind for kind in kinds if f"`{kind}`" not in manual} == set()
