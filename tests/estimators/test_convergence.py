import numpy as np
import pytest

from nds_jax.estimators.shares.convergence import _gain_left


def test_a_gentle_slope_is_not_taken_for_an_optimum():
    assert _gain_left(lambda x: (1e-8 * x @ x, 2e-8 * x), np.full(100, 400.0)) == pytest.approx(0.16)


def test_a_line_search_that_fails_on_rounding_is_judged_by_the_slopes():
    def rounded(x):
        return float(np.float32(1e8 + x @ x)), 2 * x

    assert _gain_left(rounded, np.full(4, 0.5)) == pytest.approx(1, rel=1e-3)
    assert _gain_left(rounded, np.full(4, 1e-3)) < 1e-5


def test_a_step_into_an_overflow_or_a_start_in_one_is_no_optimum():
    def narrow(x):
        return (x @ x, 2 * x) if np.abs(x - 3).max() < 0.01 else (np.nan, x * np.nan)

    assert not _gain_left(narrow, np.full(2, 3.0)) < 1
    assert np.isnan(_gain_left(narrow, np.zeros(2)))
