import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import nds_jax as nds
from nds_jax.training.convergence import gain_left


def test_the_gain_left_is_that_of_a_narrow_valley_however_gentle():
    curvatures = jnp.array([1.0, 10.0, 100.0])
    for scale in (1.0, 1e-6):
        gain = gain_left(lambda x, scale=scale: scale * curvatures @ x**2, jnp.full(3, 0.5))
        assert gain == pytest.approx(scale * 111 / 4, rel=1e-3)
    assert gain_left(lambda x: curvatures @ x**2, jnp.zeros(3)) == 0


def test_a_step_into_an_overflow_is_shortened_and_a_start_in_one_is_no_optimum():
    def narrow(x):
        return jnp.where(jnp.abs(x - 3).max() < 0.01, x @ x, jnp.nan)

    assert gain_left(narrow, jnp.full(2, 3.0)) > 0.03
    assert np.isnan(gain_left(narrow, jnp.zeros(2)))


def test_a_rate_too_small_to_move_the_loss_has_not_converged():
    batch = nds.to_batch(nds.sample("ces", rows=200, noise=0.1).data)

    def run(rate):
        return nds.train(nds.Neural((4,)), batch, jax.random.key(0), solver=optax.adam(rate), steps=600).status

    assert jax.vmap(run)(jnp.array([1e-2, 1e-9])).tolist() == [nds.Status.CONVERGED, nds.Status.NOT_CONVERGED]
