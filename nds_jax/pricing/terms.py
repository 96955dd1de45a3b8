"""What is asked of the prices, once checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option, unknown
from nds_jax.pricing.rules import Rules, read_rules
from nds_jax.questions.amounts import amount, amounts, by_good, is_number, items

OPTIONS: dict[str, Any] = {  # of `Fit.best_prices` and `Fit.equilibrium`, with their defaults
    **dict.fromkeys(("cost", "margin", "vat", "bounds", "hold", "rules", "cap", "keep_revenue", "chain", "at")),
    **dict.fromkeys(("periods", "owner", "merge", "new_owner", "savings", "cost_shock", "tax", "unit_tax")),
    "run": "short",
    "category_elasticity": None,
}
RUNS = ("short", "long")
PLACES = ("latest", "means")
_USUAL_BOUND = 0.1
_MOST_RIVAL_GOODS = 100  # the search takes second derivatives in all their prices


@dataclass(frozen=True, eq=False)
class Terms:
    """Arrays have an entry for each good."""

    bounds: tuple[float, float] | None  # the largest cut and rise as factors; None if prices may go anywhere
    is_listed: np.ndarray  # all but any rest of the budget
    is_held: np.ndarray
    rules: Rules
    cap: float | None
    keep_revenue: bool
    chain: bool
    long_run: bool
    at_means: bool
    periods: int | None
    owners: tuple[str, ...]  # empty for one seller
    merged: tuple[str, ...]
    new_owners: tuple[str, ...]  # after any sale and any merger
    savings: float
    cost_shock: np.ndarray
    vat: np.ndarray  # the rate that today's prices hold
    tax: np.ndarray  # a new one, ad valorem, on the seller's price
    unit_tax: np.ndarray
    category_elasticity: float | None

    @property
    def is_sold(self) -> np.ndarray:
        """To another owner, beside any merger."""
        if not self.owners:
            return np.zeros_like(self.is_held)
        return np.not_equal(self.new_owners, _after_merger(self.owners, self.merged))

    @property
    def is_merging(self) -> np.ndarray:
        return np.isin(self.owners, self.merged) & ~self.is_sold if self.owners else np.zeros_like(self.is_held)

    @property
    def cost_factors(self) -> np.ndarray:
        return (1 + self.cost_shock) * (1 - self.savings * self.is_merging)

    @property
    def rates(self) -> np.ndarray:
        """VAT and the new tax together."""
        return (1 + self.vat) * (1 + self.tax) - 1

    @property
    def is_deal(self) -> bool:
        return self.owners != self.new_owners

    @property
    def is_taxed(self) -> bool:
        return bool(self.tax.any() or self.unit_tax.any())

    @property
    def changes_anything(self) -> bool:
        return bool(self.is_deal or self.cost_shock.any() or self.is_taxed)

    def owner_codes(self, *, after: bool) -> np.ndarray:
        """A good with no owner has one of its own."""
        names = self.new_owners if after else self.owners
        if not self.owners:
            return np.where(self.is_listed, 0, -1)
        return np.where(np.equal(names, ""), -1 - np.arange(len(names)), np.unique(names, return_inverse=True)[1])


def _changes(given: Any, name: str, data: Panel) -> np.ndarray:
    found = amounts(given, name, data)
    if (found <= -1).any():
        raise InputError(
            f'{option(name)} is {found.min():.0%} for "{data.goods[found.argmin()]}". It must be above −100%.'
        )
    return found


def _bounds(given: Any, *, has_rivals: bool) -> tuple[float, float] | None:
    if given is None:
        return None if has_rivals else (1 - _USUAL_BOUND, 1 + _USUAL_BOUND)
    if isinstance(given, str) and given.strip().lower() == "none":
        return None
    parts = [amount(part, "bounds") for part in items(given)]
    cut, rise = parts if len(parts) == 2 else (-parts[0], parts[0]) if len(parts) == 1 else (1, -1)
    if not cut <= 0 <= rise:
        raise InputError(
            f"{option('bounds')} is {given}. Give the largest change, such as 10%; a cut and a rise, "
            'such as -5%,10%; or "none".'
        )
    return max(1 + cut, 0), 1 + rise


def _named(given: Any, name: str, data: Panel, column: Sequence[str], known: Sequence[str] = ()) -> list[str]:
    """An owner for each good, or a blank. Names that differ only in case get the spelling that is `known`, or first."""
    names = list(column or [""] * len(data.goods))
    for good, owner in by_good(given, name, data).items() if given is not None else ():
        names[good] = "" if pd.isna(owner) else str(owner)
    spellings = {each.casefold(): each for each in reversed([*known, *names])}
    return [spellings[each.casefold()] for each in names]


def _owners(given: Any, data: Panel, is_listed: np.ndarray) -> tuple[str, ...]:
    if not any(owners := tuple(_named(given, "owner", data, data.owners))):
        return ()
    if (lacking := np.equal(owners, "") & is_listed & data.available.any(axis=0)).any():
        raise InputError(f"{option('owner')} gives no owner for {listing(np.array(data.goods)[lacking])}.")
    if len(owners) > _MOST_RIVAL_GOODS:
        raise InputError(f"An equilibrium takes at most {_MOST_RIVAL_GOODS} goods, and the fit has {len(owners):,}.")
    return owners


def _merged(given: Any, owners: tuple[str, ...]) -> tuple[str, ...]:
    known = {owner.casefold(): owner for owner in owners if owner}
    names = [str(name) for name in items(given, list(known.values()))]
    if names and not owners:
        raise InputError(f"{option('merge')} joins owners, so it needs {option('owner')}.")
    for name in names:
        if name.casefold() not in known:
            raise unknown("owner", name, known.values())
    merged = tuple(dict.fromkeys(known[name.casefold()] for name in names))
    if len(merged) == 1:
        raise InputError(f"{option('merge')} names only {merged[0]}. Name two owners or more.")
    return merged


def _buyers(given: Any, data: Panel, owners: tuple[str, ...]) -> tuple[str, ...]:
    """Each good's owner after any sale."""
    named = _named(given, "new_owner", data, data.new_owners, owners)
    if any(named) and not owners:
        raise InputError(f"{option('new_owner')} changes who owns a good, so it needs {option('owner')}.")
    return tuple(new or old for new, old in zip(named, owners, strict=False))


