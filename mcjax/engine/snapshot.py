"""A run as plain data, from which it can go on: the `resume` part of the file format.

Sampling resumes from the chains' state, the frozen tuning and the plan. Only a run that may still
warm up stores the internals of its tuner, which another release does without.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcjax.checks.tally import Tally
from mcjax.engine import identity
from mcjax.engine.call import Call
from mcjax.engine.checkpoint import Checkpoint
from mcjax.engine.execution.executor import Executor
from mcjax.engine.execution.plan import Plan
from mcjax.engine.identity import NUM_PROBES, Probes
from mcjax.engine.run import Run, Sampling
from mcjax.engine.settings import Goal, Settings
from mcjax.engine.warmup.warming import Tuned, Warming
from mcjax.errors import StorageError
from mcjax.state import Chains
from mcjax.storage import codec, structure
from mcjax.storage.contents import RESUME
from mcjax.version import __version__


@dataclass(frozen=True)
class Snapshot:
    """JSON and the arrays that it names. Pickled results refer to this class by its name.

    Attributes:
        checkpoint: the one that it was read from, or that its run wrote to.
        call: the call that read it, if a call did.
    """

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    checkpoint: Checkpoint | None = None
    call: Call | None = None

    @classmethod
    def of(cls, run: Run) -> "Snapshot":
        call, state, points = run.call, run.state, run.probes
        init = call.model.layout.unflatten(call.init)
        parts: dict[str, Any] = {"warmup": state, "tuned": None, "sampling": None}
        if isinstance(state, Sampling):
            points = np.concatenate([points, state.tuned.chains.state.position[:NUM_PROBES]])
            progress = state.chains, codec.to_fields(state.tally), state.next_check
            parts = {"warmup": state.paused, "tuned": state.tuned, "sampling": progress}
        parts |= {
            "probes": call.probes_at(points, run.executor),
            "origin": (call.init, call.starts, jax.tree.leaves(init)),
            "sketch": run.store.state(),
        }
        arrays: dict[str, np.ndarray] = {}
        header = {name: codec.encode(part, RESUME + name, arrays) for name, part in parts.items()}
        header |= {
            "release": __version__,
            "facts": call.facts,
            "tree": structure.describe(init),
            "plan": codec.to_fields(run.executor.plan),
            "settings": codec.to_fields(call.settings),
            "goal": codec.to_fields(run.goal),
            "is_finished": run.is_finished,
            "notes": run.notes,
        }
        return cls(header, arrays, run.checkpoint)

    @property
    def goal(self) -> Goal:
        return codec.from_fields(Goal, self.header["goal"])

    @property
    def plan(self) -> Plan:
        return codec.from_fields(Plan, self.header["plan"])

    @property
    def is_finished(self) -> bool:
        return self.header["is_finished"]

    @property
    def is_warming(self) -> bool:
        return self.header["tuned"] is None

    @property
    def probes(self) -> Probes:
        return self._part("probes")

    @property
    def store_state(self) -> Any:
        return self._part("sketch")

    def first_call(self, logdensity: Any, init: Any, **model: Any) -> Call:
        """The call that began the run, given again the arguments that no file can hold."""
        flat, starts, leaves = self._part("origin")
        if init is None:
            tree = jax.tree.structure(structure.rebuild(self.header["tree"]))
            init = jax.tree.unflatten(tree, leaves)
        return dataclasses.replace(
            Call.read(logdensity, init, 0, **model),
            settings=codec.from_fields(Settings, self.header["settings"]),
            seed=tuple(self.header["facts"]["key"]),
            init=flat,
            starts=starts,
        )

    def differences(self, call: Call) -> str:
        """How `call` differs from the one that began the run; empty if it does not."""
        if found := identity.differences(self.header["facts"], call.facts):
            return found
        probes = self.probes
        if not probes.differences(call.probes_at(probes.position)):
            return ""
        # A small program is quick to compile, but only the sampler's own rounds as it did before.
        return probes.differences(call.probes_at(probes.position, call.make_executor(self.plan)))

    def warming(self, fresh: Warming) -> Warming | None:
        """The stored state of warm-up; None if it is not of the same classes as a `fresh` one."""
        try:
            return self._part("warmup", fresh) if self.header["release"] == __version__ else None
        except codec.MismatchError:
            return None

    @property
    def has_warming(self) -> bool:
        """Whether it is warming up, or may yet go back to that."""
        return self.header["warmup"] is not None

    def sampling(self, executor: Executor) -> Sampling:
        """The stored state of sampling."""
        # These supply the classes that a user's kernel has in its state and its tuning.
        like = Chains(executor.evaluate(self.probes.position[:NUM_PROBES]), 0)
        tuning = executor.kernel.initial_tuning(executor.model.layout)
        try:
            tuned = self._part("tuned", Tuned(like, tuning, 0, 0))
            chains, counts, next_check = self._part("sampling", (like,)) or (tuned.chains, {}, 0)
        except codec.MismatchError as error:
            raise StorageError(
                f"This run's kernel kept another state in mcjax {self.header['release']}, so it "
                f"cannot go on. {error} mcjax.load still reads its draws."
            ) from error
        stored: Any = jax.tree.structure(chains.state)
        if stored != jax.tree.structure(like.state):  # the kernel now carries more in its state
            chains = chains._replace(state=executor.evaluate(chains.state.position))
        return Sampling(tuned, chains, codec.from_fields(Tally, counts), next_check)

    def _part(self, name: str, template: Any = None) -> Any:
        return codec.decode(self.header[name], self.arrays, template)


def stored_form(source: Run | Snapshot | None) -> Snapshot | None:
    """What a copy of a result keeps of its run. None if the kernel's state cannot be stored."""
    if not isinstance(source, Run):
        return source and dataclasses.replace(source, call=None)
    try:
        return Snapshot.of(source)
    except StorageError:
        return None
