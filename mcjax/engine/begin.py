"""Build a run: its plan, its runner, its store, and warm-up at the starts."""

from pathlib import Path

from mcjax import memory
from mcjax.adaptation import tuner_for
from mcjax.engine.noise import starts_generator
from mcjax.engine.plan import Plan, make_plan
from mcjax.engine.restarts import Restarts
from mcjax.engine.run import Run
from mcjax.engine.runner import Chains, Runner
from mcjax.engine.settings import Goal
from mcjax.engine.setup import Setup
from mcjax.engine.starts import dispersed_starts, given_starts
from mcjax.engine.store import DrawStore, Store
from mcjax.engine.warmup import Warmup
from mcjax.errors import ArgumentError

# Typical draws for each effective draw, to size warm-up against sampling.
DRAWS_PER_ESS = 2
# The engine holds about this many vectors for each chain: positions and gradients, in copies.
VECTORS_PER_CHAIN = 8
# The starts that are remembered, as points at which to recognise the model.
NUM_PROBES = 4


def begin(setup: Setup, goal: Goal, folder: Path | None = None, plan: Plan | None = None) -> Run:
    """A run that is ready to warm up. `folder` is its checkpoint's; `plan`, one that it keeps."""
    memory.keep_freed_memory()
    plan = plan or plan_for(setup, goal)
    store = make_store(setup, plan, folder)
    store.require_room(goal)
    runner = make_runner(setup, plan)
    try:
        if setup.starts is None:
            state = dispersed_starts(runner, setup.init, starts_generator(setup.seed))
        else:
            state = given_starts(runner, setup.starts)
    finally:
        runner.close()
    expected = DRAWS_PER_ESS * (goal.target_ess or 0)
    expected += (goal.num_draws or 0) * setup.settings.thin * plan.num_chains
    tuner = tuner_for(setup.kernel, setup.model.layout, state)
    restarts = Restarts.of(state.position, setup.init if setup.starts is None else None)
    warmup = Warmup.begin(Chains(state, 0), tuner, setup.settings.num_warmup, expected, restarts)
    return Run(setup, runner, store, goal, state.position[:NUM_PROBES].copy(), warmup)


def plan_for(setup: Setup, goal: Goal) -> Plan:
    devices, fan_out = setup.devices, setup.starts is None
    wide, count = devices.want_wide_plan(), sum(devices.hosts.gather(devices.count))
    return devices.hosts.follow(make_plan(setup.model, setup.settings, goal, wide, fan_out, count))


def make_runner(setup: Setup, plan: Plan) -> Runner:
    runner = Runner(setup.model, setup.kernel, plan, setup.seed, setup.devices)
    if idle := sum(share.start == share.stop for share in runner.shares):
        raise ArgumentError(
            f"{plan.num_chains} chains in tiles of {plan.tile} leave {idle} of "
            f"{runner.hosts.count} processes with none. Start fewer processes, or begin a run with "
            "a larger num_chains."
        )
    return runner


def make_store(setup: Setup, plan: Plan, folder: Path | None) -> Store:
    layout, limit = setup.recorder.layout, min(setup.devices.hosts.gather(memory.limit()))
    store: Store
    if setup.settings.keep_draws:
        store = DrawStore(plan.num_chains, layout, limit, folder)
    else:
        from mcjax.engine.streaming.store import SketchStore

        store = SketchStore(plan.num_chains, layout)
    memory.require_room(
        f"The state of {plan.num_chains:,} chains",
        VECTORS_PER_CHAIN * plan.num_chains * setup.init.nbytes + store.working_bytes,
        limit,
        "memory",
        "Pass a smaller num_chains, or record fewer scalars with track=.",
    )
    return store
