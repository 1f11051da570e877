"""What every constraint provides."""

from abc import ABC, abstractmethod
from typing import Any

Shape = tuple[int, ...]


class Constraint(ABC):
    """A smooth one-to-one map from free real numbers onto a set.

    Methods take NumPy or JAX arrays, with any leading batch axes, and answer in kind and in
    the same dtype. So a compiled density and the host share one definition, and the host
    compiles nothing. `event_ndim` trailing axes of a value form one element of the set.
    """

    event_ndim: int = 0

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of the free numbers behind a value of `shape`; ValueError if none fits."""
        return shape

    @abstractmethod
    def constrain(self, free: Any) -> Any:
        """Map free numbers into the set."""

    @abstractmethod
    def unconstrain(self, value: Any) -> Any:
        """The inverse of `constrain`."""

    @abstractmethod
    def log_jacobian(self, free: Any) -> Any:
        """log |det| of `constrain` at `free`, one term for each element of the set."""

    @abstractmethod
    def contains(self, value: Any) -> Any:
        """Whether each element lies strictly inside the set."""
