import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nds_jax as nds
from nds_jax.runtime import chunks

LANES = np.arange(7.0)


def scale(lane, factor):
    return {"value": lane * factor}


def run(function=scale, lanes=LANES, factor=2.0, **compute):
    return nds.sweep(function, lanes, factor, compute=nds.Compute(**compute))["value"].tolist()


@pytest.fixture
def computed(monkeypatch):
    """The lanes that reach the device."""
    lanes, run_chunks = [], chunks.run_chunks

    def spy(program, todo, *rest):
        lanes.extend(todo)
        return run_chunks(program, todo, *rest)

    monkeypatch.setattr(chunks, "run_chunks", spy)
    return lanes


@pytest.mark.parametrize("chunk", [None, 1, 3])
def test_it_equals_vmap_and_traces_once(chunk):
    def draw(lane):
        key, other = jax.random.split(lane["key"])
        return jax.random.normal(key, (2,)) * lane["scale"], {"next": other, "one": 1}

    chex.clear_trace_counter()
    lanes = {"key": jax.random.split(jax.random.key(0), 7), "scale": LANES}
    values, more = nds.sweep(chex.assert_max_traces(draw, n=1), lanes, compute=nds.Compute(chunk=chunk))
    expected, expected_more = jax.vmap(draw)(lanes)
    assert_allclose(values, expected)
    assert (more["next"] == expected_more["next"]).all()
    assert_array_equal(more["one"], expected_more["one"])


def test_it_works_under_the_callers_jit_vmap_and_grad():
    def total(factor):
        return nds.sweep(lambda lane: lane * factor, LANES).sum()

    assert jax.grad(total)(2.0) == 21
    assert jax.vmap(total)(jnp.array([1.0, 2.0])).tolist() == [21, 42]
    assert jax.jit(lambda: total(3.0))() == 63


def test_later_sweeps_of_a_jitted_function_share_its_trace():
    chex.clear_trace_counter()
    function = jax.jit(chex.assert_max_traces(scale, n=1))
    assert run(function, chunk=3) == [0, 2, 4, 6, 8, 10, 12]
    assert run(function, LANES[:2], 3.0, chunk=3) == [0, 3]


def test_chunk_follows_the_memory_that_the_compiler_counts(monkeypatch):
    widths, run_chunks = [], chunks.run_chunks
    monkeypatch.setattr(chunks, "run_chunks", lambda *parts: widths.append(parts[-1].width) or run_chunks(*parts))
    for megabytes in (1, 1000):
        nds.sweep(lambda lane: jnp.full(30_000, lane), LANES, compute=nds.Compute(memory=megabytes))
    assert widths == [4, 8]


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_memory_halves_the_chunk(monkeypatch, error):
    run_chunks = chunks.run_chunks

    def small_device(*parts):
        if parts[-1].width > 2:
            raise error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return run_chunks(*parts)

    monkeypatch.setattr(chunks, "run_chunks", small_device)
    with pytest.warns(nds.DemandWarning, match="ran out of memory") as caught:
        assert run(chunk=8) == [0, 2, 4, 6, 8, 10, 12]
    assert len(caught) == 2


def test_saved_lanes_are_reused_for_the_same_data_whatever_the_chunk(tmp_path, computed):
    first = run(checkpoints=tmp_path, chunk=2)
    assert run(checkpoints=tmp_path, chunk=5) == first
    assert len(computed) == 7
    assert run(factor=3.0, checkpoints=tmp_path)[1] == 3
    assert len(computed) == 14


def test_on_one_device_a_chunk_is_saved_before_the_next_one_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(nds.Compute, "threads", 1)
    monkeypatch.setattr("nds_jax.runtime.checkpoints._SECONDS_BETWEEN_SAVES", 0)
    place, saved = chunks.place, []

    def spy(leaves, mesh, *axes):
        if axes:
            saved.append(len(list(tmp_path.glob("*.npz"))))
        return place(leaves, mesh, *axes)

    monkeypatch.setattr(chunks, "place", spy)
    run(checkpoints=tmp_path, chunk=2)
    assert saved == [0, 1, 2, 3]


def test_saved_lanes_are_not_reused_once_the_code_or_what_it_closes_over_has_changed(tmp_path):
    table, operation = np.zeros(5000), jnp.add

    def function(lane, factor):
        return {"value": operation(lane, factor) + jnp.dot(table, jnp.full(5000, lane))}

    assert run(function, checkpoints=tmp_path)[3] == 5
    operation = jnp.multiply
    assert run(function, checkpoints=tmp_path)[3] == 6
    table = np.where(np.arange(5000) == 2500, 1.0, 0)
    assert run(function, checkpoints=tmp_path)[3] == 9


def test_nor_once_what_an_inner_program_closes_over_has_changed(tmp_path):
    for value in (1.0, 2.0):
        inner = jax.jit(lambda lane, table=np.full(5000, value): jnp.mean(table * lane))  # noqa: B008
        assert run(lambda lane, _, inner=inner: {"value": inner(lane)}, checkpoints=tmp_path)[3] == 3 * value


def test_a_damaged_chunk_is_computed_again_with_a_notice(tmp_path):
    first = run(checkpoints=tmp_path)
    path = next(tmp_path.iterdir())
    path.write_bytes(path.read_bytes()[:100])
    with pytest.warns(nds.DemandWarning, match="damaged"):
        assert run(checkpoints=tmp_path) == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "tpu"}, '`device="tpu"`.*JAX says: .*[Bb]ackend'),
        ({"lanes": [0.1, 0.2]}, "along the first axis"),
        ({"lanes": (LANES, LANES[:3])}, r"first axes of \[3, 7\]"),
        ({"lanes": np.array(["a"])}, "arrays of numbers"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(nds.InputError, match=message):
        run(**options)
