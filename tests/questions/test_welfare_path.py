import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.study.consumers import Cell, consumer_named

SHOCK = {"good_1": 0.2}


def multiplicative(prices, expenditure, stock):
    return stock**0.3 / prices / (stock**0.3 / prices).sum()


@pytest.mark.parametrize(
    ("name", "stock"), [("habit", "quantity"), ("stockpiling", "log_share"), (f"{__name__}:multiplicative", "quantity")]
)
def test_the_path_is_the_true_consumers(name, stock):
    cell = Cell(name, consumer_named(name), 400, 0.02, 0.0, (0.7,), prices=(2, 4))
    _, data, hidden = cell.draw(0)
    fit = nds.fit("laaids", data, stock=stock, delta=0.7, bootstrap=12)
    path, (first, last) = fit.welfare_path(data, SHOCK, discount=0.9), cell.truth(hidden)[1].tolist()
    assert fit.carryover.delta == pytest.approx(0.7, abs=0.03)
    assert path["cv"].iloc[0] == pytest.approx(fit.welfare(data, SHOCK, at="average")["cv"].item())
    assert path["cv"].iloc[-1] == pytest.approx(last, rel=0.01)
    assert path["cv"].iloc[-1] - path["cv"].iloc[0] == pytest.approx(last - first, rel=0.06)
    assert path["discounted_total"].iloc[-1] == pytest.approx(path["cv"] @ 0.9 ** np.arange(12))
    assert ((path["cv_lower"] < path["cv"]) & (path["cv"] < path["cv_upper"])).all()


def test_a_habit_that_the_data_cannot_show_is_withheld_or_assumed():
    data = nds.sample("habit", rows=200, units=20, noise=0.02).data
    fit = nds.fit("laaids", data, stock="quantity", delta=0.7)
    with pytest.warns(nds.DemandWarning, match="after the first are withheld.*To assume a habit"):
        withheld = fit.welfare_path(data, "fuel:+20%", 3)
    assert withheld["cv"].isna().tolist() == [False, True, True]
    with pytest.warns(nds.DemandWarning, match="were assumed"):
        path, still = (fit.welfare_path(data, "fuel:+20%", 3, delta=0.7, strength=each) for each in (0.3, 0))
    assert path["cv"].is_monotonic_decreasing and (path["assumed_strength"] == 0.3).all()
    assert_allclose(still["cv"], withheld["cv"].iloc[0])
    for asked, message in [
        ({"delta": 0.7}, "give both"),
        ({"delta": 1.0, "strength": 0.3}, "below 1"),
        ({"delta": 0.7, "strength": 1.2}, "never settle"),
        ({"discount": 5}, "factor for each period"),
    ]:
        with pytest.raises(nds.InputError, match=message):
            fit.welfare_path(data, "fuel:+20%", **asked)
