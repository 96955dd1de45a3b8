import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.common import sales_models
from experiments.designs.shop_demands import NEST, TASTES, LogLog, MixedLogit, NestedLogit
from experiments.designs.shops import SHOPS, Pretzels, Shop

USUAL = np.ones(4), np.zeros(4)


def elasticities(demand):
    return jax.jacfwd(demand)(*USUAL) / demand(*USUAL)[:, None]


@pytest.mark.parametrize("name", SHOPS)
def test_a_shop_takes_its_size_at_the_usual_prices(name):
    shop = SHOPS[name]
    prices = np.array(shop.shelf.prices)
    assert prices @ shop.units(prices, np.zeros(4), np.array(7.0)) == pytest.approx(7)


def test_the_nested_logit_has_berrys_elasticities():
    cost, rho, shares = np.array([2.4, 1.5, 1.8, 3.0]), 0.5, 0.4 * np.array(TASTES)
    same = np.equal.outer(NEST, NEST)
    expected = cost * (shares + same * rho / (1 - rho) * shares / (same @ shares) - np.eye(4) / (1 - rho))
    assert_allclose(elasticities(NestedLogit(tuple(cost), rho, buying=0.4)), expected)


def test_a_mixed_logit_of_like_shoppers_is_a_logit():
    cost = (2.4, 1.5, 1.8, 3.0)
    assert_allclose(elasticities(MixedLogit(cost, 0.0, 0.0)), elasticities(NestedLogit(cost, 0.0)))


def test_the_regression_recovers_its_own_form_and_its_best_prices():
    shop = Shop(LogLog((-0.5, -1.2, -2.0, -3.0), cross=0.1), noise=0.0, stores=2, weeks=20)
    table = shop.table(shop.draw(0).hidden)
    prices, costs, display, size = shop.grids(table)
    sales = sales_models.Sales(prices, display, np.repeat([0, 1], 20), np.asarray(shop.units(prices, display, size)))
    units = sales_models.log_log(sales)
    assert_allclose(sales_models.elasticities(units, sales), shop.demand.elasticities, atol=1e-9)
    assert_allclose(sales_models.best_prices(units, sales, costs).ravel(), shop.best_prices(table), rtol=0.005)


def test_the_pretzels_keep_their_real_prices(outside_data):
    shop = Pretzels.read(outside_data)
    table = shop.table(shop.draw(0).hidden)
    assert table.shape[0] == 156 * 15 * 15 and table.notna().all(axis=None)
    assert 0.98 in table.query("week == 1 and coffee == 'PL_MINI_TWIST_PRETZELS'")["price"].tolist()
    assert_allclose(np.diag(shop.elasticities(table)), shop.demand.own)
