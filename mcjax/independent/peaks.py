"""Check the particles of SMC against the peaks that gradient ascent finds from the prior's draws.

A narrow mode holds little mass at low powers of the likelihood, so every island can lose it, and
then they all agree. Its slopes reach much further than its mass does, so ascent still finds it.
The mass around each peak is measured by importance sampling, and compared with the share of the
particles there.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mcjax._util import precision
from mcjax.diagnosis import Diagnosis, Problem
from mcjax.geometry.ascent import ascend_on_host
from mcjax.geometry.lanczos import Evaluate
from mcjax.independent.batches import on_host
from mcjax.independent.islands import Islands
from mcjax.state import State
from mcjax.target.data import Data
from mcjax.target.layout import Layout, leaf_name, scalar_names

# Ascent takes this many steps, the first of them this long in the prior's standard deviations.
NUM_STEPS, FIRST_STEP = 20, 0.02
# The highest peaks are examined, each with this many draws.
MAX_PEAKS, NUM_DRAWS = 8, 512
# A peak's curvature is a dense matrix, which takes too long to factorise in more dimensions.
MAX_DIMENSION = 256
# Curvature is read from differences this long, in the posterior's standard deviations.
DIFFERENCE = 0.01
# A peak's region holds this much of a normal law with its curvature. A point within the wider
# region of the second share belongs to the same peak.
REGION_SHARE, SAME_PEAK_SHARE = 0.9, 0.9999
# Particles are missing if they fall short by this many standard errors, and by this share of all.
SHORTFALL_ERRORS, MIN_SHORTFALL = 4.0, 0.01
# A message gives this many scalars of a peak's position.
MAX_NAMED = 6


class _Peak(NamedTuple):
    """A normal law: `root` maps differences from `centre` to independent standard normals."""

    centre: np.ndarray
    root: np.ndarray

    def holds(self, points: np.ndarray, share: float) -> np.ndarray:
        """Which `points` lie in the ellipsoid that has this `share` of the law."""
        from scipy.special import chdtri

        distances = (((points - self.centre) @ self.root) ** 2).sum(-1)
        return distances < chdtri(len(self.centre), 1 - share)

    def log_mass(self, evaluate: Evaluate, generator: np.random.Generator) -> tuple[float, float]:
        """The log of the density's integral over this peak's region, and its error."""
        normals = generator.standard_normal((NUM_DRAWS, len(self.centre)))
        draws = self.centre + normals @ np.linalg.inv(self.root)
        log_law = np.linalg.slogdet(self.root)[1] - (normals**2 + math.log(2 * math.pi)).sum(1) / 2
        is_inside = self.holds(draws, REGION_SHARE)
        logs = np.where(is_inside, evaluate(draws).logdensity - log_law, -np.inf)
        if logs.max() == -np.inf:
            return -math.inf, 0.0
        weights = np.exp(logs - logs.max())
        error = weights.std() / weights.mean() / NUM_DRAWS**0.5
        return logs.max() + math.log(weights.mean()), error


def check_peaks(
    logdensity: Callable[[Array, Data], Array],
    data: Data,
    layout: Layout,
    starts: np.ndarray,
    islands: Islands,
    generator: np.random.Generator,
) -> Diagnosis:
    """Whether a peak of `logdensity` uphill from `starts`, the prior's draws, lacks particles."""
    unchecked = "A mode that all the particles lost would go unseen, as the search for one "
    if layout.size > MAX_DIMENSION or layout.discrete.any():
        return Diagnosis(
            notes=(f"{unchecked}takes at most {MAX_DIMENSION} floats, and no integers.",)
        )

    def evaluate(points: np.ndarray) -> State:
        heights, gradients = (x.astype(float) for x in program(points))
        return State(points, np.where(np.isfinite(heights), heights, -np.inf), gradients)

    try:
        program = on_host(jax.value_and_grad(logdensity), starts[:NUM_DRAWS], data)
        return Diagnosis(_lost_mode_problems(evaluate, starts, islands, layout, generator))
    except (ValueError, TypeError, NotImplementedError, jax.errors.JaxRuntimeError):
        return Diagnosis(notes=(f"{unchecked}could not take the gradient of log_likelihood.",))


