"""A study's table and figure. Simulation errors are those of Morris, White and Crowther (2019)."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nds_jax.report import canvas

_KEYS = ["consumer", "rows", "noise", "lasting_tastes", "true_delta", "estimator", "quantity"]
_Z = 1.96
_MOST_DRAWN = 80


def _of_quantity(lines: pd.DataFrame) -> pd.Series:
    errors, bounded = (lines["estimate"] - lines["truth"]).dropna(), lines.dropna(subset=["lower", "upper"])
    covers, rmse = bounded["truth"].between(bounded["lower"], bounded["upper"]), (errors**2).mean() ** 0.5
    failed = lines["failure"].notna().sum()
    figures = {
        "samples": len(lines),
        "failed": failed,
        "withheld": len(lines) - len(errors) - failed,
        "truth": lines["truth"].mean(),
        "bias": errors.mean(),
        "bias_se": errors.sem(),
        "rmse": rmse,
        "rmse_se": (errors**2).sem() / (2 * rmse) if rmse else 0.0,
        "coverage": covers.mean(),
        "coverage_se": np.sqrt(covers.var(ddof=0) / max(len(covers), 1)),
        "width": (bounded["upper"] - bounded["lower"]).mean() / (2 * _Z * rmse) if rmse else np.nan,
    }
    return pd.Series(figures)


def summary(lines: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, estimator and quantity. `width` is over that of ±1.96 times the RMSE."""
    return (
        lines.groupby(_KEYS, sort=False)
        .apply(_of_quantity)
        .astype(dict.fromkeys(("samples", "failed", "withheld"), int))
    )


def _names(keys: pd.DataFrame) -> list[str]:
    """By the keys that vary."""
    varying = keys.loc[:, (keys.nunique() > 1) | (keys.columns == "quantity")]
    named = [name for name in varying if name not in ("consumer", "estimator", "quantity")]
    return [
        ", ".join(f"{key} " * (key in named) + canvas.literal(value) for key, value in line.items() if value != "")
        for line in varying.to_dict("records")
    ]


def figure(table: pd.DataFrame) -> Figure:
    """Bias, RMSE and coverage, with their 95% simulation intervals. The first two are in percent of the truth."""
    shown = table[table["coverage"].notna()] if table["coverage"].notna().any() else table
    whole, shown = len(shown), shown.head(_MOST_DRAWN)
    names, positions = _names(shown.index.to_frame(index=False)), np.arange(len(shown))
    found = Figure((7 + 0.07 * max(map(len, names)), 1.2 + 0.22 * len(shown)), layout="constrained")
    size = shown["truth"].abs().replace(0, np.nan)
    panels = (
        ("bias", "Bias, % of the truth", size, 0),
        ("rmse", "RMSE, % of the truth", size, 0),
        ("coverage", "Coverage, %", 1, 95),
    )
    for ax, (name, label, scale, aim) in zip(found.subplots(1, 3, sharey=True), panels, strict=True):
        values, errors = (100 * shown[each] / scale for each in (name, f"{name}_se"))
        ax.errorbar(values, positions, xerr=_Z * errors, fmt="o", markersize=3, linewidth=1, color=canvas.BLUE)
        ax.axvline(aim, color=canvas.GREY, linewidth=0.8)
        ax.set_yticks(positions, names, fontsize="small")
        ax.set(xlabel=label, ylim=(len(shown) - 0.5, -0.5))
        if name == "coverage":
            ax.set_xlim(max(ax.get_xlim()[0], -2), 102)
        ax.grid(axis="y", color="#EEEEEE")
        ax.spines[["top", "right"]].set_visible(False)
    if whole > len(shown):
        found.suptitle(f"The first {len(shown)} of {whole} lines", fontsize="medium")
    return found
