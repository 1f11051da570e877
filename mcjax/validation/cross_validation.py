"""How well a model predicts observations that it was not fitted to."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util.arguments import key_words
from mcjax._util.jax_settings import entry_point
from mcjax._util.progress import Progress
from mcjax.api import sample
from mcjax.diagnosis import Diagnosis, Problem, warn_unless_ok
from mcjax.engine.many.batches import Batches, subfolder, with_least_goal
from mcjax.engine.many.driver import CUT_SHORT
from mcjax.errors import ArgumentError, DiagnosisWarning
from mcjax.kernels.base import Kernel
from mcjax.result import Result
from mcjax.target.data import Data
from mcjax.target.layout import Layout
from mcjax.target.position import read_init
from mcjax.target.user_code import explained, real_function, require_point_function, scalar_function
from mcjax.validation import failures, with_arviz
from mcjax.validation.folds import Folds, read_folds
from mcjax.validation.likelihood import Likelihood, Split
from mcjax.validation.refits import Refit, Refitter
from mcjax.validation.scores import Scores, largest_good_k, left_out_by_reweighting, log_mean


@dataclasses.dataclass(eq=False, repr=False)
class CrossValidation:
    """The outcome of cross-validation. `arviz.compare` takes a dict of these as they are.

    Attributes:
        elpd: the sum of `pointwise`, which estimates the expected log predictive density.
        stderr: its standard error, from the spread of `pointwise`.
        pointwise: the log predictive density of each observation, given those of the other folds.
            It has the shape of the likelihood's terms. Several arrays of terms are flattened and
            joined, in the alphabetical order of their names.
        mcse: the Monte Carlo standard error of each entry of `pointwise`.
        refitted: for each observation, whether the model was fitted again without it.
        diagnosis: of the fit to all the data, of every refit, and of the estimates themselves.
    """

    elpd: float
    stderr: float
    pointwise: np.ndarray
    mcse: np.ndarray
    refitted: np.ndarray
    diagnosis: Diagnosis
    _for_arviz: dict[str, Any]

    def __repr__(self) -> str:
        size = f"{self._for_arviz['n_data_points']:,} observations"
        return (
            f"Cross-validation: elpd {self.elpd:.2f} ± {self.stderr:.2f}, {size}\n{self.diagnosis}"
        )

    __str__ = __repr__

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle names no class of ArviZ, so it opens under any version."""
        return _made, tuple(getattr(self, x.name) for x in dataclasses.fields(CrossValidation))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()


def _made(*fields: Any) -> CrossValidation:
    plain = CrossValidation(*fields)
    return with_arviz.comparable(plain, plain._for_arviz)


@entry_point
def cross_validate(
    log_prior: Callable[[Any], Any],
    log_likelihood: Callable[..., Any],
    init: Any,
    *,
    key: Any,
    data: Any,
    folds: Any = "loo",
    **options: Any,
) -> CrossValidation:
    """Estimate how well a model predicts each observation from the others. It needs ArviZ.

    Args:
        log_prior: `log_prior(position)` is a number.
        log_likelihood: `log_likelihood(position, data)` has a term for each observation, in an
            array or a dict of them. Keep their constants if you will compare models.
        init: one position, as for `sample`.
        key: an int or a JAX key. It also chooses random folds, so give models the same one.
        data: any pytree. Every fit sees all of it, and gives no weight to the terms it leaves out.
        folds: "loo" leaves out one observation at a time. It uses Pareto-smoothed importance
            sampling, and refits the model wherever that is unreliable. A number makes so many
            random folds. A label for each observation, or for each row of them, makes a fold of
            each label. Every such fold is refitted.
        **options: those of `sample`, but for `track` and `keep_draws`. They hold for each fit,
            except that `max_seconds` limits the whole call. Refits aim at an ESS of 400 by default.

    Returns:
        A `CrossValidation`. If its diagnosis is not ok, a `DiagnosisWarning` says why.
    """
    require_point_function("log_prior", log_prior, None)
    require_point_function("log_likelihood", log_likelihood, data)
    read, position = Data.read(data), _layout(init, options).zeros()
    with explained("log_likelihood"):  # as the checks of the data cannot run within a trace
        read.inspect(log_likelihood, [position], _total)
    prior = scalar_function("log_prior", log_prior)
    terms = real_function("log_likelihood", read.bind(log_likelihood))
    return validate(lambda x: (prior(x), terms(x)), init, key, folds, options)


