"""Name parameters and chains in a message."""

from collections.abc import Iterable
from typing import Any

MAX_LISTED = 5


def chains_named(numbers: Iterable[int]) -> str:
    """Such as "chain 3" or "chains 3, 5"."""
    numbers = list(numbers)
    return f"chain{'s' * (len(numbers) > 1)} {listed(numbers)}"


def listed(items: Iterable[Any]) -> str:
    """Such as "a, b, c", or the first few "and 12 more"."""
    names = [str(item) for item in items]
    rest = len(names) - MAX_LISTED
    return ", ".join(names[:MAX_LISTED]) + (f" and {rest} more" if rest > 0 else "")
