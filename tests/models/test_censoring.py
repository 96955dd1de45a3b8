"""Shonkwiler and Yen's correction, against its published formulas and against consumers with zeros."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.stats import norm

import nds_jax as nds
from experiments.designs import zeros
from experiments.designs.households import ALPHA0, Households, almost_ideal, shares_of
from experiments.systems import with_truth
from nds_jax.estimators.fitted_system import rows_of

ROWS, MODEL = 3000, nds.AIDS(alpha0=ALPHA0, censored=True)


@pytest.fixture(scope="module")
def survey():
    return zeros.ZerosSurvey(zeros.selection, ROWS).draw(0).data


@pytest.fixture(scope="module")
def fit(survey):
    return nds.fit(MODEL, survey, bootstrap=24)


def estimates(fit):
    lines = fit.coefficients().groupby("parameter")["estimate"]
    return {name: np.squeeze(values.to_numpy().reshape(4, -1)) for name, values in lines}


def regressors(data):
    return np.column_stack([np.ones(len(data)), np.log(data.prices), np.log(data.expenditure), data.covariates])


def test_the_first_step_is_a_probit(fit, survey):
    signed = np.where(survey.shares[:, 1:2] > 0, 1, -1) * regressors(survey)
    best = scipy.optimize.minimize(lambda slopes: -norm.logcdf(signed @ slopes).sum(), np.zeros(8), jac="3-point")
    assert_allclose(estimates(fit)["probit"][1], best.x, atol=1e-5)


def test_shares_and_elasticities_follow_the_published_formulas(fit, survey):
    """Shonkwiler and Yen (1999) for the mean, and Yen, Kan and Su (2002) for its slopes."""
    found = estimates(fit)
    latent = np.asarray(
        shares_of(almost_ideal, found, Households(survey.prices, survey.expenditure, survey.covariates))
    )
    index = regressors(survey) @ found["probit"].T
    mean = norm.cdf(index) * latent + found["theta"] * norm.pdf(index)
    assert_allclose(fit.predict(survey).iloc[:, :3], mean[:, :3], atol=1e-12)
    slope = norm.cdf(index) * found["beta"] + norm.pdf(index) * found["probit"][:, 5] * (
        latent - found["theta"] * index
    )
    elasticities = fit.elasticities(survey, at="rows").expenditure.to_numpy().reshape(ROWS, 4)
    assert_allclose(elasticities[:, :3], (1 + slope / mean)[:, :3], atol=1e-9)


def test_both_steps_are_in_each_resample_and_in_the_standard_errors(fit):
    lines = with_truth(fit.coefficients(), zeros.SELECTION)
    assert ((lines["estimate"] - lines["truth"]).abs() < 4 * lines["se"]).all()
    _, lower, upper = fit.interval(lambda fit: fit.coefficients()["estimate"])
    ratios = ((upper - lower) / (2 * 1.96) / lines["se"]).groupby(lines["parameter"]).mean()
    assert_allclose(ratios, 1, atol=0.3)


def test_the_elasticities_of_a_consumer_with_zeros_are_found(fit, survey):
    truth, found = zeros.aggregate_elasticities(zeros.selection, 200_000), fit.elasticities(survey, at="aggregate")
    margin = fit.interval(lambda fit: np.diag(fit.elasticities(survey, at="aggregate").marshallian))
    assert (np.abs(margin.estimate - np.diag(truth)) < 1.5 * (margin.upper - margin.estimate)).all()
    assert_allclose(found.expenditure, truth[:, 4], rtol=0.05)


def test_a_good_that_everybody_buys_is_named_and_takes_what_is_left(fit, survey):
    assert 'buys "other" (bought in 3,000), of 3,000 rows' in fit.notes[0]
    assert "gives up adding-up" in fit.notes[1]
    assert_allclose(fit.predict(survey).sum(axis=1), 1)


def test_with_zeros_in_every_good_adding_up_is_given_up_and_said_to_be():
    survey = zeros.ZerosSurvey(zeros.corners, ROWS).draw(0).data
    fit = nds.fit(nds.LAAIDS(index="tornqvist", censored=True), survey)
    assert "need not sum to 1" in fit.notes[0]
    predicted = fit.predict(survey)
    assert 1e-3 < np.abs(predicted.sum(axis=1) - 1).mean() < 0.05
    assert_allclose(predicted.mean(), survey.shares.mean(axis=0), atol=0.005)
    rows = rows_of(fit, survey)
    anchored = jax.jit(jax.vmap(fit.model.anchor, (None, 0, 0, 0)))(fit.params, *rows[:2], rows.context)
    assert_allclose(anchored.basket, predicted, atol=1e-10)


def test_a_good_that_nobody_buys_is_named_and_counted(survey):
    shares = survey.shares * [1, 0, 1, 1]
    unbought = dataclasses.replace(survey, shares=shares / shares.sum(axis=1, keepdims=True))
    with pytest.raises(nds.InputError, match=r'Of 3,000 rows, there are fewer for "meat" \(bought in 0\)'):
        nds.fit(MODEL, unbought)


def test_two_steps_have_no_likelihood(fit, survey):
    with pytest.raises(nds.InputError, match="has no likelihood"):
        fit.likelihood(survey)


def test_a_covariate_that_tells_perfectly_who_does_not_buy_is_named_and_has_no_standard_error(survey):
    abstains = survey.covariates[:, 1] * (survey.shares[:, 1] == 0)
    fit = nds.fit(MODEL, dataclasses.replace(survey, covariates=np.column_stack([survey.covariates[:, 0], abstains])))
    assert fit.notes[1].endswith('mean nothing: rural for "meat".')
    errors = fit.coefficients().query("parameter == 'probit' and good == 'meat'")["se"]
    assert errors.isna().tolist() == [False] * 7 + [True]
