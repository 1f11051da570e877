"""How stored runs become figures, on runs that are made up."""

import pytest

from bench import targets
from bench.parts import cold
from bench.runs import Runs


@pytest.fixture
def runs(tmp_path):
    samplers = ["mcjax", *cold.PEERS]
    options = {"quick": False, "resume": False, "num_keys": 3, "limit": 40}
    return Runs(tmp_path, {}, targets=["garch"], samplers=samplers, **options)


def add_peer(runs, sampler, setup, sampling, status="ok", target="garch"):
    run = {"status": status, "ess": 2000, "setup_seconds": setup, "sampling_seconds": sampling}
    runs.keep({"part": "cold", "sampler": sampler, "target": target, "key": 0}, lambda: run)


def add_own(runs, seconds, ess=1500, status="ok", target="garch", key=0):
    labels = {"part": "cold", "sampler": "mcjax", "target": target, "key": key, "goal": 1000}
    runs.keep(labels, lambda: {"status": status, "ess": ess, "seconds": seconds, "gradients": 1})


def headline(runs):
    return cold.report(runs).figures[0]


def test_a_peer_is_scaled_and_a_wrong_one_wins_nothing(runs):
    add_peer(runs, "numpyro-diag", 9, 2)
    add_peer(runs, "blackjax-chees", 1, 1, "wrong")
    add_own(runs, 2)
    assert headline(runs).value == pytest.approx((9 + 2 / 2) / 2)
    assert headline(runs).verdict.startswith("incomplete")


def test_mcjax_is_charged_for_a_shortfall_and_misses_if_ever_wrong(runs):
    add_peer(runs, "numpyro-diag", 20, 0)
    add_own(runs, 2, ess=800)
    assert headline(runs).value == pytest.approx(20 / 2.5)
    add_own(runs, 2, key=1)
    add_own(runs, 2, key=2, status="wrong")
    assert headline(runs).verdict == "MISSED: wrong on garch"


def test_a_figure_is_met_with_every_target_and_peer(runs):
    for target in targets.NINE:
        add_own(runs, 2, target=target)
        for peer in cold.PEERS:
            add_peer(runs, peer, 9, 0, target=target)
    assert headline(runs).verdict == "met"


def test_contenders_are_near_the_best_right_peer_at_either_goal(runs):
    add_peer(runs, "numpyro-dense", 20, 0.1)
    add_peer(runs, "numpyro-diag", 4, 2)
    add_peer(runs, "blackjax-nuts", 6, 2)
    add_peer(runs, "nutpie-diag", 7, 2)
    add_peer(runs, "blackjax-chees", 6, 0, "wrong")
    assert cold.contenders(runs.stored()) == ["numpyro-dense", "numpyro-diag", "blackjax-nuts"]


def test_a_peer_that_could_have_won_is_not_dropped_for_one_bad_key(runs):
    add_peer(runs, "numpyro-diag", 3, 2, "unmixed")
    add_peer(runs, "blackjax-nuts", 4, 2)
    assert cold.contenders(runs.stored()) == ["numpyro-diag", "blackjax-nuts"]


def test_resuming_keeps_peers_and_repeats_mcjax_once_it_has_changed(runs):
    runs.resume = True
    for seconds in 1, 2:
        add_peer(runs, "numpyro-diag", 8 * seconds, 0)
        add_own(runs, seconds)
    assert headline(runs).value == 8
    runs.source = "changed"
    add_peer(runs, "numpyro-diag", 100, 0)
    add_own(runs, 4)
    assert headline(runs).value == 2
