import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nds_jax as nds
from nds_jax.estimators.requests import taken_by
from nds_jax.models.names import MODELS

GIVEN = {"seeds": 2, "recent": False, "shrinkage": 30, "unit_shrinkage": 30, "fixed_effects": True, "state": "habit"}
GIVEN |= {"stock": "log_quantity"}


@pytest.fixture(scope="module")
def panel():
    """Ten stores. "other" is launched late in three of them, and the last store opens in the test period."""
    data = nds.sample("habit", rows=440, units=11, noise=0.05).data
    absent = ((data.unit < 3) & (data.period < 10))[:, None] & np.array([False, False, True])
    shares = data.shares * ~absent
    changes = {"prices": np.where(absent, np.nan, data.prices), "shares": shares / shares.sum(axis=1, keepdims=True)}
    data = dataclasses.replace(data, is_test=data.period >= 34, **changes)
    return data.take((data.unit < 10) | data.is_test)


def fitted(data):
    with pytest.warns(nds.DemandWarning, match="pooled prediction: 10"):
        return nds.fit(nds.Rational(4, 4), data, bootstrap=12, **GIVEN)


@pytest.fixture(scope="module")
def fit(panel):
    return fitted(panel)


@pytest.fixture(scope="module")
def known(panel):
    return panel.take(panel.unit < 10)


def test_no_test_period_value_reaches_training(panel, fit):
    rng, test = np.random.default_rng(0), panel.is_test
    changed = {name: getattr(panel, name).copy() for name in ("prices", "shares", "expenditure", "weight")}
    for values in changed.values():
        values[test] *= rng.uniform(0.5, 2, values[test].shape)
    other = fitted(dataclasses.replace(panel, **changed))
    assert other.settings == fit.settings
    jax.tree.map(
        assert_array_equal, *((each.params, each.calibration, each.replications.params) for each in (fit, other))
    )
    assert other.metrics.loc["test", "rmse"] > 2 * fit.metrics.loc["test", "rmse"]


def test_absent_and_withdrawn_goods_get_nothing(fit, known):
    predicted, withdrawn = fit.predict(known), fit.predict(known.take(known.period >= 10), withdraw="fuel")
    assert_array_equal(predicted == 0, ~known.available)
    assert (withdrawn["fuel"] == 0).all()
    assert_allclose(withdrawn.sum(axis=1), 1)
    with pytest.raises(nds.InputError, match='"other" has none at unit 0, period 0'):
        nds.fit("laaids", known)


def test_pooled_seeds_stay_rational_and_beat_the_rivals(fit, known):
    data = nds.sample("ces", rows=200, noise=0.1).data
    pooled = nds.fit(nds.Rational(2, 2), data, seeds=2, state="none", shrinkage=30, smoothing=0)
    assert "members" in pooled.params and pooled.regularity(data).max() < 1e-10
    assert fit.regularity(known).max() < 1e-10
    errors = fit.compare(known).xs("test", level="split")["rmse"]
    assert errors["rational"] < errors["LA-AIDS"] < errors["unit mean"]


def test_share_fn_is_the_prediction_in_the_type_given(fit, known):
    share_fn = fit.share_fn(known, 3)
    assert_allclose(share_fn(known.prices[3], known.expenditure[3]), fit.predict(known).iloc[3], rtol=1e-12)
    assert nds.slutsky_matrix(share_fn, np.ones(3, "f4"), np.float32(1500)).dtype == np.float32


def test_interval_keeps_the_labels_of_any_function(fit, known):
    def question(fit):
        return {"matrix": fit.elasticities(known).marshallian, "share": fit.predict(known, shock="food:+5%").iloc[0, 0]}

    wide, narrow = fit.interval(question), fit.interval(question, level=0.5)
    assert wide.lower["matrix"].loc["food", "fuel"] < narrow.lower["matrix"].loc["food", "fuel"]
    assert wide.lower["share"] < wide.estimate["share"] < wide.upper["share"] < wide.lower["share"] + 0.1
    assert "10 units and 12 blocks of periods" in fit.summary()


