"""Expectations and integrals, with their errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcjax._util.arguments import as_count, as_positive
from mcjax._util.jax_settings import entry_point
from mcjax.diagnosis import warn_unless_ok
from mcjax.distributions.base import as_parameter
from mcjax.distributions.composite import as_distribution
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate
from mcjax.independent.batches import Stream, as_sample_count, for_checks
from mcjax.independent.box import Box
from mcjax.independent.designs import Task, grid_average, plain_average, sobol_average
from mcjax.independent.estimator import Integrands
from mcjax.target.data import Data
from mcjax.target.user_code import real_function, require_point_function, scalar_function

DEFAULT_MAX_SAMPLES = 2**30


@entry_point
def expectation(
    f: Callable[..., Any],
    distribution: Any,
    *,
    key: Any = None,
    num_samples: int | None = None,
    method: str = "plain",
    target_stderr: float | None = None,
    max_samples: int | None = None,
    antithetic: bool = False,
    control: Callable[..., Any] | None = None,
    control_mean: Any = None,
    data: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate E f(X), in constant memory.

    >>> import mcjax
    >>> tail = expectation(lambda x: x > 1, mcjax.distributions.normal(), key=0, num_samples=1e6)
    >>> f"{tail.value:.2f}"
    '0.16'

    Args:
        f: from one draw, and `data` if given, to a number, a boolean, an array or a pytree.
        distribution: the law of X: a distribution, or any function from a key to one draw.
        key: an int or a JAX key. Only a grid does without.
        num_samples: how many times to evaluate `f`. Sobol points round it up, by at most a
            sixteenth, and a grid rounds it down.
        method: "plain" for independent draws, "sobol" for scrambled Sobol points, whose error
            comes from independent scrambles, or "grid" for the midpoint rule.
        target_stderr: in place of `num_samples`, go on until every error is this small.
        max_samples: the most to spend on `target_stderr`; 2**30 by default.
        antithetic: pair each plain draw with its mirror image, which helps a monotone `f`.
        control: a function like `f`, giving one or more numbers that correlate with it.
        control_mean: their exact expectation.
        data: passed to `f` and `control` as a second argument.
        progress: whether to show a bar; by default, in a terminal or notebook.
    """
    require_point_function("f", f, data)
    law = as_distribution("distribution", distribution, needs_density=False)
    if not law._num_uniforms and (antithetic or method in ("sobol", "grid")):
        raise ArgumentError(
            "distribution is not a fixed map of uniform numbers, as Sobol points, grids and "
            "antithetic pairs need. Leave method and antithetic out, or start from "
            "distributions.uniform or distributions.normal and transform the draw inside f."
        )
    controls = _Controls(control, control_mean, data)

    def terms(points: Any, data: Data) -> Integrands:
        def at(point: Any) -> Integrands:
            values = real_function("f", data.bind(f))(point)
            return Integrands(values, controls.centred(point, data))

        return jax.vmap(at, out_axes=-1)(points)._replace(points=for_checks(points))

    budget = _budget(num_samples, target_stderr, max_samples, controls.size, antithetic)
    source = law._num_uniforms or 0, law._from_uniforms, law._sample
    inputs = Data.read(data)
    task = Task(inputs.bind(f), terms, *source, inputs, *budget, progress)
    return _run(task, key, method, antithetic, controls.size)


