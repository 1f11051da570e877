"""Read the limits that containers and Slurm set on Linux, through control groups."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limits() -> Iterator[int]:
    """In bytes, from this process's group and from each group above it."""
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            yield from _numbers(folder / name)


def core_limits() -> Iterator[float]:
    """The processor time that the same groups allow, as a number of cores."""
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _numbers(folder / name)]:
                case [quota, period] if quota > 0:
                    yield quota / period


def _folders(controller: str) -> Iterator[Path]:
    """Version 2 keeps all controllers in one tree. Version 1 has a tree for each."""
    yield from (GROUPS, GROUPS / controller)
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                base, group = GROUPS / controller if controllers else GROUPS, Path(path.lstrip("/"))
                yield from (base / folder for folder in (group, *group.parents))


def _numbers(file: Path) -> list[int]:
    """Empty if the file is missing, or says "max" for no limit."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
