"""Models fitted to known consumers give those consumers' answers."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.datasets.consumers import StoneGeary

TRUTH = StoneGeary()
ALPHA, GAMMA = np.array(TRUTH.alpha), np.array(TRUTH.gamma)
SHOCK, FACTORS = {"food": -0.05, "fuel": 0.1}, np.array([0.95, 1.1, 1])
GIVEN = {"seeds": 1, "shrinkage": 10}


def post_shock_rmse(fit, sample):
    return np.sqrt(np.mean((fit.predict(sample.shocked, shock={}).to_numpy() - sample.shocked.shares) ** 2))


@pytest.fixture(scope="module")
def stone_geary():
    sample = nds.sample("stone_geary", rows=300)
    data = dataclasses.replace(sample.data, weight=np.random.default_rng(0).uniform(0.5, 2, 300))
    return nds.fit(nds.Rational(4, 8), data, state="none", **GIVEN), data


@pytest.fixture(scope="module")
def habit():
    sample = nds.sample("habit", rows=300, true_delta=0.55)
    data = dataclasses.replace(sample.data, is_test=sample.data.period >= 280)
    return nds.fit(nds.Rational(4, 8), data, seeds=1), data, sample


@pytest.mark.slow
def test_rational_model_represents_inferior_goods_complements_and_aids(optimised):
    samples = [nds.sample(name) for name in ("addilog", "complements", "almost_ideal")]
    fits = nds.fit_many(nds.Rational(16, 16), [sample.data for sample in samples], state="none", steps=80, **GIVEN)
    assert max(map(post_shock_rmse, fits, samples)) < 3e-4


def test_neural_model_recovers_smooth_preferences():
    sample = nds.sample("stone_geary")
    assert post_shock_rmse(nds.fit(nds.Neural((14, 14)), sample.data, state="none", steps=50, **GIVEN), sample) < 1e-4


def test_control_function_removes_the_bias_of_endogenous_prices():
    sample = nds.sample("endogenous_ces")
    fit = nds.fit(nds.Neural((10,)), sample.data, state="none", bootstrap=12, penalties=False, **GIVEN)
    assert fit.settings.first_stage == "levels"
    assert post_shock_rmse(fit, sample) < 0.03
    assert (fit.first_stage["F"] > 100).all()
    assert fit.exogeneity_test(sample.data).loc["all goods", "p_value"] < 0.01


def test_elasticities_wherever_they_are_taken(stone_geary):
    fit, data = stone_geary
    truth = jax.vmap(lambda p, y: nds.elasticities(TRUTH, p, y))(data.prices, data.expenditure).marshallian
    assert_allclose(fit.elasticities(data, at="rows").marshallian, truth.reshape(-1, 3), atol=1e-4)
    assert_allclose(fit.elasticities(data, at="average").marshallian, np.average(truth, 0, data.weight), atol=1e-4)
    spending = (data.weight * data.expenditure)[:, None, None] * data.shares[..., None]
    assert_allclose(
        fit.elasticities(data, at="aggregate").marshallian, (truth * spending).sum(0) / spending.sum(0), atol=1e-4
    )
    money = np.average(data.expenditure, weights=data.weight)
    given = fit.elasticities(data, prices=[2, 3, 4])
    assert_allclose(given.hicksian, nds.elasticities(TRUTH, [2, 3, 4], money).hicksian, atol=1e-4)
    assert "given prices" in given.hicksian.attrs["at"]
    by_quintile = fit.elasticities(data, by="expenditure").expenditure
    assert len(by_quintile) == 15
    assert np.isfinite(by_quintile["quintile 5", "food"])


def test_diversion_is_units_gained_for_each_unit_lost(stone_geary):
    fit, data = stone_geary
    prices, money = np.array([2.0, 3, 4]), np.average(data.expenditure, weights=data.weight)
    slopes = jax.jacfwd(lambda p: TRUTH(p, money) * money / p)(prices)
    assert_allclose(fit.diversion(data, prices=prices).loc["food", "fuel"], -slopes[1, 0] / slopes[0, 0], rtol=1e-3)


def test_welfare_matches_the_closed_form_for_rows_groups_and_the_total(stone_geary):
    fit, data = stone_geary
    new = data.prices * FACTORS
    cost = new @ GAMMA + (data.expenditure - data.prices @ GAMMA) * np.prod(FACTORS**ALPHA)
    rows = fit.welfare(data, SHOCK, at="rows")
    assert_allclose(rows["cv"], cost - data.expenditure, atol=1e-2)
    assert_allclose(rows["first_order"], data.expenditure * (data.shares @ (FACTORS - 1)), atol=1e-2)
    assert (rows["substitution"] < 0).all()
    total = fit.welfare(data, ["food:-5%", "fuel:+10%"])
    assert_allclose(total["cv"], data.weight @ rows["cv"])
    assert_allclose(fit.welfare(data, SHOCK, by="expenditure").sum(), total.iloc[0])
    indices = fit.cost_of_living(data, SHOCK, at="rows")
    assert_allclose(indices["cost_of_living"], cost / data.expenditure, rtol=1e-5)
    assert (indices["cost_of_living"] < indices["laspeyres"]).all()
    assert_allclose(indices["tornqvist"], indices["cost_of_living"], rtol=1e-3)


def test_a_uniform_tax_has_no_deadweight_loss_and_a_selective_one_has(stone_geary):
    fit, data = stone_geary
    uniform = fit.tax(data, dict.fromkeys(data.goods, 0.1), at="average").iloc[0]
    assert_allclose(uniform["revenue"], uniform["expenditure"] / 11)
    assert abs(uniform["deadweight_loss"]) < 1e-6
    assert fit.tax(data, {"fuel": 0.1}, at="average")["deadweight_loss"].iloc[0] > 1


def test_cost_of_living_over_time_starts_at_one(stone_geary):
    fit, data = stone_geary
    index = fit.cost_of_living(data.take(np.arange(5)))["cost_of_living"]
    left = data.expenditure[0] - data.prices[0] @ GAMMA
    cost = data.prices[:5] @ GAMMA + left * np.prod((data.prices[:5] / data.prices[0]) ** ALPHA, axis=1)
    assert_allclose(index, cost / data.expenditure[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        ({"feul": 0.1}, 'mean "fuel"'),
        ("fuel:-100%", '"fuel" by -100%'),
        ("fuel+10", "GOOD:"),
        (["fuel:1%"] * 2, "twice"),
    ],
)
def test_bad_shocks_are_refused_by_name(stone_geary, shock, message):
    with pytest.raises(nds.InputError, match=message):
        stone_geary[0].welfare(stone_geary[1], shock)


def test_a_question_far_outside_the_sample_gets_a_warning(stone_geary):
    with pytest.warns(nds.DemandWarning, match="far outside.*fuel"):
        stone_geary[0].elasticities(stone_geary[1], prices={"fuel": 30})


def test_a_static_model_has_no_dynamics(stone_geary):
    with pytest.raises(nds.InputError, match="static"):
        stone_geary[0].dynamics(stone_geary[1])


def test_state_stock_and_delta_are_found_on_validation_rows(habit):
    fit, _, sample = habit
    assert (fit.settings.state, fit.settings.stock) == ("habit", "quantity")
    assert abs(fit.settings.delta - 0.55) < 0.01
    assert post_shock_rmse(fit, sample) < 1e-3


def test_long_run_elasticities_are_the_consumers_own(habit):
    fit, data, sample = habit
    train = data.train

    def total_spending(factors):
        """The same budgets twice over, so that the stock has caught up in the second pass."""

        def step(stock, row):
            spent = sample.consumer(*row, stock) * row[1]
            return 0.55 * stock + 0.45 * spent / row[0], spent

        rows = train.prices * factors, train.expenditure
        return jax.lax.scan(step, jax.lax.scan(step, np.zeros(3), rows)[0], rows)[1].sum(axis=0)

    found, before = fit.dynamics(data), total_spending(np.ones(3))
    assert found.stable
    assert found.unique
    assert_allclose(found.steady_state, before / before.sum(), atol=2e-3)
    assert_allclose(found.long_run, jax.jacfwd(total_spending)(np.ones(3)) / before[:, None] - np.eye(3), atol=0.025)
    assert (np.diag(found.long_run) < np.diag(found.short_run) - 0.2).all()
    assert_allclose(found.half_life, np.log(0.5) / np.log(0.55 + 0.45 * 0.3), rtol=0.05)

    lasting, passing = (fit.response(data, "fuel:+10%", periods=60, duration=length) for length in (None, 2))
    assert_allclose(lasting.iloc[-1], total_spending(np.array([1, 1.1, 1])) / before.sum(), atol=3e-3)
    assert_allclose(passing.iloc[-1], passing.iloc[0], atol=1e-6)
    assert passing["fuel"][3] < passing["fuel"][0] - 1e-3  # the lost habit outlasts the price rise


def test_a_fit_saved_without_carryover_gets_it_from_the_data(habit):
    fit, data, _ = habit
    assert_allclose(dataclasses.replace(fit, carryover=None).dynamics(data).long_run, fit.dynamics(data).long_run)


def test_forecast_never_looks_at_held_out_purchases(habit):
    fit, data, _ = habit
    hidden = dataclasses.replace(data, shares=np.where(data.is_test[:, None], 1 / 3, data.shares))
    assert_allclose(fit.forecast(hidden), data.shares[data.is_test], atol=2e-3)
    assert np.abs(fit.predict(hidden).to_numpy() - data.shares)[data.is_test].max() > 0.02


def test_a_later_file_goes_on_from_the_last_habit_stock(habit):
    fit, data, _ = habit
    assert_allclose(fit.predict(data.take(data.is_test)), fit.predict(data)[data.is_test], rtol=1e-10)


def test_bounds_over_the_identified_set_hold_the_estimate(habit):
    fit, data, _ = habit
    bounds = fit.delta_bounds(lambda fit: (fit.settings.delta, fit.elasticities(data).marshallian), data)
    assert bounds.lower[0] <= 0.55 <= bounds.upper[0] < bounds.lower[0] + 0.1
    assert (bounds.lower[1] < bounds.upper[1]).all(axis=None)
