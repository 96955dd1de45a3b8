"""A comparison of models as sentences, a table for the terminal or LaTeX, and one figure."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from nds_jax.errors import listing, option
from nds_jax.report import canvas, tables, words

if TYPE_CHECKING:
    from nds_jax.comparison import Comparison

_MOST_GOODS, _MOST_PLOTTED = 12, 6
_ACROSS = 82  # characters, in a terminal or in small print
_MANY_ROWS = 0.1


def _rows_scored(found: "Comparison") -> str:
    return "held-out" if found.split == "test" else "training"


def _fitted(found: "Comparison") -> pd.DataFrame:
    return found.table.loc[list(found.fits)]


def _percent_gap(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """How far each KL is above the lowest, and the standard error of that, in percent."""
    lowest = max(table["kl"].min(), 1e-300)
    return 100 * table["kl_gap"] / lowest, 100 * table["kl_gap_se"] / lowest


def headlines(found: "Comparison") -> dict[str, str]:
    """Which model predicts best, and how far the answers depend on the model."""
    table, good = _fitted(found), found.goods[0]
    best = table["kl"].idxmin()
    level = table.index[(table["kl_gap"] <= 2 * table["kl_gap_se"]) & (table.index != best)]
    accuracy = f"On the {_rows_scored(found)} rows {best} has the lowest KL."
    if len(level):
        accuracy += f" These data cannot tell it from {listing(level, 20)}, within two standard errors of it."
    if (context := table["context"][best]) and (table["context"] != context).any():
        accuracy += (
            f" It has {context}, and not all of the others do. To compare the forms alone, give all the same "
            f"{option('state')} and {option('fixed_effects')}."
        )

    def span(values: pd.Series, show: Callable[[float], str]) -> str:
        if values.isna().all():
            return "is withheld"
        return f"runs from {show(values.min())} ({values.idxmin()}) to {show(values.max())} ({values.idxmax()})"

    lines = {"Accuracy": accuracy}
    if len(table) > 1:
        lines["Prices"] = f"The own-price elasticity of “{good}” {span(table[f'own_price[{good}]'], canvas.decimals)}."
        lines["Welfare"] = f"The mean CV of {words.changes(found.shock)} {span(table['cv'], words.number)}."
    if len(with_habit := table.dropna(subset="habit_cv_lower")):
        label = with_habit["kl"].idxmin()
        added, lower, upper = (words.number(table[f"habit_cv{part}"][label]) for part in ("", "_lower", "_upper"))
        lines["Habit"] = f"Its habit stock changes the mean CV of {label} by {added} (95% interval {lower} to {upper})."
    if (irregular := table.index[table["curvature_violations"] > _MANY_ROWS]).size:
        lines["Theory"] = (
            f"Compensated demand slopes up in over {_MANY_ROWS:.0%} of the rows for {listing(irregular, 20)}. No "
            "rational consumer behaves so."
        )
    return lines


def _cells(found: "Comparison") -> pd.DataFrame:
    """Measures down and models across, as text. An interval has a row of its own."""
    table, lines = _fitted(found), dict[str, Any]()

    def add(title: str, values: pd.Series, style: str, *bounds: pd.Series) -> None:
        if values.notna().any():
            lines[title] = [format(value, style).replace("-", "−") if pd.notna(value) else "" for value in values]
        if bounds and bounds[0].notna().any():
            pairs = zip(*(each.reindex(table.index) for each in bounds), strict=True)
            lines[f"{title}, 95%"] = [
                f"[{low:{style}}, {high:{style}}]".replace("-", "−") if pd.notna(low) else "" for low, high in pairs
            ]

    rows, (gap, margin) = _rows_scored(found), _percent_gap(table)
    add(f"RMSE, {rows}", table["rmse"], "#.4g")
    add(f"KL, {rows}", table["kl"], "#.4g")
    add("KL above the best, %", gap, "z.3g")
    add("Its standard error", margin, ".2g")
    for name, title in (("log_likelihood", "Log-likelihood"), ("aic", "AIC"), ("bic", "BIC")):
        add(title, table[name], ".1f")
    for title, kind in (("Own price", "marshallian"), ("Expenditure", "expenditure")):
        for good in found.goods[:_MOST_GOODS]:
            estimate, *bounds = _elasticity(found, kind, good)
            add(f"{title}: {good}", estimate, "z.2f", *bounds)
    style = "#.4g" if table["cv"].abs().max() < 999 else ",.0f"
    for name, title in (("cv", "Mean CV"), ("habit_cv", "Habit adds to CV")):
        add(title, table[name], style, table[f"{name}_lower"], table[f"{name}_upper"])
    for name, title in (("adding_up", "adding-up"), ("homogeneity", "homogeneity"), ("symmetry", "symmetry")):
        add(f"Departure from {title}", table[name], ".4f")
    add("Negativity fails, % of rows", 100 * table["curvature_violations"], ".1f")
    add("A share below 0, % of rows", 100 * table["negative_shares"], ".1f")
    return pd.DataFrame.from_dict(lines, orient="index", columns=table.index.rename(None))


def _elasticity(found: "Comparison", kind: str, good: str) -> list[pd.Series]:
    """Each model's own-price or expenditure elasticity of one good, and its bounds."""
    lines = found.elasticities
    is_own = (lines["with_respect_to"] == good) | (kind == "expenditure")
    lines = lines[(lines["kind"] == kind) & (lines["good"] == good) & is_own].set_index("model")
    return [lines[name] for name in ("estimate", "lower", "upper")]


