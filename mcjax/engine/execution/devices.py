"""Place tiles on devices.

With several devices, one call of a program runs a group of tiles, one on each. The tiles are
joined along their leading axes and sharded, so the program is the same as for one tile, is
compiled once, and needs no communication.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcjax._util import memory
from mcjax._util.threads import num_cores
from mcjax.engine.execution.coordinator import Coordinator
from mcjax.errors import ArgumentError

AXIS = "chains"
PLANS = ("cpu", "accelerator")
# More CPU devices than this, and than there are cores, were made for some other library. PyMC makes
# a hundred. By default only the first is then used, with a thread for each core.
MAX_CPU_DEVICES = 8


@dataclass(frozen=True)
class Devices:
    """This host's devices. Without a `mesh` there is only the default one, and no sharding."""

    mesh: Mesh | None = None
    coordinator: Coordinator = field(default_factory=Coordinator)

    @classmethod
    def read(cls, devices: Any) -> "Devices":
        if devices is None and jax.config.jax_default_device is not None:
            default = jax.config.jax_default_device
            devices = jax.local_devices(backend=default) if isinstance(default, str) else default
        chosen = jax.devices() if devices is None else _listed(devices)
        local = [device for device in chosen if device.process_index == jax.process_index()]
        if devices is None and local[0].platform == "cpu" and len(local) > MAX_CPU_DEVICES:
            local = local[:1] if len(local) > num_cores() else local
        processes = {device.process_index for device in chosen}
        if not local or len(processes) not in (1, jax.process_count()):
            raise ArgumentError(
                "devices must include some of every process's, for one run across them all, or "
                "only this process's, as in devices=jax.local_devices(), for a run of its own."
            )
        coordinator = Coordinator(jax.process_index() if len(processes) > 1 else 0, len(processes))
        is_default = local == jax.local_devices()[:1]
        return cls(None if is_default else Mesh(np.array(local), (AXIS,)), coordinator)

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def listed(self) -> list[Any]:
        return jax.local_devices()[:1] if self.mesh is None else list(self.mesh.devices)

    @property
    def are_cpus(self) -> bool:
        return self.listed[0].platform == "cpu"

    @property
    def memory(self) -> float:
        """The bytes that the smallest device has. One that does not say is taken to be the host."""
        statistics = (device.memory_stats() or {} for device in self.listed)
        return min(x.get("bytes_limit") or memory.limit() for x in statistics)

    def wants_accelerator_plan(self) -> bool:
        """Whether to use the accelerator's plan. The variable MCJAX_PLAN overrules the devices."""
        forced = os.environ.get("MCJAX_PLAN")
        if forced and forced not in PLANS:
            raise ArgumentError(f"MCJAX_PLAN is {forced!r}. Unset it, or use one of {PLANS}.")
        return forced == "accelerator" if forced else not self.are_cpus

    def replicate(self, tree: Any) -> Any:
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec()))

    def join(self, tiles: Sequence[Any]) -> Any:
        """A group's input, from each tile's. A short group repeats a tile, which nobody reads."""
        if self.mesh is None:
            return tiles[0]
        tiles = [*tiles, *[tiles[-1]] * (self.count - len(tiles))]
        joined = jax.tree.map(lambda *pieces: np.concatenate(pieces), *tiles)
        return jax.device_put(joined, NamedSharding(self.mesh, PartitionSpec(AXIS)))

    def split(self, output: Any) -> list[Any]:
        """Each tile's part of a group's output, on the host. Nothing leaves a device otherwise."""
        leaves, tree = jax.tree.flatten(jax.tree.map(np.asarray, output))
        if self.mesh is None or not leaves:
            return [jax.tree.unflatten(tree, leaves)] * self.count
        parts = zip(*(np.split(leaf, self.count) for leaf in leaves), strict=True)
        return [jax.tree.unflatten(tree, part) for part in parts]

    def spread(self, function: Callable[..., Any], examples: tuple[Any, ...]) -> Callable[..., Any]:
        """A function of one tile, as one of a group whose inputs are placed like `examples`."""
        if self.mesh is None:
            return function
        placements = jax.tree.map(
            lambda x: getattr(getattr(x, "sharding", None), "spec", PartitionSpec()), examples
        )
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=placements,
            out_specs=PartitionSpec(AXIS),
            check_vma=False,
        )


def _listed(devices: Any) -> list[Any]:
    listed = list(np.array(devices, object).ravel())
    are_devices = all(isinstance(device, jax.Device) for device in listed)
    if not are_devices or len({device.platform for device in listed}) != 1:
        raise ArgumentError(
            f"devices is {devices!r}. Pass JAX devices of one kind, such as jax.devices()[:2]."
        )
    return list(dict.fromkeys(listed))
