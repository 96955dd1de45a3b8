"""Strata, sampling units and weights, against R's survey package."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import nds_jax as nds
from nds_jax.estimators.resampling import Sample, design_errors

COLUMNS = {"prices": "price", "revenues": "food", "income": "total", "weight": "weight"}
COLUMNS |= {"cluster": "psu", "strata": "stratum"}
# From survey 4.1.1, with survey.lonely.psu="adjust": the standard errors of svymean(~share), svytotal(~total) and the
# slopes of svyglm(share ~ log(price) + I(log(total) - share * log(price))); and degf.
FROM_R = {
    False: (0.00897817052925, 3868.13694935, 0.0227735624441, 0.012375604323, 19),
    True: (0.00877335641873, 4363.45095093, 0.0226975106453, 0.012356163224, 18),
}


def survey(has_lonely_unit=False):
    rng = np.random.default_rng(7)
    psu = np.repeat(np.arange(24), rng.integers(3, 9, 24))
    size, stratum = len(psu), np.searchsorted([2, 5, 11, 16, *[23] * has_lonely_unit], psu, side="right")
    price, total = np.exp(0.3 * rng.normal(size=size) + 0.2 * rng.normal(size=24)[psu]), rng.lognormal(5, 0.4, size)
    share = 0.3 + 0.05 * np.log(price) + 0.03 * stratum + 0.04 * rng.normal(size=24)[psu] + 0.04 * rng.normal(size=size)
    columns = {"psu": psu, "stratum": stratum, "weight": rng.uniform(1, 4, size), "price": price, "total": total}
    return pd.DataFrame(columns | {"food": share * total})


@pytest.mark.parametrize("has_lonely_unit", FROM_R)
def test_standard_errors_are_those_of_r(has_lonely_unit):
    mean, total, *slopes, freedom = FROM_R[has_lonely_unit]
    data = nds.read(survey(has_lonely_unit), **COLUMNS)
    assert any("In 1 there is only one" in note for note in data.notes) == has_lonely_unit
    if not has_lonely_unit:  # R sets such a unit's total against 0, and we against the mean of all
        assert_allclose(design_errors(lambda weight: weight[None] @ data.expenditure, data, 0.1).se, total, rtol=1e-6)

    found = nds.fit("cobb_douglas", data, bootstrap=40).interval(lambda fit: fit.predict(data).iloc[0, 0])
    assert_allclose(found.upper - found.estimate, mean * student.ppf(0.975, freedom), rtol=1e-6)
    table = nds.fit(nds.LAAIDS(index="stone"), data, bootstrap=40).coefficients().query("good == 'food'")
    assert_allclose([table.query(f"parameter == '{name}'")["se"].iloc[0] for name in ("gamma", "beta")], slopes, 1e-6)


def test_the_bootstrap_in_strata_has_the_same_variance():
    data = nds.read(survey(), **COLUMNS)
    sample, rng = Sample.of(data, None), np.random.default_rng(0)
    totals = [sample.by_row(0, sample.draw(0, rng), 1) @ (data.weight * data.expenditure) for _ in range(4000)]
    assert_allclose(np.std(totals), FROM_R[False][1], rtol=0.04)


def test_sampling_units_that_are_numbered_anew_in_each_stratum_need_both_columns():
    table = survey().assign(psu=lambda each: each["psu"] - each.groupby("stratum")["psu"].transform("min"))
    with pytest.raises(nds.InputError, match=r'must each lie in one stratum.*cluster="stratum,psu"'):
        nds.read(table, **COLUMNS)
    assert len(np.unique(nds.read(table, **COLUMNS | {"cluster": "stratum,psu"}).cluster)) == 24
