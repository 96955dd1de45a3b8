"""New prices in words, and as one HTML page with profit curves."""

import os
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nds_jax.errors import listing, option
from nds_jax.io.table import count
from nds_jax.pricing.advice import Pricing
from nds_jax.pricing.terms import Terms
from nds_jax.report import canvas, page
from nds_jax.report.canvas import decimals
from nds_jax.report.markup import Html, bullets, figure, shown, table, tag, with_bounds
from nds_jax.report.units import PROMOTIONS_OVERSTATE
from nds_jax.report.words import number, within
from nds_jax.runtime.atomic import atomic_write

_MEASURES = {"price": "Average price", "units": "Units", "revenue": "Revenue", "profit": "Profit", "tax": "Tax"}
_ENDS = ("", "_lower", "_upper")


def _percent(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:+z.1f}%".replace("-", "−")


def _moves(line: pd.Series) -> str:
    return _percent(line["percent"]) + within(line["percent_lower"], line["percent_upper"], _percent)


def _events(terms: Terms, goods: Sequence[str]) -> list[str]:
    savings = f", with savings of {100 * terms.savings:g}% of costs" if terms.savings else ""
    events = {
        f"a merger of {' and '.join(terms.merged)}{savings}": terms.merged,
        f"a sale of {listing(np.array(goods)[terms.is_sold])}": terms.is_sold.any(),
        "a change in costs": terms.cost_shock.any(),
        "a tax": terms.is_taxed,
    }
    return [event for event, happens in events.items() if happens]


def title(pricing: Pricing) -> str:
    terms = pricing.problem.terms
    after = f" after {' and '.join(events)}" if (events := _events(terms, pricing.problem.data.goods)) else ""
    return f"{'Rivals’' if terms.owners else 'Best'} prices{after}"


def _scope(pricing: Pricing) -> str:
    problem, terms = pricing.problem, pricing.problem.terms
    rows = count(problem.is_real.sum(), "row")
    which = f"{rows}, each a unit's mean" if terms.at_means else rows
    limits = ["with no bounds" if terms.owners else "inside the prices seen"]
    if terms.bounds is not None:
        cut, rise = (_percent(100 * (bound - 1)) for bound in terms.bounds)
        limits = [f"from {cut} to {rise}, and inside the prices seen"]
    if terms.rules.are_given:
        limits.append("except as a good's own rules say")
    lines = np.unique(terms.rules.line[terms.rules.is_tied])
    if tied := [" = ".join(np.array(problem.data.goods)[terms.rules.line == line]) for line in lines]:
        limits.append(f"with {listing(tied)}")
    if terms.chain:
        limits.append("for the whole chain")
    if terms.keep_revenue:
        limits.append("with no less revenue")
    if terms.cap is not None:
        limits.append(f"with the average price at most {_percent(100 * terms.cap)}")
    if (held := terms.is_held & terms.is_listed).any():
        limits.append(f"holding {listing(np.array(problem.data.goods)[held])}")
    vat = " Prices include VAT; costs, revenue and profit do not." if terms.vat.any() else ""
    run = "long" if terms.long_run else "short"
    return f"Prices are set for the {run} run, {', '.join(limits)}. They are for {which}.{vat}"


def _of_sensitivity(pricing: Pricing) -> str:
    terms, lines = pricing.problem.terms, pricing.sensitivity
    if lines.empty:
        return ""
    source = "as given" if terms.category_elasticity is not None else "as fitted"
    text = f"The category elasticity is {decimals(pricing.category_elasticity)}, {source}."
    if terms.category_elasticity is None and not terms.long_run:
        text += f" {PROMOTIONS_OVERSTATE} {option('category_elasticity')} overrides it."
    prices, earned = lines["price_change"].dropna(), lines["profit_change_at_new_prices"]
    if len(prices) > 1:
        text += (
            f" From {decimals(prices.index[0])} to {decimals(prices.index[-1])}, the change in the average price "
            f"would run from {_percent(prices.iloc[0])} to {_percent(prices.iloc[-1])}."
        )
    if not terms.owners and not terms.changes_anything and (earned < 0).any():
        text += f" At {decimals(earned.index[earned < 0][0])}, these prices would earn less than today's."
    return text


def _alone(total: pd.DataFrame) -> str:
    moves = (100 * (total["after"] - total["unshocked"]) / total["unshocked"].abs()).map(_percent)
    return (
        "The figures above include the gain from better prices. Against the best prices without the change, the "
        f"average price moves by {moves['price']}, profit by {moves['profit']} and units by {moves['units']}, and "
        f"consumers' loss by {number(total['change']['cv'] - total['unshocked']['cv'])}."
    )


