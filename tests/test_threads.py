import threading

import jax
import numpy as np
import pytest

import nds_jax as nds
from nds_jax.threads import in_order, meanwhile


@pytest.mark.parametrize("threads", [1, 3])
def test_results_keep_their_order_and_an_error_reaches_the_caller(threads):
    assert list(in_order(lambda item: item**2, range(40), threads)) == [item**2 for item in range(40)]
    with pytest.raises(ZeroDivisionError):
        list(in_order(lambda item: 1 / (item - 20), range(40), threads))
    with pytest.raises(ZeroDivisionError):
        meanwhile(divmod, 1, 0).result()


def test_items_are_under_way_at_once_but_only_a_few():
    together, taken = threading.Barrier(2, timeout=60), []

    def items():
        for item in range(1000):
            taken.append(item)
            yield item

    results = in_order(lambda item: together.wait() if item < 2 else item, items(), 2)
    assert {next(results), next(results)} == {0, 1}
    assert len(taken) < 20


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_sweep_on_threads_keeps_its_precision_whatever_the_global_setting(monkeypatch, precision):
    monkeypatch.setattr(nds.Compute, "threads", 2)
    jax.config.update("jax_enable_x64", precision == "float32")

    def third(lane):
        return jax.pure_callback(lambda value: np.asarray(value) / 3, lane, lane, vmap_method="sequential")

    try:
        found = nds.sweep(third, np.arange(5.0), compute=nds.Compute(precision=precision, chunk=1))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found.dtype == precision
    np.testing.assert_allclose(found, np.arange(5.0) / 3, rtol=2 * np.finfo(precision).eps)


def test_many_rows_get_the_same_answers_on_threads(monkeypatch):
    data = nds.sample("ces", rows=20_000, units=500).data
    fit = nds.fit("laaids", data)
    answers = []
    for threads in (1, 3):
        monkeypatch.setattr(nds.Compute, "threads", threads)
        answers.append(fit.predict(data))
    np.testing.assert_array_equal(*answers)
