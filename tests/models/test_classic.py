import json
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nds_jax.batch.rows import Context, Rows
from nds_jax.datasets.samples import sample
from nds_jax.errors import InputError
from nds_jax.models.base import Labels
from nds_jax.models.classic.aids import AIDS, QUAIDS
from nds_jax.models.classic.easi import EASI
from nds_jax.models.classic.laaids import LAAIDS
from nds_jax.models.classic.linear import LinearGood, LinearOrth, LinearShared
from nds_jax.models.classic.logit_iv import LogitIV
from nds_jax.models.classic.series import Series, spline_basis
from nds_jax.models.classic.translog import Translog
from nds_jax.theory.slutsky import elasticities, slutsky_matrix

ROWS, UNITS = 240, 4
LABELS = Labels(("food", "fuel", "other"), ("deal",), ("size", "age"), (), ("a", "b", "c"), tuple("wxyz"))
MODELS = [
    LAAIDS(index="tornqvist", base="first"),
    QUAIDS(),
    Series(),
    LogitIV(),
    LinearOrth(),
    Translog(),
    EASI(order=2),
]
EVEN = np.ones(ROWS)


def make_rows(prices, expenditure, shares, **context):
    count, goods = prices.shape
    by_good, by_row, zeros = np.zeros((count, goods, 0)), np.zeros((count, 0)), np.zeros(count)
    lagged, unit, age = np.roll(shares, 1, axis=0), np.full(count, -1), np.arange(count)
    blank = Context(prices > 0, by_good, by_row, by_good, by_row, by_row, unit, lagged, age, zeros)
    return Rows(prices, expenditure, shares, blank._replace(**context))


def with_context(rows, **context):
    return rows._replace(context=rows.context._replace(**context))


def first_context(rows):
    return jax.tree.map(lambda part: part[0], rows.context)


@cache
def fitter(model, units=0):
    def fit(rows, weight, new_rows):
        solution = model.solve(rows, weight, units)
        return solution, model.predict(solution.params, new_rows)

    return jax.jit(fit)


def panel(dgp="almost_ideal", noise=0.02):
    """Units, covariates and promotions that do nothing. The last good is never promoted."""
    drawn, rng = sample(dgp, rows=ROWS, noise=noise), np.random.default_rng(0)
    return make_rows(
        drawn.data.prices,
        drawn.data.expenditure * np.exp(rng.normal(0, 0.5, ROWS) * (noise > 0)),
        drawn.data.shares,
        features=(rng.random((ROWS, 3, 1)) < np.array([0.3, 0.3, 0])[:, None]).astype(float),
        covariates=rng.random((ROWS, 2)),
        instruments=drawn.costs,
        unit=np.arange(ROWS) % UNITS,
    )


def households():
    """Shares that depend on all of the context, with the covariates scaling expenditure."""
    rows, rng = panel(), np.random.default_rng(1)
    scaled = rows.expenditure / (1 + rows.context.covariates @ [1.0, 0.5])
    shares = np.stack(list(map(sample("almost_ideal", rows=1).consumer, rows.prices, scaled)))
    shift = 0.01 * rows.context.unit + 0.05 * rows.context.features[:, 0, 0]
    noise = rng.normal(0, 0.002, shares.shape)
    return rows._replace(shares=shares + np.outer(shift, [1, -1, 0]) + noise - noise.mean(axis=1, keepdims=True))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
