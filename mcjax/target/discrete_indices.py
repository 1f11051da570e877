"""Refuse a discrete variable that has values beyond the end of an array that it indexes.

JAX would read the array's last element for all of them, and so give that element their mass too.
"""

from collections.abc import Sequence

import numpy as np

from mcjax.errors import DensityError
from mcjax.target.inspection.doubts import doubt, stepping_aside
from mcjax.target.inspection.indices import reads_beyond
from mcjax.target.inspection.traced import Input, Traced, concrete
from mcjax.target.model import Model

# A support that reaches this far has in truth no end, and no array is as long.
ENDLESS = 2**24


def require_indices_in_range(
    model: Model, init: np.ndarray, supports: Sequence[Sequence[int] | None]
) -> None:
    """Put each integer leaf in turn at both ends of its support, and the others at `init`."""
    for number, leaf in enumerate(model.layout.leaves):
        own = supports[leaf.start : leaf.stop]
        if not (leaf.is_discrete and own and all(own)):
            continue
        for ends in np.clip([(x[0], x[-1]) for x in own if x], -ENDLESS, ENDLESS).T:
            with stepping_aside():
                _check(model, init, number, ends)


def _check(model: Model, init: np.ndarray, number: int, ends: np.ndarray) -> None:
    name, is_endless = model.layout.leaves[number].name, abs(ends) == ENDLESS
    for _, size, does_matter in reads_beyond(*_with_values(model, init, number, ends)):
        if is_endless.any():
            # So far out the density may be zero, or too low to show any change.
            near = np.where(is_endless, np.sign(ends) * (size + 1), ends)
            if any(x[2] for x in reads_beyond(*_with_values(model, init, number, near))):
                doubt(
                    "Index out of range",
                    f"{name} has no bound, but it indexes an axis of size {size}, beyond which JAX "
                    f"silently reads another value. Truncate the distribution of {name}.",
                )
                return
        elif does_matter:
            raise DensityError(
                f"{name} can be {ends[abs(ends).argmax()]}, which puts an index outside an axis of "
                f"size {size}, and JAX would silently read another value. Indices run from 0 to "
                f"{size - 1}: subtract 1 from a variable that starts at 1, narrow its range, or "
                "make the array longer."
            )


def _with_values(
    model: Model, init: np.ndarray, number: int, values: np.ndarray
) -> tuple[Traced, int]:
    """The trace with its integers known, and the place of leaf `number` among its inputs."""
    by_leaf = model.by_leaf
    pairs = zip(model.layout.leaves, by_leaf.pieces(init), strict=True)
    known = [piece if leaf.is_discrete else None for leaf, piece in pairs]
    known[number] = values.astype(init.dtype)
    inputs = [Input(x) for x in (*known, *map(concrete, by_leaf.arrays))]
    return Traced.of(by_leaf.closed, inputs), len(by_leaf.closed.consts) + number
