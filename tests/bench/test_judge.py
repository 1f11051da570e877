import numpy as np
import pytest

from bench import judge, targets

arviz = pytest.importorskip("arviz")
NAME = "ill_conditioned"


def draws_of(count):
    mean, sd = targets.load(NAME).moments()
    return np.random.default_rng(0).normal(mean, sd, (2, count // 2, len(sd))), sd


def test_limits_widen_only_below_an_ess_of_ten_thousand():
    assert judge.widening(10_000) == judge.widening(10**6) == 1
    assert judge.LIMIT * judge.widening(400) == pytest.approx(0.1 + 4 * (1 / 20 - 1 / 100))


def test_right_draws_pass_and_each_fault_is_caught():
    draws, sd = draws_of(2000)
    assert judge.judge(NAME, draws)["status"] == "ok"
    first = np.arange(len(sd)) == 0
    for faulty in draws + 0.3 * sd * first, draws * (1 - 0.3 * first), draws * np.nan:
        assert judge.judge(NAME, faulty)["status"] == "wrong"
    assert judge.judge(NAME, draws[:, :40].repeat(10, axis=1))["status"] != "ok"


@pytest.mark.parametrize("is_screen_honest", [True, False])
def test_screening_gives_what_arviz_does_on_every_quantity(monkeypatch, is_screen_honest):
    values = np.random.default_rng(0).normal(size=(8, 4, 400))
    values[5] = values[5, :, :100].repeat(4, axis=1)
    expected = min(map(judge.arviz_ess, values))
    monkeypatch.setattr(judge, "MAX_UNSCREENED_VALUES", 0)
    if not is_screen_honest:
        monkeypatch.setattr(judge.diagnostics, "ess_bulk", lambda _: np.arange(8.0))
    assert judge.smallest_ess(values) == expected
