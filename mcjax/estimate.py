"""A number with its Monte Carlo error."""

from dataclasses import dataclass, field, replace
from operator import add, sub
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from mcjax._util.arguments import as_probability
from mcjax.diagnosis import Diagnosis, Problem


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate and its standard error: floats, or arrays or pytrees of one layout.

    Attributes:
        value: the estimate.
        stderr: its standard error.
        diagnosis: whether the estimate and its error can be trusted.
        degrees_of_freedom: of `stderr`, when it comes from few replicates; otherwise None.
        num_samples: how many independent samples or points it rests on, where that is known.
        running: the same estimate as the samples came in, for plots. Its `value`, `stderr`
            and `num_samples` have a leading axis. None where it was not recorded.
    """

    value: Any
    stderr: Any
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    degrees_of_freedom: Any = None
    num_samples: Any = None
    running: "Estimate | None" = None

    def interval(self, prob: float = 0.95) -> tuple[Any, Any]:
        """The ends of a confidence interval that covers the truth with probability `prob`."""
        level = (1 + as_probability("prob", prob)) / 2
        width: Any
        if self.degrees_of_freedom is None:
            width = NormalDist().inv_cdf(level)
        else:
            from scipy.special import stdtrit

            width = stdtrit(self.degrees_of_freedom, level).tolist()

        def widen(error: Any) -> Any:
            # A running estimate has a width for each entry of its leading axis.
            return (error.T * width).T if isinstance(width, list) else error * width

        margin = jax.tree.map(widen, self.stderr)
        return jax.tree.map(sub, self.value, margin), jax.tree.map(add, self.value, margin)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.stderr:{spec}}" if spec else repr(self)

    def __repr__(self) -> str:
        verdict = "" if self.diagnosis.ok else ", NOT ok"
        if isinstance(self.value, float):
            return f"Estimate({self.value:.6g} ± {self.stderr:.2g}{verdict})"
        value, stderr = _shown(self.value, 6), _shown(self.stderr, 2)
        return f"Estimate(value={value}, stderr={stderr}{verdict})"


def with_problems(estimate: Estimate, problems: tuple[Problem, ...]) -> Estimate:
    """`estimate`, with more `problems` at the head of its diagnosis."""
    diagnosis = replace(estimate.diagnosis, problems=problems + estimate.diagnosis.problems)
    running = estimate.running and with_problems(estimate.running, problems)
    return replace(estimate, diagnosis=diagnosis, running=running)


def flatten(tree: Any) -> np.ndarray:
    """The numbers of an estimate's `value` or `stderr`, as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _shown(tree: Any, digits: int) -> str:
    def rounded(leaf: Any) -> Any:
        return float(f"{leaf:.{digits}g}") if isinstance(leaf, float) else leaf

    return str(jax.tree.map(rounded, tree))
