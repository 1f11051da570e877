"""Go on with a run: from a checkpoint, or from a result."""

import dataclasses
import time
from contextlib import ExitStack
from typing import Any

from mcjax.diagnosis import Diagnosis
from mcjax.engine import files
from mcjax.engine.begin import begin
from mcjax.engine.checkpoint import Checkpoint
from mcjax.engine.identity import named
from mcjax.engine.run import Run
from mcjax.engine.settings import Goal
from mcjax.engine.setup import Setup
from mcjax.engine.snapshot import Snapshot, stored_form
from mcjax.errors import ArgumentError, BusyError, StorageError
from mcjax.progress import Progress
from mcjax.result import Result
from mcjax.storage.archive import as_path
from mcjax.storage.folder import Folder


def sample_in(path: Any, setup: Setup, goal: Goal, began: float, progress: Progress) -> Result:
    """`sample`, with a checkpoint at `path`."""
    folder, hosts = Folder(as_path("checkpoint", path)), setup.devices.hosts
    with hosts.together():
        stored = _read_if_ours(folder, setup)
    checkpoint = stored._run.checkpoint if stored else Checkpoint(folder)
    if len(set(hosts.gather(checkpoint.token))) > 1:
        raise folder.unshared()
    if stored and stored._run.is_finished and _same_end(stored._run.goal, goal):
        snapshot = dataclasses.replace(stored._run, setup=setup)
        return dataclasses.replace(files.with_chunks(stored), _run=snapshot)

    with checkpoint.writing(hosts) as checkpoint:
        if stored is None:
            run = begin(setup, goal, folder.path)
        else:
            with hosts.together():
                stored = files.with_chunks(stored)
            run = stored._run.wake(setup, stored, folder.path)
            del stored  # the run copies its draws, and one copy is enough
        result = _pursue(run, checkpoint, goal, began, progress)
    if result.num_draws > (goal.num_draws or result.num_draws):
        return _noted(result, f"The checkpoint held more draws than num_draws={goal.num_draws}.")
    return result


def extend(
    result: Result,
    num_draws: Any,
    target_ess: Any,
    max_seconds: Any,
    progress: bool | None,
    model: dict[str, Any],
) -> Result:
    """`Result.extend`. `model` holds the arguments that describe the model again, or Nones."""
    began, source = time.monotonic(), result._run
    is_given = any(argument is not None for argument in model.values())
    if is_given or not isinstance(source, Run):
        source = _with_setup(source, model if is_given else None)
    goal, hosts = Goal.read(num_draws, target_ess, max_seconds), source.setup.devices.hosts
    if num_draws is None and target_ess is None and not source.is_finished:
        goal = dataclasses.replace(source.goal, max_seconds=goal.max_seconds)
    elif target_ess is None:
        total = result.num_draws + (goal.num_draws or result.num_draws)
        goal = Goal(total, None, goal.max_seconds)

    with ExitStack() as stack, Progress(progress if hosts.index == 0 else False) as bar:
        bar.show("compiling", 0)
        try:
            checkpoint = source.checkpoint and stack.enter_context(source.checkpoint.writing(hosts))
        except BusyError:
            checkpoint = None
        folder = checkpoint and checkpoint.folder.path
        run = (
            source.fork(folder)
            if isinstance(source, Run)
            else source.wake(source.setup, result, folder)
        )
        extended = _pursue(run, checkpoint, goal, began, bar)
    if source.checkpoint and not checkpoint:
        where = source.checkpoint.folder.path
        return _noted(
            extended, f"{where} has changed or is in use, so the new draws are not in it."
        )
    return extended


def _pursue(run: Run, checkpoint: Any, goal: Goal, began: float, progress: Progress) -> Result:
    run.checkpoint = checkpoint
    run.store.require_room(goal)
    return run.pursue(goal, began, progress)


def _read_if_ours(folder: Folder, setup: Setup) -> Result | None:
    """The head of a checkpoint of this very run; None if the folder is free for one."""
    if not folder.has_head():
        folder.require_unused()
        return None
    stored = files.read_head(folder)
    if found := stored._run.differences(setup):
        raise StorageError(
            f"{folder.path} holds another run. What differs: {named(found)}. Make the call that "
            "began it, or pass another folder as checkpoint=."
        )
    return stored


def _with_setup(source: Run | Snapshot | None, model: dict[str, Any] | None) -> Snapshot:
    """A snapshot that holds a model, which has been checked to be its own."""
    snapshot, setup = stored_form(source), getattr(source, "setup", None)
    if snapshot is None:
        raise ArgumentError(
            "This result cannot be extended, as its kernel's state could not be stored. Extend "
            "the one that sample returned, with no model."
        )
    if setup is None if model is None else model["logdensity"] is None:
        raise ArgumentError(
            "extend needs the model again, as no file or copy holds code. Pass logdensity=, and "
            "data=, constraints=, kernel= and track= if sample had them."
        )
    setup = snapshot.setup_for(**model) if model else setup
    assert setup is not None
    if found := snapshot.differences(setup):
        raise ArgumentError(
            f"extend was given another model than sample was. What differs: {named(found)}. "
            "Pass logdensity, data, constraints, kernel and track as they were."
        )
    return dataclasses.replace(snapshot, setup=setup)


def _same_end(first: Goal, second: Goal) -> bool:
    return (first.num_draws, first.target_ess) == (second.num_draws, second.target_ess)


def _noted(result: Result, note: str) -> Result:
    problems, notes = result.diagnosis.problems, result.diagnosis.notes
    return dataclasses.replace(result, diagnosis=Diagnosis(problems, (*notes, note)))
