"""The arguments of `sample_many`, read and checked once."""

import functools
import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax._util.arguments import require_callable
from mcjax.engine.call import Call
from mcjax.engine.identity import NUM_PROBES, Facts, Probes
from mcjax.engine.many.data_sets import StackedData, read_stacks
from mcjax.engine.many.inits import Inits, read_inits
from mcjax.engine.settings import Goal
from mcjax.errors import ArgumentError
from mcjax.target.data import Data
from mcjax.target.inspection.doubts import recorded_doubts
from mcjax.target.layout import Layout

# Compiling for more shapes than this takes longer than sampling thousands of small data sets.
MAX_QUIET_SHAPES = 8
# As many chains as `sample` runs, so that a second mode is as likely to be found.
NUM_CHAINS = 16


@dataclass(frozen=True, eq=False)
class Job:
    """A model, its data sets and the options of `sample`.

    Attributes:
        track: a function of a position and a data set, or None.
        options: the keywords of `Call.read` that are the same for every data set.
        warm_start: a result of this model, from which a data set begins if it is sampled by itself.
    """

    logdensity: Callable[..., Any]
    stacks: list[StackedData]
    inits: Inits
    key: Any
    track: Callable[[Any, Any], Any] | None
    goal: Goal
    options: dict[str, Any]
    warm_start: Any = None

    @classmethod
    def read(
        cls,
        logdensity: Callable[..., Any],
        init: Any,
        track: Callable[[Any, Any], Any] | None,
        goal: Goal,
        /,
        *,
        key: Any,
        data: Any,
        warm_start: Any = None,
        **options: Any,
    ) -> "Job":
        require_callable("logdensity", logdensity)
        stacks = read_stacks(data)
        if len(stacks) > MAX_QUIET_SHAPES:
            warnings.warn(
                f"data has {len(stacks):,} different shapes, and each is compiled by itself, which "
                "takes a second or more. Pad the data sets to a few common shapes, and mask the "
                "padding in logdensity. Data sets that hold different strings count as different "
                "too.",
                stacklevel=5,
            )
        constraints, kernel = options.get("constraints"), options.get("kernel")
        inits = read_inits(init, logdensity, stacks, constraints, kernel)
        job = cls(logdensity, stacks, inits, key, track, goal, options, warm_start)
        for call in job.calls.values():
            job.require_layout(call.recorder.layout)
        goal.require_feasible(job.call.settings, job.call.settings.num_chains or 1)
        return job

    @property
    def count(self) -> int:
        return sum(map(len, self.stacks))

    @property
    def num_chains(self) -> int:
        """Of a data set that is sampled beside others."""
        return self.call.settings.num_chains or NUM_CHAINS

    @functools.cached_property
    def calls(self) -> dict[StackedData, Call]:
        """For each stack that has a sound data set, the call to `sample` for such a one."""
        calls, errors = {}, []
        for stack in self.stacks:
            for row in stack.examples():
                try:
                    with recorded_doubts():
                        calls[stack] = self._read_call(stack, row, self.key)
                    break
                except Exception as error:
                    errors.append(error)
        if not calls:
            raise errors[0]
        return calls

    @property
    def call(self) -> Call:
        """One of `calls`, for what they all have in common."""
        return next(iter(self.calls.values()))

    def call_for(self, stack: StackedData, row: Any, **changed: Any) -> Call:
        """The call to `sample` for one data set, with a key of its own."""
        spawn_key = int(stack.indices[row]), 1  # its noise among the others has the stream 0
        key = np.random.SeedSequence(self.call.seed, spawn_key=spawn_key).generate_state(2)
        return self._read_call(stack, row, key, **changed)

    def require_layout(self, recorded: Layout) -> None:
        """Refuse results that cannot stand in one table with the others."""
        if recorded != self.call.recorder.layout:
            raise ArgumentError(
                "What is recorded differs in shape between data sets. Pass a track= whose output "
                "has the same shape for all, or make one call for each shape."
            )

    def describe(self) -> tuple[Facts, Probes]:
        """What another call must match if it is to share this one's results."""
        contents = [stack.digest() for stack in self.stacks]
        facts = self.call.facts | {
            "the number of data sets": self.count,
            "the data sets": _short("".join(contents).encode()),
            "init": _short(self.inits.flat.tobytes()),
            "num_draws": self.goal.num_draws,
            "target_ess": self.goal.target_ess,
        }
        return facts, self.call.probes_at(self.points_around(self.call.init))

    def points_around(self, init: np.ndarray) -> np.ndarray:
        """A few fixed positions near a flat one, at which to compare two models."""
        shifts = np.sin(np.arange(1, 1 + NUM_PROBES * len(init))).reshape(NUM_PROBES, -1)
        return init + ~self.call.model.layout.discrete * shifts.astype(init.dtype)

    def _read_call(self, stack: StackedData, row: int, key: Any, **changed: Any) -> Call:
        data, track = Data.read(stack.given(row)), self.track

        def tracked(position: Any) -> Any:
            assert track is not None
            return track(position, data.as_given_to(self.logdensity))

        init, options = self.inits.given(stack.indices[row]), self.options | changed
        return Call.read(self.logdensity, init, key, data=data, track=track and tracked, **options)


def _short(content: bytes) -> str:
    return f"#{hashlib.sha256(content).hexdigest()[:16]}"
