"""One run across two real processes, joined on the loopback interface."""

import ipaddress
import signal
import socket

import numpy as np
import pytest

import mcjax
from mcjax.engine.execution.coordinator import SHORT_BYTES, Coordinator
from tests.assertions import assert_within_errors
from tests.engine.long_runs import (
    MEAN,
    SD,
    assert_right,
    assert_same,
    finish,
    flat,
    kinds,
    start_job,
)

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.DiagnosisWarning")
KEPT = {"num_chains": 16, "target_ess": 5000}


def start_pair(calls, kill=None, environment=None):
    # JAX's CPU collectives listen on whatever address the machine's name has.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("this machine's name is not a loopback address")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [
        start_job(environment, calls=calls, hosts=(address, index), kill=kill if index else None)
        for index in range(2)
    ]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """One process is killed while sampling, and then the pair is started again."""
    folder = tmp_path_factory.mktemp("hosts")
    checkpointed = KEPT | {"checkpoint": folder / "killed"}
    leader, victim = start_pair([checkpointed], kill=("sampling", 4, 0))
    try:
        finish(victim, code=-signal.SIGKILL)
    finally:
        leader.kill()  # as a scheduler does when one task of a job dies
        leader.communicate()
    before = mcjax.load(folder / "killed")
    streamed = KEPT | {"keep_draws": False, "checkpoint": folder / "sketch"}
    calls = {
        "unbroken": KEPT,
        "resumed": checkpointed,
        "interrupted": streamed | {"ctrl_c": (1, "sampling", 3)},
        "streamed": streamed,
        "keys": KEPT | {"by_host": [{"key": 0}, {"key": 1}]},
        "folders": KEPT | {"by_host": [{"checkpoint": folder / name} for name in "ab"]},
    }
    reports = finish(*start_pair([x | {"save": folder / name} for name, x in calls.items()]))

    def results(name):
        return [mcjax.load(folder / f"{name}-{host}.npz") for host in range(2)]

    def errors(name):
        return [report["calls"][list(calls).index(name)]["error"] for report in reports]

    return {"before": before, "results": results, "errors": errors, "reports": reports}


def test_two_hosts_share_a_short_run_and_refuse_keys_that_differ(tmp_path):
    call = {"num_chains": 16, "num_warmup": 20, "num_draws": 20}
    calls = [call | {"save": tmp_path / "run"}, call | {"by_host": [{"key": 0}, {"key": 1}]}]
    reports = finish(*start_pair(calls))
    assert_same(*(mcjax.load(tmp_path / f"run-{host}.npz") for host in range(2)))
    assert all("What differs: key" in report["calls"][1]["error"] for report in reports)


@pytest.mark.slow
def test_both_hosts_get_one_right_result(job):
    first, second = job["results"]("unbroken")
    assert_same(first, second)
    assert first.diagnosis == second.diagnosis
    assert first.diagnosis.ok
    assert min(first.summary()["ess_bulk"].min(), first.summary()["ess_tail"].min()) >= 5000
    assert len(np.unique(first.draws["s"][:, -1])) == 16
    assert (first.stats["step_size"] == first.stats["step_size"][0]).all()
    assert_right(flat(first.draws))


@pytest.mark.slow
def test_only_short_messages_cross_while_sampling(job):
    assert all(0 < report["largest messages"][0] < SHORT_BYTES for report in job["reports"])


@pytest.mark.slow
def test_the_job_resumes_after_one_process_is_killed(job):
    assert job["before"].num_draws > 0
    assert kinds(job["before"]) == ["unfinished"]
    for result in job["results"]("resumed"):
        assert_same(result, job["results"]("unbroken")[0])


@pytest.mark.slow
def test_ctrl_c_on_one_host_stops_both(job):
    first, second = job["results"]("interrupted")
    assert kinds(first)[0] == kinds(second)[0] == "interrupted"
    assert first.num_draws == second.num_draws > 0


@pytest.mark.slow
def test_streaming_summaries_pool_across_hosts(job):
    first, second = job["results"]("streamed")
    table, count = first.summary(), min(first.num_draws, job["results"]("unbroken")[0].num_draws)
    assert table.to_dict() == second.summary().to_dict()
    assert first.diagnosis.ok
    assert_within_errors(table["mean"], MEAN, table["mcse_mean"])
    assert_within_errors(table["sd"], SD, table["mcse_sd"])
    values = flat(job["results"]("unbroken")[0].draws)[:, :count]
    assert np.all(abs(table["q50"] - np.median(values, (0, 1))) < 3 * table["mcse_mean"])


@pytest.mark.slow
def test_calls_that_differ_are_refused_on_both(job):
    assert all("What differs: key" in error for error in job["errors"]("keys"))
    assert all("all processes share" in error for error in job["errors"]("folders"))


@pytest.mark.slow
def test_thousands_of_chains_on_two_hosts_of_two_devices(tmp_path):
    call = {"num_chains": 2050, "num_draws": 30, "save": tmp_path / "many"}
    finish(*start_pair([call], environment={"JAX_NUM_CPU_DEVICES": "2"}))
    first, second = (mcjax.load(tmp_path / f"many-{host}.npz") for host in range(2))
    assert_same(first, second)
    assert first.diagnosis.ok
    assert_right(flat(first.draws))


@pytest.mark.slow
def test_a_notice_of_preemption_stops_both_hosts_at_a_checkpoint(tmp_path):
    call = KEPT | {"checkpoint": tmp_path, "ctrl_c": (1, "sampling", 2), "preempted": True}
    finish(*start_pair([call]))
    stopped = mcjax.load(tmp_path)
    assert stopped.num_draws > 0
    assert "SIGTERM" in stopped.diagnosis.problems[0]


@pytest.mark.slow
def test_the_structured_kernel_on_two_hosts(tmp_path):
    finish(*start_pair([KEPT | {"kernel": "structured", "save": tmp_path / "run"}]))
    first, second = (mcjax.load(tmp_path / f"run-{host}.npz") for host in range(2))
    assert_same(first, second)
    assert "chose the structured kernel" in first.diagnosis.notes[0]
    assert_right(flat(first.draws))


@pytest.mark.parametrize("total", [0, 1, 5, 12])
def test_shares_cover_everything_once_and_the_leader_is_never_idle(total):
    shares = Coordinator(0, 4).divide(total)
    assert [index for share in shares for index in share] == list(range(total))
    assert len(shares[0]) == max(map(len, shares)) <= min(map(len, shares)) + 1
