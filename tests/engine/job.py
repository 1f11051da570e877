"""A user's script, for tests that need real processes. Its orders come as JSON.

calls: the arguments of each call to `sample`, with "save", a file for the result; and perhaps
    "kernel" by name, "devices" by number, "by_host" for arguments that differ between hosts,
    and "ctrl_c" as a host, a phase and a count. With "preempted", the signal is SIGTERM.
kill: a phase, a count and a delay. The process is killed that long after so many such events.
hosts: the coordinator's address, and this process's number of two.
"""

import contextlib
import json
import os
import signal
import sys
import threading
import time
import warnings

import jax

import mcjax
from mcjax.engine import driver
from mcjax.engine.execution import coordinator
from mcjax.engine.execution.executor import Executor
from mcjax.engine.run import Run
from tests.engine import long_runs


def arm(phase, count, delay):
    events = []

    def counted(function):
        def wrapper(*args, **kwargs):
            events.append(None)
            if len(events) == count:
                threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
                if not delay:
                    threading.Event().wait()
            return function(*args, **kwargs)

        return wrapper

    if phase == "writing":
        os.fsync, os.replace = counted(os.fsync), counted(os.replace)
        return
    # A run that is already past warm-up dies in its first segments.
    driver._draw_segment = counted(driver._draw_segment)
    if phase == "warm-up":
        Executor.advance = counted(Executor.advance)


def measure_traffic(report):
    """Note the largest message that is sent while chains are being sampled."""
    exchange, draw, largest = coordinator._exchange_bytes, driver._draw, [0]

    def noting_exchange(message):
        largest[0] = max(largest[0], len(message))
        return exchange(message)

    def noting_draw(*args):
        largest[0] = 0
        draw(*args)
        report.setdefault("largest messages", []).append(largest[0])

    coordinator._exchange_bytes, driver._draw = noting_exchange, noting_draw


def preempt():
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(3)  # JAX looks for the notice once a second


def call(
    save=None,
    preempted=False,
    kernel=None,
    devices=None,
    by_host=({}, {}),
    ctrl_c=(None,),
    **arguments,
):
    host = jax.process_index()
    arguments |= by_host[host] | {"kernel": kernel and getattr(mcjax.kernels, kernel)()}
    arguments["devices"] = devices and [jax.devices()[index] for index in devices]
    try:
        action = preempt if preempted else long_runs.press_ctrl_c
        with long_runs.at(*ctrl_c[1:], action) if ctrl_c[0] == host else contextlib.nullcontext():
            result = long_runs.sample(**arguments)
    except mcjax.McjaxError as error:
        return {"error": str(error)}
    if save:
        result.save(f"{save}-{host}.npz")
    chunks = result._run.executor._programs.chunks if isinstance(result._run, Run) else {}
    programs = [chunk.compiled.program for chunk in chunks.values()]
    shardings = [x for p in programs for x in jax.tree.leaves(p._executable.output_shardings)]
    return {
        "devices": sorted({device.id for x in shardings for device in x.device_set}),
        "communicates": any("all-" in p._executable.as_text() for p in programs),
    }


def main(calls, kill=None, hosts=None):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mcjax.DiagnosisWarning)
    report = {}
    if hosts:
        address, index = hosts
        jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
        measure_traffic(report)
    if kill:
        arm(*kill)
    with long_runs.small_steps():
        report["calls"] = [call(**arguments) for arguments in calls]
    print(json.dumps(report))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
