"""Metropolis moves of many points at once, with proposals from a guide that is fitted to them.

The target is the prior times the likelihood to a power, where the log-likelihood is at least some
level. A search has a power of zero and a rising level. The posterior has a power of one.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.geometry.metric import exact_dot
from mcjax.independent.batches import fit_program
from mcjax.independent.nested.clusters import fit_clusters, responsibilities
from mcjax.independent.nested.guide import Guide
from mcjax.independent.nested.joint import Joint
from mcjax.independent.nested.points import Points
from mcjax.kernels.t_mixture import TMixture
from mcjax.target.data import Data

# A jump is an independent draw of the mixture. A walk is a step in the shape of one component, and
# a slide is a step along one coordinate, of any length down to a hundred-thousandth of its width.
JUMP, WALK, SLIDE = range(3)
LONGEST_STEP, SLIDE_DECADES = 2.5, 5
# One call of the program makes these moves.
MOVES = JUMP, WALK, JUMP, SLIDE
# Jumps are all that a well-fitted point needs. So in the first calls a walk or a slide is tried
# with only this chance, which rises to one for outliers and in boosted clusters.
FIRST_CALLS, FIRST_CHANCE = 2, 0.1
# Calls go on until this share of the points has jumped.
JUMPED = 0.6


class _Walkers(NamedTuple):
    """What the program carries for each point. The last two are counts."""

    position: Any
    log_prior: Any
    log_likelihood: Any
    jumps: Any
    evaluations: Any


class _Step(NamedTuple):
    """The kind of a move, the least chance of trying it, and each point's noise for it.

    The `noise` of a jump is its destination. Uniform numbers decide which component shapes a step,
    whether the step is tried, and whether it is accepted.
    """

    kind: Any
    least_chance: Any
    noise: Any
    choice: Any
    trial: Any
    log_uniform: Any


class Mutation:
    """Fits clusters and moves points, in one program that takes `block` points at a time."""

    def __init__(self, joint: Joint, block: int) -> None:
        self._joint, self.block = joint, block
        size, self._dtype = joint.layout.size, joint.layout.dtype
        # A component costs the square of the dimension, in work and in the points that it needs.
        self._most_clusters = 48 if size <= 6 else 32 if size <= 12 else 16
        # A level set has an edge, so it needs light tails, and more so in many dimensions.
        self._degrees = 16 + 2 * size
        standard = TMixture.of(np.ones(1), np.zeros((1, size)), np.eye(size)[None], self._degrees)
        guide = Guide(standard, np.ones(1), 0.0, 0.0)
        steps = self._steps(0, guide, np.random.default_rng(0))
        walkers = self._walkers(Points(np.zeros((block, size)), *np.zeros((3, block))))
        examples = walkers, steps, *self._target(guide, 0.0), joint.data
        self._program, _ = fit_program(self._advance, block, *examples)

    def fit(self, points: Points, num_steps: int, default_scale: np.ndarray) -> TMixture:
        """Clusters for where the points are, whatever they weigh."""
        rounding = 4 * np.spacing(abs(points.position).max(0).astype(self._dtype))
        scale = np.maximum(default_scale, rounding)
        return fit_clusters(points.position, self._most_clusters, self._degrees, num_steps, scale)

    def offspring(
        self,
        parents: Points,
        count: int,
        guide: Guide,
        generator: np.random.Generator,
        most_calls: int,
        level: float = -math.inf,
    ) -> Points:
        """At least `count` new points of the guide's target, whose weights sum to one."""
        count += -count % self.block
        starts, guide = guide.parents(parents, count, generator)
        blocks = [self._walkers(starts.take(x)) for x in np.arange(count).reshape(-1, self.block)]
        target = jax.device_put(self._target(guide, level))
        for call in range(most_calls):
            started = []
            for walkers in blocks:
                self._joint.check_time()
                steps = self._steps(call, guide, generator)
                started.append(self._program(walkers, steps, *target, self._joint.data))
            blocks = [_Walkers(*map(np.asarray, x)) for x in started]
            if np.mean([x.jumps > 0 for x in blocks]) >= JUMPED:
                break
        ended = _Walkers(*(np.concatenate(x, dtype=float) for x in zip(*blocks, strict=True)))
        self._joint.tally.num_evaluations += int(ended.evaluations.sum())
        log_boost = guide.log_boost(responsibilities(guide.mixture, ended.position)[0])
        log_weight = starts.log_weight - log_boost
        return Points(ended.position, ended.log_prior, ended.log_likelihood, log_weight).scaled_to(
            0
        )

    def _target(self, guide: Guide, level: float) -> tuple[Guide, np.ndarray]:
        return guide.padded(self._most_clusters + 1, self._dtype), np.array(level, self._dtype)

    def _walkers(self, points: Points) -> _Walkers:
        position, log_prior, log_likelihood, _ = (x.astype(self._dtype) for x in points)
        return _Walkers(position, log_prior, log_likelihood, *np.zeros((2, self.block), np.int32))

    def _steps(self, call: int, guide: Guide, generator: np.random.Generator) -> _Step:
        count, size = self.block, self._joint.layout.size

        def noise(kind: int) -> np.ndarray:
            if kind == JUMP:
                return guide.mixture.draw(count, generator)
            uniform = generator.random((count, 1))
            if kind == WALK:
                lengths = LONGEST_STEP / math.sqrt(size) * 0.1**uniform
                return lengths * generator.standard_normal((count, size))
            lengths = LONGEST_STEP * 0.1 ** (SLIDE_DECADES * uniform**2)
            axes = np.eye(size)[generator.integers(size, size=count)]
            return lengths * generator.standard_normal((count, 1)) * axes

        kinds = np.array(MOVES, np.int32)
        chances = np.where((kinds == JUMP) | (call >= FIRST_CALLS), 1, FIRST_CHANCE)
        choice, trial, uniform = generator.random((3, len(MOVES), count))
        floats = chances, np.stack([noise(x) for x in MOVES]), choice, trial, np.log1p(-uniform)
        with np.errstate(over="ignore"):
            return _Step(kinds, *(x.astype(self._dtype) for x in floats))

    def _advance(
        self, size: int, walkers: _Walkers, steps: _Step, guide: Guide, level: Array, data: Data
    ) -> _Walkers:
        def move(carry: Any, step: _Step) -> tuple[Any, None]:
            return _move(self._joint, size, guide, level, data, carry[0], carry[1], step), None

        return lax.scan(move, (walkers, _locate(guide.mixture, walkers.position)), steps)[0][0]