def _after_merger(owners: tuple[str, ...], merged: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(" + ".join(merged) if owner in merged else owner for owner in owners)


def _is_at_means(asked: Mapping[str, Any], data: Panel, *, has_rivals: bool) -> bool:
    """One period's prices, with its promotions, are seldom an equilibrium. Rivals start from their usual ones."""
    if asked["at"] is None:
        return has_rivals and asked["periods"] is None and not data.planned.any()
    if asked["at"] not in PLACES:
        raise unknown(option("at"), asked["at"], PLACES)
    if asked["at"] == "means" and asked["periods"] is not None:
        raise InputError(f"Give either {option('at', 'means')} or {option('periods')}.")
    return bool(asked["at"] == "means")


def _check(terms: Terms, data: Panel) -> None:
    if terms.savings and not terms.merged:
        raise InputError(f"{option('savings')} cuts the costs of merging owners, so it needs {option('merge')}.")
    if terms.merged and not terms.is_merging.any():
        raise InputError(
            f"{option('new_owner')} leaves the owners in {option('merge')} no goods. Give those that they keep the "
            "name of either owner."
        )
    if not 0 <= terms.savings <= 1:
        raise InputError(f"{option('savings')} is {terms.savings:.0%}. It must be from 0 to 100% of costs.")
    if (terms.vat < 0).any():
        raise InputError(f"{option('vat')} is {terms.vat.min():.0%}. It must be 0 or more.")
    of_one_seller = {"cap": terms.cap is not None, "keep_revenue": terms.keep_revenue, "rules": terms.rules.are_given}
    for name, is_given in of_one_seller.items():
        if is_given and terms.owners:
            raise InputError(f"{option(name)} is for one seller of all the goods. Leave out it or {option('owner')}.")
    if terms.is_held.all():
        raise InputError(f"{option('hold')} leaves no price to set.")
    if terms.periods is not None and not (isinstance(terms.periods, int | np.integer) and terms.periods > 0):
        raise InputError(f"{option('periods')} is {terms.periods}. It must be a whole number, 1 or more.")
    if terms.periods is not None and data.period is None:
        raise InputError(f"{option('periods')} needs a time column. Without one, every row is priced.")
    if terms.category_elasticity is None:
        return
    if data.layout.has_income:
        raise InputError(
            f"This fit sets the goods against the rest of the budget, so it has no {option('category_elasticity')}."
        )
    if terms.category_elasticity > 0:
        raise InputError(
            f"{option('category_elasticity')} is {terms.category_elasticity:g}. It is the percent change in volume "
            "when all prices rise by 1%, so it must be 0 or less."
        )


def terms_of(data: Panel, asked: Mapping[str, Any]) -> Terms:
    """`asked` has all of `OPTIONS`."""
    if asked["run"] not in RUNS:
        raise unknown(option("run"), asked["run"], RUNS)
    is_listed = np.arange(len(data.goods)) < len(data.goods) - data.layout.has_income
    is_held = ~is_listed
    is_held[[data.position(good) for good in items(asked["hold"], data.goods)]] = True
    owners, elasticity = _owners(asked["owner"], data, is_listed), asked["category_elasticity"]
    rules, merged = read_rules(asked["rules"], data), _merged(asked["merge"], owners)
    buyers = _buyers(asked["new_owner"], data, owners)
    terms = Terms(
        bounds=_bounds(asked["bounds"], has_rivals=bool(owners)),
        is_listed=is_listed,
        is_held=rules.over_lines(np.logical_or, is_held),
        rules=rules,
        cap=None if asked["cap"] is None else amount(asked["cap"], "cap"),
        keep_revenue=bool(asked["keep_revenue"]),
        chain=bool(asked["chain"]),
        long_run=asked["run"] == "long",
        at_means=_is_at_means(asked, data, has_rivals=bool(owners)),
        periods=asked["periods"],
        owners=owners,
        merged=merged,
        new_owners=_after_merger(buyers, merged),
        savings=amount(asked["savings"] or 0, "savings"),
        cost_shock=_changes(asked["cost_shock"], "cost_shock", data),
        vat=amounts(asked["vat"], "vat", data),
        tax=_changes(asked["tax"], "tax", data),
        unit_tax=amounts(asked["unit_tax"], "unit_tax", data, is_part=False) * price_scale(data),
        category_elasticity=None if elasticity is None else amount(elasticity, "category_elasticity", is_part=False),
    )
    _check(terms, data)
    return terms


def price_scale(data: Panel) -> float:
    """The panel's prices over those that the table shows."""
    return data.layout.price_scale or 1


def stated_costs(data: Panel, cost: Any, margin: Any, vat: np.ndarray) -> np.ndarray:
    """(N, G), and NaN where none is given. `cost` and `margin` are figures, which override the panel's columns.

    A margin is on the price without VAT.
    """
    found = np.full(data.prices.shape, np.nan) if data.costs is None else data.costs
    if data.layout.columns.margin:
        found = found / (1 + vat)
    if margin is not None:
        margins = amounts(margin, "margin", data, otherwise=np.nan)
        if (bad := margins > 1).any():
            good = int(bad.argmax())
            raise InputError(f'The margin of "{data.goods[good]}" is {margins[good]:.0%}, which is over 100%.')
        found = np.where(np.isnan(margins), found, data.prices * (1 - margins) / (1 + vat))
    if cost is not None:
        costs = amounts(cost, "cost", data, is_part=False, otherwise=np.nan) * price_scale(data)
        if (costs < 0).any():
            raise InputError(f'The cost of "{data.goods[(costs < 0).argmax()]}" is negative. Costs must be 0 or more.')
        found = np.where(np.isnan(costs), found, costs)
    return found


def column_names(goods: Sequence[str], asked: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the costs and the owners that name columns, as against figures or GOOD:VALUE."""
    given = {name: asked.get(name) for name in ("cost", "margin", "owner", "new_owner")}

    def is_column(text: Any) -> bool:
        if not isinstance(text, str) or is_number(text):
            return False
        return text.count(":") < 2 and not any(text.startswith(f"{good}:") for good in goods)

    def are_columns(value: Any) -> bool:
        return all(map(is_column, value)) if isinstance(value, list | tuple) else is_column(value)

    if given["cost"] is not None and given["margin"] is not None:
        raise InputError(f"Give either {option('cost')} or {option('margin')}.")
    return {name: value for name, value in given.items() if are_columns(value)}
