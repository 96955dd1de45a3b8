"""The benchmark's comparison on real data: the default model beside baselines with the same inputs and split."""

import time
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

import nds_jax as nds
from experiments.benchmark.speed import peak_gigabytes
from nds_jax.data.panel import Panel
from nds_jax.data.splits import validation_rows
from nds_jax.errors import InputError
from nds_jax.estimators.fitted_system import rows_of
from nds_jax.fitted import Fit
from nds_jax.models.baselines.linear import on_simplex, regressors, unit_means
from nds_jax.questions import accuracy
from nds_jax.runtime.compute import Compute


def _boosting(fit: Fit, data: Panel) -> np.ndarray:
    """One ensemble of trees for each good, stopped on the same validation rows and then refitted on all."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    train = ~data.is_test
    held = validation_rows(data.train)[0]
    inputs = regressors(rows_of(fit, data), data.weight * train)
    means = unit_means(rows_of(fit, data), data.weight * train, data.unit)  # stands for the unit
    inputs, weight, predicted = np.hstack([inputs, means]), data.weight[train], []
    for shares in data.shares.T:
        x, y = inputs[train], shares[train]
        trees = HistGradientBoostingRegressor(learning_rate=0.05, max_iter=400, early_stopping=False, random_state=0)
        stages = trees.fit(x[~held], y[~held], weight[~held]).staged_predict(x[held])
        best = np.argmin([weight[held] @ (stage - y[held]) ** 2 for stage in stages])
        predicted.append(trees.set_params(max_iter=int(best) + 1).fit(x, y, weight).predict(inputs))
    return on_simplex(np.column_stack(predicted), data.available)


def real(data: Panel, compute: Compute) -> Iterator[tuple[str, float]]:
    if not data.is_test.any():
        raise InputError("The comparison on real data needs --test_from.")
    started = time.perf_counter()
    fit = nds.fit("rational", data, compute=compute)
    yield "fit with all choices, s", time.perf_counter() - started
    yield "peak memory, GB", peak_gigabytes()
    table = fit.compare(data).xs("test", level="split")
    if find_spec("sklearn"):
        table.loc["gradient boosting"] = accuracy.scores(data, _boosting(fit, data)).loc["test"]
    for name, line in table.iterrows():
        yield f"{name}: test RMSE", line["rmse"]
        yield f"{name}: test KL", line["kl"]
