"""From a run to its evidence: draw on, fit a proposal, bridge, and judge the result.

It works on flat, unconstrained positions, whose density includes the Jacobians. A result's own
draws may be constrained, tracked or not kept at all, so the chains are run on for new ones.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mcjax._util.arguments import key_words
from mcjax.diagnosis import Diagnosis, Problem, listed
from mcjax.engine.evidence.bridge import Bridge, bridge
from mcjax.engine.evidence.constants import dropped_constant
from mcjax.engine.evidence.proposal import Proposal
from mcjax.engine.execution.executor import Executor
from mcjax.engine.identity import ABSOLUTE, RELATIVE
from mcjax.engine.run import Run, Sampling
from mcjax.engine.snapshot import Snapshot
from mcjax.errors import ArgumentError
from mcjax.estimate import Estimate
from mcjax.jaxpr.program import Program
from mcjax.state import Chains, Transitions, map_tuning
from mcjax.storage.contents import Output
from mcjax.target.layout import Layout
from mcjax.target.recorder import BATCH_VALUES, MAX_BATCH
from mcjax.target.user_code import explained_callbacks

# It makes as many draws as the run did, within these limits. Each chain makes enough of them to
# show its autocorrelation.
MIN_DRAWS, MAX_DRAWS, MIN_LENGTH = 2**13, 2**18, 256
# The draws are thinned to at most so many numbers.
MAX_VALUES = 2**24
# The work on them is done in blocks of about so many.
BLOCK_VALUES = 2**20
# The error is first order in two means. It holds if so many points lie where both densities do, and
# if it is itself no larger than this.
MIN_SHARED, MAX_STDERR = 100, 0.2
# A float is in truth discrete if most moves return to earlier values, and these are more than so
# many roundings apart.
ROUNDINGS = 16


def log_evidence(output: Output, run: Run | Snapshot | None, key: Any) -> Estimate:
    """See `Result.log_evidence`."""
    generator = np.random.default_rng(key_words(key))
    executor, sampling = _restored(run)
    layout = executor.model.layout
    positions, heights = _new_draws(executor, sampling, output, generator)

    with np.errstate(all="ignore"):
        found = _bridged(executor, positions, heights, generator)
    dropped, unknown = dropped_constant(executor.model, positions, heights)
    held = positions[len(positions) // 2 :]
    problems = (*output.diagnosis.problems, *_problems(found, held, layout), *unknown)
    rounding = float(np.spacing(np.abs(heights).mean()))
    return Estimate(found.value + dropped, math.hypot(found.stderr, rounding), Diagnosis(problems))


def _bridged(
    executor: Executor, positions: np.ndarray, heights: np.ndarray, generator: np.random.Generator
) -> Bridge:
    # A proposal that was fitted to the draws in the bridge would bias the estimate downwards.
    half, layout = len(positions) // 2, executor.model.layout
    fitted, held = (x.reshape(-1, layout.size) for x in (positions[:half], positions[half:]))
    if not all(np.isfinite(x.var(1, dtype=float)).all() for x in _blocks(fitted.T)):
        return Bridge(math.nan, math.inf, 0.0)
    proposal = Proposal.fit(fitted, layout.discrete)
    evaluate = _evaluator(executor, positions[-1], heights[-1])
    at_draws, at_proposals = [], []
    for block in _blocks(held):
        points = proposal.sample(generator, len(block)).astype(layout.dtype)
        proposed = evaluate(points)
        ratios = proposed - proposal.logdensity(points)
        at_proposals.append(np.where(np.isfinite(proposed), ratios, -np.inf))
        at_draws.append(proposal.logdensity(block))
    ratios = heights[half:] - np.concatenate(at_draws).reshape(heights[half:].shape)
    return bridge(ratios.T, np.concatenate(at_proposals))


def _blocks(array: np.ndarray) -> list[np.ndarray]:
    """Views of `array`, split along its first axis."""
    return np.array_split(array, min(math.ceil(array.size / BLOCK_VALUES), len(array)))


def _restored(run: Run | Snapshot | None) -> tuple[Executor, Sampling]:
    if isinstance(run, Run):
        chains = run.executor.complete(run.sampling.chains)
        return run.executor, run.sampling._replace(chains=chains)
    if run is None or run.call is None:
        raise ArgumentError(
            "log_evidence evaluates the model, which a result that was loaded or copied does not "
            "hold. Give it the model again with result.extend(1, logdensity=...), and call "
            "log_evidence on the result of that."
        )
    executor = run.call.make_executor(run.plan)
    return executor, run.sampling(executor)


def _new_draws(
    executor: Executor, sampling: Sampling, output: Output, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and log-densities, `(draw, chain, ...)`, from one chain of each superchain."""
    few = np.unique(executor.plan.ancestors(), return_index=True)[1]
    wanted = np.clip(output.num_chains * output.num_draws, MIN_DRAWS, MAX_DRAWS)
    length = max(int(wanted) // len(few), MIN_LENGTH)
    thin = max(round(sampling.tally.transitions / output.num_chains / output.num_draws), 1)
    room = max(MAX_VALUES // (len(few) * executor.model.layout.size), 16)
    stride = thin * math.ceil(length / room)

    shape = math.ceil(length * thin / stride), len(few)
    layout = executor.model.layout
    positions, heights = (
        np.empty((*shape, layout.size), layout.dtype),
        np.empty(shape, layout.dtype),
    )

    def keep(_: slice, offset: int, made: Transitions) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(-offset % stride, None, stride)
        return made.position[rows].copy(), made.logdensity[rows].copy()

    # Noise depends on the number of the transition, so the key picks one that no run reaches.
    chains = Chains(sampling.chains.take(few).state, int(generator.integers(2**40, 2**41)))
    tuning = map_tuning(sampling.tuned.tuning, lambda step_sizes: step_sizes[few])
    _, tiles = executor.stream(chains, tuning, length * thin, keep)
    first = 0
    while tiles:  # each is dropped as soon as it is copied
        chunks = tiles.pop(0)
        own = slice(first, first := first + chunks[0][1].shape[1])
        for part, whole in enumerate((positions, heights)):
            np.concatenate([x[part] for x in chunks], out=whole[:, own])
    return positions, heights


def _problems(found: Bridge, draws: np.ndarray, layout: Layout) -> Iterator[Problem]:
    count = len(draws) * draws.shape[1]
    if not (found.overlap * count >= MIN_SHARED and found.stderr <= MAX_STDERR):
        yield Problem(
            "poor_overlap",
            "the evidence",
            f"the normal proposal and the draws overlap by only {found.overlap:.2g}, which is too "
            f"little for {count:,} draws, so neither the estimate nor its error holds.",
            "Extend the run, reparameterise so that the target is nearer to a normal one, sum out "
            "discrete variables, or use mcjax.smc.",
        )
    repeated = ~layout.discrete & np.concatenate([_takes_few_values(x) for x in _blocks(draws.T)])
    if repeated.any():
        yield Problem(
            "repeated_values",
            listed(np.array(layout.names())[repeated]),
            "is a float that takes only a few values, but the evidence integrates over all.",
            "If it is discrete, make it an integer in init, so that the evidence sums over it.",
        )


def _takes_few_values(draws: np.ndarray) -> np.ndarray:
    """For each coordinate of `(coordinate, chain, draw)` draws."""
    ordered = np.sort(draws.reshape(len(draws), -1))
    gaps, moves = np.diff(ordered), (draws[..., 1:] != draws[..., :-1]).sum((1, 2))
    wide, distinct = gaps > ROUNDINGS * np.spacing(abs(ordered[:, 1:])), gaps > 0
    return (2 * distinct.sum(1) < moves) & (wide == distinct).all(1)


def _evaluator(
    executor: Executor, draws: np.ndarray, heights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The log-density of points, in large batches, which is many times sooner than by tiles.

    That traces the model anew, and a global that it reads may have changed since the run. If it no
    longer gives these `heights` at these `draws`, the run's own program does the work.
    """
    model = executor.model
    size = int(np.clip(BATCH_VALUES // max(model.cost.largest, model.layout.size), 1, MAX_BATCH))
    function = jax.vmap(lambda data, x: model.density(data)(x), (None, 0))
    program = Program(function, model.data, np.resize(draws, (size, model.layout.size)))

    def evaluate(rows: np.ndarray) -> np.ndarray:
        batches = np.resize(rows, (-(-len(rows) // size), size, model.layout.size))
        with explained_callbacks():
            return np.concatenate([program(model.data, x) for x in batches])[: len(rows)]

    eps = np.finfo(heights.dtype).eps
    if np.allclose(evaluate(draws), heights, eps**RELATIVE, eps**ABSOLUTE):
        return evaluate
    return lambda points: executor.evaluate(points).logdensity
