import dataclasses

import pytest
from numpy.testing import assert_allclose

import nds_jax as nds


@pytest.fixture(scope="module")
def data():
    return nds.sample("translog", rows=600, units=30, noise=0.1).data


@pytest.fixture(scope="module")
def fit(data):
    return nds.fit("laaids", data, fixed_effects=True, bootstrap=60, resample="unit")


def test_coefficients_get_intervals_that_agree_with_their_standard_errors(fit):
    table, found = fit.coefficients(), fit.interval(lambda fit: fit.coefficients())
    assert found.upper.select_dtypes(exclude="number").equals(table.select_dtypes(exclude="number"))
    slopes = table.index[table["parameter"] == "gamma"]
    assert len(slopes)
    assert_allclose((found.upper["estimate"] - table["estimate"])[slopes], 2 * table["se"][slopes], rtol=0.5)


@pytest.mark.parametrize("question", ["outer fit", "metrics"])
def test_a_function_that_cannot_vary_is_refused(fit, data, question):
    function = (lambda _: fit.elasticities(data).marshallian) if question == "outer fit" else lambda fit: fit.metrics
    with pytest.raises(nds.InputError, match="the same in every replication"):
        fit.interval(function)


def test_a_question_about_one_unit_warns_while_units_are_resampled(fit, data):
    one = data.take(data.unit == 3)
    for question in (lambda fit: fit.predict(one).mean(), lambda fit: fit.elasticities(data, by="unit").expenditure):
        with pytest.warns(nds.DemandWarning, match="gets no interval"):
            assert fit.interval(question).lower.isna().all()
    whole = fit.interval(lambda fit: fit.elasticities(data).expenditure)
    assert (whole.lower < whole.upper).all()


def test_what_sampling_does_to_two_fits_alike_cancels_in_their_contrast(fit, data):
    def cv(fit):
        return fit.welfare(data, "fuel:+20%")["cv"].iloc[0]

    other = nds.fit(nds.LAAIDS(index="paasche"), data, fixed_effects=True, bootstrap=60, resample="unit")
    alone, doubled = fit.interval(cv), nds.interval(lambda one, same: cv(one) + cv(same), fit, fit)
    assert_allclose(doubled, [2 * part for part in alone], rtol=1e-9)
    gap = nds.interval(lambda one, two: cv(one) - cv(two), fit, other)
    assert gap.estimate == pytest.approx(cv(fit) - cv(other))
    assert 0 < gap.upper - gap.lower < 0.5 * (alone.upper - alone.lower)


def test_fits_on_other_rows_or_clusters_are_refused_in_a_contrast(fit, data):
    given = {"fixed_effects": True, "bootstrap": 60, "resample": "unit"}
    others = [
        nds.fit("laaids", dataclasses.replace(data, shares=data.shares[::-1]), **given),
        nds.fit("laaids", data, **given | {"resample": "row"}),
    ]
    for other in others:
        with pytest.raises(nds.InputError, match="same rows and clusters"):
            nds.interval(lambda one, two: one.params["alpha"] - two.params["alpha"], fit, other)
    with pytest.raises(nds.InputError, match="Panel is no fit"):
        nds.interval(lambda one, two: 0.0, fit, data)
