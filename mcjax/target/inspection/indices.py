"""Find an index that is out of range. JAX would clamp it, drop it or read NaN in its place."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.jaxpr.equations import as_written
from mcjax.target.inspection.call_site import CallSite, call_site
from mcjax.target.inspection.doubts import doubt
from mcjax.target.inspection.experiment import Experiment, matters
from mcjax.target.inspection.traced import Found, Traced
from mcjax.target.user_code import Fault, function_name

_SCATTERS = {"scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max"))}
# The number of the input at which the scalar indices of each of these begin.
_SLICES = {"dynamic_slice": 1, "dynamic_update_slice": 2}
# These take their indices from the user. The rest of `jax.numpy` drops indices of its own at will.
_INDEXING_FUNCTIONS = {"take", "take_along_axis", "put_along_axis", "bincount"}
# An experiment moves a stray index to the start, the middle and the end of its axis.
NUM_VARIANTS = 3


class _Axis(NamedTuple):
    """An indexed axis, along which `window` elements are taken from each index.

    The indices are the equation's input `number`, or one `column` of its last axis.
    """

    number: int
    column: int | None
    size: int
    window: int

    def indices(self, value: Any) -> Any:
        return value if self.column is None else value[..., self.column]

    @property
    def last(self) -> int:
        return self.size - self.window


class _Stray(NamedTuple):
    """Indices of which some are out of range, pooled over the steps of any loop around them."""

    found: Found
    axis: _Axis
    indices: np.ndarray
    site: CallSite

    @property
    def is_dropped(self) -> bool:
        return self.found.equation.primitive.name in _SCATTERS

    @property
    def outside(self) -> np.ndarray:
        return self.indices[(self.indices < 0) | (self.indices > self.axis.last)]

    @property
    def is_padding(self) -> bool:
        """Whether one label is dropped that could not have come from miscounting the others."""
        label, last = self.outside[0], self.axis.last
        is_miscount = label == last + 1 or (label == -1 and self.indices.max() < last)
        is_alone = (self.outside == label).all() and self.outside.size < self.indices.size
        return bool(self.is_dropped and is_alone and not is_miscount)

    @property
    def is_mistake(self) -> bool:
        """Whether they are labels that count from 1, or else read nothing that is in range."""
        extremes = self.indices.min(), self.indices.max()
        if extremes == (1, self.axis.last + 1) and self.found.sources(self.axis.number):
            # A group may be empty beside padding, so the first must be the only one that is.
            return not self.is_dropped or len(np.unique(self.indices)) == self.axis.size
        return not self.is_dropped and self.outside.size == self.indices.size


def check_indices(traced: Traced) -> None:
    """Refuse or doubt each known index that is out of range, if the result depends on it."""
    strays = [x for x in _strays(traced) if not x.is_padding]
    if not strays or not _matters(traced, [x.found for x in strays]):
        return
    *others, last = sorted(strays, key=lambda x: not x.is_mistake)
    stray = next((x for x in others if _matters(traced, [x.found])), last)
    if stray.is_mistake:
        raise Fault(_described(stray, traced))
    doubt("Index out of range", f"{function_name.get()} {_described(stray, traced)}")


def reads_beyond(traced: Traced, source: int) -> Iterator[tuple[int, int, bool]]:
    """Each index out of range that comes from the input `source`, with the size of its axis.

    The third item says whether the result was seen to depend on what was read in its place.
    """
    for stray in _strays(traced):
        if source in stray.found.sources(stray.axis.number) and not stray.is_dropped:
            experiment = Experiment(traced, [stray.found], _moved)
            written, *moved = (experiment.results(x) for x in range(NUM_VARIANTS + 1))
            does_matter = written is not None and any(
                x is not None and (np.isfinite(x) & (x != written)).any() for x in moved
            )
            yield int(stray.outside[0]), stray.axis.size, does_matter


def _strays(traced: Traced) -> Iterator[_Stray]:
    """The uses of indices out of range that do not say what is to become of them."""
    visits: dict[tuple[int, ...], list[Found]] = {}
    for found in traced.find({"gather", *_SCATTERS, *_SLICES}):
        visits.setdefault(tuple(map(id, found.path)), []).append(found)
    for steps in visits.values():
        found = steps[0]
        for axis in _axes(found.equation):
            values = [x for step in steps if (x := step.value(axis.number)) is not None]
            indices = np.concatenate([np.zeros(0, int), *(axis.indices(x).ravel() for x in values)])
            if indices.size and (indices.min() < 0 or indices.max() > axis.last):
                site = call_site(found.path)
                if site and not _is_deliberate(found.equation, site):
                    yield _Stray(found, axis, indices, site)


def _described(stray: _Stray, traced: Traced) -> str:
    axis, highest = stray.axis, int(stray.indices.max())
    what = f"the index {highest + axis.window - 1}"
    if highest <= axis.last:
        what = "a negative index that falls before the start"
    names = sorted({traced.inputs[i].name or "" for i in stray.found.sources(axis.number)} - {""})
    origin = f", taken from {' and '.join(names)}," if names else ""
    fate = "drops those terms" if stray.is_dropped else "reads another value in its place"
    return (
        f"uses {what}{origin} on an axis of size {axis.size} ({stray.site.place}), and JAX "
        f"silently {fate}. Indices run from 0 to {axis.size - 1}: subtract 1 from labels that "
        "start at 1, or make the array longer. For padding, mask those terms out, or pass "
        "mode='clip' or mode='drop', as in x.at[i].get(mode='clip')."
    )


def _is_deliberate(equation: Any, site: CallSite) -> bool:
    if any(name in vars(jnp) for name in site.entered - _INDEXING_FUNCTIONS):
        return True
    if site.keywords & {"mode", "fill_value"} or site.strings & {"clip", "drop", "fill"}:
        return "promise_in_bounds" not in site.strings
    # Clipping is the default only for a dynamic slice, which `vmap` turns into a gather.
    is_clipped = equation.params.get("mode") == lax.GatherScatterMode.CLIP
    return is_clipped and not any("dynamic" in name for name in site.entered)


def _axes(equation: Any) -> list[_Axis]:
    name, params = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape
    if name in _SLICES:
        windows = (
            params["slice_sizes"] if name == "dynamic_slice" else equation.invars[1].aval.shape
        )
        return [_Axis(_SLICES[name] + i, None, shape[i], x) for i, x in enumerate(windows)]
    numbers = params["dimension_numbers"]
    if name == "gather":
        indexed, sizes = numbers.start_index_map, dict(enumerate(params["slice_sizes"]))
    else:
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        kept = [axis for axis in range(len(shape)) if axis not in dropped]
        lengths = [equation.invars[2].aval.shape[axis] for axis in numbers.update_window_dims]
        indexed, sizes = numbers.scatter_dims_to_operand_dims, dict(zip(kept, lengths, strict=True))
    return [_Axis(1, i, shape[axis], sizes.get(axis, 1)) for i, axis in enumerate(indexed)]


def _matters(traced: Traced, strays: list[Found]) -> bool:
    return matters(traced, strays, _moved, NUM_VARIANTS)


def _moved(variant: Array, equation: Any, *inputs: Any) -> Sequence[Any]:
    """The equation, with each stray index moved to a place within its axis."""
    changed = [jnp.asarray(x) if i else x for i, x in enumerate(inputs)]
    for axis in _axes(equation):
        whole = changed[axis.number]
        indices = axis.indices(whole).astype(int)
        is_stray = (variant > 0) & ((indices < 0) | (indices > axis.last))
        place = (variant - 1) * axis.last // (NUM_VARIANTS - 1)
        moved = jnp.where(is_stray, place, indices).astype(whole.dtype)
        changed[axis.number] = (
            moved if axis.column is None else whole.at[..., axis.column].set(moved)
        )
    return as_written(equation, *changed)
