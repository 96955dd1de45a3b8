import jax
import jax.numpy as jnp

from experiments.gpu_compile import counts


def test_loops_are_counted_and_those_that_wait_for_the_host_told_apart():
    def program(values):
        values = jax.lax.fori_loop(0, 7, lambda _, values: jnp.sin(values), values)
        return jax.lax.while_loop(lambda values: values.sum() < 1e4, jnp.exp, values)

    found = counts(jax.jit(program).lower(jnp.ones(5000)).compile().as_text())
    assert (found["loops"], found["loops_of_unknown_length"], found["longest_known_loop"]) == (2, 1, 7)


def test_a_fusion_inside_a_fusion_is_no_kernel_of_its_own():
    text = """
%outer (p: f32[8]) -> f32[8] {
  ROOT %nested = f32[8] fusion(%p), kind=kCustom, calls=%inner
}

ENTRY %main (x: f32[8]) -> f32[8] {
  %fused = f32[8] fusion(%x), kind=kLoop, calls=%outer
  ROOT %product = f32[8] custom-call(%fused), custom_call_target="__cublas$gemm"
}
"""
    assert counts(text)["kernels"] == 2