def _lost_mode_problems(
    evaluate: Evaluate,
    starts: np.ndarray,
    islands: Islands,
    layout: Layout,
    generator: np.random.Generator,
) -> tuple[Problem, ...]:
    particles = islands.particles.reshape(-1, layout.size)
    with np.errstate(all="ignore"):
        peaks = _find_peaks(evaluate, starts, particles)
        if not peaks:
            return ()
        masses = [peak.log_mass(evaluate, generator) for peak in peaks]
        log_masses, mass_errors = np.transpose(masses)
        inside = (peak.holds(islands.particles, REGION_SHARE) for peak in peaks)
        shares, errors = np.transpose([islands.mean(x) for x in inside])
        # The fullest region sets the scale too, as the evidence may be low by chance.
        fullest = shares.argmax()
        implied = log_masses[fullest] - np.log(shares[fullest]) if shares.any() else -np.inf
        log_ratios = log_masses - max(islands.log_evidence, implied)
        # Mass that the particles lack adds to the whole, which keeps a share below one.
        due = np.exp(log_ratios - np.logaddexp(np.log1p(-shares), log_ratios).clip(0))
        relative = mass_errors + errors[fullest] / max(shares[fullest], MIN_SHORTFALL)
        errors = np.hypot(errors + due * relative, np.sqrt(due / len(particles)))
    is_short = due - shares > np.maximum(SHORTFALL_ERRORS * errors, MIN_SHORTFALL)
    if not is_short.any():
        return ()
    worst = np.where(is_short, due - shares, 0).argmax()
    where = _describe(layout.unflatten(peaks[worst].centre))
    cause = (
        f"The mode near {where} holds about {due[worst]:.0%} of the posterior, but "
        f"{shares[worst]:.0%} of the particles, so the draws and the evidence are wrong."
    )
    remedy = (
        "Use many more particles, or a narrower prior; or use importance_sample, with a mixture "
        "of one fit_proposal from each mode."
    )
    return (Problem("lost_mode", "draws", cause, remedy),)


def _describe(position: Any) -> str:
    """The first few scalars of a position, by name."""
    scalars = [
        f"{name} = {value:.3g}"
        for path, leaf in jax.tree.flatten_with_path(position)[0]
        for name, value in zip(scalar_names(leaf_name(path), leaf.shape), leaf.ravel(), strict=True)
    ]
    return ", ".join(scalars[:MAX_NAMED] + ["..."] * (len(scalars) > MAX_NAMED))


def _find_peaks(evaluate: Evaluate, starts: np.ndarray, particles: np.ndarray) -> list[_Peak]:
    """The highest distinct peaks. Ascents that end lower than most particles are left out."""
    scale = precision.spread(starts)
    scale = np.where(scale > 0, scale, 1)
    ends = _ascend(evaluate, starts, scale)
    few = particles[:: math.ceil(len(particles) / NUM_DRAWS)]
    is_high = ends.logdensity > np.median(evaluate(few).logdensity)
    points = ends.position[is_high][np.argsort(-ends.logdensity[is_high])]
    steps = DIFFERENCE * precision.spread(particles)
    peaks: list[_Peak] = []
    while len(points) and len(peaks) < MAX_PEAKS:
        peaks.append(_fit_peak(evaluate, points[0], steps, scale))
        points = points[1:][~peaks[-1].holds(points[1:], SAME_PEAK_SHARE)]
    return peaks


def _ascend(evaluate: Evaluate, points: np.ndarray, scale: np.ndarray) -> State:
    """With no memory, as in so few steps a short one ends further from a badly scaled peak."""
    starts, variances = evaluate(points), scale.astype(float) ** 2
    rates = FIRST_STEP / np.linalg.norm(starts.gradient * scale, axis=1)
    return ascend_on_host(
        evaluate, starts, lambda x: x * variances, rates, max_steps=NUM_STEPS, memory=0
    )


def _fit_peak(evaluate: Evaluate, point: np.ndarray, steps: np.ndarray, scale: np.ndarray) -> _Peak:
    """The normal law with the curvature at `point`, but in no direction wider than the prior."""
    gradients = evaluate(np.vstack([point, point + np.diag(steps)])).gradient
    curvature = (gradients[0] - gradients[1:]) / steps[:, None] * np.outer(scale, scale)
    curvature = np.nan_to_num(curvature, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(curvature / 2 + curvature.T / 2)
    return _Peak(point, vectors * np.sqrt(np.maximum(abs(values), 1)) / scale[:, None])
