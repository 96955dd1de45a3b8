"""Plots of results. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from nds_jax.errors import InputError, option
from nds_jax.report import canvas

if TYPE_CHECKING:
    from nds_jax.data.panel import Panel
    from nds_jax.estimators.delta_profile.results import Profile
    from nds_jax.fitted import Fit
    from nds_jax.questions.dynamics import Dynamics

_DECADES = 30  # losses further apart than this factor are drawn on a log scale
_MOST_POINTS = 1500
_MOST_NAMED = 40  # goods on an axis of the heatmap
MOST_NUMBERED = 12  # goods in a heatmap that shows its numbers
_HEADINGS = {
    "habit": "Habit: a good that was dear sells less later",
    "stockpiling": "Stockpiling: a good that was cheap sells less later",
    "persistence": "Lasting tastes: the past predicts, but past prices have no effect",
    "none": "The past has no clear effect",
    "undetermined": "These data cannot tell whether past prices have an effect",
}


def _label_profile(ax: Axes, losses: np.ndarray, rows: str = "validation") -> None:
    if np.nanmin(losses) > 0 and np.nanmax(losses) > _DECADES * np.nanmin(losses):
        ax.set_yscale("log")
        canvas.plain_log_ticks(ax.yaxis)
    ax.set(xlabel="Decay δ of the stock", ylabel=f"{rows.capitalize()} KL (lower is better)")


def profile(found: "Profile", *, truth: float | None = None, ax: Axes | None = None) -> Axes:
    """Validation KL against δ for each seed, with the identified set, the verdict and its δ, and the true δ."""
    ax, seeds = canvas.axes(ax), found.seeds
    entries: list[tuple[Artist, str]] = []
    for position, (seed, lanes) in enumerate(found.table.groupby("seed")):
        (line,) = ax.plot(lanes["delta"], lanes["kl"], markersize=3, linewidth=1, **canvas.series_style(position))
        entries += [(line, f"seed {seed}")] * (len(seeds) <= len(canvas.COLOURS))
    entries.append((ax.axhline(seeds["static_kl"].mean(), color=canvas.GREY, linestyle="--"), "no stock"))
    if found.tests:
        ax.figure.suptitle(_HEADINGS[found.verdict], fontsize="medium")
    sets = {"identified set": ("delta_hat", "identified_set", 0.04, "black")}
    sets["δ from past prices, 95%"] = "price_driven_delta", "delta_interval", 0.16, canvas.GREY
    for label, (estimate, bounds, bottom, colour) in sets.items():
        if len(known := seeds.dropna(subset=estimate)):
            heights, place = bottom + 0.1 * known.index / len(seeds), ax.get_xaxis_transform()
            ax.hlines(heights, *np.transpose(known[bounds].tolist()), color=colour, linewidth=1, transform=place)
            entries.append(
                (ax.plot(known[estimate], heights, "D", color=colour, markersize=2, transform=place)[0], label)
            )
    if truth is not None:
        entries.append((ax.axvline(truth, color="black", linestyle=":"), f"true δ = {truth:g}"))
    _label_profile(ax, np.append(found.table["kl"], seeds["static_kl"].mean()))
    if seeds[["delta_hat", "price_driven_delta"]].notna().any(axis=None):  # room for them, below the curves
        low, high = ax.get_ylim()
        ax.set_ylim(bottom=low * (low / high) ** 0.33 if ax.get_yscale() == "log" else low - 0.33 * (high - low))
    canvas.legend(ax, entries, columns=4)
    return ax


def delta_search(fit: "Fit", *, ax: Axes | None = None) -> Axes:
    """KL at each δ that a fit tried: on the training rows, or on validation rows where δ was chosen from a grid."""
    choices = fit.choices
    tried = choices[choices["choosing"] == "δ"].dropna(axis=1, how="all") if len(choices) else choices
    if "delta" not in tried:
        raise InputError(
            "δ was not chosen in this fit, so it has no profile. "
            f"Fit with {option('state', 'habit')} and no {option('delta')}."
        )
    rows = "training" if "training_kl" in tried else "validation"
    ax, tried = canvas.axes(ax, 5.2, 3.4), tried.dropna(subset="delta").sort_values("delta")
    (line,) = ax.plot(tried["delta"], tried[f"{rows}_kl"], markersize=4, **canvas.series_style(0))
    entries: list[tuple[Artist, str]] = [(line, "with a stock")]
    if isinstance(delta := fit.settings.delta, int | float):
        entries.append((ax.axvline(delta, color="black", linestyle=":"), f"chosen δ = {delta:.3g}"))
    _label_profile(ax, tried[f"{rows}_kl"].to_numpy(), rows)
    canvas.legend(ax, entries)
    return ax


def elasticities(
    table: pd.DataFrame, lower: pd.DataFrame | None = None, upper: pd.DataFrame | None = None, *, ax: Axes | None = None
) -> Axes:
    """A heatmap of a matrix of elasticities, quantities by prices.

    Up to 12 goods, each cell shows its number and interval. Beyond, a cell whose interval includes 0 is left white.
    The colours span the cross-price effects, which the larger own-price ones would wash out.
    """
    values, size = table.to_numpy(), len(table)
    low, high = (np.full(values.shape, np.nan) if part is None else part.to_numpy() for part in (lower, upper))
    numbered, unsure = size <= MOST_NUMBERED, (low <= 0) & (high >= 0)
    margin = 0.075 * max(len(canvas.literal(name)) for name in table.index)
    inches = (max(5.2, 1.4 + margin + 0.72 * size), max(3.6, 1.0 + 0.7 * margin + 0.46 * size))
    ax = canvas.axes(ax, *(inches if numbered else (7.0, 6.0)))
    limit = max(1.5 * np.quantile(np.abs(np.nan_to_num(values))[~np.eye(size, dtype=bool)], 0.98), 0.01)
    shown = values if numbered else np.where(unsure, 0, values)
    image = ax.imshow(shown, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto", interpolation="none")
    ax.set_facecolor("#DDDDDD")  # shows through the cells that are withheld
    ax.figure.colorbar(image, ax=ax, extend="both", shrink=0.7, aspect=30, pad=0.02)
    if size <= _MOST_NAMED:
        columns = [canvas.literal(name) for name in table.columns]
        ax.set_xticks(range(size), columns, rotation=40, ha="right", rotation_mode="anchor", fontsize="small")
        ax.set_yticks(range(size), [canvas.literal(name) for name in table.index], fontsize="small")
    ax.set(xlabel="When this price rises by 1%", ylabel="this quantity changes by (%)")
    for line, column in np.ndindex(values.shape if numbered else (0, 0)):
        cell = line, column
        style: dict[str, Any] = {"ha": "center", "color": "white" if abs(values[cell]) > 0.6 * limit else "black"}
        bounded = bool(np.isfinite(low[cell]))
        weight = "bold" if bounded and not unsure[cell] else "normal"
        ax.text(
            column,
            line,
            canvas.decimals(values.item(cell)) or "withheld",
            va="bottom" if bounded else "center",
            weight=weight,
            size=9,
            **style,
        )
        if bounded:
            bounds = f"{canvas.decimals(low.item(cell))}, {canvas.decimals(high.item(cell))}"
            ax.text(column, line + 0.08, bounds, va="top", size=6.5 if size > 4 else 8, **style)
    return ax


def demand_curve(fit: "Fit", data: "Panel", good: Any, *, ax: Axes | None = None) -> Axes:
    """A good's fitted share against its own price, all else at the means, over evenly spaced rows of the data."""
    ax, position, curves = canvas.axes(ax, 3.6, 2.8), data.position(good), fit.demand_curves(data, good)
    rows = np.flatnonzero(~np.isnan(data.prices[:, position]))
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS), dtype=int)]
    points = data.prices[rows, position], data.shares[rows, position]
    ax.scatter(*points, s=6, color=canvas.GREY, alpha=0.3, linewidths=0, rasterized=True)
    ax.plot(curves.index, curves.iloc[:, position], color=canvas.BLUE, linewidth=2)
    ax.set(xlabel="Price", ylabel="Share of spending")
    ax.locator_params(nbins=5)
    ax.set_title(canvas.literal(good), fontsize="medium")
    return ax


