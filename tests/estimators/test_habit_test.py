"""The test of habit, on chains whose truth has a closed form."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs import real
from experiments.designs.chains import CHAINS, Chain
from nds_jax.data.calendar import Calendar, calendar_for
from nds_jax.estimators.habit_test.sample import estimation_sample
from nds_jax.estimators.habit_test.state_dependence import StateDependenceTest
from nds_jax.estimators.habit_test.stock import LawOfMotion, simulator


def verdict_on(data):
    return StateDependenceTest(data, Calendar()).test


@pytest.mark.parametrize("design", ["tastes", "tastes_sticky", "tastes_common", "tastes_instrumented"])
def test_lasting_tastes_are_seldom_called_habit(design):
    verdicts = [verdict_on(CHAINS[design].draw(seed).data).verdict for seed in range(8)]
    assert verdicts.count("habit") + verdicts.count("stockpiling") <= 1
    assert "none" not in verdicts
    assert verdicts.count("persistence") >= 4


def test_a_shared_trend_is_not_habit_where_stores_come_and_go():
    rng = np.random.default_rng(0)
    store = np.repeat(np.arange(40), 26)
    week = 3 * store + np.tile(np.arange(26), 40)
    prices = np.exp(np.outer(week, [0.006, 0]) + 0.1 * rng.normal(size=(len(week), 2)))
    odds = prices[:, 1] / prices[:, 0] * np.exp(0.02 * week - 1 + 0.05 * rng.normal(size=len(week)))
    table = pd.DataFrame({"store": store, "week": week, "p1": prices[:, 0], "p2": prices[:, 1]})
    table = table.assign(q1=100 * odds / (1 + odds) / prices[:, 0], q2=100 / (1 + odds) / prices[:, 1])
    data = nds.read(table, prices="p1,p2", quantities="q1,q2", unit="store", time="week")
    assert StateDependenceTest(data, calendar_for(data, None, None, True)).test.verdict == "none"


def test_it_needs_no_cpu_backend(monkeypatch):
    data, local_devices = nds.sample("habit", rows=200).data, jax.local_devices

    def as_with_cuda_alone(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices()

    monkeypatch.setattr(jax, "local_devices", as_with_cuda_alone)
    assert verdict_on(data).delta == pytest.approx(0.7, abs=0.01)


def test_fresh_noise_alone_is_none():
    assert [verdict_on(CHAINS["no_memory"].draw(seed).data).verdict for seed in range(8)].count("none") >= 7


@pytest.mark.parametrize("design", ["habit", "habit_sticky", "habit_instrumented", "stockpiling"])
@pytest.mark.slow
def test_an_effect_of_past_prices_is_found_with_its_sign_and_decay(design):
    chain = CHAINS[design]
    tests = [verdict_on(chain.draw(seed).data) for seed in range(12)]
    assert {test.verdict for test in tests} == {chain.verdict}
    assert abs(np.mean([test.delta for test in tests]) - chain.delta) < 0.08
    assert sum(test.delta_interval[0] < chain.delta < test.delta_interval[1] for test in tests) >= 9
    assert sum(test.half_life_interval[0] < chain.half_life < test.half_life_interval[1] for test in tests) >= 9
    assert max(test.placebo for test in tests) <= 0.25


@pytest.mark.parametrize(("strength", "delta"), [(0.5, 0.437), (-0.4, 0.812)])
def test_without_noise_the_stock_is_recovered(strength, delta):
    found = StateDependenceTest(Chain(strength, delta, tastes=0, noise=0).draw(0).data, Calendar()).measure().carryover
    assert_allclose([*found.strength, found.delta], [*[strength] * 3, delta], atol=0.01)


def test_habit_in_one_small_good_is_not_lost_among_the_others():
    data = Chain(goods=8).draw(0).data
    shares = data.shares.copy()
    shares[:, 0] *= 0.1 * np.roll(data.prices[:, 0], 1) ** -0.3
    found = StateDependenceTest(
        dataclasses.replace(data, shares=shares / shares.sum(axis=1, keepdims=True)), Calendar()
    ).measure()[0]
    assert found.test.verdict == "habit"
    assert f"clear for {data.goods[0]}," in found.test.reason
    assert found.strength[0] > 0.15 > 2 * np.abs(found.strength[1:]).max()


def test_a_single_cluster_or_a_numeraire_is_no_obstacle():
    data = CHAINS["habit_instrumented"].draw(0).data
    relative = dataclasses.replace(
        data, prices=data.prices / data.prices[:, :1], expenditure=data.expenditure / data.prices[:, 0]
    )
    assert verdict_on(relative).verdict == "habit"
    assert verdict_on(dataclasses.replace(data, cluster=0 * data.unit)) == verdict_on(data)


def test_many_gaps_leave_a_verdict_but_no_long_run():
    data = CHAINS["habit"].draw(0).data
    found = (
        StateDependenceTest(data.take(np.random.default_rng(0).uniform(size=len(data)) > 0.3), Calendar())
        .measure()
        .carryover
    )
    assert found.test.verdict == "habit"
    assert "no row in" in found.why_withheld


def test_prices_that_follow_tastes_are_not_taken_for_habit_where_instruments_are_given():
    panels = [Chain(follows=2.0, tastes=0.15).draw(seed).data for seed in range(12)]
    assert sum(verdict_on(data).has_effect for data in panels) <= 2  # the test's level is 5%
    data = panels[0]
    weak = np.random.default_rng(0).uniform(1, 2, data.instruments.shape)
    assert "instruments are weak" in verdict_on(dataclasses.replace(data, instruments=weak)).reason


def test_a_price_that_acts_before_it_is_set_leaves_the_verdict_open():
    data = CHAINS["tastes"].draw(0).data
    around = np.roll(data.prices, 1, axis=0) * np.roll(data.prices, -1, axis=0)
    shares = data.shares * around**-0.3
    test = verdict_on(dataclasses.replace(data, shares=shares / shares.sum(axis=1, keepdims=True)))
    assert test.verdict == "undetermined"
    assert "later prices" in test.reason


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda data: data.take(data.period < 10), "too few periods"),
        (lambda data: dataclasses.replace(data, period=None), "no `time` column"),
        (lambda data: dataclasses.replace(data, prices=data.prices**0.01), "move by less than 1%"),
        (lambda data: dataclasses.replace(data, prices=np.ones_like(data.prices)), "move by less than 1%"),
        (lambda data: dataclasses.replace(data, prices=data.prices[:, [0, 0, 0]]), "move by less than 1%"),
        (lambda data: dataclasses.replace(data, prices=data.prices[::-1] ** 0.12), "not ruled out"),
    ],
)
def test_data_that_cannot_tell_say_why(change, reason):
    found = StateDependenceTest(change(Chain(noise=0.2).draw(1).data), Calendar()).measure().carryover
    assert found.test["verdict"] == "undetermined"
    assert reason in found.test.reason
    assert np.isnan([found.test.delta, *found.strength]).all()


def test_the_finding_ignores_the_units_of_prices_and_money():
    data = CHAINS["habit"].draw(0).data
    other = dataclasses.replace(data, prices=data.prices * [100, 1, 0.01], expenditure=data.expenditure * 1e4)
    assert_allclose(verdict_on(other).delta_interval, verdict_on(data).delta_interval, atol=1e-4)


@pytest.mark.parametrize("stock", ["log_share", "log_quantity", "quantity"])
def test_the_laws_jacobian_matches_finite_differences(stock):
    records = estimation_sample(CHAINS["habit"].draw(0).data, Calendar(), None)
    run, levels = simulator(records, stock), np.log(records.unit_means(records.shares))
    law = LawOfMotion(np.array([-1.0, -0.5, -2.0]), np.array([0.3, 0.2, 0.4]), np.array([0.6]))
    step = 1e-6 * np.random.default_rng(0).normal(size=7)
    change = np.log(run(law.moved(step), levels)[0] / run(law.moved(-step), levels)[0]) / 2
    assert_allclose(run(law, levels)[1] @ step, change, atol=1e-11)


def test_a_habit_that_outlasts_the_data_has_no_long_run():
    found = StateDependenceTest(Chain(0.5, 0.96, tastes=0, noise=0.005).draw(0).data, Calendar()).measure().carryover
    assert found.test.verdict == "habit"
    assert "do not show where it ends" in found.why_withheld


@pytest.mark.parametrize(("consumer", "verdict"), [("persistent_tastes", "persistence"), ("stockpiling",) * 2])
def test_the_simulated_consumers_get_their_verdicts(consumer, verdict):
    assert verdict_on(nds.sample(consumer, rows=1200).data).verdict == verdict


def test_lasting_tastes_last_and_leave_the_rest_of_a_sample_alone():
    plain, moved = (nds.sample("translog", rows=4000, units=4, lasting_tastes=size).data for size in (0, 0.1))
    assert_allclose(moved.prices, plain.prices)
    shocks = np.diff(np.log(moved.shares / plain.shares), axis=1)[:, 0].reshape(4, -1)
    assert_allclose(shocks.std(), 0.1 * np.sqrt(2), rtol=0.15)
    assert_allclose(np.corrcoef(shocks[:, 1:].ravel(), shocks[:, :-1].ravel())[0, 1], 0.9, atol=0.03)


def test_cigarette_prices_act_ahead_too_and_cracker_prices_move_too_little(outside_data):
    assert "later prices" in verdict_on(real.cigarettes(outside_data)).reason
    assert "not ruled out" in verdict_on(real.crackers(outside_data)).reason
