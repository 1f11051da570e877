"""What one trace shows of a function's use of data frames, series and labelled arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from mcjax.target import tables

current_watch: ContextVar["Watch | None"] = ContextVar("current_watch", default=None)


@dataclass
class Watch:
    """Filled in by the stand-ins of `stand_ins.py`.

    Attributes:
        differs: whether plain arrays would have given another result for some operation, or none.
        method: the first method whose result differed.
        computes: whether the library did more than select columns. If so, other values or labels
            might show a difference where these do not.
        misaligned: whether the library paired objects of one shape whose labels do not all match.
        lookups: how brackets read integers where that mattered: "label", "position" or both.
        marked: each object that met a JAX array in an operator, by its name in the trace.
    """

    differs: bool = False
    method: str | None = None
    computes: bool = False
    misaligned: bool = False
    lookups: set[str] = field(default_factory=set)
    marked: dict[str, Any] = field(default_factory=dict)

    def mark(self, own: Any, values: np.ndarray) -> Array:
        """`values`, which the trace now shows to be those of `own`."""
        name = f"mcjax_labelled_{len(self.marked)}"
        self.marked[name] = own
        return checkpoint_name(jnp.asarray(values), name)

    def note_pairing(self, first: Any, second: Any) -> None:
        """Two objects are the operands of an operator."""
        if getattr(first, "shape", None) == getattr(second, "shape", ()):
            pairs = zip(tables.axes_of(first), tables.axes_of(second), strict=False)
            self.misaligned |= any(a.differs_from(b) and not a.is_shuffle_of(b) for a, b in pairs)


@contextmanager
def watching() -> Iterator[Watch]:
    watch = Watch()
    token = current_watch.set(watch)
    try:
        yield watch
    finally:
        current_watch.reset(token)


def same_result(own: Any, plain: Any) -> bool:
    """Whether what a library gave is what plain arrays gave, but for labels and rounding."""
    if isinstance(own, list | tuple):
        is_alike = isinstance(plain, list | tuple) and len(own) == len(plain)
        return is_alike and all(map(same_result, own, plain))
    if isinstance(own, str):
        return isinstance(plain, str) and own == plain
    first = tables.values_of(own) if tables.library_of(own) else np.asarray(own)
    if first is None or not isinstance(plain, np.ndarray | np.generic | int | float):
        return False
    second = np.asarray(plain)
    if not (tables.is_numeric(first) and tables.is_numeric(second)):
        return False
    if first.shape != second.shape or (first.dtype == bool) != (second.dtype == bool):
        return False
    if np.array_equal(first, second, equal_nan=True):
        return True
    # Libraries add up in different orders.
    return first.dtype.kind == "f" and np.allclose(
        first, second, 1000 * np.finfo(first.dtype).eps, 0, equal_nan=True
    )
