"""Cobb–Douglas, LES, the translog and the generalised forms, on consumers written from their published formulas."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.households import CONSUMERS, MU, NU, Households, SystemSurvey, constant, shares_of
from experiments.systems import with_truth
from nds_jax.models.base import Labels
from nds_jax.models.classic.nonlinear_system import NonlinearSystem
from nds_jax.models.names import model_named

ROWS = 300
LABELS = Labels(("bread", "meat", "fruit", "other"), (), ("children", "rural"), (), (), ())


@cache
def solver(spec):
    model = model_named(spec).for_covariates(LABELS.covariates)
    return model, jax.jit(lambda batch: model.solve(batch.rows, batch.weight, 0))


@pytest.mark.parametrize("name", CONSUMERS)
@pytest.mark.slow
def test_each_system_recovers_its_own_consumer_and_its_errors_have_the_right_size(name):
    consumer = CONSUMERS[name]
    model, solve = solver(consumer.model)

    def table(seed, noise):
        solution = solve(nds.to_batch(SystemSurvey(name, ROWS, noise).draw(seed).data))
        assert solution.converged
        return with_truth(model.coefficients(solution.params, LABELS), consumer.truth)

    exact = table(0, noise=0)
    assert_allclose(exact["estimate"], exact["truth"], atol=1e-6, rtol=0)
    scores = [(each["estimate"] - each["truth"]) / each["se"] for each in (table(seed, 0.005) for seed in range(100))]
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.2


@pytest.fixture(scope="module")
def survey():
    return SystemSurvey("les", ROWS, 0.02).draw(1).data


@pytest.fixture(scope="module")
def les(survey):
    return nds.fit("les", survey)


def test_the_estimate_maximises_the_likelihood_and_the_criteria_count_free_coefficients(les, survey):
    households = Households(survey.prices, survey.expenditure, survey.covariates)

    def log_likelihood(flat):
        truth = {"alpha": np.append(flat[:3], 1 - flat[:3].sum()), "mu": flat[3:7], "nu": flat[7:].reshape(4, 2)}
        errors = (survey.shares - np.asarray(shares_of(constant, truth, households)))[:, 1:]
        return -ROWS / 2 * (3 * (1 + np.log(2 * np.pi)) + np.linalg.slogdet(errors.T @ errors / ROWS)[1])

    start = np.concatenate([[0.25] * 3, MU, NU.ravel()])
    best = scipy.optimize.minimize(lambda flat: -log_likelihood(flat), start, method="BFGS", jac="3-point")
    assert_allclose(np.delete(les.coefficients()["estimate"], 3), best.x, atol=1e-4)
    expected = [-best.fun, 2 * 15 + 2 * best.fun, np.log(ROWS) * 15 + 2 * best.fun, 15, ROWS]
    assert_allclose(les.likelihood(survey), expected, atol=1e-6)


def test_the_almost_ideal_systems_count_their_free_coefficients():
    batch = nds.to_batch(SystemSurvey("les", ROWS, 0.01).draw(0).data)
    # α, β and γ have 3 + 3 + 6, and λ 3. Then μ 4 and ν 8; or η 6 and ρ 2. EASI has α, b, two A, B, D and δ.
    counts = {"generalised_aids": 24, "generalised_quaids": 27, "scaled_quaids": 23, "easi": 3 + 9 + 12 + 6 + 3 + 6}
    for name, count in counts.items():
        model, solve = solver(CONSUMERS[name].model)
        assert model.free_coefficients(solve(batch).params) == count


def test_the_cv_of_les_is_that_of_its_cost_function(les, survey):
    table = les.coefficients().set_index("parameter")["estimate"]
    quantities = table["mu"].to_numpy() + survey.covariates @ table["nu"].to_numpy().reshape(4, 2).T
    left = survey.expenditure - np.sum(survey.prices * quantities, axis=1)
    expected = 0.2 * survey.prices[:, 1] * quantities[:, 1] + left * (1.2 ** table["alpha"].iloc[1] - 1)
    assert_allclose(les.welfare(survey, "meat:+20%", at="rows")["cv"], expected, rtol=1e-8)


def test_committed_spending_above_the_budget_is_named_and_counted(les, survey):
    assert les.diagnostics(survey).set_index("check").loc["budgets", "passed"]
    poor = dataclasses.replace(survey, expenditure=np.where(np.isin(np.arange(ROWS), [7, 9]), 2.0, survey.expenditure))
    passed, message = les.diagnostics(poor).set_index("check").loc["budgets"]
    assert not passed
    assert message.startswith("In 2 of 300 training rows (first: row 7), committed spending is above the budget.")
    with pytest.warns(nds.DemandWarning) as caught:
        rows, total = (les.welfare(poor, "meat:+20%", at=at)["cv"] for at in ("rows", "total"))
    assert "2 of 300 budgets asked about (first: row 7)" in str(caught[0].message)
    assert (np.flatnonzero(rows.isna()).tolist(), total.item()) == ([7, 9], pytest.approx(rows.sum()))


@pytest.mark.parametrize("name", ["generalised_translog", "generalised_quaids"])
def test_a_budget_below_the_committed_spending_still_has_shares_that_add_up(name):
    model, solve = solver(CONSUMERS[name].model)
    batch = nds.to_batch(SystemSurvey(name, ROWS, 0).draw(0).data)
    params, rows = solve(batch).params, batch.rows._replace(expenditure=np.linspace(1, 30, ROWS))
    assert_allclose(jax.jit(model.predict)(params, rows).sum(axis=1), 1)


def test_the_translog_does_not_depend_on_the_units_of_goods_or_money():
    survey = SystemSurvey("translog", ROWS, 0.02).draw(0).data
    scaled = dataclasses.replace(
        survey, prices=survey.prices * [1e-4, 1, 50, 1e3], expenditure=1e6 * survey.expenditure
    )
    model, solve = solver("translog")
    predicted = [
        jax.jit(model.predict)(solve(batch).params, batch.rows) for batch in map(nds.to_batch, (survey, scaled))
    ]
    assert_allclose(*predicted, atol=1e-7)


def test_cobb_douglas_without_covariates_is_the_mean_shares_even_at_constant_prices(survey):
    plain = dataclasses.replace(
        survey, prices=survey.prices * 0 + 2, covariates=np.zeros((ROWS, 0)), covariate_names=()
    )
    with pytest.warns(nds.DemandWarning, match="price"):
        table = nds.fit("cobb_douglas", plain).coefficients()
    assert_allclose(table["estimate"], survey.shares.mean(axis=0))
    assert_allclose(table["se"], survey.shares.std(axis=0) / np.sqrt(ROWS), rtol=1e-6)


def test_translation_without_a_constant_is_noted_and_can_be_turned_off(survey):
    assert (
        "how the covariates are coded" in nds.CobbDouglas().check(nds.to_batch(survey).rows, survey.weight, LABELS)[0]
    )
    plain = nds.fit("cobb_douglas:translation=false", survey)
    assert plain.notes == ()
    assert_allclose(plain.elasticities(survey).marshallian, -np.eye(4), atol=1e-12)
    slopes = np.linalg.lstsq(np.column_stack([np.ones(ROWS), survey.covariates]), survey.shares, rcond=None)[0]
    assert_allclose(plain.coefficients().query("parameter == 'delta'")["estimate"], slopes[1:].T.ravel())


def test_a_new_system_is_only_its_share_function():
    @dataclasses.dataclass(frozen=True)
    class Addilog(NonlinearSystem):
        name = "addilog"

        def start(self, data):
            return {"beta": jax.numpy.zeros(data.rows.prices.shape[1])}, {}

        def form(self, params, tastes, prices, expenditure):
            weights = tastes * (expenditure / 100 / prices) ** params["beta"]
            return weights / weights.sum()

    households, beta = jax.device_get(Households.drawn(jax.random.key(0), ROWS)[0]), np.array([0.3, -0.2, 0.1, 0.5])
    weights = (households.expenditure[:, None] / 100 / households.prices) ** beta
    table = nds.fit(Addilog(), households.panel(weights / weights.sum(axis=1, keepdims=True))).coefficients()
    assert_allclose(table.set_index("parameter").loc["beta", "estimate"], beta, atol=1e-8)


def test_options_that_cannot_go_together_are_refused():
    with pytest.raises(nds.InputError, match='"ml" with committed'):
        nds.AIDS(estimator="ills", committed=True)
    with pytest.raises(nds.InputError, match='Did you mean "committed"'):
        model_named("translog:comitted")
    assert model_named("quaids:committed:alpha0=5", symmetry=False) == nds.QUAIDS(True, False, "ml", 5, committed=True)


@pytest.mark.slow
def test_quaids_settles_on_the_mexican_survey_where_plain_steps_overshoot(outside_data):
    columns = {"prices": [f"lnp{i}" for i in range(1, 7)], "shares": [f"s{i}" for i in range(1, 7)]}
    data = nds.read(
        outside_data / "enigh.csv.gz", **columns, expenditure="lnw", log_prices=True, log_expenditure=True,
        covariates="age,size,sex,educ", test_share=0.2,
    )  # fmt: skip
    assert nds.train(nds.QUAIDS(), nds.to_batch(data), jax.random.key(0)).status == nds.Status.CONVERGED