def _raised(terms: Terms, tax: pd.Series) -> str:
    net = ", net of the VAT that is lost with it" if terms.vat.any() else ""
    return f"It raises {number(tax['after'] - tax.get('unshocked', tax['before']))}{net}."


def _pressure(pricing: Pricing) -> str:
    terms, lines = pricing.problem.terms, pricing.prices
    if not terms.merged or terms.is_sold.any():
        return ""
    lines = lines[lines["owner"].isin(terms.merged)]
    part = 100 * (lines["upward_pressure"] * lines["quantity"]).sum() / (lines["price"] * lines["quantity"]).sum()
    return f" Before savings, the merger pushes on its owners' prices as a cost of {_percent(part)} of the price would."


def headlines(pricing: Pricing) -> dict[str, str]:
    """Each finding under its topic."""
    if pricing.changes.empty:
        found = "No equilibrium was found, so there are no new prices. The price list has the costs that today's imply."
        return {"Prices": found + _pressure(pricing)}
    terms, total = pricing.problem.terms, pricing.changes.xs("total").xs("all")
    prices = f"The average price changes by {_percent(total.loc['price', 'percent'])}."
    if terms.owners:
        prices = f"The average price changes by {_moves(total.loc['price'])}."
    if terms.merged:
        prices += f" For the merging owners it is {_moves(pricing.changes.xs('owner').xs('price', level=1).iloc[0])}."
    if terms.owners and not terms.changes_anything:
        prices = "Nothing changes, so today's prices stay. The price list has the costs that they imply."
    loss = total.loc["cv"]
    bounds = sorted(np.copysign(1, loss["change"]) * loss[["change_lower", "change_upper"]])
    lines = {
        "Prices": f"{prices}{_pressure(pricing)} {_scope(pricing)}",
        "Sellers": (
            f"Profit changes by {_moves(total.loc['profit'])}, revenue by {_moves(total.loc['revenue'])}, and units by "
            f"{_moves(total.loc['units'])}."
        ),
        "Consumers": (
            f"They {'lose' if loss['change'] >= 0 else 'gain'} {number(abs(loss['change']))}{within(*bounds)}, or "
            f"{abs(loss['percent']):.1f}% of their spending (compensating variation)."
        ),
        "The change alone": _alone(total) if "unshocked" in total else "",
        "Tax": _raised(terms, total.loc["tax"]) if terms.is_taxed else "",
        "Category": _of_sensitivity(pricing),
    }
    return {topic: text for topic, text in lines.items() if text}


def profit_curve(pricing: Pricing, good: str, *, ax: Axes | None = None) -> Axes:
    """The seller's profit as one good's price moves from its new level. The band is the range allowed, on average."""
    ax, curve, problem = canvas.axes(ax, 3.6, 2.8), pricing.curves[good], pricing.problem
    position = problem.data.position(good)
    new, is_free = problem.at(pricing.decision.factors)[..., position], problem.is_free[..., position]

    def place(prices: np.ndarray) -> float:
        return float(100 * np.mean(prices[..., position][is_free] / new[is_free] - 1))

    ends = np.clip([place(problem.at(each)) for each in (problem.markets.lower, problem.markets.upper)], -25, 25)
    if problem.terms.bounds is not None or not problem.terms.owners:
        ax.axvspan(*ends, color=canvas.BLUE, alpha=0.1, linewidth=0)
    ax.plot(curve.index, curve, color=canvas.BLUE, linewidth=2)
    today = ax.axvline(place(problem.prices), color=canvas.GREY, linestyle="--", linewidth=1)
    (advised,) = ax.plot(0, 0, "o", color=canvas.COLOURS[1])
    ax.legend([today, advised], ["today", "new"], frameon=False, fontsize="small")
    ax.set(xlabel="Price against the new one (%)", ylabel="Profit (%)")
    ax.locator_params(nbins=5)
    ax.set_title(canvas.literal(good), fontsize="medium")
    return ax