@entry_point
def integrate(
    f: Callable[..., Any],
    lower: Any,
    upper: Any,
    *,
    key: Any = None,
    num_samples: int | None = None,
    method: str = "sobol",
    logdensity: Callable[..., Any] | None = None,
    target_stderr: float | None = None,
    max_samples: int | None = None,
    antithetic: bool = False,
    control: Callable[..., Any] | None = None,
    control_mean: Any = None,
    data: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the integral of `f` over a box. Other arguments are as in `expectation`.

    >>> f"{integrate(lambda x: x**2, 0, 3, key=0, num_samples=4096).value:.2f}"
    '9.00'

    Args:
        lower: the box's lower limits, laid out like one point: a number, array or dict.
        upper: its upper limits. Any limit may be infinite; half of the points on such an axis
            then fall within 1 of its finite end, or of zero.
        logdensity: if given, the result is the mean of `f` under this unnormalised density,
            restricted to the box.
        control_mean: the exact integral of `control` over the box.
    """
    require_point_function("f", f, data)
    box, controls = Box(lower, upper), _Controls(control, control_mean, data)
    if logdensity is not None:
        require_point_function("logdensity", logdensity, data)
        if antithetic or controls.size:
            raise ArgumentError("logdensity cannot go with antithetic or control. Leave them out.")

    def terms(placed: Any, data: Data) -> Integrands:
        def at(point: Any, log_jacobian: Array) -> Integrands:
            values = real_function("f", data.bind(f))(point)
            if logdensity is not None:
                log_weight = scalar_function("logdensity", data.bind(logdensity))(point)
                return Integrands(values, None, log_weight + log_jacobian)

            def stretch(value: Array) -> Array:
                return jnp.where(value == 0, 0, value * jnp.exp(log_jacobian) * box.volume)

            return Integrands(jax.tree.map(stretch, values), controls.centred(point, data, stretch))

        return jax.vmap(at, out_axes=-1)(*placed)._replace(points=for_checks(placed[0]))

    budget = _budget(num_samples, target_stderr, max_samples, controls.size, antithetic)
    inputs = Data.read(data)
    task = Task(inputs.bind(f), terms, box.dimension, box.place, None, inputs, *budget, progress)
    return _run(task, key, method, antithetic, controls.size)


class _Controls:
    """The user's control variates, of which there may be none."""

    def __init__(self, function: Any, mean: Any, data: Any) -> None:
        if (function is None) != (mean is None):
            raise ArgumentError("control and control_mean go together. Pass both or neither.")
        if function is not None:
            require_point_function("control", function, data)
        self._function = function
        self._mean = as_parameter("control_mean", [] if mean is None else mean).ravel()
        self.size = len(self._mean)

    def centred(self, point: Any, data: Data, stretch: Any = jnp.asarray) -> Array | None:
        if self._function is None:
            return None
        leaves = jax.tree.leaves(real_function("control", data.bind(self._function))(point))
        values = jnp.concatenate([leaf.ravel() for leaf in leaves])
        if len(values) != self.size:
            raise ArgumentError(
                f"control returns {len(values)} numbers, but control_mean has {self.size}. "
                "Pass one mean for each."
            )
        return stretch(values) - np.asarray(self._mean, jnp.result_type(float))


def _budget(
    num_samples: Any, target_stderr: Any, max_samples: Any, num_controls: int, antithetic: bool
) -> tuple[int, float | None]:
    fewest = (2 + num_controls) * (2 if antithetic else 1)
    if (num_samples is None) == (target_stderr is None):
        raise ArgumentError("Pass either num_samples or target_stderr, and not both.")
    if target_stderr is not None:
        limit = DEFAULT_MAX_SAMPLES if max_samples is None else max_samples
        return as_count("max_samples", limit, fewest), as_positive("target_stderr", target_stderr)
    if max_samples is not None:
        raise ArgumentError("max_samples limits a run to target_stderr. Pass num_samples alone.")
    return as_sample_count("num_samples", num_samples, fewest), None


def _run(task: Task, key: Any, method: str, antithetic: bool, num_controls: int) -> Estimate:
    if method not in ("plain", "sobol", "grid"):
        raise ArgumentError(f"method is {method!r}. Pass 'plain', 'sobol' or 'grid'.")
    if antithetic and method != "plain":
        raise ArgumentError(f"antithetic cannot go with method={method!r}. Pass method='plain'.")
    if method == "plain":
        estimate = plain_average(task, Stream(key), antithetic)
    elif method == "sobol":
        estimate = sobol_average(task, Stream(key), num_controls)
    elif task.target_stderr is not None or num_controls:
        raise ArgumentError("A grid takes neither target_stderr nor control. Pass method='sobol'.")
    else:
        estimate = grid_average(task)
    warn_unless_ok(estimate.diagnosis)
    return estimate
