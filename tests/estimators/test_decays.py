"""A δ for each good: in the batch, as a weight, in the test of habit and in a fit."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds

pytestmark = pytest.mark.filterwarnings("ignore::nds_jax.DemandWarning")
DELTAS = [0.3, 0.6, 0.9]


@pytest.fixture(scope="module")
def sample():
    return nds.sample("habit", rows=400, noise=0.02, true_delta=DELTAS)


def test_a_batch_has_each_goods_own_stock(sample):
    history = nds.to_batch(sample.data, delta=DELTAS, stock="quantity", recent=True).context.history
    assert_allclose(history[200:, :, 0], sample.stocks[200:], rtol=1e-6)
    with pytest.raises(nds.InputError, match="one for each good"):
        nds.to_batch(sample.data, delta=[0.3, 0.6])


def test_the_test_gives_one_delta_only_where_the_goods_agree(sample):
    test = nds.habit_test(sample.data)
    assert test.verdict == "habit" and np.isnan(test.delta) and test.equal_deltas_p_value < 1e-4
    assert test.by_good.index.tolist() == ["food", "fuel", "other"] and "no single δ" in test.summary()
    assert_allclose(test.by_good["delta"], DELTAS, atol=0.03)
    alike = nds.habit_test(nds.sample("habit", rows=400, noise=0.02).data)
    assert alike.delta == pytest.approx(0.7, abs=0.02)
    assert ((alike.by_good["lower"] < 0.7) & (alike.by_good["upper"] > 0.7)).all()
    assert nds.habit_test(nds.sample("ces", rows=400, noise=0.02).data).by_good.isna().all(axis=None)


@pytest.mark.usefixtures("optimised")
def test_fisher_scoring_trains_each_delta_with_its_standard_error(sample):
    batch, model = nds.to_batch(sample.data, delta=[0.5] * 3, stock="quantity"), nds.Rational(2, 2)
    result = nds.train(model, batch, jax.random.key(0), train_delta=True, shrinkage=10)
    assert_allclose(result.delta, DELTAS, atol=0.02)
    errors = nds.standard_errors(
        lambda params: jax.nn.sigmoid(params["weights"]["logit_delta"]), model, result, batch, shrinkage=10
    )
    assert ((errors > 0.001) & (errors < 0.02)).all()
    shares = nds.share_fn(model, result.params, batch, 300)(batch.prices[300], batch.expenditure[300])
    assert nds.kl_divergence(batch.shares[300], shares) == pytest.approx(result.losses[300])


@pytest.mark.usefixtures("optimised")
def test_adam_on_mini_batches_trains_one_delta():
    batch = nds.to_batch(nds.sample("habit", rows=200).data, delta=0.4, stock="quantity")
    options = {"solver": optax.adam(0.02), "steps": 800, "batch_size": 64}
    result = nds.train(nds.Neural((8,)), batch, jax.random.key(0), train_delta=True, **options)
    assert result.delta == pytest.approx(0.7, abs=0.05)


@pytest.mark.usefixtures("optimised")
def test_a_fit_estimates_each_delta_and_is_saved_with_them(sample, tmp_path):
    fit = nds.fit(nds.Rational(2, 2), sample.data, delta="by_good", stock="quantity", bootstrap=12, trend=False)
    nds.save(fit, tmp_path / "fit.nds")
    again = nds.load(tmp_path / "fit.nds")
    found = again.interval(lambda fit: np.array([fit.settings.delta, fit.carryover.delta]))
    assert_allclose(found.estimate, [DELTAS] * 2, atol=0.03)
    assert ((found.upper - found.lower > 0.003) & (found.upper - found.lower < 0.15)).all()
    assert again.habit_test(sample.data).by_good.equals(fit.habit_test(sample.data).by_good)
    assert_allclose(again.welfare_path(sample.data, "fuel:+20%"), fit.welfare_path(sample.data, "fuel:+20%"))


@pytest.mark.parametrize(
    ("delta", "message"), [("by_good", "needs a network"), ([0.3, 0.6], "each of"), ("0.5", "below 1")]
)
def test_a_delta_that_cannot_be_fitted_is_refused(sample, delta, message):
    with pytest.raises(nds.InputError, match=message):
        nds.fit("laaids", sample.data, delta=delta)
