"""The wide benchmark: many posteriors, as their users write them. See README.md here."""

from typing import TYPE_CHECKING

from bench.wide.catalogue import CASES

if TYPE_CHECKING:
    from bench.wide.forms import Form


def load(name: str) -> "Form":
    """One case, for study. It has `source`, `sample(key=0, ...)` and `parameters(draws)`."""
    if name not in CASES:
        raise ValueError(f"No case is named {name!r}. `python -m bench.wide --list` names them.")
    if CASES[name].is_set_aside:
        raise ValueError(f"{name} is set aside, to test a default that was tuned without it.")
    from bench.wide.forms import build

    return build(CASES[name])