def _blocks(found: "Comparison") -> list[pd.DataFrame]:
    """The table in fractions of as many models as fit across a page."""
    cells, blocks = _cells(found), list[list[str]]()
    room = _ACROSS - max(map(len, cells.index))
    widths = {label: 2 + max(map(len, [label, *cells[label]])) for label in cells}
    for label, width in widths.items():
        if not blocks or sum(widths[each] for each in blocks[-1]) + width > room:
            blocks.append([])
        blocks[-1].append(str(label))
    return [cells[labels] for labels in blocks]


def _notes(found: "Comparison") -> list[str]:
    some = f", for the {_MOST_GOODS} largest goods" if len(found.goods) > _MOST_GOODS else ""
    notes = [f"Elasticities are of total demand{some}. CV is for {words.changes(found.shock)}."]
    for column, heading in (("context", "With"), ("failed_checks", "Failed checks")):
        for text, labels in found.table.groupby(column, sort=False).groups.items():
            if text:
                notes.append(f"{heading} ({text}): {listing(labels, 20)}.")
    remarks = [(note, label) for label, fit in found.fits.items() for note in fit.notes]
    for note in dict.fromkeys(note for note, _ in remarks):
        notes.append(f"{listing((label for each, label in remarks if each == note), 20)}: {note}")
    return notes + [f"{label} failed. {reason}" for label, reason in found.table["error"].items() if reason]


def to_text(found: "Comparison") -> str:
    """The table for a terminal, with the models that failed and their reasons under it."""
    notes = (textwrap.fill(note, 110, subsequent_indent="  ", break_on_hyphens=False) for note in _notes(found))
    return "\n\n".join([*(block.to_string() for block in _blocks(found)), "\n".join(notes)])


def to_latex(found: "Comparison") -> str:
    """A `tabular` for each few models, and the notes, for the booktabs package."""
    blocks = [tables.to_latex(block.rename_axis(" "), right_from=1) for block in _blocks(found)]
    parts = [f"\\noindent\n{block}\\par\\bigskip" for block in blocks]
    parts += [f"\\noindent {tables.latex_text(note)}\\par" for note in _notes(found)]
    return "\n".join([r"{\footnotesize", *parts, "}"]) + "\n"


def _panel(
    ax: Axes, found: "Comparison", title: str, show: Callable[[float], str], values: pd.Series, *bounds: pd.Series
) -> None:
    """A dot for each model, with its number at the right."""
    labels = found.table.index
    values, (_, places) = values.reindex(labels), canvas.named_rows(ax, list(labels), "")
    if bounds:
        ax.hlines(places, *(each.reindex(labels) for each in bounds), color=canvas.GREY, linewidth=1)
    ax.scatter(values, places, s=18, color=canvas.BLUE, zorder=3)
    for place, value in enumerate(values):
        text = show(value) if pd.notna(value) else "withheld" if labels[place] in found.fits else "failed"
        ax.text(1.02, place, text, va="center", size="x-small", transform=ax.get_yaxis_transform())
    ax.set_title(title, fontsize="small")
    ax.tick_params(labelsize="small")
    ax.locator_params(axis="x", nbins=4)
    ax.spines[["top", "right"]].set_visible(False)


def figure(found: "Comparison") -> Figure:
    """Error, CV, rationality and the largest goods' own-price elasticities, with a row for each model."""
    table, goods = found.table, found.goods[:_MOST_PLOTTED]
    gap, margin = _percent_gap(table)
    error = f"KL on {_rows_scored(found)} rows: % above the best,\n± 2 standard errors"
    loss = f"Mean CV of\n{canvas.literal(found.shock)}"
    panels: list[tuple[Any, ...]] = [
        (error, words.number, gap, gap - 2 * margin, gap + 2 * margin),
        (loss, words.number, table["cv"], table["cv_lower"], table["cv_upper"]),
        ("% of rows where\nnegativity fails", "{:.1f}".format, 100 * table["curvature_violations"]),
    ]
    for good in goods:
        title = f"Own-price elasticity of\n{canvas.literal(good)}"
        panels.append((title, canvas.decimals, *_elasticity(found, "marshallian", good)))
    lines = -(-len(panels) // 3)
    drawing = Figure((10, lines * (0.95 + 0.19 * len(table))), layout=ConstrainedLayoutEngine(wspace=0.1))
    for at, panel in enumerate(panels):
        ax = drawing.add_subplot(lines, 3, at + 1)
        _panel(ax, found, *panel)
        ax.tick_params(labelleft=at % 3 == 0)
    return drawing
