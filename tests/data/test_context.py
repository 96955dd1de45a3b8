import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.instruments import hausman_instruments
from nds_jax.data.splits import validation_rows, without_late_goods
from nds_jax.data.to_batch import packed
from nds_jax.habit.kernels import STOCKS, WithRecent
from nds_jax.habit.memory import Memory
from nds_jax.stats.standard_errors import clustered_mean


@pytest.fixture
def data():
    """Store a skips week 3, and has no tea in week 4."""
    lines = [("a", 1, 2, 4), ("a", 2, 6, 8), ("a", 5, 1, 1), ("b", 1, 10, 20), ("b", 2, 30, 40)]
    long = [
        (s, w, good, 1.0 + (s == "b"), q)
        for s, w, *sold in lines
        for good, q in zip(("milk", "tea"), sold, strict=True)
    ]
    long += [(s, w, "water", 1.0, 1) for s, w, *_ in lines] + [("a", 4, "milk", 1.0, 12), ("a", 4, "water", 1.0, 1)]
    frame = pd.DataFrame(long, columns=["store", "week", "good", "price", "sold"])
    return nds.read(frame, good="good", price="price", quantity="sold", unit="store", time="week")


def context(data, **options):
    return nds.to_batch(data, **options).context


def test_stock_restarts_in_each_unit_and_carries_over_gaps_and_absences(data):
    stock = context(data, delta=0.5, stock="quantity", weight=np.array([1.0, 1, 0, 0, 0, 0])).history[..., 0]
    assert_allclose(stock[:, 0], [4, 3, 4.5, 8.25, 4, 7])
    assert_allclose(stock[:, 1], [6, 5, 6.5, 6.5, 6, 13])


@pytest.mark.parametrize("seed", range(3))
def test_units_of_any_lengths_get_their_own_stocks(seed):
    rng = np.random.default_rng(seed)
    whole = nds.sample("ces", rows=600, units=30, seed=seed).data
    data = whole.take(whole.period < rng.choice([1, 2, 3, 9, 20], 30)[whole.unit])
    bought = pd.DataFrame(data.shares * data.expenditure[:, None] / data.prices)
    start = bought.mean().to_frame().T
    expected = [
        pd.concat([start, own]).ewm(alpha=0.3, adjust=False).mean()[:-1] for _, own in bought.groupby(data.unit)
    ]
    assert_allclose(context(data, delta=0.7, stock="quantity").history[..., 0], pd.concat(expected))


def test_the_history_takes_cells_in_proportion_to_the_rows():
    rng = np.random.default_rng(0)
    for lengths in (np.append(np.full(30_000, 2), 3000), np.tile([51, 50, 100], 9), *rng.geometric(0.1, (20, 50))):
        grid, cell = packed(lengths)
        assert grid.size < 3 * lengths.sum()
        assert (grid.ravel()[cell] == np.arange(lengths.sum())).all()
    assert packed(np.full(7, 40))[0].shape == (40, 7)


def test_window_holds_earlier_log_quantities(data):
    assert_allclose(np.exp(context(data, state="window").history[3, 0, [1, 3, 5]]), [12, 6, 2])


def test_placebo_shuffles_the_stock_within_each_split():
    data = dataclasses.replace(nds.sample("habit", rows=40).data, is_test=np.arange(40) >= 30)
    true, shuffled = (
        np.asarray(context(data, delta=0.5, state=state).history[:, 0, 0]) for state in ("habit", "placebo")
    )
    assert (true != shuffled).mean() > 0.8
    assert_allclose(np.sort(shuffled[:30]), np.sort(true[:30]))


def test_first_stage_in_levels_is_least_squares():
    data = nds.sample("endogenous_ces", rows=100).data
    design = np.column_stack([np.ones(100), data.instruments, np.log(data.expenditure)])
    expected = data.prices - design @ np.linalg.lstsq(design, data.prices)[0]
    assert_allclose(context(data, first_stage="levels").residuals * data.prices.mean(axis=0), expected, atol=1e-9)


