"""Go on with a run: from a checkpoint, or from a result."""

import dataclasses
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mcjax._util.progress import Progress
from mcjax.diagnosis import Diagnosis
from mcjax.engine import driver, files
from mcjax.engine.call import Call
from mcjax.engine.checkpoint import Checkpoint
from mcjax.engine.earlier import WarmStart
from mcjax.engine.identity import NUM_PROBES
from mcjax.engine.run import Run
from mcjax.engine.settings import Goal
from mcjax.engine.snapshot import Snapshot, stored_form
from mcjax.engine.warmup import stages
from mcjax.engine.warmup.warming import Warming
from mcjax.errors import ArgumentError, BusyError, StorageError
from mcjax.storage.archive import as_path
from mcjax.storage.contents import Output
from mcjax.storage.folder import Folder
from mcjax.target.deferred import POSITIONS


def sample_in(
    path: Any,
    call: Call,
    goal: Goal,
    began: float,
    progress: Progress,
    warm_start: WarmStart | None = None,
) -> tuple[Output, Run | Snapshot]:
    """`sample`, with a checkpoint at `path`."""
    folder, coordinator = Folder(as_path("checkpoint", path)), call.coordinator
    with coordinator.together():
        head = _head_of_this_run(folder, call)
    checkpoint = head.checkpoint if head else Checkpoint(folder)
    if len(set(coordinator.collect(checkpoint.token))) > 1:
        raise folder.unshared()
    if head and head.snapshot.is_finished and _has_same_end(head.snapshot.goal, goal):
        return head.with_draws(), dataclasses.replace(head.snapshot, call=call)

    with checkpoint.writing(coordinator) as checkpoint:
        if head is None:
            run = driver.begin(call, goal, folder.path, warm_start=warm_start)
        else:
            with coordinator.together():
                stored = head.with_draws()
            run = _restored(head.snapshot, call, stored, folder.path)
            del stored  # the run copies its draws, and one copy is enough
        output = _pursue(run, checkpoint, goal, began, progress)
    if output.num_draws > (goal.num_draws or output.num_draws):
        output = _noted(output, f"The checkpoint held more draws than num_draws={goal.num_draws}.")
    return output, run


def extend(
    old: Output, source: Run | Snapshot | None, asked: Any, progress: bool | None, model: Any
) -> tuple[Output, Run]:
    """`Result.extend`.

    Args:
        asked: its `num_draws`, `target_ess` and `max_seconds`.
        model: its arguments that describe the model again, by name. Those left out are None.
    """
    began = time.monotonic()
    is_given = any(argument is not None for argument in model.values())
    if isinstance(source, Run) and not is_given:
        call = source.call
    else:
        source, call = _with_call(source, model if is_given else None)
    goal, (num_draws, target_ess, _) = Goal.read(*asked), asked
    if num_draws is None and target_ess is None and not source.is_finished:
        goal = dataclasses.replace(source.goal, max_seconds=goal.max_seconds)
    elif target_ess is None:
        goal = Goal(old.num_draws + (goal.num_draws or old.num_draws), None, goal.max_seconds)

    with ExitStack() as stack, call.coordinator.progress(progress) as bar:
        bar.show("compiling", 0)
        known = source.checkpoint
        try:
            checkpoint = known and stack.enter_context(known.writing(call.coordinator))
        except BusyError:
            checkpoint = None
        folder = checkpoint.folder.path if checkpoint else None
        run = (
            source.fork(folder) if isinstance(source, Run) else _restored(source, call, old, folder)
        )
        if old.num_draws:  # the user has seen these draws, so they are never given up
            run.state = run.sampling._replace(paused=None)
        output = _pursue(run, checkpoint, goal, began, bar)
    if known and not checkpoint:
        note = f"{known.folder.path} has changed or is in use, so the new draws are not in it."
        output = _noted(output, note)
    return output, run


def _restored(snapshot: Snapshot, call: Call, output: Output, folder: Path | None) -> Run:
    """The run that had made `output`."""
    notes = snapshot.header["notes"]
    call = call.deferring(is_possible=output._positions is not None or not output.num_draws)
    if snapshot.is_warming:
        # The caller is about to change the goal, and a limit on time skips the check of its size.
        goal = dataclasses.replace(snapshot.goal, max_seconds=1)
        run = driver.begin(call, goal, folder, snapshot.plan)
        assert isinstance(run.state, Warming)
        if warming := snapshot.warming(run.state):
            run.state = warming
        else:
            note = (
                "Warm-up began again, as the checkpoint was made during another release's warm-up."
            )
            notes = [*notes, note]
    else:
        executor = call.make_executor(snapshot.plan)
        store, probes = call.make_store(executor, folder), snapshot.probes.position[:NUM_PROBES]
        if output.num_draws:
            store.restore(*_as_kept(output, call), snapshot.store_state)
        run = Run(call, snapshot.goal, executor, store, probes, snapshot.sampling(executor))
        if snapshot.has_warming:
            fresh = stages.begin(executor, call.init, call.starts, call.settings, snapshot.goal)
            run.state = run.sampling._replace(paused=snapshot.warming(fresh))
    run.notes = tuple(dict.fromkeys(notes))
    return run


def _as_kept(output: Output, call: Call) -> tuple[Any, dict[str, Any]]:
    """The values and the statistics of `output`, as the store of `call` keeps them."""
    deferred, values = call.recorder.deferred, output._values
    if deferred is None or values is None:
        return output._in_full()._values, output.stats
    kept = values if output._deferred else values[..., deferred.kept_columns]
    return kept, output.stats | {POSITIONS: output._positions}


def _pursue(
    run: Run, checkpoint: Checkpoint | None, goal: Goal, began: float, progress: Progress
) -> Output:
    run.checkpoint = checkpoint
    run.store.require_room(goal)
    goal.require_feasible(run.call.settings, run.store.num_chains)
    return driver.pursue(run, goal, began, progress)


def _head_of_this_run(folder: Folder, call: Call) -> files.Head | None:
    """The head of a checkpoint of this very run; None if the folder is free for one."""
    if not folder.has_head():
        folder.require_unused()
        return None
    head = files.read_head(folder)
    if found := head.snapshot.differences(call):
        raise StorageError(
            f"{folder.path} holds another run. What differs: {found}. Make the call that "
            "began it, or pass another folder as checkpoint=."
        )
    return head


def _with_call(source: Run | Snapshot | None, model: Any) -> tuple[Snapshot, Call]:
    """A snapshot, and a call that has been checked to be the one that began its run."""
    snapshot = stored_form(source)
    if source is None or snapshot is None:
        raise ArgumentError(
            "This result cannot be extended, as its kernel's state could not be stored. Extend "
            "the one that sample returned, with no model."
        )
    call = source.call
    if model is not None:
        call = None if model["logdensity"] is None else snapshot.first_call(**model)
    if call is None:
        raise ArgumentError(
            "extend needs the model again, as no file or copy holds code. Pass logdensity=, and "
            "data=, constraints=, kernel= and track= if sample had them."
        )
    if found := snapshot.differences(call):
        raise ArgumentError(
            f"extend was given another model than sample was. What differs: {found}. "
            "Pass logdensity, data, constraints, kernel and track as they were."
        )
    return snapshot, call


def _has_same_end(first: Goal, second: Goal) -> bool:
    return (first.num_draws, first.target_ess) == (second.num_draws, second.target_ess)


def _noted(output: Output, note: str) -> Output:
    problems, notes = output.diagnosis.problems, output.diagnosis.notes
    return dataclasses.replace(output, diagnosis=Diagnosis(problems, (*notes, note)))
