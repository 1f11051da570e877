"""A run as plain data, from which it can go on: the `resume` part of the file format.

Sampling resumes from the chains' state, the frozen tuning and the plan. Only a run that is
still warming up stores the tuners' internals, which another release does without.
"""

import dataclasses
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

import jax
import numpy as np

from mcjax.engine import identity
from mcjax.engine.begin import NUM_PROBES, begin, make_runner, make_store
from mcjax.engine.identity import Facts, Probes
from mcjax.engine.plan import Plan
from mcjax.engine.run import Run
from mcjax.engine.runner import Chains, Runner
from mcjax.engine.settings import Goal, Settings
from mcjax.engine.setup import Setup
from mcjax.engine.store import DrawStore
from mcjax.engine.streaming.sketch import Sketch
from mcjax.engine.streaming.store import SketchStore
from mcjax.engine.tuned import Tuned
from mcjax.errors import StorageError
from mcjax.kernels.metric import Metric
from mcjax.result import Result
from mcjax.storage import structure, trees
from mcjax.verdict.tally import Tally

PREFIX = "resume/"
REDONE = "Warm-up began again, as the checkpoint was made during another release's warm-up."


@dataclass(frozen=True)
class Snapshot:
    """JSON and the arrays that it names.

    Attributes:
        checkpoint: the one that it was read from, or that its run wrote to.
        setup: the arguments of the call that read it, if a call did.
    """

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    checkpoint: Any = None
    setup: Setup | None = None

    @classmethod
    def of(cls, run: Run, facts: Facts | None = None) -> "Snapshot":
        setup, store, layout = run.setup, run.store, run.setup.model.layout
        points = run.probes
        if run.tuned is not None:
            points = np.concatenate([points, run.tuned.chains.state.position[:NUM_PROBES]])
        init = layout.unflatten(setup.init)
        parts = {
            "probes": Probes.at(points, setup, run.runner),
            "origin": (setup.init, setup.starts, jax.tree.leaves(init)),
            "warmup": None if run.tuned else run.warmup,
            "tuned": run.tuned,
            "sampling": (run.chains, run.tally._asdict(), run.look) if run.tuned else None,
            "sketch": None,
        }
        if isinstance(store, SketchStore):
            parts["sketch"] = store.sketch, store.share, store.stride
        arrays: dict[str, np.ndarray] = {}
        header = {name: trees.encode(part, PREFIX + name, arrays) for name, part in parts.items()}
        header |= {
            "release": import_module("mcjax").__version__,
            "facts": facts or identity.facts_of(setup),
            "tree": structure.describe(init),
            "plan": dataclasses.asdict(run.runner.plan),
            "settings": dataclasses.asdict(setup.settings),
            "goal": dataclasses.asdict(run.goal),
            "is_finished": run.is_finished,
            "notes": run.notes,
        }
        return cls(header, arrays, run.checkpoint)

    @property
    def goal(self) -> Goal:
        return _known(Goal, self.header["goal"])

    @property
    def is_finished(self) -> bool:
        return self.header["is_finished"]

    def setup_for(self, logdensity: Any, init: Any, **model: Any) -> Setup:
        """The arguments of the first call, given again those that no file can hold."""
        flat, starts, leaves = self._part("origin")
        if init is None:
            tree = jax.tree.structure(structure.rebuild(self.header["tree"]))
            init = jax.tree.unflatten(tree, leaves)
        return dataclasses.replace(
            Setup.read(logdensity, init, 0, **model),
            settings=_known(Settings, self.header["settings"]),
            seed=tuple(self.header["facts"]["key"]),
            init=flat,
            starts=starts,
        )

    def differences(self, setup: Setup) -> list[str]:
        """How `setup` differs from the one that this is a snapshot of."""
        if found := identity.differences(self.header["facts"], identity.facts_of(setup)):
            return found
        probes: Probes = self._part("probes", known=[Probes])
        if not probes.differences(Probes.at(probes.position, setup)):
            return []
        # A small program is quick to compile, but only the sampler's own rounds as it did.
        runner = Runner(setup.model, setup.kernel, self._plan, setup.seed, setup.devices)
        return probes.differences(Probes.at(probes.position, setup, runner))

    def wake(self, setup: Setup, result: Result, folder: Path | None) -> Run:
        """The run that had made `result`."""
        run = (
            self._sampling(setup, folder) if self.header["tuned"] else self._warming(setup, folder)
        )
        run.notes = tuple(dict.fromkeys([*self.header["notes"], *run.notes]))
        store = run.store
        if isinstance(store, SketchStore):
            store.sketch, store.share, store.stride = self._part("sketch", known=[Sketch])
            run.store = store.fork(folder)
        elif isinstance(store, DrawStore) and result.num_draws:
            store.adopt(result._kept, result.stats)
        return run

    def _warming(self, setup: Setup, folder: Path | None) -> Run:
        # A limit on time stands in for the goal's size, which the caller is about to change.
        run = begin(setup, dataclasses.replace(self.goal, max_seconds=1), folder, self._plan)
        try:
            if self.header["release"] != import_module("mcjax").__version__:
                raise trees.MismatchError
            run.warmup = self._part("warmup", run.warmup, get_args(Metric))
        except trees.MismatchError:
            run.notes = (REDONE,)
        return run

    def _sampling(self, setup: Setup, folder: Path | None) -> Run:
        plan, starts = self._plan, self._part("probes", known=[Probes]).position[:NUM_PROBES]
        store = make_store(setup, plan, folder)
        runner, tuning = make_runner(setup, plan), setup.kernel.initial_tuning(setup.model.layout)
        try:
            with closing(runner):
                like = Chains(runner.start(starts), 0)
                # A setting that the kernel has gained since keeps its untuned value.
                template = Tuned(like, tuning, None, 0, 0)
                tuned = self._part("tuned", template, get_args(Metric), fill=True)
                stored = self._part("sampling", (like, {}, 0), fill=True)
                chains, counts, look = stored or (tuned.chains, {}, 0)
                chains = _conformed(chains, like, runner)
        except trees.MismatchError as error:
            raise StorageError(
                f"This run's kernel kept another state in mcjax {self.header['release']}, so it "
                f"cannot go on. {error} mcjax.load still reads its draws."
            ) from error
        return Run(
            setup, runner, store, self.goal, starts, None, tuned, chains, _tally(counts), look
        )

    @property
    def _plan(self) -> Plan:
        return _known(Plan, self.header["plan"])

    def _part(self, name: str, template: Any = None, known: Any = (), fill: bool = False) -> Any:
        return trees.decode(self.header[name], self.arrays, template, known, fill)


