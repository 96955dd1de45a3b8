import jax
import jax.numpy as jnp

from experiments.gpu_compile import counts


def test_loops_are_counted_and_those_that_wait_for_the_host_told_apart():
    def program(values):
        values = jax.lax.fori_loop(0, 7, lambda _, values: jnp.sin(values), values)
        return jax.lax.while_loop(lambda values: values.sum() < 1e4, jnp.exp, values)

    found = counts(jax.jit(program).lower(jnp.ones(5000)).compile().as_text())
    assert (found["loops"], found["loops_of_unknown_length"]) == (2, 1)
    assert found["kernels"] >= 3
