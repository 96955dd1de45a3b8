import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from nds_jax.stats.groups import places_from_first
from nds_jax.stats.minimise import Expansion, levenberg_marquardt
from nds_jax.stats.moving_average import moving_average
from nds_jax.stats.roots import find_root


@pytest.mark.parametrize("decay", [0.0, 0.7])
def test_a_moving_average_is_pandas_ewm_of_each_series_earlier_values(decay):
    rng, series = np.random.default_rng(0), np.repeat([0, 1, 2], [30, 1, 12])
    values, seen = rng.normal(size=43), rng.random(43) < 0.8
    found = moving_average(values, places_from_first(series), np.where(seen, decay, 1), start=2.0)
    for each in range(3):
        padded = pd.Series([2.0, *np.where(seen, values, np.nan)[series == each]])
        assert_allclose(found[series == each], padded.ewm(alpha=1 - decay, adjust=False, ignore_na=True).mean()[:-1])


def expansion(loss, curvature):
    def expand(point):
        matrix = curvature(point)

        def solve(damping, score):
            return jnp.linalg.solve(matrix + damping * jnp.diag(jnp.diag(matrix)), score)

        return Expansion(loss, loss(point), -jax.grad(loss)(point), solve)

    return expand


def test_the_minimiser_finds_statsmodels_logit_from_a_start_where_newton_diverges():
    rng = np.random.default_rng(0)
    design = sm.add_constant(rng.normal(size=(200, 2)))
    bought = design @ [0.5, 1, -1] + rng.logistic(size=200) > 0

    def loss(slopes):
        return -jax.nn.log_sigmoid((2 * bought - 1) * (design @ slopes)).mean()

    found = levenberg_marquardt(expansion(loss, jax.hessian(loss)), jnp.full(3, 5.0))
    assert found.converged
    assert_allclose(found.position, sm.Logit(bought, design).fit(disp=0).params, rtol=1e-6)


def test_secants_mend_a_curvature_that_is_far_from_the_hessian():
    expand = expansion(lambda point: 1 + point @ (np.array([1.99, 1.0, 0.02]) * point) / 2, lambda _: jnp.eye(3))
    plain, mended = (levenberg_marquardt(expand, jnp.full(3, 1e-3), secants=count, most_steps=40) for count in (0, 8))
    assert mended.converged and not plain.converged


def test_a_root_inside_and_at_a_bound_with_their_derivatives():
    def root(target):
        return find_root(lambda point: target - point**3, jnp.ones(2), jnp.zeros(2), jnp.full(2, 3.0))

    target = jnp.array([8.0, 64.0])
    assert_allclose(root(target), [2, 3])
    assert_allclose(jax.jacfwd(root)(target), [[1 / 12, 0], [0, 0]], atol=1e-12)
