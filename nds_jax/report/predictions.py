"""Predicted shares and units as a long CSV file, written a piece at a time, since it may run to millions of lines."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from pyarrow import compute, csv

from nds_jax.data.panel import Panel
from nds_jax.report.tables import for_csv
from nds_jax.runtime.atomic import atomic_write

_LINES_AT_ONCE = 500_000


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
