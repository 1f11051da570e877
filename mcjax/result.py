"""What `mcjax.sample` and `mcjax.load` return."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax._util import memory
from mcjax._util.arguments import require_callable
from mcjax._util.jax_settings import entry_point
from mcjax.checks.averages import average, laid_out, unseen_error
from mcjax.diagnosis import Diagnosis, warn_unless_ok
from mcjax.diagnostics.mixing import nested_rhat
from mcjax.diagnostics.summary import Summary, summarise
from mcjax.engine import files, predictive, resume
from mcjax.engine.draws import readings, replay
from mcjax.engine.results import Results
from mcjax.engine.run import Run
from mcjax.engine.snapshot import Snapshot, stored_form
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate
from mcjax.storage.contents import Output
from mcjax.storage.datatree import build_datatree
from mcjax.target.layout import Layout
from mcjax.target.recorder import Recorder


class _MadeOnFirstUse:
    """A field that may be given a function in place of its value. By default it is None."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, _: type) -> Any:
        if instance is None:
            return None
        if callable(value := vars(instance).get(self._name)):
            value = vars(instance)[self._name] = entry_point(value)()
        return value


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Output):
    """Draws, and the verdict on them.

    Attributes:
        diagnosis: `.ok`, and if not, `.problems`.
        stats: the sampler's statistics of each draw, `(chain, draw)`, under ArviZ's names.
        num_draws: in each chain.
        num_warmup: the transitions that each chain made before its first draw.
        num_evaluations: of the density (with its gradient, if used), warm-up included.
        num_superchains: how many pilots the chains descend from; None if each warmed up itself.
        num_divergences: among all transitions after warm-up, thinned ones included.
        acceptance_rate: the mean over those transitions.
    """

    # A `Run`, a `Snapshot` or None. A result of `sample_many` builds its run only if it needs one.
    _run: Any = _MadeOnFirstUse()

    @classmethod
    def _of(cls, output: Output, run: Run | Snapshot | None) -> "Result":
        return cls(**vars(output), _run=run)

    @functools.cached_property
    def draws(self) -> Any:
        """Laid out like `init` or `track`'s output, with NumPy leaves `(chain, draw, ...)`."""
        return self._layout.unflatten(self._kept)

    def summary(self) -> Summary:
        """The mean, sd, quantiles, their errors, ESS and R-hat of every scalar."""
        return self._summary

    @entry_point
    def expectation(self, f: Callable[[Any], Any] | None = None) -> Estimate:
        """Estimate the mean of `f(position)`, with an error that allows for autocorrelation.

        `f` is written for one draw and may return any pytree. By default it is the identity.
        """
        self._require_draws()
        if f is not None:
            require_callable("f", f)
        estimate = self._average(f)
        warn_unless_ok(estimate.diagnosis)
        problems = (*self.diagnosis.problems, *estimate.diagnosis.problems)
        return dataclasses.replace(estimate, diagnosis=Diagnosis(problems))

    @entry_point
    def log_evidence(self, *, key: Any) -> Estimate:
        """Estimate the log of the integral of `exp(logdensity)`, by bridge sampling.

        The integral is over your own, constrained space. It is the marginal likelihood if the
        log-density keeps all its constants, as that of a NumPyro or PyMC model does. The error
        allows for autocorrelation. The estimate's diagnosis fails if the run's did, or if the
        fitted proposal overlaps the draws poorly.
        """
        from mcjax.engine.evidence import log_evidence

        self._require_draws()
        estimate = log_evidence(self, self._run, key)
        warn_unless_ok(estimate.diagnosis)
        return estimate

    @entry_point
    def predict(
        self, simulate: Callable[..., Any], *, key: Any, data: Any = None, thin: int = 1
    ) -> Any:
        """Simulate new data from every `thin`th draw: a pytree with leaves `(chain, draw, ...)`.

        `simulate(key, position)`, or `simulate(key, position, data)`, is written for one draw.
        """
        self._require_draws()
        return predictive.predict(simulate, self._layout, self._kept, key, data, thin)

    @entry_point
    def to_datatree(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        log_likelihood: Callable[..., Any] | None = None,
        data: Any = None,
        posterior_predictive: Any = None,
        observed_data: Any = None,
    ) -> Any:
        """The draws and the sampler's statistics as an `xarray.DataTree`, for ArviZ.

        ArviZ 1.x reads it as it is. For 0.23, pass it through `arviz.from_datatree`.

        Args:
            dims: for each variable, the names of its own axes, as in `{"effect": ["school"]}`.
            coords: for each such name, the labels along it.
            log_likelihood: `log_likelihood(position[, data])` gives one term for each
                observation, in an array or a dict of them. A bare array is named "y".
            data: for `log_likelihood`.
            posterior_predictive: what `predict` returned.
            observed_data: the observations, laid out like one of those predictions.
        """
        self._require_draws()
        # ArviZ's BFMI needs "energy", which a Gibbs sampler reports under its HMC block's name.
        energies = [x for name, x in self.stats.items() if name.endswith(".energy")]
        stats = ({"energy": energies[0]} if len(energies) == 1 else {}) | self.stats
        groups = {"posterior": self.draws, "sample_stats": stats}
        if log_likelihood is not None:
            groups["log_likelihood"] = predictive.evaluate(
                "log_likelihood", log_likelihood, self._layout, self._kept, data
            )
        groups |= {"posterior_predictive": posterior_predictive, "observed_data": observed_data}
        return build_datatree(groups, (self.num_chains, self.num_draws), dims or {}, coords or {})

    @entry_point
    def extend(
        self,
        num_draws: int | None = None,
        *,
        target_ess: float | None = None,
        max_seconds: float | None = None,
        progress: bool | None = None,
        logdensity: Callable[..., Any] | None = None,
        init: Any = None,
        data: Any = None,
        constraints: Any = None,
        kernel: Any = None,
        track: Callable[[Any], Any] | None = None,
        devices: Any = None,
    ) -> "Result":
        """A new result with these draws and more, from where the chains stopped.

        Given neither `num_draws` nor `target_ess`, it finishes a run that was cut short, and
        doubles the draws of any other.

        Args:
            num_draws: how many to add to each chain; or ...
            target_ess: ... the ESS to reach, with the old draws and the new together.
            max_seconds: stop after this long.
            progress: as in `sample`.
            logdensity: a result that was loaded or copied needs its model again: this, and
                `data`, `constraints`, `kernel` and `track` if `sample` had them.
            init: only if that model needs its position in your own classes.
            devices: for such a result, as in `sample`.
        """
        parts = {"data": data, "constraints": constraints, "kernel": kernel, "track": track}
        model = {"logdensity": logdensity, "init": init, "devices": devices} | parts
        asked = num_draws, target_ess, max_seconds
        result = Result._of(*resume.extend(self, self._run, asked, progress, model))
        warn_unless_ok(result.diagnosis)
        return result

    @entry_point
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `mcjax.load` and `numpy.load` read. It replaces any at `path`."""
        summarised = dataclasses.replace(self, _table=self.summary() if self.num_draws else None)
        files.write_result(path, summarised, stored_form(self._run))

    def __repr__(self) -> str:
        size = f"{self.num_chains:,} chains of {self.num_draws:,} draws"
        return f"Result: {size}, {self._layout.size:,} scalars\n{self.diagnosis}"

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds no functions or programs, so it needs the model again to go on."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"_run": stored_form(self._run)}

    @functools.cached_property
    def _summary(self) -> Summary:
        self._require_draws()
        if self._table is not None:
            return self._table
        values, names, groups = self._kept, self._layout.names(), self.num_superchains
        if not memory.can_diagnose(values, memory.limit()):
            return _streamed_summary(values, np.asarray, self._layout, groups)
        if groups is None or self.num_chains % groups == 0:
            return summarise(values, names, groups)
        table = summarise(values, names)
        columns = {label: table[label] for label in table.columns}
        columns["r_hat"] = nested_rhat(values[: -(self.num_chains % groups)], groups)
        return Summary(names, columns, nested=True)

    @property
    def _kept(self) -> np.ndarray:
        if self._values is None:
            raise ArgumentError(
                "This run kept no draws, as keep_draws was False. summary() and expectation() "
                "cover what it recorded; for another function of the position, pass it as track=."
            )
        return self._values

    def _average(self, f: Callable[[Any], Any] | None) -> Estimate:
        layout, groups = self._layout, self.num_superchains
        if f is None and self._values is None:
            return self._estimate_in(self._summary, layout)
        values, recorder = self._kept, Recorder(layout, f, "f")
        layout = layout if f is None else recorder.layout
        # The values of f may be many more than the draws.
        shaped = np.broadcast_to(values[..., :1], (*values.shape[:2], layout.size))
        is_exact = all(memory.can_diagnose(x, memory.limit()) for x in (values, shaped))
        share = values if is_exact else values[:, :: memory.stride_for(shaped, memory.SHARE_VALUES)]
        # The run's own diagnosis has judged the tails of what it recorded.
        judges_tails = f is not None or not self.diagnosis.ok
        recorded = recorder(share.swapaxes(0, 1)).swapaxes(0, 1)
        estimate = average(recorded, layout, groups, judges_tails)
        if is_exact:
            return estimate
        whole = self._estimate_in(_streamed_summary(values, recorder, layout, groups), layout)
        return dataclasses.replace(whole, diagnosis=estimate.diagnosis)

    def _estimate_in(self, table: Summary, layout: Layout) -> Estimate:
        unseen = unseen_error(layout, self.num_chains * self.num_draws)
        stderr = np.where(table["sd"] == 0, unseen, table["mcse_mean"])
        freedom = self.num_superchains and self.num_superchains - 1
        value, error = (laid_out(x, layout) for x in (table["mean"], stderr))
        return Estimate(value, error, degrees_of_freedom=freedom)

    def _require_draws(self) -> None:
        if not self.num_draws:
            raise ArgumentError(
                "This run stopped before its first draw. Go on with Result.extend, or allow a "
                "larger max_seconds."
            )


def load(path: str | os.PathLike[str]) -> Result | Any:
    """Read a file that `Result.save` wrote, or a checkpoint's folder, even while it is in use.

    Loading runs no code from the file. If the diagnosis is not ok, it warns again. What
    `sample_many` wrote comes back as the sequence of results that it returned.
    """
    if files.holds_many(path):
        results = Results._read(path, Result._of)
        warn_unless_ok(results.diagnosis)
        return results
    result = Result._of(*files.read_result(path))
    warn_unless_ok(result.diagnosis)
    return result


def _streamed_summary(
    values: np.ndarray, transform: Callable[..., np.ndarray], layout: Layout, groups: int | None
) -> Summary:
    return readings.summary(replay.sketch_of(values, transform), layout, groups)
