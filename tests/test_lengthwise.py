from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax import lengthwise as module
from nds_jax.lengthwise import lengthwise
from nds_jax.models.prediction import row_share_fn
from nds_jax.trees import entry

RNG = np.random.default_rng(0)
VECTORS, MATRICES, FIXED = RNG.normal(size=(7, 3)), RNG.normal(size=(7, 4, 3)), RNG.normal(size=(2, 3, 4))


@pytest.mark.parametrize(
    "function",
    [
        lambda v, m: {"scaled": jnp.tanh(m * v[None]).T, "constant": jnp.ones(2), "whole": jnp.argmax(v)},
        lambda v, m: (m @ v, FIXED @ m, m @ FIXED, jnp.einsum("ij,kji->ki", m, FIXED), jnp.einsum("ij,kj", m, m)),
        lambda v, m: jnp.einsum("ij,ij->i", m, m**2) + jnp.einsum("ji,ij->i", FIXED[0], m),
        lambda v, m: jnp.concatenate([jnp.pad(v, (1, 2)), m[1:3, ::2].ravel(), *jnp.split(v, [1]), v[:0]]),
        lambda v, m: m[jnp.argmin(v)].at[1].add(v.max()) + jnp.cumsum(v),
        lambda v, m: jax.jacfwd(lambda v: jax.nn.softmax(m @ v))(v) + jax.grad(lambda m: jnp.sum(m[0] * v) ** 2)(m),
        lambda v, m: jax.lax.fori_loop(0, 3, lambda _, v: jax.nn.relu(v) * m[0], v),
    ],
    ids=["elementwise", "products", "paired", "reshaping", "indexing", "derivatives", "loop"],
)
def test_it_equals_vmap_and_so_does_its_gradient(function):
    def both(mapping):
        def total(*rows):
            return sum(jnp.sum(jnp.sin(leaf * 1.0)) for leaf in jax.tree.leaves(mapping(*rows)))

        return jax.jit(lambda *rows: (mapping(*rows), jax.grad(total, (0, 1))(*rows)))(VECTORS, MATRICES)

    found, expected = both(partial(lengthwise, function)), both(jax.vmap(function, out_axes=-1))
    jax.tree.map(partial(assert_allclose, atol=1e-12, strict=True), found, expected)


@pytest.mark.parametrize("model", [nds.Rational(), nds.Neural(), nds.Neural().as_in_paper()])
def test_the_networks_and_their_penalties_have_nothing_that_it_must_leave_to_vmap(model):
    batch = nds.to_batch(nds.sample("habit", rows=20, units=2).data, delta=0.5, stock="quantity", fixed_effects=True)

    def penalties(row, params):
        budget = row_share_fn(model, params, row), row.prices, row.expenditure
        return nds.monotonicity_penalty(*budget) + nds.symmetry_penalty(*budget)

    params = jax.eval_shape(partial(model.init, units=2), jax.random.key(0), batch.rows, batch.weight)
    assert module._is_plain(jax.make_jaxpr(penalties)(entry(batch.rows, 0), params).jaxpr)
