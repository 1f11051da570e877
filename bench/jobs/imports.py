"""What `import mcjax` adds to `import jax`."""

import importlib
import time


def both(key: int) -> dict[str, float]:
    """`key` only tells the repeats apart."""
    times = [time.perf_counter()]
    for name in "jax", "mcjax":
        importlib.import_module(name)
        times.append(time.perf_counter())
    return {"base": times[1] - times[0], "added": times[2] - times[1]}
