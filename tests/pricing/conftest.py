import dataclasses
import warnings

import pytest

import nds_jax as nds
from experiments.designs.shops import COLUMNS, Shop

QUICK = {"state": "none", "fixed_effects": False, "shrinkage": 100, "smoothing": 0, "seeds": 1}


@pytest.fixture(scope="session")
def shop():
    return Shop(stores=10, weeks=40)


@pytest.fixture(scope="session")
def table(shop):
    return shop.table(shop.draw(0).hidden)


@pytest.fixture(scope="session")
def data(table):
    return nds.read(table, **COLUMNS, test_from=37)


@pytest.fixture(scope="session")
def fit(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nds.DemandWarning)
        return nds.fit(nds.Rational(2, 2), data, bootstrap=9, **QUICK)


@pytest.fixture(scope="session")
def plain(fit):
    """Without replications, which most tests do not need."""
    return dataclasses.replace(fit, replications=None)


@pytest.fixture(scope="session")
def habit_fit(data):
    return nds.fit("laaids", data, state="habit", stock="log_share", delta=0.5)
