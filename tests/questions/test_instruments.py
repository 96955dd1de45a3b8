import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds

WIDE = {"prices": "p_a,p_b", "revenues": "a,b"}


@pytest.fixture(scope="module")
def households():
    """A whim raises both spending and the share of "a". Spending itself lowers that share by 0.05 ln y."""
    rng = np.random.default_rng(0)
    (income, whim, *logs), size = rng.normal(0, 0.3, (4, 2000)), 2000
    total = np.exp(4 + income + whim)
    share = 0.5 - 0.05 * (np.log(total) - 4 - np.mean(logs, axis=0)) + 0.2 * whim + rng.normal(0, 0.01, size)
    columns = {"p_a": np.exp(logs[0]), "p_b": np.exp(logs[1]), "a": share * total, "b": (1 - share) * total}
    return pd.DataFrame(columns).assign(income=np.exp(income), noise=rng.uniform(1, 2, size))


@pytest.mark.parametrize(
    ("model", "options"), [("laaids", {}), (nds.Rational(2, 1), {"shrinkage": 10, "seeds": 1})], ids=["laaids", "ours"]
)
def test_an_instrument_for_expenditure_removes_its_bias(households, model, options, tmp_path):
    data = nds.read(households, **WIDE, expenditure_instrument="income")
    nds.save(nds.fit(model, data, **options), tmp_path / "model.nds")
    fit = nds.load(tmp_path / "model.nds")
    assert fit.elasticities(fit.read(households)).expenditure["a"] == pytest.approx(0.9, abs=0.03)
    assert fit.first_stage.loc["expenditure", "conditional_F"] > 1000


def test_without_it_the_elasticity_is_on_the_wrong_side_of_one(households):
    data = nds.read(households, **WIDE)
    assert nds.fit("laaids", data).elasticities(data).expenditure["a"] > 1.05


def test_a_weak_instrument_for_expenditure_fails_the_check(households):
    with pytest.warns(nds.DemandWarning, match="weak for expenditure"):
        nds.fit("laaids", nds.read(households, **WIDE, expenditure_instrument="noise"))


def test_one_instrument_that_moves_all_prices_does_not_pass_for_three():
    data, rng = nds.sample("endogenous_ces", rows=600, noise=0.05).data, np.random.default_rng(0)
    assert nds.fit("laaids", data).first_stage["conditional_F"].min() > 10
    costs = rng.normal(0, 0.3, (600, 3))
    prices = np.exp(costs[:, :1] + rng.normal(0, 0.1, (600, 3)))
    with pytest.warns(nds.DemandWarning, match="instruments are weak"):
        fit = nds.fit("laaids", dataclasses.replace(data, prices=prices, instruments=np.exp(costs)))
    assert fit.first_stage["F"].min() > 1000
    assert fit.first_stage["conditional_F"].max() < 10


def test_with_one_target_the_conditional_f_is_the_square_of_a_robust_t(households):
    data = nds.read(households, **WIDE, expenditure_instrument="income")
    design = np.column_stack([np.log(households["income"]), np.log(data.prices), np.ones(len(data))])
    inverse, target = np.linalg.pinv(design), np.log(data.expenditure)
    variance = inverse[0] ** 2 @ (target - design @ inverse @ target) ** 2
    found = nds.fit("laaids", data).first_stage.loc["expenditure", "conditional_F"]
    assert_allclose(found, (inverse[0] @ target) ** 2 / variance, rtol=1e-3)


def test_sales_in_test_periods_do_not_reach_hausman_instruments():
    from nds_jax.cli.fit import EXAMPLE
    from nds_jax.data.instruments import hausman_instruments

    options = dict(EXAMPLE, instruments="hausman")
    table = pd.read_csv(options.pop("data"))
    boom = table.assign(units=table["units"] * np.where((table["week"] >= 49) & (table["store"] == 1), 100, 1))
    assert_allclose(*(hausman_instruments(nds.read(each, **options)) for each in (table, boom)))


def test_hausman_weights_are_the_fits_however_new_rows_were_read():
    from nds_jax.cli.fit import EXAMPLE

    options = dict(EXAMPLE, instruments="hausman", test_from=None)
    table = pd.read_csv(options.pop("data"))
    with pytest.warns(nds.DemandWarning, match="weak"):
        fit = nds.fit("laaids", nds.read(table.query("week < 49"), **options))
    later = table.query("week >= 49")
    whole = fit.predict(fit.read(table)).query("week >= 49")
    assert_allclose(fit.predict(nds.read(later, **options)), whole, rtol=1e-10)
