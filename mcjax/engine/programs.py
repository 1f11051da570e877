"""The compiled programs of a run, each made when it is first called."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mcjax.compiling.cache import Cache
from mcjax.compiling.fingerprint import fingerprint
from mcjax.compiling.program import Program
from mcjax.compiling.user_code import explained
from mcjax.engine.build import Build
from mcjax.engine.chunk import Chunk
from mcjax.engine.devices import Devices
from mcjax.engine.noise import NoiseSource
from mcjax.engine.plan import Plan
from mcjax.errors import McjaxError
from mcjax.kernels.base import Kernel, State, Tuning
from mcjax.kernels.hmc import HMC
from mcjax.kernels.mala import MALA
from mcjax.kernels.noise import Noise
from mcjax.kernels.nuts import NUTS
from mcjax.target.gradient import replaying, trace_gradient
from mcjax.target.model import Model

# These ask a density only for its gradient, and all their settings but `max_depth` are in `Tuning`.
GRADIENT_ONLY = HMC, MALA, NUTS

_chunks = Cache()


class Programs:
    """Calls functions of a gang of tiles, with the model's arrays as their first argument.

    A kernel that only follows the gradient shares its chunk, and so the tracing of it, with every
    earlier run whose gradient had the same trace.
    """

    def __init__(
        self, model: Model, kernel: Kernel, plan: Plan, source: NoiseSource, devices: Devices
    ) -> None:
        self._model, self._kernel, self._devices = model, kernel, devices
        self._tracing = threading.Lock()
        self._inputs: Any = model.data
        self.made: dict[Hashable, Program] = {}
        if type(kernel) in GRADIENT_ONLY:
            self._share(plan, source)
        else:
            self.build = Build.choose(model, kernel, plan)
            self.chunk = Chunk(model.density, kernel, source, self.build.chains_last)
        if devices.mesh:
            self._inputs = devices.replicate(self._inputs)

    def start(self, positions: Any) -> State:
        return self._call(self._start, positions)

    def advance(self, state: State, tuning: Tuning, noise: Noise, length: int) -> tuple[State, Any]:
        options = self.build.options(self.chunk.takes_turns(tuning))
        return self._call(self.chunk, state, tuning, noise, np.uint32(length), **options)

    def corner(self, rows: Any, height: int, width: int) -> Any:
        """The first draws of the first chains."""
        return self._call(_corner(height, width), rows)

    def _share(self, plan: Plan, source: NoiseSource) -> None:
        with self._explained():
            jaxpr, inputs = trace_gradient(self._model)
        self._inputs = jax.device_put(inputs)
        self.build = build = Build.choose(self._model, self._kernel, plan, jaxpr)
        density = replaying(jaxpr, assemble=build.chains_last, join=build.joins_gradient)
        places = tuple(x.sharding for x in jax.tree.leaves(self._inputs))
        settings = jax.config.jax_enable_x64, jax.config.jax_default_device, self._devices.mesh
        layout = source.tile, source.capacity, source.on_device
        rule = type(self._kernel), getattr(self._kernel, "max_depth", None)
        self.chunk, self.made = _chunks.get(
            (fingerprint(jaxpr), rule, layout, build, places, settings),
            lambda: (Chunk(density, self._kernel, replace(source), build.chains_last), {}),
        )

    def _start(self, data: Any, positions: Any) -> State:
        return jax.vmap(lambda x: self._kernel.start(self._model.density(data), x))(positions)

    def _call(self, function: Callable[..., Any], *args: Any, **options: bool) -> Any:
        leaves, tree = jax.tree.flatten(args)
        form = function, tree, *map(np.shape, leaves)  # warm-up may change the form of the tuning
        if form not in self.made:
            with self._tracing, self._explained():
                if form not in self.made:
                    examples = self._inputs, *args
                    spread = self._devices.spread(function, examples)
                    self.made[form] = Program(spread, *examples, **options)
        return self.made[form](self._inputs, *args)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with explained("kernel"):
                yield
        except (ValueError, TypeError, NotImplementedError) as error:
            if self._kernel.uses_gradient and not isinstance(error, McjaxError):
                self._model.require_differentiable()
            raise


@functools.cache
def _corner(height: int, width: int) -> Callable[[Any, Any], Any]:
    return lambda _, rows: jax.tree.map(lambda x: x[:height, :width], rows)