def engel_curve(
    data: "Panel",
    curve: pd.Series,
    lower: pd.Series | None = None,
    upper: pd.Series | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """One good's column of `Fit.engel_curves`, over the mean shares in each twentieth of the training budgets."""
    ax, train = canvas.axes(ax, 3.6, 2.8), data.train
    rows = np.flatnonzero((train.weight > 0) & train.available[:, data.position(curve.name)])
    ranked = rows[np.argsort(train.expenditure[rows], kind="stable")]
    values = np.column_stack([np.log(train.expenditure), train.shares[:, data.position(curve.name)]])
    for part in filter(len, np.array_split(ranked, 20)):
        log_budget, share = np.average(values[part], axis=0, weights=train.weight[part])
        ax.plot(np.exp(log_budget), share, "o", markersize=4, color=canvas.GREY)
    if lower is not None and upper is not None and lower.notna().any():
        ax.fill_between(curve.index, lower, upper, color=canvas.BLUE, alpha=0.2, linewidth=0)
    ax.plot(curve.index, curve, color=canvas.BLUE, linewidth=2)
    ax.set(xscale="log", xlabel="Total spending (log scale)", ylabel="Share of spending")
    ax.set_xticks([float(f"{tick:.2g}") for tick in np.geomspace(curve.index[0], curve.index[-1], 4)])
    canvas.plain_log_ticks(ax.xaxis)
    ax.locator_params(axis="y", nbins=5)
    ax.set_title(canvas.literal(curve.name), fontsize="medium")
    return ax


def comparison(table: pd.DataFrame, *, metric: str = "rmse", ax: Axes | None = None) -> Axes:
    """The errors in `Fit.compare`: on the held-out rows if there are any, or else on the training rows."""
    split = "test" if "test" in table.index.unique("split") else "train"
    errors = table.xs(split, level="split")[metric]
    rows = "held-out" if split == "test" else "training"
    ax, positions = canvas.named_rows(ax, errors.index, f"{metric.upper()} on the {rows} rows (lower is better)")
    bars = ax.barh(positions, errors, color=[canvas.BLUE] + ["#ABABAB"] * (len(errors) - 1))
    ax.bar_label(bars, fmt="{:#.3g}", padding=3, fontsize="small")
    ax.margins(x=0.2)
    return ax


def long_run(dynamics: "Dynamics", *, goods: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Own-price elasticities in the first period and once the stock has caught up, for all goods or for `goods`."""
    names = list(dynamics.short_run.index if goods is None else goods)
    short, long = (np.diag(table.loc[names, names]) for table in (dynamics.short_run, dynamics.long_run))
    ax, positions = canvas.named_rows(ax, names, "Own-price elasticity")
    ax.hlines(positions, short, long, color=canvas.GREY, linewidth=1)
    points = [
        ax.plot(run, positions, linestyle="", **canvas.series_style(at))[0] for at, run in enumerate((short, long))
    ]
    canvas.legend(ax, zip(points, ("short run", "long run"), strict=True))
    return ax


def response(path: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The shares of `Fit.response` as changes from period 0, for the goods that move most."""
    ax, change = canvas.axes(ax, 5.2, 3.6), 100 * (path - path.iloc[0])
    entries: list[tuple[Artist, str]] = []
    for position, good in enumerate(change.abs().max().nlargest(6).index):
        (line,) = ax.plot(change.index, change[good], markersize=3, linewidth=1.2, **canvas.series_style(position))
        entries.append((line, canvas.literal(good)))
    ax.axhline(0, color=canvas.GREY, linewidth=0.6)
    ax.set(xlabel="Period", ylabel="Change in share (% points)")
    canvas.legend(ax, entries, columns=3 if max(len(label) for _, label in entries) < 14 else 2)
    return ax


def welfare_path(path: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each period's CV in `Fit.welfare_path`, with any interval."""
    ax = canvas.axes(ax, 5.2, 3.2)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(path["cv"], markersize=3, **canvas.series_style(0))[0], "as habits adapt"),
        (ax.axhline(path["cv"].iloc[0], color=canvas.GREY, linestyle="--"), "with habits fixed"),
    ]
    if "cv_lower" in path:
        band = ax.fill_between(
            path.index, path["cv_lower"], path["cv_upper"], color=canvas.BLUE, alpha=0.2, linewidth=0
        )
        entries.append((band, "95% interval"))
    ax.set(xlabel="Period" + " (the habit is assumed)" * ("assumed_delta" in path), ylabel="CV of the average row")
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax, entries)
    return ax


def welfare(
    loss: pd.Series, lower: pd.Series | None = None, upper: pd.Series | None = None, *, ax: Axes | None = None
) -> Axes:
    """A bar for each row of a welfare measure, such as `fit.welfare(data, shock, by="store")["cv"]`."""
    ax, positions = canvas.named_rows(ax, loss.index, "Loss to consumers")
    ax.barh(positions, loss, color=canvas.COLOURS[5])
    if lower is not None and upper is not None:
        ax.hlines(positions, lower, upper, color="black")
    ax.locator_params(axis="x", nbins=5)
    return ax
