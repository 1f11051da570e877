"""A number with its Monte Carlo error."""

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import jax

from mcjax.arguments import as_probability
from mcjax.diagnosis import Diagnosis


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate and its standard error: floats, or arrays or pytrees of one layout.

    Attributes:
        value: the estimate.
        stderr: its standard error.
        diagnosis: whether the estimate and its error can be trusted.
        degrees_of_freedom: of `stderr`, when it comes from few replicates; otherwise None.
    """

    value: Any
    stderr: Any
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    degrees_of_freedom: float | None = None

    def interval(self, prob: float = 0.95) -> tuple[Any, Any]:
        """The ends of a confidence interval that covers the truth with probability `prob`."""
        level = (1 + as_probability("prob", prob)) / 2
        if self.degrees_of_freedom is None:
            width = NormalDist().inv_cdf(level)
        else:
            from scipy.special import stdtrit

            width = float(stdtrit(self.degrees_of_freedom, level))
        lower = jax.tree.map(lambda value, error: value - width * error, self.value, self.stderr)
        upper = jax.tree.map(lambda value, error: value + width * error, self.value, self.stderr)
        return lower, upper

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        verdict = "" if self.diagnosis.ok else ", NOT ok"
        if isinstance(self.value, float):
            return f"Estimate({self.value:.6g} ± {self.stderr:.2g}{verdict})"
        return f"Estimate(value={self.value}, stderr={self.stderr}{verdict})"