class TestEveryModel:
    @pytest.mark.slow
    def test_rows_of_weight_zero_and_the_scale_of_weights_change_nothing(self, model):
        rows, weight = households(), np.where(np.arange(ROWS) < 30, 0, np.linspace(1, 3, ROWS))
        spoiled = jax.tree.map(np.copy, rows)
        spoiled.prices[:30], spoiled.shares[:30], spoiled.context.covariates[:30] = 1e9, np.nan, np.inf
        solution, predicted = fitter(model, UNITS)(rows, weight, rows)
        assert solution.converged
        assert_allclose(fitter(model, UNITS)(spoiled, 1000 * weight, rows)[1], predicted, atol=1e-8)
        assert_allclose(predicted.sum(axis=1), 1)

    def test_a_weight_of_two_is_a_repeated_row(self, model):
        rows, weight = households(), EVEN.copy()
        weight[:40], weight[-40:] = 2, 0
        repeated = jax.tree.map(lambda part: np.concatenate([part[:-40], part[:40]]), rows)
        fit = fitter(model, UNITS)
        assert_allclose(fit(rows, weight, rows)[1], fit(repeated, EVEN, rows)[1], atol=1e-7)

    def test_a_unit_without_rows_is_the_average_unit(self, model):
        rows = households()
        weight = 1.0 * (rows.context.unit != 3)
        unseen, average, low, high = (
            fitter(model, UNITS)(rows, weight, with_context(rows, unit=np.full(ROWS, unit)))[1]
            for unit in (3, -1, 0, 2)
        )
        assert_allclose(unseen, average)
        assert_allclose((high - low)[:, 0].mean(), 0.02, atol=0.012)
        assert_allclose((low + high) / 2, average, atol=0.01)

    def test_a_promotion_moves_shares_and_observed_shares_do_not(self, model):
        rows = households()
        promoted = rows.context.features.copy()
        promoted[:, 0] += 1
        promoted[:, 2] = 1
        before, blind, after = (
            fitter(model, UNITS)(rows, EVEN, new)[1]
            for new in (rows, rows._replace(shares=0 * rows.shares), with_context(rows, features=promoted))
        )
        assert_allclose(blind, before)
        assert_allclose((after - before)[:, 0].mean(), 0.05, atol=0.01)

    def test_it_traces_in_float32_over_many_weights(self, model):
        with jax.enable_x64(False):
            solve = jax.vmap(lambda weight: model.solve(households(), weight, UNITS))
            assert jax.eval_shape(solve, np.ones((2, ROWS), np.float32)).converged.shape == (2,)

    def test_collinear_columns_are_named_and_a_constant_one_is_noted(self, model):
        rows = households()
        assert "deal[other]" in model.check(rows, EVEN, LABELS)[0]
        with pytest.raises(InputError, match=r'"fuel".* follows exactly from the price of "food"'):
            model.check(rows._replace(prices=rows.prices[:, [0, 0, 2]] * [1, 2, 1]), EVEN, LABELS)
        with pytest.raises(InputError, match="age follows exactly from size,"):
            model.check(with_context(rows, covariates=rows.context.covariates[:, [0, 0]] + [0, 1]), EVEN, LABELS)
        with pytest.raises(InputError, match="but has 9"):
            model.check(rows, 1.0 * (np.arange(ROWS) < 9), LABELS)


# The almost ideal consumer has another α₀ than the default, which leaves a small error.
@pytest.mark.parametrize(("dgp", "error"), [("almost_ideal", 2e-4), ("translog", 1e-9)])
def test_quaids_recovers_a_consumer_that_it_nests_without_noise(dgp, error):
    rows = panel(dgp, noise=0)
    solution, predicted = fitter(QUAIDS(), UNITS)(rows, EVEN, rows)
    assert solution.converged
    assert_allclose(predicted, rows.shares, atol=error)


def test_laaids_recovers_a_translog_consumer_without_noise():
    rows = panel("translog", noise=0)
    solution, predicted = fitter(MODELS[0], UNITS)(rows, EVEN, rows)
    assert solution.converged
    assert_allclose(predicted, rows.shares, atol=1e-10)


def test_series_is_slutsky_symmetric_at_the_centre_of_its_grid():
    rows = panel("stone_geary", noise=0)
    params = fitter(Series(), UNITS)(rows, EVEN, rows)[0].params
    centre = np.exp(np.log(rows.prices).mean(axis=0)), np.exp(np.log(rows.expenditure).mean())
    slutsky = jax.jit(lambda: slutsky_matrix(lambda *at: Series().shares(params, *at, first_context(rows)), *centre))()
    assert_allclose(slutsky, slutsky.T, atol=1e-5)
    assert_allclose(slutsky, slutsky_matrix(sample("stone_geary", rows=1).consumer, *centre), atol=2e-3)


def test_splines_continue_as_straight_lines():
    basis = np.asarray(jax.jit(lambda at: spline_basis(at, 2))(np.array([1 - 1e-6, 1, 2, 3])))
    assert_allclose(np.diff(basis, axis=0)[1:], [(basis[1] - basis[0]) / 1e-6] * 2, atol=1e-4)


