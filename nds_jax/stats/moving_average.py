"""Exponentially weighted moving averages."""

from typing import Any

import numpy as np
import scipy.linalg

_WIDE = 512  # numbers in a row, from which a loop over the rows is the faster way


def updated_average(average: Any, value: Any, decay: Any) -> Any:
    """The average after one more value. It keeps the fraction `decay` of itself."""
    return decay * average + (1 - decay) * value


def moving_average(values: np.ndarray, age: np.ndarray, decay: float | np.ndarray, start: Any = 0.0) -> np.ndarray:
    """For each row of several series laid end to end, the average of the series' earlier `values` (N, ...).

    `age` (N,) counts a row's earlier rows, and where it is 0 the average is `start`. A `decay` (N,) of 1 skips a row.
    The values must be finite, since a NaN would reach the later series too.
    """
    if not values.size:
        return values
    shape, follows = (-1, *[1] * (values.ndim - 1)), age > 0
    decay = np.broadcast_to(decay, len(values))
    if values[0].size >= _WIDE:
        found = np.empty(values.shape, np.result_type(values, np.float32))
        found[~follows] = np.broadcast_to(start, values.shape)[~follows]
        for row in np.flatnonzero(follows):
            found[row] = updated_average(found[row - 1], values[row - 1], float(decay[row - 1]))
        return found
    fresh = np.where(follows.reshape(shape), np.roll((1 - decay).reshape(shape) * values, 1, axis=0), start)
    # The recursion is a bidiagonal system. `solve_banded` would first factorise what is already triangular.
    bands = np.stack([np.ones(len(values)), -decay * np.roll(follows, -1)])
    return scipy.linalg.lapack.dtbtrs(bands, fresh.reshape(len(values), -1), uplo="L", diag="U")[0].reshape(
        values.shape
    )
