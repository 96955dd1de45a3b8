"""A tax study in words, as a LaTeX table, and as one HTML page."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nds_jax.data.account import account
from nds_jax.data.panel import Panel
from nds_jax.errors import listing, option
from nds_jax.fitted import Fit
from nds_jax.io.table import count
from nds_jax.questions.groups import QUINTILE
from nds_jax.questions.incidence import Incidence
from nds_jax.questions.tax import Levy
from nds_jax.report import canvas, page
from nds_jax.report.canvas import decimals
from nds_jax.report.markup import MOST_LINES, Html, bullets, figure, folded, table, tag, with_bounds
from nds_jax.report.tables import to_latex
from nds_jax.report.words import number, within

_TITLES = {
    "burden": "Burden, %",
    "net_burden": "Net burden, %",
    "quantity_change": "Quantity, %",
    "revenue": "Revenue",
    "cv": "CV",
    "deadweight_loss": "Deadweight loss",
    "borne_by_sellers": "Borne by sellers",
    "rebate": "Rebate",
}
_BOUNDED = ("estimate", "lower", "upper")


class Study(NamedTuple):
    fit: Fit
    data: Panel
    levy: Levy
    by: str | None
    found: Incidence


def _percent(value: float) -> str:
    return f"{decimals(value)}%"


def _stated(line: pd.Series, show: Any = number) -> str:
    return show(line["estimate"]) + within(line["lower"], line["upper"], show)


def title(study: Study) -> str:
    rates = [
        f"{100 * rate:g}% on {good}" for good, rate in zip(study.data.goods, study.levy.rates, strict=True) if rate
    ]
    sums = [
        f"{each:g} a unit on {good}" for good, each in zip(study.data.goods, study.levy.per_unit, strict=True) if each
    ]
    return f"A tax of {listing([*rates, *sums], 4)}".replace("of -", "of −")


def _ranking(study: Study) -> str:
    spending = "the whole budget" if study.fit.layout.has_income else "spending on these goods"
    is_per_head = study.by == QUINTILE and study.data.household_size is not None
    return f"{spending} per {'head' if is_per_head else 'household'}"


def _verdict(study: Study, measure: str) -> str:
    lines, gap = study.found.table.xs(measure, level="measure")["estimate"], study.found.gaps.loc[measure]
    if np.isnan(gap["estimate"]):
        return "there is no verdict, since a quintile's figures are withheld."
    finding = "The data do not show which of the two bears more"
    if np.isnan(gap["lower"]):
        finding = "Without an interval there is no verdict"
    elif gap["lower"] > 0 or gap["upper"] < 0:
        finding = f"It is {'regressive' if gap['estimate'] > 0 else 'progressive'}"
    poorest, richest = (f"{'loses' if each >= 0 else 'gains'} {_percent(abs(each))}" for each in lines.iloc[[1, -1]])
    return (
        f"the poorest fifth {poorest} of its budget, and the richest {richest}. "
        f"{finding}: the gap in percentage points is {_stated(gap, decimals)}."
    )


def _who_bears_it(study: Study) -> str:
    if not study.fit.layout.has_income:
        return (
            "There is no verdict, since the fit knows only what was spent on these goods. A loss can be a small part "
            f"of that and a large part of the whole budget. Fit again with {option('income')}."
        )
    if study.found.gaps.empty:
        return f"Households lose {_stated(study.found.table.loc['all', 'burden'], _percent)} of their budgets."
    rebated = f" After the rebate, {_verdict(study, 'net_burden')}" if study.levy.has_rebate else ""
    return f"Ranked by {_ranking(study)}, {_verdict(study, 'burden')}{rebated}"


def headlines(study: Study) -> dict[str, str]:
    whole = study.found.table.loc["all"]
    if np.isnan(whole.loc["revenue", "estimate"]):
        return {"Withheld": "The fit cannot tell the effect of this tax. The warnings say why."}
    taxed = listing(np.array(study.data.goods)[study.levy.is_taxed])
    sellers = f" Sellers bear {_stated(whole.loc['borne_by_sellers'])}." if "borne_by_sellers" in whole.index else ""
    rebated = ", once the rebate is spent" if study.levy.has_rebate else ""
    return {
        "Quantity": f"Purchases of {taxed} change by {_stated(whole.loc['quantity_change'], _percent)}{rebated}.",
        "Revenue": f"It raises {_stated(whole.loc['revenue'])}{rebated}.{sellers}",
        "Cost": f"Households lose {_stated(whole.loc['cv'])}, as compensating variation (CV). "
        f"The deadweight loss is {_stated(whole.loc['deadweight_loss'])}.",
        "Who bears it": _who_bears_it(study),
    }


def _names(study: Study, labels: pd.Index) -> pd.Index:
    ends = {"1": "1 (poorest)", "5": "5 (richest)"} if study.by == QUINTILE and study.fit.layout.has_income else {}
    return pd.Index(
        [(ends | {"all": "All"}).get(label, label) for label in labels],
        name="Quintile" if study.by == QUINTILE else study.by or "Group",
    )


def _by_measure(study: Study) -> dict[str, pd.DataFrame]:
    lines = study.found.table
    found = {name: lines.xs(name, level="measure") for name in _TITLES if name in lines.index.unique("measure")}
    return {name: part.set_axis(_names(study, part.index)) for name, part in found.items()}


def _shown(measure: str) -> Any:
    return decimals if _TITLES[measure].endswith("%") else number


def latex(study: Study) -> str:
    """A line for each group, and under it the standard errors."""
    columns = {}
    for name, lines in _by_measure(study).items():
        errors = ("" if np.isnan(se) else f"({_shown(name)(se)})" for se in lines["se"])
        columns[_TITLES[name]] = [
            cell for pair in zip(map(_shown(name), lines["estimate"]), errors, strict=True) for cell in pair
        ]
    labels = pd.Index([cell for label in lines.index for cell in (label, "")], name=lines.index.name)
    return to_latex(pd.DataFrame(columns, labels), right_from=1)


def _bars(series: dict[str, pd.DataFrame], label: str) -> Axes:
    names = next(iter(series.values())).index
    ax, positions = canvas.named_rows(canvas.axes(None, 5.4, 1.3 + 0.24 * len(series) * len(names)), names, label)
    height, entries = 0.8 / len(series), []
    for at, (name, lines) in enumerate(series.items()):
        places = positions + (at + 0.5) * height - 0.4
        entries.append((ax.barh(places, lines["estimate"], height, color=canvas.COLOURS[5 - at])[0], name))
        ax.hlines(places, lines["lower"], lines["upper"], color="black")
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    if len(series) > 1:
        canvas.legend(ax, entries)
    return ax


def _figure(study: Study) -> list[Html]:
    measures, goods = _by_measure(study), study.found.quantities.loc["all"].dropna(subset="estimate")
    if goods.empty:
        return []
    if "burden" not in measures or study.by is None:
        largest = goods.loc[goods["estimate"].abs().nlargest(MOST_LINES).index]
        about = "The change in each good's quantity. The lines are 95% intervals."
        return [figure(_bars({"": largest}, "Change in quantity, %"), about)]
    titles = {"burden": "Before the rebate", "net_burden": "After it"}
    series = {text: measures[name][: MOST_LINES + 1] for name, text in titles.items() if name in measures}
    about = "What each group loses (CV), in percent of its whole budget. The lines are 95% intervals."
    return [figure(_bars(series, "Burden, % of the budget"), about)]


def _assumptions(study: Study) -> list[str]:
    fit, levy = study.fit, study.levy
    lines = [
        f"Prices rise by {100 * levy.pass_through:g}% of the tax, and no other price moves. Any tax that they already "
        "hold is left out of the revenue.",
        "Sums are over all rows, with their weights, in the money and the period of the data.",
    ]
    if study.by in (QUINTILE, "expenditure"):
        lines.append(f"The groups are weighted fifths of the households, by {_ranking(study)}, from the lowest.")
    if levy.has_rebate:
        each = "household" if study.data.household_size is None else "head"
        lines.append(f"The revenue is handed back in equal sums for each {each}, and is spent like other income.")
    if not fit.layout.has_income:
        lines.append("Total spending on these goods is held fixed.")
    if study.data.unit_values is not None:
        lines.append(
            "Prices come from unit values, which are taken to move with them in full. If people also trade down as a "
            "price rises, physical quantities fall by less than is shown. The fit's report shows by how much."
        )
    if fit.settings.kernel.channels:
        lines.append("Habits are held where they were, so these are short-run effects.")
    intervals = (
        f"95% intervals come from {fit.replications.describe()}." if fit.replications else "The fit has no intervals."
    )
    return [*lines, intervals]


def render(study: Study, *, command: str | None = None, caveats: Sequence[str] = ()) -> str:
    columns = {
        _TITLES[name]: with_bounds((lines[end] for end in _BOUNDED), _shown(name))
        for name, lines in _by_measure(study).items()
    }
    goods = study.found.quantities.loc["all"].rename_axis("Good")
    changes = with_bounds((goods[end] for end in _BOUNDED), decimals).rename("Quantity, %")
    parts = {
        "Findings": [*page.lead(headlines(study), caveats), *_figure(study)],
        "Table": [table(pd.DataFrame(columns)), folded("The change in each good", table(changes))],
        "Assumptions": [bullets(_assumptions(study))],
        "Warnings": [bullets(caveats) if caveats else tag("p", "None.")],
        "Data": [bullets(account(study.data))],
    }
    about = f"The {study.fit.model.name} model, on {count(len(study.data), 'row')} of {study.data.layout.source}."
    return page.document(title(study), about, parts, command)