def test_hausman_instrument_is_the_other_stores_price(data):
    both = data.take(data.period <= 2)
    assert_allclose(hausman_instruments(both), both.prices[[2, 3, 0, 1]])
    with pytest.raises(nds.InputError, match=r"No other unit .* store a, week 4"):
        hausman_instruments(data)
    with pytest.raises(nds.InputError, match="two units or more"):
        hausman_instruments(nds.sample("ces", rows=5).data)


def test_validation_takes_the_last_periods_and_refuses_too_few(data):
    panel = nds.sample("ces", rows=40, units=2).data
    assert set(panel.period[validation_rows(panel)[0]]) == {16, 17, 18, 19}
    with pytest.raises(nds.InputError, match="4 distinct periods"):
        validation_rows(data)


def test_validation_rows_of_a_cross_section_do_not_depend_on_their_order():
    data = dataclasses.replace(nds.sample("ces", rows=50).data, period=None)
    order = np.random.default_rng(0).permutation(50)
    assert (validation_rows(data.take(order))[0] == validation_rows(data)[0][order]).all()


def test_standard_error_sees_shocks_common_to_a_period():
    data = nds.sample("ces", rows=700, units=100).data
    shocks = np.random.default_rng(0).normal(size=7)
    assert_allclose(
        clustered_mean(shocks[data.period], data.weight, usual_clusters(data))[1], shocks.std(ddof=1) / 7**0.5
    )


def test_first_stage_with_unit_effects_uses_only_variation_within_units():
    data = nds.sample("endogenous_ces", rows=100, units=4).data
    data = dataclasses.replace(
        data, prices=data.prices + data.unit[:, None], instruments=data.instruments + data.unit[:, None] ** 2
    )
    design = np.column_stack([np.eye(4)[data.unit], data.instruments, np.log(data.expenditure)])
    expected = data.prices - design @ np.linalg.lstsq(design, data.prices)[0]
    residuals = context(data, first_stage="levels", fixed_effects=True).residuals
    assert_allclose(residuals * data.prices.mean(axis=0), expected, atol=1e-9)


def test_a_good_launched_in_the_validation_periods_is_left_out_of_the_choice():
    data = nds.sample("ces", rows=10).data
    data.prices[:8, 2], data.shares[:8] = np.nan, [0.5, 0.5, 0]
    trimmed = without_late_goods(data)
    assert not trimmed.available[:, 2].any()
    assert_allclose(trimmed.shares.sum(axis=1), 1)
    assert_allclose((trimmed.shares * trimmed.expenditure[:, None])[:, 0], data.shares[:, 0] * data.expenditure)


def test_a_level_seen_only_in_test_rows_makes_no_dummy():
    frame = pd.DataFrame({"t": [1, 2, 3], "p": 1.0, "q": 2.0, "a": 1, "b": 2, "month": ["Oct", "Nov", "Dec"]})
    data = nds.read(frame, prices="p,q", quantities="a,b", time="t", covariates="month", test_from=3)
    assert data.covariate_names == ("month=Oct",)
    assert data.covariates[:, 0].tolist() == [1, 0, 0]


@pytest.mark.parametrize("periods", [1, 9])
@pytest.mark.parametrize("delta", [0.0, 1.0, (0.2, 0.5, 0.9)])
def test_an_accelerators_stock_is_the_loops(periods, delta):
    rng, memory = np.random.default_rng(periods), Memory((WithRecent(STOCKS["quantity"]),))
    is_first = rng.random((periods, 2)) < 0.1
    inputs = np.array(delta), rng.random((4, 3, 5)), rng.random((periods, 2, 3, 5)), rng.random((periods, 2, 3)) < 0.8
    inputs = [jax.numpy.asarray(each) for each in (*inputs, is_first, rng.integers(4, size=(periods, 2)))]
    assert_allclose(jax.jit(memory.unroll_at_once)(*inputs), jax.jit(memory.unroll)(*inputs), rtol=1e-12)