def stored_form(source: Run | Snapshot | None) -> Snapshot | None:
    """What a copy of a result keeps of its run. None if the kernel's state cannot be stored."""
    if not isinstance(source, Run):
        return source and dataclasses.replace(source, setup=None)
    try:
        return Snapshot.of(source)
    except StorageError:
        return None


def _conformed(chains: Chains, like: Chains, runner: Runner) -> Chains:
    """If the kernel now carries more in its state, the chains start it afresh where they are."""
    is_whole = all(len(leaf) == len(chains) for leaf in jax.tree.leaves(chains.state))
    stored: Any = jax.tree.structure(chains.state)
    if is_whole and stored == jax.tree.structure(like.state):
        return chains
    return Chains(runner.start(chains.state.position), chains.iteration)


def _known(cls: Any, fields: dict[str, Any]) -> Any:
    """Fields that a release drops are ignored, and those that it adds need defaults."""
    return cls(**{x.name: fields[x.name] for x in dataclasses.fields(cls) if x.name in fields})


def _tally(counts: dict[str, Any]) -> Tally:
    """The same for a tally, whose counts by level may also have changed in length."""
    fields: Any = {name: counts.get(name, zero) for name, zero in Tally()._asdict().items()}
    for name, zero in Tally()._asdict().items():
        if np.ndim(zero):
            levels = np.minimum(np.arange(len(fields[name])), len(zero) - 1)
            fields[name] = np.bincount(levels, fields[name], len(zero)).astype(zero.dtype)
    return Tally(**fields)
