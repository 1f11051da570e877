"""What `mcjax.sample` and `mcjax.load` return."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import numpy as np

from mcjax._util import memory
from mcjax._util.arguments import require_callable
from mcjax._util.jax_settings import entry_point
from mcjax.checks.averages import average, laid_out, unseen_error
from mcjax.diagnosis import Diagnosis, warn_unless_ok
from mcjax.diagnostics.summary import Summary
from mcjax.engine import files, predictive, resume
from mcjax.engine.draws.summaries import streamed_summary, summary_of
from mcjax.engine.results import Results
from mcjax.engine.run import Run
from mcjax.engine.snapshot import Snapshot, stored_form
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate
from mcjax.storage import lazy
from mcjax.storage.contents import Output
from mcjax.storage.datatree import build_datatree, labelled_datatree
from mcjax.target.layout import Layout
from mcjax.target.recorder import Recorder

P = ParamSpec("P")
T = TypeVar("T")
# It makes the function from one draw to the terms of a model's prior, by the variable's name.
PriorMaker = Callable[[], Callable[[Any], Any]]


def _in_own_precision(
    method: Callable[Concatenate["Result", P], T],
) -> Callable[Concatenate["Result", P], T]:
    """A public method, which runs with 64-bit types if the result's model needs them."""
    public = entry_point(method)

    @functools.wraps(method)
    def wrapped(self: "Result", /, *args: P.args, **kwargs: P.kwargs) -> T:
        is_needed = self._in_float64 or bool(self._deferred and self._deferred.needs_float64)
        with jax.enable_x64(is_needed or jax.config.jax_enable_x64):
            return public(self, *args, **kwargs)

    return wrapped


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
    _prior: PriorMaker | None = None

    @classmethod
    def _of(cls, output: Output, run: Run | Snapshot | None) -> "Result":
        return cls(**vars(output), _run=run)

    @functools.cached_property
    def draws(self) -> Any:
        """Laid out like `init` or `track`'s output, with NumPy leaves `(chain, draw, ...)`.

        A variable that is far larger than the position is computed when this is first read.
        """
        return lazy.as_draws(self._deferring_draws())

    def summary(self) -> Summary:
        """The mean, sd, quantiles, their errors, ESS and R-hat of every scalar."""
        return self._labelled_summary

    @_in_own_precision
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

    @_in_own_precision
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
        if self._labels and self._labels.evidence_problems:
            problems = (*estimate.diagnosis.problems, *self._labels.evidence_problems)
            estimate = dataclasses.replace(estimate, diagnosis=Diagnosis(problems))
        warn_unless_ok(estimate.diagnosis)
        return estimate

    @_in_own_precision
    def predict(
        self, simulate: Callable[..., Any], *, key: Any, data: Any = None, thin: int = 1
    ) -> Any:
        """Simulate new data from every `thin`th draw: a pytree with leaves `(chain, draw, ...)`.

        `simulate(key, position)`, or `simulate(key, position, data)`, is written for one draw.
        """
        self._require_draws()
        return predictive.predict(simulate, *self._source, key, data, thin)

    @_in_own_precision
    def to_datatree(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        log_likelihood: Callable[..., Any] | None = None,
        log_prior: Callable[..., Any] | None = None,
        data: Any = None,
        posterior_predictive: Any = None,
        observed_data: Any = None,
    ) -> Any:
        """The draws and the sampler's statistics as an `xarray.DataTree`, for ArviZ.

        ArviZ 1.x reads it as it is. For 0.23, pass it through `arviz.from_datatree`. The result
        of a PyMC or Bambi model has that model's dims, coords and data, unless you pass others.

        Args:
            dims: for each variable, the names of its own axes, as in `{"effect": ["school"]}`.
            coords: for each such name, the labels along it.
            log_likelihood: `log_likelihood(position[, data])` gives one term for each
                observation, in an array or a dict of them. A bare array is named "y".
            log_prior: `log_prior(position)` gives the prior's log-density, or a dict of its terms,
                for ArviZ's prior sensitivity. A model of another library supplies its own.
            data: for `log_likelihood`.
            posterior_predictive: what `predict` returned.
            observed_data: the observations, laid out like one of those predictions.
        """
        self._require_draws()
        # ArviZ's BFMI needs "energy", which a Gibbs sampler reports under its HMC block's name.
        energies = [x for name, x in self.stats.items() if name.endswith(".energy")]
        stats = ({"energy": energies[0]} if len(energies) == 1 else {}) | self.stats
        groups = {"posterior": self._deferring_draws(), "sample_stats": stats}
        if log_likelihood is not None:
            terms = predictive.evaluate("log_likelihood", log_likelihood, *self._source, data)
            groups["log_likelihood"] = terms
        if log_prior is not None:
            groups["log_prior"] = predictive.evaluate("log_prior", log_prior, *self._source, None)
        else:
            groups["log_prior"] = self._prior_terms
        groups |= {"posterior_predictive": posterior_predictive, "observed_data": observed_data}
        given = groups, (self.num_chains, self.num_draws), dims or {}, coords or {}
        return labelled_datatree(*given, self._labels) if self._labels else build_datatree(*given)

    @_in_own_precision
    def extend(
        self,
        num_draws: int | None = None,
        *,
        target_ess: float | None = None,
        max_seconds: float | None = None,
        progress: bool | None = None,
        model: Any = None,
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
            model: a result that was loaded or copied needs its model again. Pass what `from_pymc`
                or the like returned, with the `kernel` and `track` that its `sample` had; or ...
            logdensity: ... pass this, and `data`, `constraints`, `kernel` and `track` if
                `sample` had them.
            init: only if that model needs its position in your own classes.
            devices: for such a result, as in `sample`.
        """
        parts = {"logdensity": logdensity, "data": data, "constraints": constraints}
        parts |= {"kernel": kernel, "track": track, "init": init, "devices": devices}
        old = self
        if model is not None:
            parts = _parts_of(model, self, parts)
            old = model._described(self, track)
        return old._extended((num_draws, target_ess, max_seconds), progress, parts)

    @_in_own_precision
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `mcjax.load` and `numpy.load` read. It replaces any at `path`."""
        table = self._summary if self.num_draws and not self._deferred else None
        whole = dataclasses.replace(self, _table=table, _log_prior=self._prior_terms)
        files.write_result(path, whole, stored_form(self._run))

    def __repr__(self) -> str:
        size = f"{self.num_chains:,} chains of {self.num_draws:,} draws"
        return f"Result: {size}, {self._whole_layout.size:,} scalars\n{self.diagnosis}"

    @_in_own_precision
    def __getstate__(self) -> dict[str, Any]:
        """A copy holds no functions or programs, so it needs the model again to go on."""
        whole = self._in_full()
        fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(self)}
        plain = {"_run": stored_form(self._run), "_prior": None, "_log_prior": self._prior_terms}
        return fields | plain

    @_in_own_precision
    def _extended(self, asked: Any, progress: bool | None, parts: dict[str, Any]) -> "Result":
        result = Result._of(*resume.extend(self, self._run, asked, progress, parts))
        warn_unless_ok(result.diagnosis)
        return dataclasses.replace(
            result, _labels=self._labels, _prior=self._prior, _in_float64=self._in_float64
        )

    def _deferring_draws(self) -> Any:
        """The draws, with a `DeferredArray` for each leaf that the run did not keep."""
        if self._deferred is None:
            return self._layout.unflatten(self._kept)
        return self._layout.tree.unflatten(self._leaves())

    def _labelled_names(self) -> list[str]:
        """The name of each scalar, with the model's labels; empty if it has none."""
        return self._labels.names(self._whole_layout) if self._labels else []

    @functools.cached_property
    def _summary(self) -> Summary:
        self._require_draws()
        return summary_of(self)

    @functools.cached_property
    def _labelled_summary(self) -> Summary:
        return self._summary._labelled(self._labelled_names()) if self._labels else self._summary

    @functools.cached_property
    def _prior_terms(self) -> dict[str, np.ndarray] | None:
        """The terms of the model's own prior at each draw, if they can be had."""
        if self._prior is None or self._values is None or not self.num_draws:
            return self._log_prior
        try:
            return predictive.evaluate("log_prior", self._prior(), *self._source, None)
        except Exception as error:  # Nobody asked for these, so they must not cost the draws.
            warnings.warn(f"The group log_prior is left out: {error}", stacklevel=2)
            return None

    @property
    def _source(self) -> tuple[Layout, np.ndarray]:
        """Values `(chain, draw, k)`, and the layout that makes a whole draw of them in a trace."""
        if self._deferred is None or self._positions is None:
            return self._layout, self._kept
        return self._deferred.source, self._positions

    @property
    def _kept(self) -> np.ndarray:
        if self._values is None:
            raise ArgumentError(
                "This run kept no draws, as keep_draws was False. summary() and expectation() "
                "cover what it recorded; for another function of the position, pass it as track=."
            )
        return self._values

    def _average(self, f: Callable[[Any], Any] | None) -> Estimate:
        groups = self.num_superchains
        if f is None and self._values is None:
            return self._estimate_in(self._summary, self._layout)
        if f is None and self._deferred:  # the run has judged nothing of those leaves
            return self._average(lambda draw: draw)
        layout, values = self._source
        recorder = Recorder(layout, f, "f")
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
        whole = self._estimate_in(streamed_summary(values, recorder, layout, groups), layout)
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


def _parts_of(model: Any, result: Result, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `extend` that describe a model of another library."""
    if not hasattr(model, "_described"):
        raise ArgumentError(
            f"model is a {type(model).__name__}. Pass what mcjax.from_pymc, from_bambi, "
            "from_stan or from_numpyro returns. For a function of your own, use logdensity=."
        )
    for name in ("logdensity", "data", "constraints"):
        if given[name] is not None:
            raise ArgumentError(f"{name} has no use here, as model has its own. Leave it out.")
    track = given["track"]
    if track is not None:
        require_callable("track", track)
    logdensity, kernel = model.logdensity, model.kernel
    if hasattr(model, "_as_sampled"):
        logdensity, kernel = model._as_sampled(result)
    return given | {
        "logdensity": logdensity,
        "constraints": model.constraints,
        "kernel": given["kernel"] or kernel,
        "track": model.track if track is None else lambda position: track(model.track(position)),
    }
