"""Sample a PyMC model with the best gradient that it has: JAX's, PyTensor's, or none."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mcjax.diagnosis import Diagnosis, Problem, listed
from mcjax.errors import ArgumentError, DensityError, GradientError, StartError, StorageError
from mcjax.interop.pymc_graph import GraphFunction, Values, jax_function
from mcjax.interop.pymc_priors import evidence_problems
from mcjax.kernels.base import Kernel
from mcjax.kernels.default import default_without_gradient
from mcjax.result import Result

SLOWER = "Each step calls back to Python, which is much slower than a compiled model."
NO_GRADIENT = "The chains used a kernel that needs no gradient, which is slow in many dimensions"


@dataclasses.dataclass(frozen=True, eq=False)
class Fallbacks:
    """What to try when a model's compiled gradient is missing or not finite.

    Attributes:
        model: the PyMC model, from which an error gets the names of variables.
        function: its log-density, as the only output.
        without_gradient: the kernel for it that needs no gradient.
        evidence_problems: for the result's `log_evidence`.
    """

    model: Any
    function: GraphFunction
    without_gradient: Kernel
    evidence_problems: tuple[Problem, ...]

    @classmethod
    def of(cls, model: Any, function: GraphFunction, supports: Values) -> "Fallbacks":
        return cls(model, function, default_without_gradient(supports), evidence_problems(model))

    def sample(
        self, run: Callable[..., Result], logdensity: Any, kernel: Kernel | None, options: Values
    ) -> Result:
        """`run(logdensity, **options)`, with `kernel` unless `options` has one, or a fallback."""
        try:
            result, notes = self._try_each(run, logdensity, kernel, options)
        except GradientError as error:
            raise GradientError(
                f"The gradient of the model for {listed(self._user_names(error.names))} is not "
                "finite, in JAX or in PyTensor. Leave out kernel=, and sample will choose a kernel "
                "that needs no gradient.",
                error.position,
                error.names,
            ) from None
        except StartError as error:
            raise self._explained(error, options.get("starts") is not None) from None
        # What the run holds, an extension of it will have too.
        result._run.evidence_problems = self.evidence_problems
        result._run.notes = tuple(dict.fromkeys((*notes, *result._run.notes)))
        every = tuple(dict.fromkeys((*notes, *result.diagnosis.notes)))
        return dataclasses.replace(result, diagnosis=Diagnosis(result.diagnosis.problems, every))

    def _try_each(
        self, run: Callable[..., Result], logdensity: Any, kernel: Kernel | None, options: Values
    ) -> tuple[Result, list[str]]:
        """The result, and notes on how it was had."""
        given: Any = options.get("kernel")
        host, lacking = self.function.host, listed(self.function.lacking)
        notes: list[str] = []

        def run_with(logdensity: Any, default: Kernel | None) -> Result:
            return run(logdensity, **options | {"kernel": given or default})

        def run_without_gradient() -> tuple[Result, list[str]]:
            note = f"{NO_GRADIENT}, as neither JAX nor PyTensor gives this model a finite one."
            return run_with(logdensity, self.without_gradient), [*notes, note]

        if host:
            note = f"PyTensor evaluated the terms that use {lacking}, as JAX cannot. {SLOWER}"
            notes.append(note)
        if host and not host.has_gradient and given is None:
            return run_without_gradient()
        if host and not host.has_gradient and getattr(given, "uses_gradient", False):
            raise DensityError(
                f"kernel needs a gradient, and PyTensor has none for {lacking}. Leave out kernel=, "
                "and sample will choose a kernel that needs none."
            )
        try:
            return run_with(logdensity, kernel), notes
        except GradientError as error:
            whole = self.function.all_on_host()
            if whole.has_finite_gradient(error.position):
                note = f"PyTensor gave the gradient, as JAX's is not finite. {SLOWER}"
                return run_with(lambda x: whole(x).popitem()[1], kernel), [note]
            if given is not None:
                raise
        except (ArgumentError, StorageError) as error:
            # A checkpoint or a warm start may come from a call that fell back on the other kernel.
            had_fallen_back = f"was {type(self.without_gradient).__name__}," in str(error)
            if given is not None or not had_fallen_back:
                raise
        return run_without_gradient()

    def _explained(self, error: StartError, is_given: bool) -> StartError:
        """The same fault, with the variables whose terms of the log-density are not finite."""
        import pytensor

        model = self.model
        variables = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        with pytensor.config.change_flags(cxx=""):
            terms = dict(zip([x.name for x in variables], model.logp(sum=False), strict=True))
            function = jax_function(model.value_vars, error.position, terms, model.check_bounds)
        heights = jax.device_get(jax.jit(function)(error.position))
        failed = [x for x in variables if not np.isfinite(heights[x.name]).all()]
        if not failed:
            return error
        where = "at one of starts" if is_given else "at the initial point or anywhere around it"
        remedy = "Check the parameters of each, and the data for missing or infinite values."
        if any(x in model.observed_RVs for x in failed):
            remedy = f"Check that the distribution can give every observed value. {remedy}"
        if not is_given:
            remedy += " If they are right, give the free variables an initval= that suits them."
        found = listed(_described(x.name, heights[x.name]) for x in failed)
        return StartError(f"The model has no density {where}: {found}. {remedy}", error.position)

    def _user_names(self, scalars: Sequence[str]) -> list[str]:
        """The free variables that these scalars of a position, such as `s_log__[0]`, belong to."""
        values = self.model.rvs_to_values
        return [
            x.name
            for x in self.model.free_RVs
            if any(f"{scalar}[".startswith(f"{values[x].name}[") for scalar in scalars)
        ]


def _described(name: str, heights: np.ndarray) -> str:
    bad = np.argwhere(~np.isfinite(heights))
    first = tuple(bad[0].tolist())
    where = f" at {len(bad)} of its {heights.size} values, the first being {[*first]}"
    return f"the log-density of {name} is {heights[first]}{where * (len(bad) < heights.size)}"
