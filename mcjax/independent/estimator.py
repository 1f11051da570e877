"""Turn batches of a function's values into sums, and sums into an estimate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._util import precision
from mcjax.diagnosis import Problem
from mcjax.errors import DensityError
from mcjax.independent.replicates import error_at_jumps, error_at_poles, largest_jumps
from mcjax.independent.resolution import Resolution
from mcjax.independent.sums import Sums
from mcjax.independent.tails import Tail, carriers, has_few_carriers
from mcjax.independent.weights import Weights, effective_size, exponentiate, weight_problems

# A control's mean that is this many standard errors from the one declared was declared wrongly.
WRONG_CONTROL = 6.0
_PILOT_SIZE = 1024


class Integrands(NamedTuple):
    """What is averaged. Leaves have one entry for each point along their last axis.

    Attributes:
        values: a pytree.
        controls: an array whose true mean is zero, or None.
        weights: unnormalised, as `Weights` or as an array of their logarithms; or None.
        varied: if values are means of pairs, whether any pair differed: like `values`, but
            without their last axis.
        points: the first few of the points, for checks. Their leaves are `(point, ...)`.
    """

    values: Any
    controls: Any = None
    weights: Any = None
    varied: Any = None
    points: Any = None


class Estimator:
    """Reads batches that are laid out like `first`, each of `replicates` runs of points.

    Values are summed about a typical one from `first`, so that no digits cancel. Points that
    are not random, as on a grid, have no error but that of rounding.
    """

    def __init__(
        self,
        first: Integrands,
        replicates: int = 1,
        self_normalised: bool = True,
        judges_weights: bool = False,
        is_random: bool = True,
    ) -> None:
        self._tree: Any = jax.tree.structure(first.values)
        leaves = jax.tree.leaves(first.values)
        self._shapes = [leaf.shape[:-1] for leaf in leaves]
        self._edges = np.cumsum([0, *map(math.prod, self._shapes)])
        self._is_event = np.repeat([x.dtype == bool for x in leaves], np.diff(self._edges))
        floats = [x.dtype for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)]
        self._epsilon = max([float(jnp.finfo(dtype).eps) for dtype in floats], default=0.0)
        self._replicates, self._width = replicates, self._edges[-1]
        self._weighted = first.weights is not None
        self._is_ratio = self._weighted and self_normalised
        self.num_controls = 0 if first.controls is None else len(first.controls)
        self._judges_weights = self._is_ratio and judges_weights
        self._centre = self._typical(first)
        flags = [np.ravel(leaf) for leaf in jax.tree.leaves(first.varied)]
        self._varied = np.concatenate(flags) if flags else np.False_
        self._is_random, self._resolution = is_random, Resolution.of(first.points)
        self._dtype = min(floats, key=lambda x: x.itemsize, default=jnp.result_type(float))
        self._jumps = self._find_jumps(first) if replicates > 1 else (np.zeros(0), 0.0)

    @classmethod
    def value_of(cls, terms: Integrands, self_normalised: bool = True) -> np.ndarray:
        """The flat estimate from one batch alone."""
        estimator = cls(terms, self_normalised=self_normalised)
        count = jax.tree.leaves(terms.values)[0].shape[-1]
        return estimator.estimate(estimator.sums(terms, 0, count))[0]

    def sums(
        self, terms: Integrands, start: int, stop: int, keep: int = 0, earlier: Sums | None = None
    ) -> Sums:
        """The sums over points `start` to `stop` of each replicate. See `Sums.of`."""

        def cut(array: Any) -> np.ndarray:
            size = array.shape[-1] // self._replicates
            return np.asarray(array).reshape(-1, self._replicates, size)[..., start:stop]

        with np.errstate(invalid="ignore", over="ignore"):
            rows, covariates, log_scale = self._rows(terms, cut)
            sums = Sums.of(rows, covariates, keep, log_scale, earlier, self._judges_weights)
        if not np.isfinite(sums.squares).all():
            name = "control" if np.isfinite(sums.squares[: self._width]).all() else "f"
            raise DensityError(
                f"{name} is NaN, infinite or too large to square at a sampled point. Guard it "
                "with jnp.where, or sample only where it is defined."
            )
        return sums

    def estimate(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """The flat value and its standard error, which includes that of rounding."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            value, stderr = sums.ratio() if self._is_ratio else sums.regression()
            stderr = stderr[: self._width] if self._is_random else np.zeros(self._width)
            if self._replicates > 1:
                stderr = self._widened(stderr, sums)
            scale = 1.0 if self._is_ratio else np.exp(sums.log_scale)
            value = self._centre + scale * value[: self._width]
            return value, np.hypot(scale * stderr, self.rounding(value, sums))

    def rounding(self, value: np.ndarray, sums: Sums) -> np.ndarray:
        """The error from rounding the values and the points, which no number of them reduces."""
        count = sums.squares[-1] if self._is_ratio else sums.num_terms
        # Moving the points by a share of their spread moves a mean by about that share of the
        # values' spread. Rounding to steps of s moves a number by s / sqrt(12).
        shift = self._resolution.step * np.sqrt(sums.squares[: self._width] / count / 12)
        return np.hypot(self._epsilon * value, shift)

    def rounding_remedy(self) -> str:
        return precision.remedy(self._dtype, "raise target_stderr")

    def unflatten(self, flat: np.ndarray) -> Any:
        """A pytree like the function's, from the last axis. A lone number becomes a float."""
        parts = zip(np.split(flat, self._edges[1:-1], -1), self._shapes, strict=True)
        leaves = [part.reshape(flat.shape[:-1] + shape) for part, shape in parts]
        return self._tree.unflatten([leaf if leaf.ndim else float(leaf) for leaf in leaves])

    def never_varied(self, sums: Sums) -> np.ndarray:
        """Which values were the same at every point."""
        return (sums.squares[: self._width] == 0) & ~self._varied

    def is_blind(self, sums: Sums) -> np.ndarray:
        """Which values were always zero, or events that always happened."""
        return self.never_varied(sums) & (self._is_event | (self._centre == 0))

    def rests_on_few(self, sums: Sums) -> np.ndarray:
        """Which sums come from so few points that their errors mean little."""
        return has_few_carriers(sums.top[: self._width], sums.num_terms)

    def problems(self, sums: Sums, must_vary: bool) -> tuple[Problem, ...]:
        """What the points, values and controls give reason to doubt.

        If the values `must_vary`, any constant is as doubtful as a zero.
        """
        problems = list(self._resolution.problems)
        if (blind := self.never_varied(sums) if must_vary else self.is_blind(sums)).any():
            cause = (
                f"It took one value at all {sums.num_terms} points, so its error is unknown: "
                f"anything rarer than {min(3 / sums.num_terms, 1):.1g} may have been missed."
            )
            remedy = "Take more samples, or sample nearer to where it varies."
            problems.append(Problem("no_variation", self._name(blind.argmax()), cause, remedy))
        for row, is_few in enumerate(self.rests_on_few(sums)):
            if found := self._tail_problems(sums, row, is_few):
                problems += found
                break
        if self.num_controls and self._controls_are_off(sums):
            cause = "It is further from the mean of control than chance allows."
            remedy = "Pass the exact mean, since any error in it biases the estimate."
            problems.append(Problem("wrong_control_mean", "control_mean", cause, remedy))
        return tuple(problems)

    def _tail_problems(self, sums: Sums, row: int, is_few: bool) -> tuple[Problem, ...]:
        tail = Tail.fit(sums.top[row], sums.num_terms)
        if self._weighted and not self._is_ratio and sums.squares[row] > 0:
            # Without normalising, only weight times value matters, however wild the weights.
            share = sums.top[row].max() ** 2 / sums.squares[row]
            return weight_problems(tail, 4 / share, f"weights times {self._name(row)}")
        is_heavy = tail.looks_infinite(self._is_random)
        if is_heavy and not tail.levels_off():
            cause = (
                f"A few huge values dominate (Pareto k is {tail.k:.2f}, above 0.5). Its variance, "
                "and perhaps its mean, may be infinite, or it has a peak too narrow for the points."
            )
            remedy = "Check that the mean exists; then change variables, or sample nearer the peak."
            return (Problem("infinite_variance", self._name(row), cause, remedy),)
        if not (is_heavy or is_few):
            return ()
        cause = (
            f"About {carriers(sums.top[row, None])[0]:.0f} of the {sums.num_terms} points carry "
            "the sum, as with a narrow peak or a rare event, so its error is unknown."
        )
        remedy = "Take many more samples, or move the limits or the distribution close to the peak."
        return (Problem("few_points", self._name(row), cause, remedy),)

    def weight_problems(self, sums: Sums) -> tuple[Problem, ...]:
        """What the weights of a self-normalised average give reason to doubt."""
        if not self._is_ratio:
            return ()
        tail, ess = Tail.fit(sums.top[-1], sums.num_terms), effective_size(sums)
        return weight_problems(tail, ess)

    def _rows(
        self, terms: Integrands, cut: Callable[[Any], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """A `cut` of the centred and weighted values, their covariates, and their log scale."""
        leaves = [cut(leaf) for leaf in jax.tree.leaves(terms.values)]
        rows = np.empty((self._width, *leaves[0].shape[1:]))
        for index, leaf in enumerate(leaves):
            own = slice(*self._edges[index : index + 2])
            np.subtract(leaf, self._centre[own, None, None], out=rows[own])
        covariates = cut(terms.controls).astype(float) if self.num_controls else rows[:0]
        if not self._weighted:
            return rows, covariates, 0.0
        weights, log_scale = _weights(terms.weights, cut)
        rows *= weights
        if weights.min() == 0:  # the function need not be defined where there is no weight
            np.copyto(rows, 0, where=weights == 0)
        return rows, weights if self._is_ratio else covariates, log_scale

    def _find_jumps(self, first: Integrands) -> tuple[np.ndarray, float]:
        """The largest jump in each row among the points of `first`, and their log scale."""
        places = np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(first.points)])

        def cut(array: Any) -> np.ndarray:
            return np.asarray(array).reshape(-1, 1, array.shape[-1])[..., : len(places)]

        with np.errstate(invalid="ignore", over="ignore"):
            rows, _, log_scale = self._rows(first, cut)
            line = places[:, 0] if places.shape[1] == 1 else None
            return largest_jumps(rows[:, 0], line), log_scale

    def _widened(self, stderr: np.ndarray, sums: Sums) -> np.ndarray:
        """`stderr`, raised to allow for replicates that agree by accident."""
        top, (jumps, log_scale) = sums.top[: self._width], self._jumps
        jumps = jumps * np.exp(min(log_scale - sums.log_scale, 0))
        # Replicates that agree exactly show a step, even one that the first points missed.
        agree = np.ptp(sums.total[: self._width], axis=1) == 0
        jumps = np.where(agree & (jumps == 0), top.max(1, initial=0), jumps)
        count = sums.total[-1].sum() if self._is_ratio else sums.num_terms
        if not self.num_controls:  # a good control has the same poles, and cancels them
            stderr = np.maximum(stderr, error_at_poles(top, self._replicates, count))
        return np.hypot(stderr, error_at_jumps(jumps, count))

    def _controls_are_off(self, sums: Sums) -> bool:
        mean = sums.total[self._width :].sum(1) / sums.num_terms
        _, stderr = sums._replace(cross=sums.cross[:0]).regression()
        rounding = 4 * self._epsilon * np.sqrt(sums.squares[self._width :] / sums.num_terms)
        return bool((abs(mean) > WRONG_CONTROL * stderr[self._width :] + rounding).any())

    def _typical(self, first: Integrands) -> np.ndarray:
        if self._weighted and not self._is_ratio:
            return np.zeros(self._width)
        chosen: Any = slice(_PILOT_SIZE)
        if self._is_ratio:
            chosen = [np.asarray(jax.tree.leaves(first.weights)[0]).argmax()]
        leaves = [np.asarray(leaf)[..., chosen] for leaf in jax.tree.leaves(first.values)]
        rows = np.vstack([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]).astype(float)
        return np.nan_to_num(np.sort(rows)[:, rows.shape[1] // 2], posinf=0, neginf=0)

    def _name(self, row: Any) -> str:
        return "f" if self._width == 1 else f"element {row} of f"


def _weights(weights: Any, cut: Callable[[Any], np.ndarray]) -> Weights:
    """A `cut` of a batch's weights, on a scale of its own so that their squares do not vanish."""
    if not isinstance(weights, Weights):
        return exponentiate(cut(weights))
    part = cut(weights.values)
    if part.size == weights.values.size:
        return Weights(part, weights.log_scale)
    if not (largest := part.max()):
        return Weights(part, -math.inf)
    return Weights(part / largest, weights.log_scale + math.log(largest))
