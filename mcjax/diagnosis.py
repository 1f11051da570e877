"""The verdict that comes with a result."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from traceback import walk_stack
from typing import Any, Self

from mcjax.errors import DiagnosisWarning

# A message names at most so many parameters or chains.
MAX_LISTED = 5


class Problem(str):
    """One reason not to trust a result. It is a sentence, with its parts as attributes.

    Attributes:
        kind: a stable name for programs to match, such as "divergences".
        subject: the parameters or chains concerned.
        cause: what was seen, and what it means.
        remedy: what to try.
    """

    kind: str
    subject: str
    cause: str
    remedy: str

    def __new__(cls, kind: str, subject: str, cause: str, remedy: str) -> Self:
        self = super().__new__(cls, f"{subject}: {cause} {remedy}")
        self.kind, self.subject, self.cause, self.remedy = kind, subject, cause, remedy
        return self

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return Problem, (self.kind, self.subject, self.cause, self.remedy)


@dataclass(frozen=True)
class Diagnosis:
    """Whether a result can be trusted, and if not, why.

    Attributes:
        problems: the reasons not to trust it; empty when it is `ok`.
        notes: things worth knowing that do not count against it.
    """

    problems: tuple[Problem, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """True when no check found a problem."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = ["Diagnosis: ok" if self.ok else "Diagnosis: NOT ok"]
        lines += [f"  - {problem}" for problem in self.problems]
        lines += [f"  note: {note}" for note in self.notes]
        return "\n".join(lines)


def warn_unless_ok(diagnosis: Diagnosis) -> None:
    """Warn of a failed diagnosis, at the line of the user's code that asked for the result."""
    if diagnosis.ok:
        return
    package = Path(__file__).parent
    outside = (
        frame
        for frame, _ in walk_stack(inspect.currentframe())
        if not Path(frame.f_code.co_filename).is_relative_to(package)
    )
    frame = next(outside)
    # No registry: `warnings.warn` would drop the second failure from one line of a loop.
    warnings.warn_explicit(
        str(diagnosis), DiagnosisWarning, frame.f_code.co_filename, frame.f_lineno, registry=None
    )


def chains_named(numbers: Iterable[int]) -> str:
    """Such as "chain 3" or "chains 3, 5"."""
    numbers = list(numbers)
    return f"chain{'s' * (len(numbers) > 1)} {listed(numbers)}"


def listed(items: Iterable[Any]) -> str:
    """Such as "a, b, c", or the first few "and 12 more"."""
    names = [str(item) for item in items]
    rest = len(names) - MAX_LISTED
    return ", ".join(names[:MAX_LISTED]) + (f" and {rest} more" if rest > 0 else "")
