import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.households import CONSUMERS, SystemSurvey
from nds_jax.estimators.fitted_system import rows_of
from nds_jax.models.classic.easi import CostCurve

CONSUMER = CONSUMERS["easi"]


@pytest.fixture(scope="module")
def survey():
    return SystemSurvey("easi", 400, 0.02).draw(0).data


@pytest.fixture(scope="module")
def fit(survey):
    return nds.fit(CONSUMER.model, survey)


def test_the_closed_form_of_cv_is_the_general_one(fit, survey):
    rows, factors = rows_of(fit, survey), np.array([1.5, 0.8, 1.0, 1.2])
    closed = jax.jit(jax.vmap(fit.model.compensating_variation, (None, 0, 0, 0, 0)))(
        fit.params, rows.prices, rows.prices * factors, rows.expenditure, rows.context
    )
    budget = survey.prices[3], survey.prices[3] * factors, survey.expenditure[3]
    assert_allclose(nds.compensating_variation(fit.share_fn(survey, 3), *budget), closed[3], atol=1e-8, rtol=0)
    with pytest.warns(nds.DemandWarning, match="far outside"):
        general = fit.welfare(survey, dict(zip(survey.goods, factors - 1, strict=True)), at="rows")["cv"]
    assert_allclose(general, closed, rtol=1e-8)


def test_derivatives_go_through_the_solution_for_utility(fit, survey):
    share_fn, prices, budget = fit.share_fn(survey, 5), survey.prices[5], survey.expenditure[5]

    def differences(function):
        return np.stack([function(prices + step) - function(prices - step) for step in 1e-5 * np.eye(4)], -1) / 2e-5

    slopes = jax.jit(jax.jacfwd(lambda prices: share_fn(prices, budget)))
    assert_allclose(slopes(prices), differences(lambda prices: share_fn(prices, budget)), atol=1e-8)
    assert_allclose(jax.jit(jax.jacrev(slopes))(prices), differences(slopes), atol=1e-7)
    assert fit.regularity(survey)[["adding_up_max", "homogeneity_max", "symmetry_max"]].max() < 1e-12


def test_utility_is_the_root_at_which_cost_rises_or_else_has_no_solution():
    curve = CostCurve(np.zeros((3, 2)), jax.numpy.array([-0.25, 1, 0]), 3.0)  # the cost u − u²/4 is at most 1
    utility, is_solved = jax.vmap(curve.utility)(np.array([0.75, 1.5]))
    assert_allclose(utility, [1, 1.5])
    assert is_solved.tolist() == [True, False]


def test_rows_whose_utility_has_no_solution_are_named_and_counted(fit, survey):
    bent = dataclasses.replace(fit, params=fit.params | {"b": np.outer([1, -1, 0, 0], [0, 2, 0])})
    rows = rows_of(fit, survey)
    curves = jax.vmap(fit.model.cost_curve, (None, 0, 0))(bent.params, rows.prices, rows.context)
    _, square, line, level = np.asarray(curves.log_cost).T
    has_no_root = line**2 - 4 * square * (level - np.log(survey.expenditure)) < 0.25**2  # the slope at a root, squared
    assert 10 < has_no_root.sum() < 200
    with pytest.warns(nds.DemandWarning, match=f"In {has_no_root.sum()} of 400 .* EASI's utility has no solution"):
        assert np.isfinite(bent.predict(survey)).all(axis=None)


def test_prices_in_unlike_units_are_taken_relative_to_their_means(fit, survey):
    solve = jax.jit(lambda batch: fit.model.predict(fit.model.solve(batch.rows, batch.weight, 0).params, batch.rows))
    first, second = (
        dataclasses.replace(survey, prices=survey.prices * units) for units in ([1, 1e3, 5, 1], [0.01, 1, 1, 9])
    )
    assert_allclose(solve(nds.to_batch(first)), solve(nds.to_batch(second)), atol=1e-9)
    assert "geometric means" in fit.model.check(rows_of(fit, first), survey.weight, fit.labels)[0]
    assert fit.notes == ()


def test_a_loaded_fit_keeps_the_covariates_that_its_options_name(fit, survey, tmp_path):
    nds.save(fit, tmp_path / "easi.nds")
    loaded = nds.load(tmp_path / "easi.nds")
    assert loaded.coefficients().equals(fit.coefficients())
    assert loaded.predict(survey).equals(fit.predict(survey))
    with pytest.raises(nds.InputError, match='Did you mean "rural"'):
        nds.fit(nds.EASI(prices_by="children,rurl"), survey)
    with pytest.raises(nds.InputError, match="order is 0"):
        nds.EASI(order=0)


@pytest.mark.filterwarnings("ignore::nds_jax.errors.DemandWarning")
def test_canadian_households_agree_with_the_r_package(outside_data):
    expected = json.loads((outside_data / "hixdata_easi_expected.json").read_text())
    goods = ["foodh", "foodr", "rent", "oper", "furn", "cloth", "tranop", "recr", "pers"]
    data = nds.read(
        outside_data / "hixdata.csv", prices=[f"p{good}" for good in goods], shares=[f"s{good}" for good in goods],
        expenditure="log_y", log_prices=True, log_expenditure=True, covariates="age,hsex,carown,time,tran",
    )  # fmt: skip
    fit = nds.fit(nds.EASI(order=5, prices_by_utility=True, prices_by="age", utility_by=True), data)
    table = fit.coefficients().set_index(["good", "parameter"]).sort_index(kind="stable")
    food, rent = table.loc[data.goods[0], "estimate"], table.loc[data.goods[2]]
    pairs = [
        (np.append(food["alpha"], food["b"]), expected["sfoodh"]["constant_and_powers_of_y"]),
        (food["delta"], expected["sfoodh"]["z"]),
        (food["A"].iloc[:-1], expected["sfoodh"]["q"]),
        (np.append(rent["estimate"]["alpha"], rent["estimate"]["b"]), expected["srent"]["constant_and_powers_of_y"]),
        (rent.loc["A", ["estimate", "se"]].iloc[2], [expected["srent"][key] for key in ("own_price", "own_price_se")]),
        (rent.loc["B", "estimate"].iloc[2], expected["srent"]["y_times_own_price"]),
    ]
    ours, theirs = (np.hstack(side) for side in zip(*pairs, strict=True))
    assert_allclose(ours, theirs, atol=1e-6, rtol=0)
