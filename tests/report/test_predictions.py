import numpy as np
import pandas as pd
import pytest

import nds_jax as nds
from nds_jax.report import tables


@pytest.mark.parametrize("name", ["plain", 'a "quoted", name'])
def test_lines_skip_absent_goods_and_keep_keys_that_clash(name, tmp_path, monkeypatch):
    table = pd.DataFrame(
        [
            (unit, week, item, 2.0, week)
            for unit in ("@home", "b")
            for week in (1, 2, 3)
            for item in ("=1+1", name, "z")
        ],
        columns=["good", "split", "item", "price", "units"],
    ).drop(index=2)
    data = nds.read(table, good="item", price="price", quantity="units", unit="good", time="split", test_from=3)
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 7)
    tables.write_predictions(data, {"predicted": data.shares / 7}, tmp_path / "lines.csv")

    lines = pd.read_csv(tmp_path / "lines.csv", dtype={"predicted": str})
    assert list(lines) == ["good_key", "split_key", "good", "split", "share", "predicted"]
    assert set(lines["good"]) == {"'=1+1", name, "z"} and set(lines["good_key"]) == {"'@home", "b"}
    assert (lines["split"] == np.where(lines["split_key"] == 3, "test", "train")).all()
    assert list(map(float, lines["predicted"])) == (data.shares / 7)[data.available].tolist()