def validate(
    split: Split,
    init: Any,
    key: Any,
    folds: Any,
    options: dict[str, Any],
    summed: Callable[[Any], Any] | None = None,
) -> CrossValidation:
    """`cross_validate`, for a model that gives its log prior and its terms together.

    `summed(position)` gives the terms with their discrete labels summed out, for reweighting.
    """
    began, seed, options = time.monotonic(), key_words(key), _checked(options)
    likelihood = Likelihood(split, _layout(init, options))
    chosen = read_folds(folds, likelihood.layout, seed)
    reweighted = likelihood
    if summed is not None and chosen is None:
        reweighted = Likelihood(lambda x: (0.0, summed(x)), _layout(init, options))
    with_arviz.statistics()

    # Only importance sampling needs many draws. Elsewhere their error is small beside `stderr`.
    fit = _fit_to_all(likelihood, init, key, with_least_goal(options) if chosen else options)
    scores, fitted = Scores.unknown(likelihood.count), np.full(likelihood.count, np.nan)
    if stops := [x for x in fit.diagnosis.problems if x.kind in CUT_SHORT]:
        refitted, stop = np.zeros(likelihood.count, bool), failures.unfinished(stops[0], "all")
        return _outcome(likelihood, chosen, fit, scores, fitted, refitted, (stop,), 0)
    with Progress(options.get("progress")) as bar:
        for block, terms in reweighted.in_blocks(fit.draws, np.arange(likelihood.count)):
            bar.show("scoring", block[0] / likelihood.count)
            # A term that is always zero is that of a masked observation, which does not count.
            fitted[block] = np.where(terms.any((0, 1)), log_mean(terms), np.nan)
            if chosen is None:
                scores.put(block, left_out_by_reweighting(terms))
        bar.show("scoring", 1)

    batches = Batches(likelihood.logdensity, Result._of, seed, began, _for_refits(options, fit))
    refitter = Refitter(likelihood, fit.draws, batches, scores)
    if chosen is None:
        # No Pareto k shows that importance sampling fails for these.
        unseen = likelihood.bounding(fit.draws) | reweighted.with_own_label(fit.draws)
        scores.is_unreliable[unseen] = True
        singles = np.flatnonzero(scores.is_unreliable)
        scores.put(singles, Scores.unknown(len(singles)))
        refitter.leave_out([Refit(likelihood.named(x), x) for x in singles[:, None]])
    else:
        refitter.leave_out([Refit(f"fold {label!r}", x) for x, label in zip(*chosen, strict=True)])
    failed = {} if fit.diagnosis.ok else {"all data": fit.diagnosis}
    problems = (*failures.summed_up(failed, "the fit to"), *refitter.problems())
    refitted, count = refitter.is_refitted, refitter.count
    return _outcome(likelihood, chosen, fit, scores, fitted, refitted, problems, count)


def _total(terms: Any) -> Any:
    """The log-likelihood, which the checks of missing data read as they would a log-density."""
    return sum(map(jnp.sum, jax.tree.leaves(real_function("log_likelihood", lambda: terms)())))


def _layout(init: Any, options: dict[str, Any]) -> Layout:
    kernel = options.get("kernel")

    def mark_integers(position: Any) -> Any:
        return kernel._read_position(position, None) if isinstance(kernel, Kernel) else position

    return read_init(init, options.get("constraints"), mark_integers)[0]


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    options = dict(options)
    if options.pop("track", None) is not None or not options.pop("keep_draws", True):
        raise ArgumentError(
            "Cross-validation reads every draw of the whole position, and returns none. Leave out "
            "track and keep_draws."
        )
    if getattr(options.get("kernel"), "_restates_target", False):
        raise ArgumentError(
            "kernel has updates that you derived from all the data, so a refit could leave nothing "
            "out. Leave kernel out, or pass one that reads only the log-density."
        )
    return options


def _fit_to_all(likelihood: Likelihood, init: Any, key: Any, options: dict[str, Any]) -> Result:
    if options.get("checkpoint") is not None:
        options = options | {"checkpoint": subfolder(options["checkpoint"], "all")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Diagnosis: NOT ok", DiagnosisWarning)  # it is passed on
        (weights,) = likelihood.weights(1)
        return sample(likelihood.logdensity, init, key=key, data=weights, **options)


def _for_refits(options: dict[str, Any], fit: Result) -> dict[str, Any]:
    """Refits begin from the full fit, unless the user has said how a fit is to begin."""
    is_chosen = any(options.get(name) is not None for name in ("starts", "num_warmup"))
    return with_least_goal(options) | {"warm_start": None if is_chosen or fit._run is None else fit}


def _outcome(
    likelihood: Likelihood,
    folds: Folds | None,
    fit: Result,
    scores: Scores,
    fitted: np.ndarray,
    refitted: np.ndarray,
    problems: tuple[Problem, ...],
    num_refits: int,
) -> CrossValidation:
    """`fitted` is each observation's log predictive density given all the data, if it counts."""
    counts = ~np.isnan(fitted) | np.isnan(fitted).all()
    values, count = np.where(counts, scores.value, 0), int(counts.sum())
    if len(unreliable := np.flatnonzero(scores.is_unreliable & refitted)):
        problems += (_imprecise(likelihood.named(unreliable)),)
    note = f"The model was fitted {num_refits:,} more time{'s' * (num_refits > 1)}"
    if folds is None:
        note += f", as importance sampling failed for {likelihood.named(np.flatnonzero(refitted))}"
    diagnosis = Diagnosis(problems, (f"{note}.",) * bool(refitted.any()))
    with np.errstate(all="ignore"):
        elpd, stderr = float(values.sum()), float(np.sqrt(count * values[counts].var()))
    num_draws = fit.num_chains * fit.num_draws
    for_arviz = {
        "kind": "loo" if folds is None else "loo_kfold",
        "elpd": elpd,
        "se": stderr,
        "p": float(fitted[counts].sum() - elpd),
        "n_samples": num_draws,
        "n_data_points": count,
        "warning": not diagnosis.ok,
        "elpd_i": values[counts],
        "pareto_k": scores.pareto_k[counts] if folds is None else None,
        "scale": "log",
        "good_k": largest_good_k(num_draws) if folds is None else None,
    }
    warn_unless_ok(diagnosis)
    arrays = (x.reshape(likelihood.shape) for x in (values, scores.error, refitted))
    return _made(elpd, stderr, *arrays, diagnosis, for_arviz)


def _imprecise(subject: str) -> Problem:
    return Problem(
        "imprecise",
        subject,
        "hardly any draws of the refit give a high likelihood, so the score is noisy and too low.",
        "Pass a larger target_ess. If a fold leaves out a whole group, integrate the group's own "
        "effect out of the likelihood.",
    )
