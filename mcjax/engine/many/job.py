"""The arguments of `sample_many`, read and checked once."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcjax.api import sample
from mcjax.engine.call import Call
from mcjax.engine.identity import NUM_PROBES, Facts, Probes
from mcjax.engine.many.data_sets import DATA_ERRORS, Group
from mcjax.engine.many.inits import Inits
from mcjax.engine.many.screening import without_warnings
from mcjax.engine.settings import Goal
from mcjax.errors import ArgumentError
from mcjax.result import Result
from mcjax.target.layout import Layout


@dataclass(frozen=True, eq=False)
class Job:
    """A model, its data sets and the options of `sample`.

    Attributes:
        track: a function of a position and a data set, or None.
        options: the keywords that are the same in every call to `sample`, but for the goal.
    """

    logdensity: Callable[..., Any]
    groups: list[Group]
    inits: Inits
    key: Any
    track: Callable[[Any, Any], Any] | None
    goal: Goal
    options: dict[str, Any]

    @property
    def count(self) -> int:
        return sum(map(len, self.groups))

    @functools.cached_property
    def calls(self) -> dict[Group, Call]:
        """For each group that has a sound data set, the call to `sample` for such a one."""
        calls, errors = {}, []
        for group in self.groups:
            for row in group.examples():
                try:
                    with without_warnings():
                        calls[group] = Call.read(key=self.key, **self._arguments(group, row))
                    break
                except DATA_ERRORS as error:
                    errors.append(error)
        if not calls:
            raise errors[0]
        return calls

    @property
    def call(self) -> Call:
        """One of `calls`, for what they all have in common."""
        return next(iter(self.calls.values()))

    def call_for(self, group: Group, row: Any) -> Call:
        with without_warnings():
            return Call.read(key=self._key(group, row), **self._arguments(group, row))

    def sample_one(self, group: Group, row: int, **changed: Any) -> Result:
        """`mcjax.sample` on one data set, with a key of its own."""
        goal: dict[str, Any] = {
            "num_draws": self.goal.num_draws,
            "target_ess": self.goal.target_ess,
        }
        arguments = self._arguments(group, row) | goal | changed
        with without_warnings():
            return sample(key=self._key(group, row), progress=False, **arguments)

    def require_layout(self, recorded: Layout) -> None:
        """Refuse results that cannot stand in one table with the others."""
        if recorded != self.call.recorder.layout:
            raise ArgumentError(
                "What is recorded differs in shape between data sets. Pass a track= whose output "
                "has the same shape for all, or make one call for each shape."
            )

    def describe(self) -> tuple[Facts, Probes]:
        """What another call must match if it is to share this one's results."""
        call = self.call
        contents = [group.digest() for group in self.groups]
        facts = call.facts | {
            "the number of data sets": self.count,
            "the data sets": _short("".join(contents).encode()),
            "init": _short(self.inits.flat.tobytes()),
            "num_draws": self.goal.num_draws,
            "target_ess": self.goal.target_ess,
        }
        shifts = np.sin(np.arange(1, 1 + NUM_PROBES * len(call.init))).reshape(NUM_PROBES, -1)
        points = call.init + ~call.model.layout.discrete * shifts.astype(call.init.dtype)
        return facts, call.probes_at(points)

    def _key(self, group: Group, row: int) -> np.ndarray:
        spawn_key = int(group.indices[row]), 1  # its noise among the others has the stream 0
        return np.random.SeedSequence(self.call.seed, spawn_key=spawn_key).generate_state(2)

    def _arguments(self, group: Group, row: int) -> dict[str, Any]:
        track = self.track
        return self.options | {
            "logdensity": self.logdensity,
            "init": self.inits.given(group.indices[row]),
            "data": group.given(row),
            "track": None if track is None else lambda x: track(x, group.plain(row)),
        }


def _short(content: bytes) -> str:
    return f"#{hashlib.sha256(content).hexdigest()[:16]}"