def test_a_loaded_fit_answers_identically(fit, known, tmp_path):
    nds.save(fit, tmp_path / "model.nds")
    loaded, later = nds.load(tmp_path / "model.nds"), known.take(known.is_test)
    assert_array_equal(loaded.predict(later), fit.predict(later))
    assert_array_equal(*(each.interval(lambda fit: fit.predict(later)).upper for each in (fit, loaded)))
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.choices, fit.choices)


@pytest.mark.filterwarnings("ignore::nds_jax.errors.DemandWarning")
@pytest.mark.parametrize("name", sorted(set(MODELS) - {"rational"}))
@pytest.mark.slow
def test_every_model_survives_saving(name, tmp_path):
    data, model = nds.sample("ces", rows=80, noise=0.05).data, MODELS[name]().sizes()[0]
    fit = nds.fit(model, data, seeds=1, **taken_by(model, {"state": "none", "shrinkage": 10, "penalties": False}))
    nds.save(fit, tmp_path / "model.nds")
    assert nds.load(tmp_path / "model.nds").model == model
    assert_array_equal(nds.load(tmp_path / "model.nds").predict(data), fit.predict(data))


def test_caveats_for_weak_instruments_few_clusters_and_no_convergence():
    data = nds.sample("endogenous_ces", rows=60, units=3).data
    data = dataclasses.replace(data, instruments=np.random.default_rng(1).uniform(1, 2, (60, 3)))
    given = {"state": "none", "fixed_effects": False, "first_stage": "logs", "shrinkage": 1, "penalties": False}
    with pytest.warns(nds.DemandWarning) as caught:
        fit = nds.fit(nds.Neural((3,)), data, seeds=1, steps=1, bootstrap=6, resample="unit", **given)
    assert len(caught) == len(fit.caveats)
    assert not fit.converged
    for words in ("instruments are weak", "no intervals: the data have 3 units", "did not converge"):
        assert words in fit.summary()


def test_a_price_that_never_varies_or_follows_another_fails_its_check():
    from nds_jax.questions.checks.prices import price_variation

    data = nds.sample("ces", rows=30).data
    for prices, goods in ((np.full(30, 2.0), ("fuel",)), (np.sqrt(data.prices[:, ::2].prod(axis=1)), data.goods)):
        data.prices[:, 1] = prices
        assert price_variation(data, nds.to_batch(data).rows).prices == goods


def repeated(values):
    return values[:, [0, 0, 2]] * [1, 2, 1]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda d: {"prices": repeated(d.prices)}, {}, "prices of food, fuel are collinear"),
        (lambda d: {"instruments": repeated(d.instruments)}, {}, "collinear: cost_0, cost_1"),
        (lambda d: {"instruments": d.instruments[:, :1], "instrument_names": ("z",)}, {}, "only 1 instruments: z"),
        (lambda d: {"period": None}, {"state": "habit"}, "`time`"),
        (lambda d: {}, {"fixed_effects": True}, "`unit`"),
        (lambda d: {}, {"delta": 1.0}, "below 1"),
        (lambda d: {}, {"stat": "habit"}, 'mean "state"'),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(change, settings, message):
    data = nds.sample("endogenous_ces", rows=30).data
    with pytest.raises(nds.InputError, match=message):
        nds.fit("neural", dataclasses.replace(data, **change(data)), **settings)


def test_groups_follow_the_keys_and_none_is_left_empty(fit, known):
    labels = pd.Series(known.unit % 2, known.index)
    expected = fit.elasticities(known, by=labels.to_numpy()).expenditure
    assert_array_equal(fit.elasticities(known, by=labels.iloc[::-1]).expenditure, expected)
    with pytest.raises(nds.InputError, match="keys"):
        fit.elasticities(known, by=labels.reset_index(drop=True))
    assert fit.elasticities(known, at="average", by="period").marshallian.loc[(39, "food"), "food"] < -0.5


def test_rivals_are_not_fitted_to_other_data(fit, known):
    with pytest.raises(nds.InputError, match="made with"):
        fit.compare(known.take(known.is_test))
