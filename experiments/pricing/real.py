"""Units and prices on public data. docs/pricing.md credits them."""

from pathlib import Path
from typing import Any

import pandas as pd

import nds_jax as nds
from experiments.habit.real import panels
from nds_jax.cli.run import Run
from nds_jax.questions.accuracy import compare_units
from nds_jax.questions.sales import category_elasticities


def _as_montgomery(fit: nds.Fit, file: Path) -> pd.DataFrame:
    """The gain in profit from prices within 10%, with no higher average price and no lower revenue."""
    data, lines = fit.read(file, margin="profit"), {}
    for at in ("means", "latest"):
        for chain in (True, False):
            found = fit.price(data, at=at, chain=chain, cap=0, keep_revenue=True)
            lines[at, "chain" if chain else "by store"] = found.changes.loc[("total", "all", "profit")]
    return pd.DataFrame(lines).T.rename_axis(["at", "prices"])[["percent", "percent_lower", "percent_upper"]]


def tables(run: Run, folder: Path, model: Any, options: dict[str, Any]) -> dict[str, pd.DataFrame]:
    errors, found = {}, {}
    for name, data in panels(folder):
        if name not in ("analgesics", "cereal", "orange juice"):
            continue
        fit = nds.fit(model, data, compute=run.compute, **options)
        errors[name] = compare_units(fit, data)["wape"].xs("test", level="split")
        errors[name]["category elasticity"], errors[name]["in the long run"] = category_elasticities(fit)
        if name == "orange juice":
            found["gains"] = _as_montgomery(fit, folder / "oj_long.csv.gz")
    return {"unit_errors": pd.DataFrame(errors).T.rename_axis("data"), **found}
