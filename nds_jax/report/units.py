"""The part of the report in which the category's spending is free: its words and its section."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nds_jax.errors import listing
from nds_jax.report.canvas import decimals
from nds_jax.report.markup import Html, table, tag, with_bounds
from nds_jax.report.words import doubt, own, within

if TYPE_CHECKING:
    from nds_jax.report.findings import Findings

PROMOTIONS_OVERSTATE = (
    "Where prices move mostly by promotion, the category elasticity overstates the response to a lasting change: "
    "shoppers bring purchases forward, and come from other shops."
)
_WHICH_ARE_FIXED = (
    "Units and unconditional elasticities come from the model of quantities, in which the total spent on these goods "
    "responds to prices. All else on this page, and the conditional elasticities here, come from the model of shares, "
    "which holds that total fixed."
)


def _errors(comparison: pd.DataFrame) -> str:
    held_out = "test" in comparison.index.unique("split")
    errors = comparison["wape"].xs("test" if held_out else "train", level="split")
    baselines = listing(f"{error:.1%} for {name}" for name, error in errors.iloc[1:].items())
    verdict = "It loses to a regression for each good. " if errors.iloc[1:].min() < errors.iloc[0] - 5e-4 else ""
    return (
        f"On the {'held-out' if held_out else 'training'} rows, the forecast of units is off by {errors.iloc[0]:.1%} "
        f"of units sold, against {baselines}. {verdict}"
    )


def headline(found: "Findings") -> str:
    text = "" if found.unit_errors is None else _errors(found.unit_errors)
    if found.free is None or found.category is None or found.fit.quantities is None:
        return text.strip()
    estimate, lower, upper = (own(part)[found.focus] for part in found.free)
    whole, least, most = (part["short_run"] for part in found.category)
    if np.isnan(whole) or np.isnan(estimate):
        return f"{text}{found.fit.quantities.why_withheld or 'The unconditional elasticities are withheld.'}"
    return (
        f"{text}With spending free, the unconditional own-price elasticity of “{found.focus}” is {decimals(estimate)}"
        f"{within(lower, upper, decimals)}, and 1% on all prices changes the category's volume by {decimals(whole)}%"
        f"{within(least, most, decimals)}.{doubt(found)}"
    )


def section(found: "Findings") -> list[Html]:
    if not (text := headline(found)):
        return []
    parts = [tag("p", text)]
    if found.unit_errors is not None:
        errors = 100 * found.unit_errors["wape"].unstack(sort=False).rename_axis("Error, % of units sold")
        parts.append(table(errors.rename(columns={"train": "Training rows", "test": "Held-out rows"})))
    if found.data.layout.has_income:
        return [*parts, tag("p", "The goods share the budget with all else, so their spending is free throughout.")]
    if found.free is None or found.category is None or found.free.estimate.isna().all(axis=None):
        return parts
    lasting, least, most = (part["long_run"] for part in found.category)
    about = PROMOTIONS_OVERSTATE
    if np.isfinite(lasting):
        about += f" With the effect of past prices added, it is {decimals(lasting)}{within(least, most, decimals)}."
    columns = {
        "Own price, conditional": with_bounds((own(part.marshallian) for part in found.aggregate), decimals),
        "Own price, unconditional": with_bounds(map(own, found.free), decimals),
    }
    lines = pd.DataFrame(columns).loc[found.shares.index].rename_axis("Good")
    return [*parts, tag("p", _WHICH_ARE_FIXED), table(lines), tag("p", about)]
