"""The arguments of a run, read and checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax.arguments import key_words, require_callable
from mcjax.compiling.data import Data
from mcjax.engine.devices import Devices
from mcjax.engine.settings import Settings
from mcjax.errors import ArgumentError
from mcjax.kernels.base import Kernel
from mcjax.kernels.hmc import hmc
from mcjax.target.model import Model
from mcjax.target.position import read_init, read_starts
from mcjax.target.recorder import Recorder


@dataclass(frozen=True, eq=False)
class Setup:
    """All that `sample` is given, but when to stop. `init` and `starts` are flat and free."""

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
    ) -> "Setup":
        require_callable("logdensity", logdensity)
        if track is not None:
            require_callable("track", track)
        kernel, devices = _read_kernel(kernel), Devices.read(devices)
        seed = tuple(key_words(key).tolist())
        data = Data.read(data)
        layout, init = read_init(init, constraints, lambda x: kernel._read_position(x, data.value))
        starts = None if starts is None else read_starts(starts, layout)
        settings = Settings.read(
            num_chains, num_warmup, thin, keep_draws, None if starts is None else len(starts)
        )
        model = Model.trace(logdensity, data, layout)
        if not kernel.moves_integers:
            model.require_continuous()
            model.require_all_used()
        recorder = Recorder(layout, track, "track")
        return cls(model, kernel, recorder, settings, seed, init, starts, devices)


def _read_kernel(kernel: Any) -> Kernel:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise ArgumentError(
            f"kernel is {kernel!r}. Pass a kernel, made as in kernel=mcjax.kernels.hmc(), with "
            "the parentheses, or an instance of your own subclass of mcjax.kernels.Kernel."
        )
    return hmc() if kernel is None else kernel
