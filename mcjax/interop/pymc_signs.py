"""What can be proved of each value in a PyTensor graph, whatever the free variables are.

It shows which operations may have a derivative that is not finite, and so need the guard of
`pymc_slopes`. Most models have none or few, and their gradient then costs nothing more. Operations
are listed by the names of their classes, as PyTensor's versions differ in which ones they have.
"""

from enum import IntEnum
from typing import Any

import numpy as np


class Sign(IntEnum):
    """What holds for every element of an array. Each implies those before it."""

    UNKNOWN = 0
    FINITE = 1
    NONNEGATIVE = 2
    POSITIVE = 3


# Their derivatives are 0 or ±1 at any input, even at NaN.
_LINEAR = {
    *("Add", "Sub", "Neg", "Abs", "Maximum", "Minimum", "Clip", "Switch", "Second", "Cast"),
    *("Identity", "Sign", "Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"),
}
# They and their derivatives are finite at any finite input.
_SMOOTH = {"Sin", "Cos", "Tanh", "ArcTan", "ArcSinh", "Erf"}
_SMOOTH_AND_NONNEGATIVE = {"Sqr", "Erfc", "Sigmoid", "Softplus"}
# They and their derivatives are finite at any positive input.
_LOGARITHMIC = {"Log", "Log2", "Log10", "GammaLn", "Psi"}
# They select, rearrange, add or multiply the elements of their floating inputs.
_KEEPING_SIGNS = {
    *("DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Join", "MakeVector", "Split"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Sum", "Max", "CumOp", "Dot"),
    *("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"),
    *("ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "ViewOp"),
}
PRODUCTS = {"Dot", "BatchedDot", "Einsum"}


def sign_of_constant(value: Any) -> Sign:
    if not (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiub"):
        return Sign.FINITE
    array: Any = np.asarray(value)
    if not np.isfinite(array).all():
        return Sign.UNKNOWN
    if (array > 0).all():
        return Sign.POSITIVE
    return Sign.NONNEGATIVE if (array >= 0).all() else Sign.FINITE


def infer(node: Any, signs: list[Sign]) -> tuple[Sign, bool]:
    """The sign of a node's outputs, given those of its inputs, and whether it needs a guard."""
    from pytensor.tensor.elemwise import Elemwise

    if not any(map(_is_float, node.outputs)):
        return Sign.FINITE, False
    if isinstance(node.op, Elemwise):
        return _elementwise(type(node.op.scalar_op).__name__, node.inputs, signs)
    name = type(node.op).__name__
    needs_guard = name in PRODUCTS and _multiplies_by_unknown(node.inputs, signs)
    if name == "AllocEmpty":  # its elements are set before they are read
        return Sign.POSITIVE, False
    if name in _KEEPING_SIGNS and name != "Dot":
        signs = [sign for x, sign in zip(node.inputs, signs, strict=True) if _is_float(x)]
    most = Sign.POSITIVE if name in _KEEPING_SIGNS and signs else Sign.FINITE
    return min([most, *signs]), needs_guard


def _elementwise(name: str, inputs: list[Any], signs: list[Sign]) -> tuple[Sign, bool]:
    least = min(signs)
    if name in _LINEAR:
        return _linear(name, signs), False
    if name == "Mul":
        return least, _multiplies_by_unknown(inputs, signs)
    if name == "TrueDiv" and signs[1] is Sign.POSITIVE:
        return signs[0], _multiplies_by_unknown(inputs, signs)
    if least is Sign.UNKNOWN:
        return Sign.UNKNOWN, True
    # A free variable stays far from where these round to zero or overflow. A function of the data,
    # such as the exponent of a bell curve, need not.
    if name in ("Exp", "Sigmoid", "Softplus") and _is_free(inputs[0]):
        return Sign.POSITIVE, False
    if name == "Exp" or (name in ("Sqrt", "Pow") and signs[0] is Sign.POSITIVE):
        return (Sign.POSITIVE, False) if name == "Sqrt" else (Sign.NONNEGATIVE, True)
    if name == "Sqrt" and least is Sign.NONNEGATIVE:
        return least, True
    if name in ("Sqr", "Reciprocal") and least is Sign.POSITIVE:
        return least, False
    if name in _SMOOTH_AND_NONNEGATIVE:
        return Sign.NONNEGATIVE, False
    is_logarithm = name in _LOGARITHMIC and least is Sign.POSITIVE
    if name in _SMOOTH or is_logarithm or (name == "Log1p" and least >= Sign.NONNEGATIVE):
        return Sign.FINITE, False
    return Sign.UNKNOWN, True


def _linear(name: str, signs: list[Sign]) -> Sign:
    least = min(signs)
    if name in ("Switch", "Second"):
        return min(signs[1:])
    if name in ("Cast", "Identity", "Minimum", "Clip") or least is Sign.UNKNOWN:
        return least
    if name == "Maximum" or (name == "Add" and least >= Sign.NONNEGATIVE):
        return max(signs)
    return max(least, Sign.NONNEGATIVE) if name == "Abs" else Sign.FINITE


def _multiplies_by_unknown(factors: list[Any], signs: list[Sign]) -> bool:
    """Whether the derivative for some factor that varies holds another that may not be finite."""
    from pytensor.graph import Constant

    varying = {i for i, x in enumerate(factors) if _is_float(x) and not isinstance(x, Constant)}
    return any(sign is Sign.UNKNOWN and varying - {i} for i, sign in enumerate(signs))


def _is_free(variable: Any) -> bool:
    """Whether it is an input of the graph, perhaps rearranged."""
    while variable.owner and type(variable.owner.op).__name__ in ("DimShuffle", "Subtensor"):
        variable = variable.owner.inputs[0]
    return variable.owner is None


def _is_float(variable: Any) -> bool:
    return getattr(variable.type, "dtype", "").startswith("float")
