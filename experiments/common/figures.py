"""Figures that set several models side by side, each drawn from one long table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nds_jax.report import canvas

_DASHES = ("-", "--", ":")
_ROUNDING = 1e-16  # where a log scale puts an error of exactly zero


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def facets(
    table: pd.DataFrame, by: str, *, columns: int = 3, size: tuple[float, float] = (3.4, 2.8)
) -> tuple[Figure, Iterator[tuple[Axes, pd.DataFrame]]]:
    """A titled panel for each value of `by`, with its lines of the table."""
    groups = table.groupby(by, sort=False)
    rows = -(-len(groups) // columns)
    columns = -(-len(groups) // rows)
    figure = _figure(max(size[0] * columns, 5.5), size[1] * rows + 0.4)

    def panels() -> Iterator[tuple[Axes, pd.DataFrame]]:
        for position, (name, part) in enumerate(groups, 1):
            ax = figure.add_subplot(rows, columns, position)
            ax.spines[["top", "right"]].set_visible(False)
            ax.set_title("\n".join(map(canvas.literal, str(name).split(", "))), fontsize="medium")
            yield ax, part

    return figure, panels()


def _log_scale(ax: Axes, which: str, values: pd.Series) -> None:
    """Whole decades at both ends, so that the axis always has labels."""
    ends = 10 ** np.floor(np.log10(values.min() / 1.2)), 10 ** np.ceil(np.log10(values.max()))
    ax.set(**{f"{which}scale": "log", f"{which}lim": ends})
    canvas.plain_log_ticks(getattr(ax, f"{which}axis"))


def errors(table: pd.DataFrame, value: str, by: str, label: str, *, log: bool = False) -> Figure:
    """A bar for each model's mean over seeds, with one standard error."""
    figure, panels = facets(table, by, size=(4.6, 1.0 + 0.22 * table["model"].nunique()))
    for ax, part in panels:
        found = part.groupby("model", sort=False)[value].agg(["mean", "sem"]).fillna(0)
        means = found["mean"].clip(lower=_ROUNDING)
        _, positions = canvas.named_rows(ax, found.index, label)
        ax.barh(positions, means, xerr=found["sem"] if found["sem"].any() else None, color=canvas.BLUE)
        if log:
            _log_scale(ax, "x", means)
    return figure


def _cells(ax: Axes, table: pd.DataFrame, colours: str, norm: Normalize, digits: str) -> None:
    image = ax.imshow(table.to_numpy(float), cmap=colours, norm=norm, aspect="auto")
    ax.set_xticks(
        range(table.shape[1]), map(canvas.literal, table.columns), rotation=25, ha="right", rotation_mode="anchor"
    )
    ax.set_yticks(range(len(table)), map(canvas.literal, table.index))
    for (row, column), value in np.ndenumerate(table.to_numpy(float)):
        if np.isfinite(value):
            is_dark = np.dot(image.cmap(norm(value))[:3], (0.3, 0.6, 0.1)) < 0.5
            ax.text(column, row, f"{value:{digits}}", ha="center", va="center", color="white" if is_dark else "black")


def magnitudes(table: pd.DataFrame, title: str) -> Figure:
    """Positive numbers as cells, darker where they are larger, on a log scale."""
    figure, table = _figure(3.5 + 0.9 * table.shape[1], 1.6 + 0.32 * len(table)), table.clip(lower=_ROUNDING)
    ax = figure.add_subplot(title=title)
    # Fits that are exact to rounding would otherwise take up most of the colours.
    _cells(ax, table, "cividis_r", LogNorm(1e-6, 1, clip=True), ".2g")
    return figure


def matrices(table: pd.DataFrame, goods: Sequence[str]) -> Figure:
    """Each model's price elasticities, averaged over seeds, on one scale of colours."""
    figure, panels = facets(table, "model", columns=4, size=(3.6, 2.7))
    norm = CenteredNorm(halfrange=float(table[list(goods)].abs().max(axis=None)))
    for ax, part in panels:
        _cells(ax, part.groupby("good", sort=False)[list(goods)].mean(), "RdBu", norm, "z.2f")
    figure.suptitle("Elasticity of each line's quantity to each column's price")
    return figure


def lines(
    table: pd.DataFrame, x: str, y: str, by: str, *, reference: str | None = None, log: bool = False, columns: int = 3
) -> Figure:
    """A row for each model: its mean over seeds, in a band of one standard error. The reference is broad and grey."""
    figure, panels = facets(table, by, columns=columns)
    models, drawn = [name for name in table["model"].unique() if name != reference], {}
    for ax, part in panels:
        for name, points in part.groupby("model", sort=False):
            style: dict[str, Any] = {"color": "#BBBBBB", "linewidth": 5, "zorder": 1}
            if name != reference:
                lap, colour = divmod(models.index(name), len(canvas.COLOURS))
                style = {"color": canvas.COLOURS[colour], "linestyle": _DASHES[(lap + colour) % 3], "linewidth": 1.3}
            found = points.groupby(x)[y].agg(["mean", "sem"])
            (drawn[name],) = ax.plot(found.index, found["mean"], **style)
            band = found["mean"] - found["sem"], found["mean"] + found["sem"]
            ax.fill_between(found.index, *band, color=style["color"], alpha=0.2, linewidth=0)
        ax.set(xlabel=canvas.literal(x), ylabel=canvas.literal(y))
        ax.xaxis.set_major_locator(MaxNLocator(5))
        if log:
            _log_scale(ax, "y", part[y])
    per_line = int(figure.get_figwidth() // 2)
    figure.legend(list(drawn.values()), list(drawn), loc="outside lower center", ncols=per_line, frameon=False)
    return figure


def convergence(table: pd.DataFrame, by: str) -> Figure:
    kl = table["training KL"].clip(lower=_ROUNDING)
    return lines(table.assign(**{kl.name: kl}), "percent of steps", kl.name, by, log=kl.max() > 10 * kl.min())


def agreement(table: pd.DataFrame, what: str) -> Figure:
    """Each model's predictions against what was observed, with the line on which they would be equal."""
    figure, panels = facets(table, "model")
    for ax, part in panels:
        ax.scatter(part["observed"], part["predicted"], s=4, color=canvas.BLUE, alpha=0.5, linewidths=0)
        ax.update_datalim(part[["predicted", "observed"]].to_numpy())
        ax.axline((part["observed"].mean(),) * 2, slope=1, color=canvas.GREY, linewidth=0.8)
        ax.set(xlabel=f"observed {what}", ylabel="predicted")
    return figure


def associations(table: pd.DataFrame) -> Figure:
    """For each `pair`, named "Y, against X", its points and their means in ten bins of x, with one standard error."""
    figure, panels = facets(table, "pair", size=(4.6, 3.4))
    for ax, part in panels:
        ax.scatter(part["x"], part["y"], s=4, color=canvas.BLUE, alpha=0.35, linewidths=0)
        bins = part.groupby(part["x"].rank(pct=True).mul(10).apply(np.ceil).to_numpy())
        ax.errorbar(bins["x"].mean(), bins["y"].mean(), bins["y"].sem(), color="black", marker="o", markersize=3)
        ylabel, xlabel = part["pair"].iloc[0].split(", against ")
        ax.set(xlabel=canvas.literal(xlabel), ylabel=canvas.literal(ylabel))
        ax.set_title(f"Spearman correlation {part['x'].corr(part['y'], method='spearman'):.3f}", fontsize="medium")
    return figure