def _locate(mixture: TMixture, positions: Array) -> tuple[Array, Array]:
    """The components' shares of the density at each position, and the log-density."""
    terms = jax.vmap(lambda position: mixture.log_terms(position)[0])(positions)
    highest = terms.max(1)
    densities = jnp.exp(terms - highest[:, None])
    totals = densities.sum(1)
    return densities / totals[:, None], highest + jnp.log(totals)


def _move(
    joint: Joint,
    size: int,
    guide: Guide,
    level: Array,
    data: Data,
    old: _Walkers,
    place: tuple[Array, Array],
    step: _Step,
) -> tuple[_Walkers, tuple[Array, Array]]:
    """One Metropolis-Hastings step of every point. `place` is what `_locate` gives for them."""
    mixture, is_jump = guide.mixture, step.kind == JUMP
    numbers = np.arange(len(mixture.means))
    # A step takes its shape from a component, which is chosen by its share where the step starts.
    cumulative = exact_dot(place[0], (numbers[:, None] <= numbers).astype(place[0].dtype))
    chosen = (cumulative < step.choice[:, None] * cumulative[:, -1:]).sum(1)
    walk = (mixture.factors[chosen] * step.noise[:, None]).sum(2)
    slide = jnp.linalg.norm(mixture.factors, axis=2)[chosen] * step.noise
    stepped = old.position + jnp.where(step.kind == WALK, walk, slide)
    position = jnp.where(is_jump, step.noise, stepped)
    new_place, log_prior = _locate(mixture, position), joint.log_priors(position)

    def standing(place: Any, log_target: Array) -> tuple[Array, Array]:
        """The log of the boosted target over the proposal to there, and the chance of a step."""
        log_boost = guide.log_boost(place[0], jnp)
        excess = jnp.maximum(log_target + log_boost - place[1] - guide.threshold, 0)
        chance = jnp.maximum(step.least_chance, 1 - jnp.exp(-log_boost - excess))
        share = (place[0] * (numbers == chosen[:, None])).sum(1)
        hastings = jnp.where(is_jump, -place[1], jnp.log(chance * share))
        return log_target + log_boost + hastings, chance

    before, chance = standing(place, old.log_prior + guide.power * old.log_likelihood)
    needed = before + step.log_uniform
    # At a power of zero, a move that the prior refuses needs no likelihood.
    may_pass = (guide.power > 0) | (standing(new_place, log_prior)[0] > needed)
    is_wanted = (step.trial <= chance) & (log_prior > -jnp.inf) & may_pass
    value = joint.log_likelihoods(size, position, is_wanted, old.position, data)
    after, _ = standing(new_place, log_prior + guide.power * value)
    is_accepted = jnp.isfinite(value) & (value >= level) & (after > needed)

    def either(new: Array, kept: Array) -> Array:
        return jnp.where(is_accepted.reshape(-1, *[1] * (new.ndim - 1)), new, kept)

    evaluations = old.evaluations + is_wanted
    new = _Walkers(position, log_prior, value, old.jumps + is_jump, evaluations)
    return jax.tree.map(either, (new, new_place), (old._replace(evaluations=evaluations), place))
