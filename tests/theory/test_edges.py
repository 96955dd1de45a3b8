"""The welfare measures and diagnostics at the edges: right, or an error that is NaN when traced."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nds_jax as nds
from nds_jax.datasets import consumers

CES, PRICES, MONEY = consumers.CES(), np.array([3.0, 3.0, 3.0]), 1600.0
SIGMA = 1 / (1 - CES.rho)


def with_fuel(price):
    return np.array([3.0, price, 3.0])


def linear(prices, expenditure):
    return jnp.array([0.5, 0.2, 0.3]) + 0.2 * jnp.log(prices[1] / 3) * jnp.array([1, -1, 0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_ces_losses_at_any_price(dtype):
    new = np.array([with_fuel(price) for price in (1e-6, 3.003, 1e3, 1e9, 1e30, np.inf)], dtype)
    weights = np.array(CES.alpha) ** SIGMA
    index = (new.astype(float) ** (1 - SIGMA) @ weights / (weights @ PRICES ** (1 - SIGMA))) ** (1 / (1 - SIGMA))
    truths = {
        nds.compensating_variation: index - 1,
        nds.equivalent_variation: 1 - 1 / index,
        nds.surplus_loss: np.log(index),
    }
    for measure, truth in truths.items():
        found = jax.vmap(measure, (None, None, 0, None))(CES, PRICES.astype(dtype), new, np.dtype(dtype).type(MONEY))
        assert found.tolist() == pytest.approx((MONEY * truth).tolist(), rel=2e-4)


def test_surplus_of_several_prices_is_along_the_straight_line_in_prices():
    consumer, new = consumers.StoneGeary(), np.array([0.5, 9.0, 3.3])
    along = PRICES + (np.arange(4000)[:, None] + 0.5) / 4000 * (new - PRICES)
    expected = np.mean([MONEY * consumer(at, MONEY) / at @ (new - PRICES) for at in along])
    assert nds.surplus_loss(consumer, PRICES, new, MONEY) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("price", [1.5, 10.0, 1000.0])
def test_perfect_substitutes_and_the_estimate_of_the_error(price):
    def cheapest(prices, expenditure):
        return jax.nn.one_hot(prices.argmin(), 2)

    change = cheapest, [1.0, 1.01], [price, 1.01], MONEY
    for steps, most in ((None, 0.02), (128, 40)):
        loss, error = nds.compensating_variation(*change, steps=steps, with_error=True)
        assert abs(loss - 16) <= 1.01 * error < most


@pytest.mark.parametrize(
    ("consumer", "price", "message"),
    [
        (linear, 300.0, "A share falls to"),
        (lambda *budget: 100 * CES(*budget), 3.3, "not in percent"),
        (lambda *budget: jnp.array([0.5, 5e-5, 0.49995]), np.inf, "does not fade"),
        (lambda prices, _: CES(prices, 1.0) * jnp.sqrt(4 - prices[1]), 5.0, "not finite"),
        (CES, 0.0, "above 0"),
    ],
)
@pytest.mark.parametrize("measure", [nds.compensating_variation, nds.surplus_loss])
@pytest.mark.slow
def test_what_has_no_answer_is_refused_or_nan(measure, consumer, price, message):
    with pytest.raises(nds.InputError, match=message):
        measure(consumer, PRICES, with_fuel(price), MONEY)
    assert np.isnan(jax.jit(lambda new: measure(consumer, PRICES, new, MONEY))(with_fuel(price)))


def test_a_lost_good_beside_other_changes_and_under_grad():
    def ces(prices, expenditure):
        return jnp.array([0.4, 0.4, 0.2]) / prices / (jnp.array([0.4, 0.4, 0.2]) / prices).sum()

    assert nds.surplus_loss(ces, PRICES, [1.5, np.inf, 3], MONEY) == pytest.approx(0, abs=0.01)
    slope = jax.grad(lambda old: nds.surplus_loss(ces, old, with_fuel(np.inf), MONEY))(PRICES)
    assert slope.tolist() == pytest.approx((-MONEY * ces(PRICES, MONEY) / PRICES).tolist(), rel=5e-3)
    with pytest.raises(nds.InputError, match="does not fade"):
        nds.compensating_variation(lambda *_: jnp.full(3, 1 / 3), PRICES, with_fuel(np.inf), MONEY, steps=64)
    with pytest.raises(nds.InputError, match="A share falls to"):
        jax.grad(lambda new: nds.compensating_variation(linear, PRICES, new, MONEY))(with_fuel(300.0))


def test_steps_must_be_positive():
    with pytest.raises(nds.InputError, match="`steps` is 0"):
        nds.compensating_variation(CES, PRICES, 2 * PRICES, MONEY, steps=0)


def test_path_dependence_is_the_range_over_all_orders():
    slopes = 0.05 * np.array([[0, 1, -1, 0], [-1, 0, 0, 1], [1, 0, 0, -1], [0, -1, 1, 0]])

    def consumer(prices, expenditure):
        return 0.25 + slopes @ jnp.log(prices)

    def growth(order):
        return sum(0.25 * 0.4 + 0.4**2 * slopes[good, order[:at]].sum() for at, good in enumerate(order))

    losses = [MONEY * np.expm1(growth(list(order))) for order in itertools.permutations(range(4))]
    assert losses[0] == pytest.approx(losses[-1])  # first to last, and last to first
    assert nds.path_dependence(consumer, np.ones(4), np.full(4, np.exp(0.4)), MONEY) == pytest.approx(np.ptp(losses))


def test_diagnostics_pass_no_negative_share_and_no_nan():
    assert nds.regularity(linear, with_fuel(3 * np.e**2), MONEY).negative_shares == pytest.approx(0.2)
    for function in (nds.monotonicity_penalty, nds.regularity):
        with pytest.raises(nds.InputError, match="not finite"):
            function(CES, -PRICES, MONEY)
        assert np.isnan(jax.jit(lambda prices, function=function: function(CES, prices, MONEY))(-PRICES)).all()