def test_logit_iv_removes_the_bias_of_a_taste_shock_in_prices():
    rows, rng = panel(), np.random.default_rng(2)
    taste = rng.uniform(-1, 1, rows.prices.shape)
    prices = rows.context.instruments + 2 * taste + 2
    rows = rows._replace(prices=prices, shares=np.asarray(jax.nn.softmax(taste - 0.5 * prices)))
    fit, truth = fitter(LogitIV(), UNITS), -0.5 * (np.eye(3) - 1 / 3)
    assert np.abs(fit(rows, EVEN, rows)[0].params["slopes"][:, :3] - truth).max() < 0.08
    assert (
        np.abs(fit(with_context(rows, instruments=prices), EVEN, rows)[0].params["slopes"][:, :3] - truth).max() > 0.15
    )


def test_logit_iv_explains_its_instruments_and_zero_shares():
    rows = panel("quasilinear")
    assert fitter(LogitIV(), UNITS)(rows, EVEN, rows)[0].converged

    def check(columns):
        names = LABELS._replace(instruments=LABELS.instruments[: len(columns)])
        return LogitIV().check(with_context(rows, instruments=rows.context.instruments[:, columns]), EVEN, names)

    assert "exogenous" in check([])[-2]
    assert "Zero shares" in check([])[-1]
    with pytest.raises(InputError, match="3 prices, but has only a, b"):
        check([0, 1])
    with pytest.raises(InputError, match='instrument "c" follows exactly from instrument "a",'):
        check([0, 1, 0])


@pytest.mark.parametrize(("model", "printed"), [(LinearShared(), 0.15411), (LinearOrth(), 0.02398)])
def test_the_gradient_schedule_gives_the_papers_error_on_ces(model, printed):
    drawn = sample("ces")
    before, after = (make_rows(part.prices, part.expenditure, part.shares) for part in (drawn.data, drawn.shocked))
    predicted = fitter(model.as_in_paper())(before, drawn.data.weight, after)[1]
    assert_allclose(np.sqrt(np.mean((predicted - after.shares) ** 2)), printed, rtol=0.1)


def test_restriction_tests_find_the_restriction_that_fails():
    rows = panel("translog")
    relative = np.log(rows.prices[:, 0] / rows.prices[:, 2])
    rows = rows._replace(shares=rows.shares + np.outer(relative, [0, 0.003, -0.003]))
    table = pd.DataFrame(LAAIDS().restriction_tests(rows, EVEN, UNITS)).set_index(["hypothesis", "test"])
    assert (table.loc["homogeneity", "p_value"] > 0.01).all()
    assert (table.loc["symmetry given homogeneity", "p_value"] < 0.01).all()
    assert list(table["df"]) == [2, 2, 1, 1, 3, 3]
    assert_allclose(table["statistic"].iloc[::2], table["statistic"].iloc[1::2], rtol=0.15)


