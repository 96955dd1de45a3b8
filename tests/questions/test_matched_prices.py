import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds


@pytest.fixture(scope="module")
def fit():
    return nds.fit("laaids", nds.sample("translog", rows=100, noise=0.01).data)


def index(fit, lines):
    """From (store, week, the level of all its prices)."""
    table = pd.DataFrame(lines, columns=["store", "week", "level"]).merge(pd.Series(fit.goods, name="good"), "cross")
    table = table.assign(price=3.0 * table["level"], spent=500)
    data = nds.read(table, good="good", price="price", revenue="spent", unit="store", time="week")
    return fit.cost_of_living(data)["cost_of_living"]


def test_a_dearer_store_that_opens_raises_nothing(fit):
    assert_allclose(index(fit, [("a", 1, 1), ("a", 2, 1), ("b", 2, 1.3), ("a", 3, 1.1), ("b", 3, 1.43)]), [1, 1, 1.1])


def test_a_period_without_the_first_stores_is_linked_through_another(fit):
    assert_allclose(index(fit, [("a", 1, 1), ("a", 2, 1.1), ("b", 2, 1.2), ("b", 3, 1.32)]), [1, 1.1, 1.21])


def test_a_store_that_has_opened_counts_from_then_on(fit):
    assert_allclose(index(fit, [("a", 1, 1), ("a", 2, 1), ("b", 2, 1), ("a", 3, 1), ("b", 3, 1.5)]), [1, 1, 1.25])


def test_repeated_surveys_say_that_they_compare_different_units(fit):
    with pytest.warns(nds.DemandWarning, match="compares different units in 1 period"):
        assert_allclose(index(fit, [("a", 1, 1), ("b", 2, 1.2)]), np.array([1, 1.2]))
