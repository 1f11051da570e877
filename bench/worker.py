"""Do one job in this fresh process. It imports nothing heavy before the job does."""

import importlib
import json
import os
import resource
import sys
from pathlib import Path


def peak_mib() -> float:
    # On Linux getrusage would count the parent's peak too.
    status = Path("/proc/self/status")
    if status.exists() and "VmHWM:" in (text := status.read_text()):
        return int(text.split("VmHWM:")[1].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def main(job: str, arguments: str, folder: str) -> None:
    options = json.loads(arguments)
    if cores := options.pop("cores", None):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    module, function = (job if job.startswith("bench.") else f"bench.jobs.{job}").rsplit(".", 1)
    measured = getattr(importlib.import_module(module), function)(**options)
    measured["peak_mib"] = peak_mib()
    if "draws" in measured:
        importlib.import_module("numpy").save(Path(folder, "draws.npy"), measured.pop("draws"))
    Path(folder, "measured.json").write_text(json.dumps(measured))


if __name__ == "__main__":
    main(*sys.argv[1:])