def _changes(pricing: Pricing) -> list[Html]:
    def column(lines: pd.DataFrame, name: str, show: Callable[[float], str] = number) -> pd.Series:
        return with_bounds((lines[name + end] for end in _ENDS), show)

    total = pricing.changes.xs("total").xs("all").rename(_MEASURES | {"cv": "Consumers' loss (CV)"})
    columns = {"Today": total["before"], "New": total["after"], "Change": column(total, "change")}
    parts = [table(pd.DataFrame(columns | {"Percent": column(total, "percent", _percent)}).rename_axis("In all"))]
    for level in [level for level in ("owner", "new_owner", "good") if level in pricing.changes.index]:
        lines = pricing.changes.xs(level)
        measures = {name: lines.xs(measure, level="measure") for measure, name in _MEASURES.items() if measure != "tax"}
        cells = {name: column(each, "percent", _percent) for name, each in measures.items()}
        parts.append(table(pd.DataFrame(cells).rename_axis(level.replace("_", " ").capitalize())))
    about = "The intervals are for what these very prices would bring."
    if pricing.problem.terms.owners:
        about = "In each replication the costs are inferred again, and the owners set their prices again."
    about += " They take the model's form as right, and hold each row's past as it is."
    if total["change_lower"].notna().any():
        parts.append(tag("p", about))
    return parts


def _curves(pricing: Pricing) -> list[Html]:
    terms = pricing.problem.terms
    about = (
        f"Each line is {'its owner’s' if terms.owners else 'the whole'} profit as one good's price moves in every row, "
        "with the others at their new prices. Any band is the range allowed, on average; beyond it a line is a guess."
    )
    if terms.rules.is_tied.any():
        about += " Goods that share a price move together."
    if terms.cap is not None or terms.keep_revenue:
        about += " A line may rise at the new price, where a constraint on all the prices stops it."
    figures = [
        figure(profit_curve(pricing, good), f"Profit against the price of {good}", caption=False)
        for good in pricing.curves
    ]
    return [tag("p", about), tag("div", *figures, class_="curves")]


def _sensitivity(pricing: Pricing) -> list[Html]:
    if (lines := pricing.sensitivity).empty:
        return []
    cells = shown(lines, lambda value: "none" if np.isnan(value) else _percent(value))
    cells.columns = ["Average price, set again", "Profit, set again", "Profit at the new prices above"]
    if pricing.problem.terms.owners:
        cells = cells.iloc[:, :2]
    labels = [decimals(each) + (" (used)" if each == pricing.category_elasticity else "") for each in lines.index]
    about = "Each line shows the changes from today if the category elasticity were that."
    if lines.attrs["markets"] < len(pricing.decision.factors):
        about += f" They are for {lines.attrs['markets']} of the rows or chains priced, evenly spaced."
    if lines.isna().any(axis=None):
        about += " “None” means that no prices were found."
    cells = cells.set_axis(pd.Index(labels, name="Category elasticity"))
    return [tag("p", _of_sensitivity(pricing)), tag("p", about), table(cells)]


def _price_list(pricing: Pricing) -> list[Html]:
    def money(value: float) -> str:
        return f"{value:#.4g}".replace("-", "−") if abs(value) < 999 else number(value)  # blank for NaN

    lines, amounts = pricing.prices, ["price", "cost", "new_price", "implied_cost"]
    labels = lines.iloc[:, : list(lines).index("good") + 1]
    about = "The implied cost is the one at which today's price would be the best."
    return [tag("p", about), table(pd.concat([labels, shown(lines[amounts], money), lines["limit"]], axis=1))]


def render(pricing: Pricing, *, command: str | None = None, caveats: Sequence[str] = ()) -> str:
    """The page. `command` reproduces it, and `caveats` are shown beside those of the prices."""
    caveats, system = list(dict.fromkeys([*caveats, *pricing.caveats])), pricing.problem.system
    assumed = (
        "Prices have instruments."
        if system.labels.instruments
        else "Past prices are taken not to have followed demand."
    )
    parts = {
        "Findings": page.lead(headlines(pricing), caveats),
        "Warnings": [bullets(caveats) if caveats else tag("p", "None.")],
        "Changes": [] if pricing.changes.empty else _changes(pricing),
        "Profit curves": [] if pricing.changes.empty else _curves(pricing),
        "Other category elasticities": _sensitivity(pricing),
        "Price list": _price_list(pricing),
    }
    source = "model of quantities" if system.quantities else f"{system.model.name} model"
    return page.document(title(pricing), f"From the {source}. {assumed}", parts, command)


def write_price_page(pricing: Pricing, path: str | os.PathLike[str]) -> None:
    """Writes the page of what `Fit.price` returned, atomically."""
    text = render(pricing)
    with atomic_write(path) as file:
        file.write(text.encode())