def test_the_lagged_index_says_which_rows_it_loses():
    rows, model = households(), LAAIDS(index="lagged_stone")
    assert "4 in all" in model.check(with_context(rows, age=np.arange(ROWS) // UNITS), EVEN, LABELS)[-1]
    with pytest.raises(InputError, match="earlier shares"):
        model.check(with_context(rows, age=np.zeros(ROWS, int)), EVEN, LABELS)


def test_a_covariate_that_the_unit_effects_absorb_is_named():
    rows = households()
    rows.context.covariates[:, 0] = rows.context.unit / 3
    with pytest.raises(InputError, match="size, so it is collinear with the unit effects"):
        LAAIDS().check(rows, EVEN, LABELS)


def test_too_many_goods_are_refused():
    rows = make_rows(np.ones((5, 100)), np.ones(5), np.full((5, 100), 0.01))
    for model in LAAIDS(), QUAIDS(), Series(), LinearGood():
        with pytest.raises(InputError, match="100 goods"):
            model.check(rows, np.ones(5), Labels(tuple(map(str, range(100))), (), (), (), (), ()))


def test_bad_options_are_refused_by_name():
    with pytest.raises(InputError, match='Did you mean "paasche"'):
        LAAIDS(index="pasche")
    with pytest.raises(InputError, match="knots is -1"):
        Series(knots=-1)


INDICES = {"S": "stone", "SL": "lagged_stone", "P": "paasche", "L": "laspeyres", "T": "tornqvist"}


def as_in_miceconaids(fit):
    call = fit["call"]
    restrictions = {"homogeneity": "hom = F" not in call, "symmetry": "sym = F" not in call}
    if fit["method"] == "IL":
        return AIDS(estimator="ills", alpha0=0, **restrictions)
    estimator = "ols" if "OLS" in call else "iterated_sur" if "maxiter" in call else "one_step_sur"
    index = INDICES.get(fit["price_index"], "simplified_laspeyres")
    return LAAIDS(index=index, estimator=estimator, base="first", **restrictions)


@pytest.mark.parametrize("number", range(17))
@pytest.mark.slow
def test_us_food_demand_agrees_with_miceconaids(outside_data, number):
    fit = list(json.loads((outside_data / "blanciforti86_expected.json").read_text())["models"].values())[number]
    table, model, expected = pd.read_csv(outside_data / "blanciforti86.csv")[:32], as_in_miceconaids(fit), fit["rerun"]
    prices, shares = (table.filter(regex=rf"^{letter}Food\d").to_numpy() for letter in "pw")
    # A constant covariate in place of the trend gives all fits one shape, and so one compilation of each operation.
    trend = np.arange(32.0)[:, None] * ("trend" in fit["call"])
    rows = make_rows(prices, table["xFood"].to_numpy(), shares, covariates=trend)
    means = np.array(fit["mean_prices"]), np.array(fit["mean_expenditure"])
    with jax.disable_jit():
        params, converged, _ = model.solve(rows, 1.0 * (np.arange(32) >= ("Wo1" in fit["call"])), 0)
        # The expected elasticities hold the trend at 31, which is twice its mean.
        context = model.anchor(params, *means, first_context(rows)._replace(covariates=2 * trend.mean(axis=0)))
        found = elasticities(lambda *at: model.shares(params, *at, context), *means)
    assert converged
    assert_allclose(params["log_likelihood"], fit["loglik"], atol=1e-5)
    table = model.coefficients(params, Labels(tuple("abcd"), (), ("trend",), (), (), ()))
    ours = pd.DataFrame(table).set_index("parameter")
    for name in "alpha", "beta", "gamma":
        assert_allclose(ours.loc[name, "estimate"], np.ravel(expected[name]), atol=1e-8, rtol=0)
        assert_allclose(ours.loc[name, "se"], np.ravel(expected[f"{name}_se"]), atol=1e-8, rtol=0)

    theirs, gamma, slip = expected["elasticities_fitted_shares"], np.array(expected["gamma"]), 0
    if isinstance(model, AIDS):
        # micEconAids differentiates the translog index as if γ were symmetric, even where it is not.
        slip = np.outer(np.subtract(theirs["expenditure"], 1), (gamma - gamma.T) @ np.log(means[0]) / 2)
    assert_allclose(found.expenditure, theirs["expenditure"], atol=1e-7, rtol=0)
    assert_allclose(found.marshallian - slip, theirs["marshallian"], atol=1e-7, rtol=0)
    assert_allclose(found.hicksian - slip, theirs["hicksian"], atol=1e-7, rtol=0)


def test_household_food_demand_agrees_with_poi(outside_data):
    expected = json.loads((outside_data / "food_expected.json").read_text())["published"]
    table = pd.read_stata(outside_data / "food.dta").astype(float)
    prices, shares = (table.filter(regex=rf"^{letter}\d").to_numpy() for letter in "pw")
    rows = make_rows(prices, table["expfd"].to_numpy(), shares, covariates=table[["nkids", "rural"]].to_numpy())
    model = QUAIDS(alpha0=expected["alpha_0"])
    params, converged, _ = fitter(model)(rows, np.ones(len(table)), rows)[0]
    assert converged
    assert_allclose(params["log_likelihood"], expected["loglik"], atol=1e-3, rtol=0)
    table = model.coefficients(params, Labels(tuple("abcd"), (), ("nkids", "rural"), (), (), ()))
    ours = pd.DataFrame(table).set_index("parameter")
    for column, key in ("estimate", "coef"), ("se", "se"):
        for name, values in expected[key].items():
            printed = np.transpose(list(values.values())) if isinstance(values, dict) else values
            assert_allclose(ours.loc[name, column], np.ravel(printed), atol=1e-6, rtol=0)
