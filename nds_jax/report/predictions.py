"""Predicted shares and units as a long CSV file, written a piece at a time, since it may run to millions of lines."""

import os
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from pyarrow import compute, csv

from nds_jax.analysis import intervals, sales
from nds_jax.analysis.fitted import Fit
from nds_jax.analysis.shocks import Shock
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError
from nds_jax.io.atomic import atomic_write
from nds_jax.report.tables import for_csv

_LINES_AT_ONCE = 500_000
_MOST_RESAMPLED_UNITS = 25_000_000  # rows × goods × resamples


def _factor_of_error(fit: Fit, data: Panel, estimate: np.ndarray) -> np.ndarray | float:
    """For a 95% interval. It is found in logs, so that no bound is negative."""
    resamples = fit.resamples
    if resamples is None or (fit.labels.units and intervals.keeps_units_whole(resamples, data)):
        return np.nan
    if estimate.size * len(resamples.grouping) > _MOST_RESAMPLED_UNITS:
        message = "Intervals for each row's units would take minutes at this size, so they are left out."
        warnings.warn(f"{message} `fit.interval` gives them.", DemandWarning, stacklevel=3)
        return np.nan

    def logs(fit: Fit) -> np.ndarray:
        found = sales.quantities(fit, data)
        return np.log(np.where(found > 0, found, np.nan))

    centre = np.log(np.where(estimate > 0, estimate, np.nan)).ravel()
    spread = intervals.sampling_error(logs, centre, intervals.Refits(fit, resamples))
    return np.exp(spread.margin(0.95)).reshape(estimate.shape)


def unit_columns(fit: Fit, data: Panel, shock: Shock | None = None) -> dict[str, np.ndarray]:
    """The quantities sold and predicted, each (N, G); or none, if the fit cannot give them."""
    if sales.obstacle(fit):
        return {}
    try:
        estimate = fit.sales(data).to_numpy()
    except InputError as error:
        warnings.warn(f"Left out: units. {error}", DemandWarning, stacklevel=2)
        return {}
    factor = _factor_of_error(fit, data, estimate)
    columns = {"quantity": sales.sold(data), "predicted_quantity": estimate}
    columns |= {"predicted_quantity_lower": estimate / factor, "predicted_quantity_upper": estimate * factor}
    return columns | ({"shocked_quantity": fit.sales(data, shock).to_numpy()} if shock else {})


def _labels(table: pd.DataFrame) -> list[pa.Array]:
    """Each column as text that a spreadsheet will not run."""
    return [pa.array(column.astype(str).to_numpy(object), pa.string()) for _, column in for_csv(table).items()]


def write_predictions(
    data: Panel, shares: Mapping[str, ArrayLike], path: str | os.PathLike[str], *, split: str | None = None
) -> None:
    """A line for each good on sale in each row: the keys, `good`, `split`, `share`, then `shares`, each (N, G).

    NaN is written as a blank. `split` labels every row, in place of "train" and "test".
    """
    observed = np.where(data.planned[:, None], np.nan, data.shares)
    values = {name: np.asarray(table) for name, table in {"share": observed, **shares}.items()}
    ours = ["good", "split", *values]
    names = [*data.key_names(ours), *ours]
    keys, (goods,) = _labels(data.keys), _labels(pd.DataFrame({"good": data.goods}))
    (splits,) = _labels(pd.DataFrame({"split": np.where(data.is_test, split or "test", split or "train")}))
    # Arrow quotes all text or none.
    quoted = any(compute.match_substring_regex(text, '[",\r\n]').true_count for text in (*keys, goods, splits))
    options = csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    step = max(1, _LINES_AT_ONCE // len(data.goods))
    with atomic_write(path) as file:
        for_csv(pd.DataFrame(columns=names)).to_csv(file, index=False, lineterminator="\n", encoding="utf-8")
        for start in range(0, len(data), step):
            row, good = np.nonzero(~np.isnan(data.prices[start : start + step]))
            row = row + start
            columns = [*(key.take(row) for key in keys), goods.take(good), splits.take(row)]
            columns += [pa.array(table[row, good], from_pandas=True) for table in values.values()]
            csv.write_csv(pa.table(columns, names), file, options)
