"""What `mcjax.sample` returns."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax.arguments import require_callable
from mcjax.diagnosis import Diagnosis, warn_unless_ok
from mcjax.diagnostics.mixing import nested_rhat
from mcjax.diagnostics.summary import Summary, summarise
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate
from mcjax.target.layout import Layout
from mcjax.target.recorder import Recorder
from mcjax.verdict.averages import average
from mcjax.verdict.tally import Tally


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Draws, and the verdict on them.

    Attributes:
        diagnosis: `.ok`, and if not, `.problems`.
        stats: the sampler's statistics of each draw, `(chain, draw)`, under ArviZ's names.
        num_warmup: the transitions that each chain made before its first draw.
        num_evaluations: of the density (with its gradient, if used), warm-up included.
        num_superchains: how many pilots the chains descend from; None if each warmed up itself.
    """

    diagnosis: Diagnosis
    stats: dict[str, np.ndarray]
    num_warmup: int
    num_evaluations: int
    num_superchains: int | None
    _layout: Layout
    _values: np.ndarray
    _tally: Tally
    _run: Any = None

    @functools.cached_property
    def draws(self) -> Any:
        """Laid out like `init`, or like `track`'s output, with NumPy leaves `(chain, draw, ...)`."""
        return self._layout.unflatten(self._values)

    @property
    def num_chains(self) -> int:
        return self._values.shape[0]

    @property
    def num_draws(self) -> int:
        """In each chain."""
        return self._values.shape[1]

    @property
    def acceptance_rate(self) -> float:
        """The mean over all transitions after warm-up, thinned ones included."""
        return self._tally.acceptance / self._tally.transitions if self.num_draws else float("nan")

    @property
    def num_divergences(self) -> int:
        """Among all transitions after warm-up, thinned ones included."""
        return int(self._tally.diverged.sum())

    def summary(self) -> Summary:
        """The mean, sd, quantiles, their errors, ESS and R-hat of every scalar."""
        return self._summary

    def expectation(self, f: Callable[[Any], Any] | None = None) -> Estimate:
        """Estimate the mean of `f(position)`, with an error that allows for autocorrelation.

        `f` is written for one draw and may return any pytree. By default it is the identity.
        """
        self._require_draws()
        layout, values = self._layout, self._values
        if f is not None:
            require_callable("f", f)
            recorder = Recorder(layout, f, "f")
            layout, values = recorder.layout, recorder(values.swapaxes(0, 1)).swapaxes(0, 1)
        estimate = average(values, layout, self.num_superchains)
        warn_unless_ok(estimate.diagnosis)
        problems = (*self.diagnosis.problems, *estimate.diagnosis.problems)
        return dataclasses.replace(estimate, diagnosis=Diagnosis(problems))

    def __repr__(self) -> str:
        size = f"{self.num_chains:,} chains of {self.num_draws:,} draws"
        return f"Result: {size}, {self._layout.size:,} scalars\n{self.diagnosis}"

    @functools.cached_property
    def _summary(self) -> Summary:
        self._require_draws()
        names, groups = self._layout.names(), self.num_superchains
        if groups is None or self.num_chains % groups == 0:
            return summarise(self._values, names, groups)
        table = summarise(self._values, names)
        columns = {label: table[label] for label in table.columns}
        columns["r_hat"] = nested_rhat(self._values[: -(self.num_chains % groups)], groups)
        return Summary(names, columns, nested=True)

    def _require_draws(self) -> None:
        if not self.num_draws:
            raise ArgumentError(
                "This run stopped before its first draw. Go on with Result.extend, or allow a "
                "larger max_seconds."
            )
