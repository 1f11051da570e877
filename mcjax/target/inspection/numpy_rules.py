"""NumPy versions of the primitives with which people compute indices and other integers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


def _divide(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """XLA rounds a quotient of integers towards zero."""
    return x / y if x.dtype.kind in "fc" else (x - np.fmod(x, y)) // y


def _broadcast(equation: Any, x: np.ndarray) -> np.ndarray:
    shape, kept = equation.params["shape"], equation.params["broadcast_dimensions"]
    sizes = dict(zip(kept, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(equation: Any) -> np.ndarray:
    shape = equation.params["shape"]
    return np.broadcast_to(np.indices(shape, sparse=True)[equation.params["dimension"]], shape)


def _reshape(equation: Any, x: np.ndarray) -> np.ndarray:
    return x.transpose(equation.params["dimensions"] or range(x.ndim)).reshape(_shape(equation))


def _slice(equation: Any, x: np.ndarray) -> np.ndarray:
    params = equation.params
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _dynamic_slice(equation: Any, x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    sizes = np.array(_shape(equation))
    first = np.clip(np.array(starts, int), 0, x.shape - sizes)
    return x[tuple(map(slice, first, first + sizes))]


def _gather(equation: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    shape = _shape(equation)
    grid = np.indices(shape, sparse=True)
    batch = [grid[axis] for axis in range(len(shape)) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    windows = [axis for axis in range(x.ndim) if axis not in dropped]
    places: list[Any] = [0] * x.ndim
    for axis, offset in zip(windows, numbers.offset_dims, strict=True):
        places[axis] = grid[offset]
    batched = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, among in batched:
        places[axis] = batch[among]
    for column, axis in enumerate(numbers.start_index_map):
        starts = indices[(*batch, column)].astype(int)
        places[axis] = places[axis] + np.clip(starts, 0, x.shape[axis] - sizes[axis])
    return np.broadcast_to(x[tuple(places)], shape)


def _cumulative(function: Callable[..., Any], equation: Any, x: np.ndarray) -> np.ndarray:
    axis = equation.params["axis"]
    flipped = axis if equation.params["reverse"] else ()
    return np.flip(function(np.flip(x, flipped), axis), flipped)


def _product(equation: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    summed, batched = equation.params["dimension_numbers"]
    left_axes, right_axes = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
    paired = [*zip(*summed, strict=True), *zip(*batched, strict=True)]
    for own, other in paired:
        right_axes[other] = own
    free = [x for x in left_axes + right_axes if x not in {own for own, _ in paired}]
    return np.einsum(left, left_axes, right, right_axes, [*batched[0], *free])


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *inputs: function(*inputs)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda equation, x: function(x, tuple(equation.params["axes"])) if x.size else None


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
    **{name: getattr(np, name) for name in ("add", "abs", "sign", "floor", "ceil", "round")},
    **{"sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod, "neg": np.negative},
    **{"eq": np.equal, "lt": np.less, "le": np.less_equal, "min": np.minimum, "max": np.maximum},
    **{"ne": np.not_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"square": np.square, "pow": np.power, "shift_right_logical": np.right_shift},
    "shift_left": lambda x, places: x * 2**places,
    "clamp": lambda low, x, high: np.clip(x, low, high),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}
# Given an equation and the values of its inputs, the value of its one output.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": _reduction(getattr(np, name)) for name in ("sum", "prod", "min", "max")},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda equation, *parts: np.concatenate(parts, equation.params["dimension"]),
    "cumprod": partial(_cumulative, np.cumprod),
    "cumsum": partial(_cumulative, np.cumsum),
    "device_put": lambda _, x, *others: None if others else x,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "integer_pow": lambda equation, x: x ** equation.params["y"],
    "iota": _iota,
    "reshape": _reshape,
    "rev": lambda equation, x: np.flip(x, tuple(equation.params["dimensions"])),
    "slice": _slice,
    "squeeze": lambda equation, x: x.reshape(_shape(equation)),
    "stack": lambda equation, *parts: np.stack(parts, equation.params["axis"]),
    "transpose": lambda equation, x: x.transpose(equation.params["permutation"]),
}
