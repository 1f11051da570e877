"""The arguments of `sample`, read and checked once, and the parts of a run made from them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mcjax._util import memory
from mcjax._util.arguments import key_words, require_callable
from mcjax.engine import identity
from mcjax.engine.draws.kept import DrawStore
from mcjax.engine.draws.sketched import SketchedDrawStore
from mcjax.engine.draws.store import Store
from mcjax.engine.draws.streamed import SketchStore
from mcjax.engine.execution.coordinator import Coordinator
from mcjax.engine.execution.devices import Devices
from mcjax.engine.execution.executor import Executor
from mcjax.engine.execution.plan import Plan, make_plan
from mcjax.engine.identity import Facts, Probes
from mcjax.engine.settings import Goal, Settings
from mcjax.errors import ArgumentError
from mcjax.jaxpr.program import Program
from mcjax.kernels.base import Kernel
from mcjax.kernels.default import default_kernel
from mcjax.storage import codec
from mcjax.target.data import Data
from mcjax.target.discrete_indices import require_indices_in_range
from mcjax.target.model import Model
from mcjax.target.position import read_init, read_starts
from mcjax.target.recorder import Recorder

# The engine holds about this many vectors for each chain: positions and gradients, in copies.
VECTORS_PER_CHAIN = 8
# A chunk may take this share of a device's memory. The rest is for the chunk before it, and for
# costlier moves that warm-up may choose.
DEVICE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Call:
    """All that `sample` is given but when to stop. `init` and `starts` are flat, unconstrained."""

    model: Model
    kernel: Kernel
    recorder: Recorder
    settings: Settings
    seed: tuple[int, ...]
    init: np.ndarray
    starts: np.ndarray | None
    devices: Devices

    @classmethod
    def read(
        cls,
        logdensity: Callable[..., Any],
        init: Any,
        key: Any,
        *,
        data: Any = None,
        constraints: Any = None,
        kernel: Any = None,
        track: Callable[[Any], Any] | None = None,
        devices: Any = None,
        starts: Any = None,
        num_chains: Any = None,
        num_warmup: Any = None,
        thin: Any = 1,
        keep_draws: Any = True,
    ) -> "Call":
        require_callable("logdensity", logdensity)
        if track is not None:
            require_callable("track", track)
        _check_kernel(kernel)
        devices = Devices.read(devices)
        seed = tuple(key_words(key).tolist())
        data = Data.read(data)
        layout, init = read_init(
            init, constraints, lambda x: kernel._read_position(x, data.value) if kernel else x
        )
        starts = None if starts is None else read_starts(starts, layout)
        settings = Settings.read(
            num_chains, num_warmup, thin, keep_draws, None if starts is None else len(starts)
        )
        model = Model.trace(logdensity, data, layout)
        kernel = kernel or default_kernel(model)
        if not kernel.moves_integers:
            model.require_continuous()
            model.require_all_used()
        if layout.discrete.any():
            require_indices_in_range(model, init, kernel._supports(layout))
            kernel = kernel._for_model(model, init)
        recorder = Recorder(layout, track, "track", may_defer=settings.keep_draws)
        return cls(model, kernel, recorder, settings, seed, init, starts, devices)

    def deferring(self, is_possible: bool = True) -> "Call":
        """The same call, whose run keeps positions in place of the large outputs of `track`."""
        recorder = self.recorder.deferring() if is_possible else self.recorder.whole
        return self if recorder is self.recorder else dataclasses.replace(self, recorder=recorder)

    @property
    def coordinator(self) -> Coordinator:
        return self.devices.coordinator

    @functools.cached_property
    def facts(self) -> Facts:
        """What a later call must match if it is to go on with this one's run."""
        given = {"key": self.seed, "init": self.init, "starts": self.starts}
        settings, recorded = codec.to_fields(self.settings), self.recorder.whole.layout
        return identity.facts_of(self.model, self.kernel, recorded, **settings, **given)

    def probes_at(self, position: np.ndarray, executor: Executor | None = None) -> Probes:
        """The model's values. An executor gives them as they were when it traced the model."""
        if executor is None:
            evaluate = jax.vmap(lambda data, x: self.model.density(data)(x), (None, 0))
            logdensity = Program(evaluate, self.model.data, position)(self.model.data, position)
        else:
            logdensity = executor.evaluate(position).logdensity
        return Probes(position, np.asarray(logdensity), self.recorder.whole(position[None])[0])

    def require_same_everywhere(self, goal: Goal, has_checkpoint: bool) -> None:
        """Refuse a call that differs from those that are to share its run."""

        def describe() -> tuple[Facts, Probes]:
            point = self.init + ~self.model.layout.discrete * self.init.dtype.type(0.5)
            facts = self.facts | codec.to_fields(goal) | {"checkpoint": has_checkpoint}
            return facts, self.probes_at(point[None])

        self.coordinator.require_same_call(describe, identity.call_differences)

    def make_plan(self, goal: Goal, widest: float = math.inf) -> Plan:
        sizes = self.starts is not None, self.recorder.layout.size, widest
        return make_plan(self.model, self.settings, goal, self.devices, *sizes)

    def fit_to_devices(self, executor: Executor, goal: Goal) -> Executor:
        """`executor`, or one with narrower tiles if an accelerator has no memory for its own."""
        room = DEVICE_SHARE * min(self.coordinator.collect(self.devices.memory))
        while executor.plan.for_accelerator:
            size, needed = executor.plan.tile_size, self.coordinator.agree(executor.working_bytes())
            if needed <= room:
                break
            if size == 1:
                remedy = "Use less data, or jax.checkpoint on the steps of a long loop."
                memory.require_room("One chain's step", needed, room, "the device", remedy)
            executor = self.make_executor(self.make_plan(goal, max(int(size * room / needed), 1)))
        return executor

    def make_executor(self, plan: Plan) -> Executor:
        return Executor(self.model, self.kernel, plan, self.seed, self.devices)

    def make_store(self, executor: Executor, folder: Path | None) -> Store:
        """An empty store. Given a checkpoint's `folder`, it may keep draws on that disk."""
        count, layout = executor.plan.num_chains, self.recorder.layout
        limit = min(self.coordinator.collect(memory.limit()))
        store: Store
        if self.settings.keep_draws:
            kind = SketchedDrawStore if executor.plan.for_accelerator else DrawStore
            store = kind(count, executor.own, layout, limit, folder)
        else:
            store = SketchStore(count, executor.own, layout)
        memory.require_room(
            f"The state of {count:,} chains",
            VECTORS_PER_CHAIN * count * self.init.nbytes + store.working_bytes,
            limit,
            "memory",
            "Pass a smaller num_chains, or record fewer scalars with track=.",
        )
        return store


def _check_kernel(kernel: Any) -> None:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise ArgumentError(
            f"kernel is {kernel!r}. Pass a kernel, made as in kernel=mcjax.kernels.hmc(), with "
            "the parentheses, or an instance of your own subclass of mcjax.kernels.Kernel."
        )
