"""Call the user's NumPy code for a batch of points, no more often than is needed."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax.errors import DensityError
from mcjax.target.inspection.doubts import doubt

# Tiles run on threads, and two functions may share a library that is not thread-safe.
_one_at_a_time = threading.RLock()
# After so many batches the best point is evaluated again, which adds at most 1% to the calls of
# tiles of four chains. Its value may differ by as much as a solver's tolerance would explain.
RECHECK_INTERVAL, ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 32, 0.01, 1e-9

# The arrays of several positions, each with a leading axis.
Batch = list[np.ndarray]


@dataclass(eq=False)
class HostFunction:
    """The arguments of `black_box`, with the structure of a position and any data.

    Attributes:
        best: the highest value so far, and its point.
        is_steady: whether the function has always repeated its value there.
    """

    f: Callable[..., Any]
    gradient: Any
    batched: bool
    tree: Any
    data: tuple[Any, ...]
    best: tuple[float, Batch] | None = None
    num_batches: int = 0
    is_steady: bool = True

    def values(self, points: Batch) -> np.ndarray:
        return self._evaluate(points, with_gradient=False)[0]

    def values_and_gradients(self, points: Batch) -> Batch:
        """The values, and then the gradient for each array of the position."""
        return self._evaluate(points, with_gradient=True)

    def _evaluate(self, points: Batch, with_gradient: bool) -> Batch:
        rows = np.hstack([x.reshape(len(x), -1) for x in points])
        # A short tile is padded with copies of its last point, and a step may overflow.
        is_new = np.append(True, (rows[1:] != rows[:-1]).any(1))
        wanted = np.flatnonzero(is_new & np.isfinite(rows).all(1))
        results = [np.full(len(rows), -np.inf), *(np.zeros(x.shape) for x in points)]
        groups = [wanted] if self.batched and len(wanted) else wanted[:, None]
        with _one_at_a_time, np.errstate(all="ignore"):
            for group in groups:
                made = self._call([x[group] for x in points], with_gradient)
                for result, part in zip(results, made, strict=False):
                    result[group] = part
            self._watch(points, results[0])
        return [x[is_new][is_new.cumsum() - 1] for x in results]

    def _call(self, points: Batch, with_gradient: bool) -> Batch:
        """One call of the user's function, and perhaps of its gradient."""
        value, slopes = self._apply(self.f, points), None
        if self.gradient is True:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise DensityError("With gradient=True, f must return (value, gradient).")
            value, slopes = value
        values = _as_numbers("f", value, (len(points[0]),), self.batched)
        if not (with_gradient and np.isfinite(values).any()):
            return [values]
        if self.gradient is not True:
            slopes = self._apply(self.gradient, points)
        try:
            pairs = list(zip(self.tree.flatten_up_to(slopes), points, strict=True))
        except (ValueError, TypeError) as error:
            raise DensityError(
                f"gradient must return a pytree laid out like the position, {self.tree}."
            ) from error
        return [values, *(_as_numbers("gradient", g, x.shape, self.batched) for g, x in pairs)]

    def _apply(self, function: Callable[..., Any], points: Batch) -> Any:
        # These are copies, which the function may keep or change.
        leaves = [x.astype(float if x.dtype.kind == "f" else x.dtype) for x in points]
        position = self.tree.unflatten(leaves if self.batched else [x[0] for x in leaves])
        try:
            return function(position, *self.data)
        except Exception as error:
            with np.printoptions(threshold=20):
                error.add_note(
                    f"mcjax called the black box at {position!r}. A sampler tries extreme points: "
                    "return -inf outside the support, or declare its bounds in constraints=."
                )
            raise

    def _watch(self, points: Batch, values: np.ndarray) -> None:
        """Warn of a function that is random, or that reads something which has since changed."""
        self.num_batches += 1
        if self.best and self.is_steady and self.num_batches % RECHECK_INTERVAL == 0:
            before, point = self.best
            now = self._call(point, with_gradient=False)[0].item()
            if not abs(now - before) <= ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * abs(before):
                self.is_steady = False
                doubt(
                    "Changing black box",
                    f"f gave {before:.8g} and later {now:.8g} at the same position, so the draws "
                    "may not come from any one density. Keep random numbers out of f, and leave "
                    "what it reads unchanged until the run and its extensions are over.",
                )
        top = int(np.argmax(np.where(np.isfinite(values), values, -np.inf)))
        if np.isfinite(values[top]) and (self.best is None or values[top] > self.best[0]):
            self.best = values[top], [x[top : top + 1] for x in points]


def _as_numbers(name: str, result: Any, shape: tuple[int, ...], batched: bool) -> np.ndarray:
    """What the function called `name` returned, in `shape`, whose first axis is the batch's."""
    try:
        # A masked result has no value, though its array holds one.
        array = np.ma.filled(result, np.nan) if np.ma.isMA(result) else np.asarray(result)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise DensityError(f"{name} returned {result!r:.80}. Make it return only real numbers.")
    if array.squeeze().shape != tuple(n for n in shape if n != 1):
        raise DensityError(
            f"{name} returned shape {array.shape}, where {shape if batched else shape[1:]} was "
            f"expected. Write it for {'a batch of positions' if batched else 'one position'}"
            + (", sum its terms, and return nothing else." if name == "f" else ".")
        )
    return array.reshape(shape)
