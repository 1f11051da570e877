"""The compiled program of a stack of data sets: a fixed number of slots, each for one data set.

All state is on the host, and every call fills the slots with data sets that still have work to do.
A data set has its own stream of noise, so its draws do not depend on those that it runs beside.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcjax.engine.call import Call
from mcjax.engine.identity import Probes
from mcjax.engine.many.data_sets import StackedData
from mcjax.engine.many.job import Job
from mcjax.geometry.metric import Dense
from mcjax.jaxpr.program import Program
from mcjax.jaxpr.tracing import staged, trace
from mcjax.kernels.noise import Noise
from mcjax.kernels.schedule import Schedule
from mcjax.state import State, Transitions, Tuning, take
from mcjax.target.density import Density, value_and_grad
from mcjax.target.gradient import Inputs, Rewrites, replaying

# The most transitions in a call, and the positions of a data set that one call records.
CHUNK_LENGTH, RECORDED_POINTS = 32, 512
# The largest array of a call should fit in a core's cache, or else fill an accelerator.
CPU_BYTES, MAX_CPU_SLOTS, ACCELERATOR_BYTES, MAX_ACCELERATOR_SLOTS = 2**17, 16, 2**26, 512
# The trajectories that a transition picks from. Varied steps break resonances, and halved ones
# show whether the usual step keeps the chains out of some region.
STEP_SCALES = np.append(np.linspace(0.75, 1.25, 14), [0.5, 0.5])
HALVINGS = (STEP_SCALES == 0.5).astype(np.int32)
# Multiples of this spread the picks evenly over time.
GOLDEN = (5**0.5 - 1) / 2
# While step sizes adapt, they aim at this acceptance rate.
ADAPTED_ACCEPTANCE = 0.8


class StackedChains(NamedTuple):
    """The chains of some data sets. Every array has a leading axis for the data sets.

    Attributes:
        rows: their places in the stack.
        generators: of their noise, as an array of objects.
        state, step_size: of every chain.
        factor: of the dense metric.
        num_steps: in a trajectory.
        gain: how fast each chain adapts its own step size. Zero means an exact kernel, with steps
            that follow a standard normal exactly.
        num_warmup, num_evaluations, num_restarts: so far.
    """

    rows: np.ndarray
    generators: Any
    state: State
    step_size: np.ndarray
    factor: np.ndarray
    num_steps: np.ndarray
    gain: np.ndarray
    num_warmup: np.ndarray
    num_evaluations: np.ndarray
    num_restarts: np.ndarray


class HandOver(NamedTuple):
    """Data sets that are to be sampled one by one.

    Attributes:
        rows: their places in the stack.
        reason: a clause about any one of them.
        starts: flat positions `(data set, chain, size)`, or None to start afresh.
    """

    rows: np.ndarray
    reason: str
    starts: np.ndarray | None = None

    @classmethod
    def of(cls, chains: StackedChains, reason: str) -> "HandOver":
        """They go on from where their chains are, so that no mode which was found is lost."""
        return cls(chains.rows, reason, chains.state.position)


class CancelledError(BaseException):
    """The call is ending, so a worker drops its chains. It is no fault of any data set."""


class Slots:
    """Runs the chains of any data sets of a stack, on this thread's default device.

    Making one traces the model, and raises if it needs the values of the data.
    """

    def __init__(self, job: Job, stack: StackedData) -> None:
        call, track, num_chains = job.calls[stack], job.track, job.num_chains
        self.job, self.stack, self.call, self.num_chains = job, stack, call, num_chains
        self.cancelled = threading.Event()
        self.layout = layout = call.model.layout
        self._arrays = [_canonical(x) for x in stack.arrays]
        self.count = _num_slots(call, num_chains)
        self._first_pick = np.random.default_rng(call.seed).random()
        one = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in self._arrays]
        flat = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

        def gradient(arrays: list[Any], position: Array) -> Any:
            density = Density(lambda x: call.model.logdensity(x, stack.assemble(arrays)), layout)
            return value_and_grad(density, position)

        def tracked(arrays: list[Any], position: Array) -> Array:
            assert track is not None
            values = track(layout.unflatten(position), stack.assemble(arrays))
            return call.recorder.layout.flatten(jax.tree.map(jnp.asarray, values))

        closed, _ = trace(gradient, one, flat)
        self._captured = closed.consts
        self._replayed = replaying(closed.jaxpr, Rewrites(assembles=True))
        self._tracked = track and staged(tracked, one, flat)[0]
        self._statistics: dict[str, Any] = {}
        self._programs: dict[Any, Program] = {}
        self._lock = threading.Lock()

    def advance(
        self, chains: StackedChains, first: int, length: int
    ) -> tuple[StackedChains, Transitions]:
        """Make up to `CHUNK_LENGTH` transitions, from the one numbered `first`.

        They are returned as arrays `(data set, draw, chain, ...)`.
        """
        shape, dtype = (len(chains.rows), CHUNK_LENGTH, self.num_chains), self.layout.dtype
        normal, uniform = np.zeros((*shape, self.layout.size), dtype), np.zeros((*shape, 1), dtype)
        for row, generator in enumerate(chains.generators):
            generator.standard_normal(dtype=dtype, out=normal[row, :length])
            generator.random(dtype=dtype, out=uniform[row, :length])
        picks = (self.picks(first, CHUNK_LENGTH)[:, None] + 0.5) / len(STEP_SCALES)
        noise = Noise(normal, uniform, picks.astype(dtype))
        state, step_size, made = self._run(chains, noise, length)
        position, gradient, packed = (x.swapaxes(1, 2) for x in made)
        columns = zip(self._statistics.items(), np.moveaxis(packed, -1, 0), strict=True)
        info = {name: column.astype(kind) for (name, kind), column in columns}
        spent = chains.num_evaluations + info["n_steps"].sum((1, 2))
        chains = chains._replace(state=state, step_size=step_size, num_evaluations=spent)
        return chains, Transitions(position, info.pop("lp"), gradient, info)

    def picks(self, first: int, length: int) -> np.ndarray:
        """For each of these transitions, the entry of `STEP_SCALES` that all chains use."""
        uniform = (self._first_pick + GOLDEN * np.arange(first, first + length)) % 1
        return (uniform * len(STEP_SCALES)).astype(int)

    def evaluate(self, rows: np.ndarray, points: np.ndarray) -> State:
        """The states at flat positions `(data set, chain, size)`."""
        # A step of size zero from a log-density of -inf is accepted wherever there is mass.
        chains, dtype = self.idle(rows, points.astype(self.layout.dtype)), self.layout.dtype
        shape = len(rows), CHUNK_LENGTH, self.num_chains
        normal = np.broadcast_to(dtype.type(0), (*shape, self.layout.size))
        still = Noise(normal, normal[..., :1], np.zeros((CHUNK_LENGTH, 1), dtype))
        return self._run(chains, still, 1)[0]

    def heights(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The log-density at flat positions `(point, size)`, each of the data set in that row."""
        # Neighbouring points of one data set take the places of its chains, as far as those go.
        numbers = np.arange(len(rows))
        run_began = np.maximum.accumulate(numbers * (np.diff(rows, prepend=-1) != 0))
        chain = (numbers - run_began) % self.num_chains
        slot = np.cumsum(chain == 0) - 1
        placed = points[chain == 0, None].repeat(self.num_chains, 1)
        placed[slot, chain] = points
        return self.evaluate(rows[chain == 0], placed).logdensity[slot, chain]

    def probes_at(self, rows: np.ndarray, points: np.ndarray) -> Probes:
        """The model's values at flat positions `(data set, point, size)`."""
        heights = self.heights(rows.repeat(points.shape[1]), points.reshape(-1, self.layout.size))
        return Probes(points, heights.reshape(points.shape[:2]), self.record(rows, points))

    def record(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The recorded scalars at flat positions `(data set, point, size)`."""
        if self._tracked is None:
            return self.call.recorder(points)

        count, length = points.shape[:2]
        padded = np.pad(points, [(0, 0), (0, -length % RECORDED_POINTS), (0, 0)], "edge")
        pieces = padded.reshape(-1, RECORDED_POINTS, self.layout.size)
        rows = rows.repeat(len(pieces) // count)
        parts = [
            np.asarray(self._call(self._track, self._data(rows[chosen]), pieces[chosen]))
            for chosen in self._in_calls(np.arange(len(rows)))
        ]
        return np.concatenate(parts)[: len(rows)].reshape(count, padded.shape[1], -1)[:, :length]

    def idle(self, rows: np.ndarray, points: np.ndarray) -> StackedChains:
        """Chains at `points`, with no noise, tuning or history."""
        count, size, dtype = len(rows), self.layout.size, self.layout.dtype
        state = State(points, np.full(points.shape[:2], -np.inf, dtype), np.zeros_like(points))
        return StackedChains(
            rows,
            np.empty(count, object),
            state,
            np.zeros(points.shape[:2], dtype),
            np.tile(np.eye(size, dtype=dtype), (count, 1, 1)),
            np.ones(count, np.int32),
            np.zeros(count, dtype),
            *np.zeros((3, count), np.int64),
        )

    def _run(self, chains: StackedChains, noise: Noise, length: int) -> tuple[State, Any, Any]:
        """Only data sets with equally long trajectories share a call, so that none waits."""
        own = chains.state, chains.step_size, chains.factor, chains.gain, *noise[:2]
        whole: list[np.ndarray] = []
        for num_steps in np.unique(chains.num_steps):
            shared = noise.shared, num_steps << HALVINGS, np.uint32(length)
            for chosen in self._in_calls(np.flatnonzero(chains.num_steps == num_steps)):
                data = self._data(chains.rows[chosen])
                state, step_size, made = self._call(self._chunk, data, *take(own, chosen), *shared)
                parts = [*map(np.asarray, (*state[:3], step_size))]
                parts += [np.asarray(x)[:, :, :length] for x in made]
                whole = whole or [
                    np.empty((len(chains.rows), *x.shape[1:]), x.dtype) for x in parts
                ]
                for array, part in zip(whole, parts, strict=True):
                    array[chosen] = part
        return State(*whole[:3]), whole[3], whole[4:]

    def _in_calls(self, places: np.ndarray) -> np.ndarray:
        """`places`, with a row for each call of the program. Spare slots repeat the last."""
        return np.pad(places, (0, -len(places) % self.count), "edge").reshape(-1, self.count)

    def _data(self, rows: np.ndarray) -> list[Any]:
        return [x[rows] for x in self._arrays]

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        if self.cancelled.is_set():
            raise CancelledError
        key = function.__name__, jax.config.jax_default_device
        with self._lock:
            if key not in self._programs:
                in_pieces = not self.call.model.cost.has_loop
                self._programs[key] = Program(
                    function, *args, in_pieces=in_pieces, on_one_core=True
                )
        return self._programs[key](*args)

    def _track(self, data: list[Any], points: Array) -> Array:
        assert self._tracked is not None
        return jax.vmap(jax.vmap(self._tracked, (None, 0)))(data, points)

    def _chunk(self, data: list[Any], state: State, step_size: Array, *inputs: Array) -> Any:
        factor, gain, normal, uniform, shared, num_steps, length = inputs
        dtype = self.layout.dtype
        metric = Dense(factor, factor.swapaxes(1, 2))

        def transition(data_set: Any, chain: Any, shared: Array) -> Any:
            (arrays, metric, gain), (state, step_size, normal, uniform) = data_set, chain
            curvature = (gain == 0).astype(dtype)
            schedule = Schedule(num_steps, STEP_SCALES.astype(dtype), curvature=curvature)
            state, info = self.call.kernel.transition(
                Noise(normal, uniform, shared),
                self._replayed(Inputs(self._captured, arrays)),  # type: ignore[arg-type]
                state,
                Tuning(step_size, metric, schedule),
            )
            step_size *= jnp.exp(gain * (info["acceptance_rate"] - ADAPTED_ACCEPTANCE))
            info = info | {"lp": state.logdensity}
            self._statistics = {name: x.dtype for name, x in info.items()}
            packed = jnp.stack([x.astype(dtype) for x in info.values()])
            return state, step_size, (state.position, state.gradient, packed)

        def step(index: Array, state: State, step_size: Array) -> Any:
            noise = (lax.dynamic_index_in_dim(x, index, 1, False) for x in (normal, uniform))
            mapped = jax.vmap(jax.vmap(transition, (None, 0, None)), (0, 0, None))
            pick = lax.dynamic_index_in_dim(shared, index, 0, False)
            return mapped((data, metric, gain), (state, step_size, *noise), pick)

        replay, (*_, row) = staged(step, np.uint32(0), state, step_size)

        def advance(index: Array, carry: Any) -> Any:
            state, step_size, row = replay(index, *carry[:2])
            pairs = zip(carry[2], row, strict=True)
            return state, step_size, [lax.dynamic_update_index_in_dim(*x, index, 2) for x in pairs]

        rows = [lax.full((*x.shape[:2], CHUNK_LENGTH, x.shape[2]), 0, x.dtype) for x in row]
        return lax.fori_loop(np.uint32(0), length, advance, (state, step_size, rows))


def _num_slots(call: Call, num_chains: int) -> int:
    layout = call.model.layout
    nbytes = num_chains * max(call.model.cost.largest, layout.size) * layout.dtype.itemsize
    if call.devices.wants_accelerator_plan():
        return min(max(ACCELERATOR_BYTES // nbytes, 1), MAX_ACCELERATOR_SLOTS)
    return min(max(CPU_BYTES // nbytes, 1), MAX_CPU_SLOTS)


def _canonical(array: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
