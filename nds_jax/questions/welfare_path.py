"""What a lasting price change costs in each period, as habits adapt to it. Each period is judged by its own tastes."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option, unknown
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated
from nds_jax.estimators.habit_test.results import MULTIPLICATIVE, Carryover, HabitTest, fading
from nds_jax.habit.kernels import STOCKS
from nds_jax.questions import dynamics, welfare, withheld
from nds_jax.questions.each_row import ask
from nds_jax.questions.groups import Groups
from nds_jax.questions.shocks import Shock, describe_shock, price_factors
from nds_jax.questions.size_limits import over_rows
from nds_jax.runtime.cache import caching
from nds_jax.theory.habit import check_decay
from nds_jax.theory.slutsky import ShareFn

DISCOUNT = 0.99


@dataclass(frozen=True)
class _EachPeriod:
    compensation: welfare.Compensation

    def __call__(self, share_fn: ShareFn, prices: Any, expenditure: Any, new_prices: Any, *changes: Any) -> Any:
        """`changes` (T, G) are what the stock has added to the scores, and to the committed quantities."""

        def of_period(scores: Any, quantities: Any) -> Any:
            def adapted(prices: Any, expenditure: Any) -> Any:
                committed = prices * quantities / expenditure
                left = 1 - committed.sum()
                rest = share_fn(prices, left * expenditure) * jnp.exp(scores)
                return committed + left * rest / rest.sum()

            return self.compensation(adapted, prices, expenditure, new_prices)

        return jax.vmap(of_period)(*changes)


def assumed(data: Panel, delta: Any, strength: Any, stock: str | None) -> Carryover | None:
    """From the user's figures, if there are any."""
    if delta is None and strength is None and stock is None:
        return None
    if delta is None or strength is None:
        raise InputError(f"To assume a habit, give both {option('delta')} and {option('strength')}.")
    if (stock := stock or "quantity") not in (*STOCKS, MULTIPLICATIVE):
        raise unknown("stock", stock, (*STOCKS, MULTIPLICATIVE))
    check_decay(delta)
    goods = len(data.goods)
    if not {np.shape(delta), np.shape(strength)} <= {(), (goods,)} or np.asarray(strength).dtype.kind not in "iuf":
        raise InputError(
            f"{option('delta')} and {option('strength')} are each one number, or {goods}: one for each good."
        )
    decay, strengths = np.asarray(delta, float), np.broadcast_to(np.asarray(strength, float), goods)
    if not np.all(np.abs(fading(strengths, decay)) < 1):
        raise InputError(f"With a {option('strength')} of {strength}, purchases never settle after a price change.")
    return Carryover(HabitTest("undetermined", ""), stock, strengths, decay, "", 0)


def _losses(
    system: FittedSystem, data: Panel, factors: np.ndarray, periods: int, given: Carryover | None, most_rows: int
) -> np.ndarray:
    """(T,) the mean over the rows."""
    carryover = given or dynamics.carryover_of(system, data)
    if is_withheld := bool(carryover.why_withheld) or np.isnan(carryover.strength).any():
        carryover = dataclasses.replace(carryover, strength=np.zeros(len(factors)), delta=0.0)
    sample = as_estimated(system, dynamics.population, data, most_rows, True)
    rows, path = sample.rows, dynamics.adapting(system, carryover, sample, factors, np.ones(periods, bool))
    of_rows = np.where(rows.context.available, factors, 1)
    question, cells = _EachPeriod(welfare.Compensation.of(system, of_rows)), periods * len(factors)
    losses = ask(system, question, rows, rows.prices * of_rows, path.scores, path.commitments, cells=cells)
    is_unknown = welfare.has_no_consumer(system, rows, of_rows) | withheld.changes(system, factors)
    means = welfare.over_consumers(Groups.mean, sample.whole, np.where(is_unknown[:, None], np.nan, losses))
    return np.where(is_withheld & (np.arange(periods) > 0), np.nan, means[0])


def _as_one(values: Any) -> float | str:
    """For a cell of a table: the goods' common value, or else each one's."""
    each = np.ravel(values)
    return "/".join(f"{value:g}" for value in each) if np.ptp(each) else float(each[0])


@caching()
def welfare_path(
    system: FittedSystem, data: Panel, shock: Shock, periods: int, discount: float, given: Carryover | None
) -> pd.DataFrame:
    if not (isinstance(periods, int | np.integer) and periods > 0):
        raise InputError(f"{option('periods')} is {periods!r}. It must be a whole number above 0.")
    if not 0 < discount <= 1:
        raise InputError(f"{option('discount')} is {discount}. It is a factor for each period, such as 0.99.")
    reason, to_assume = "", f"To assume a habit, give {option('delta')} and {option('strength')}."
    if given is not None:
        message = "δ and the strength of the habit were assumed. The intervals count no error in them."
        warnings.warn(message, DemandWarning, stacklevel=4)
    elif not dynamics.has_dynamics(system):
        raise InputError(f"This model is static, so every period costs the same. {to_assume}")
    elif reason := dynamics.carryover_of(system, data).why_withheld:
        warnings.warn(f"The periods after the first are withheld. {reason} {to_assume}", DemandWarning, stacklevel=4)
    factors, index = price_factors(data, shock), pd.RangeIndex(1, periods + 1, name="period")

    def path(fit: FittedSystem, most_rows: int) -> pd.DataFrame:
        losses = _losses(fit, data, factors, periods, given, most_rows)
        return pd.DataFrame(
            {"cv": losses, "discounted_total": np.cumsum(losses * discount ** np.arange(periods))}, index
        )

    found = over_rows(system, data, path)
    if not reason and found.estimate["cv"].isna().any() and found.estimate["cv"].notna().any():
        message = "Some periods have no figure, since the habit would there take more than the whole budget."
        warnings.warn(message, DemandWarning, stacklevel=4)
    ends = dict(zip(("", "_lower", "_upper"), found, strict=True))
    table = pd.DataFrame({name + end: part[name] for name in found.estimate for end, part in ends.items()})
    table = table if system.replications else found.estimate
    if given is not None:
        table = table.assign(assumed_delta=_as_one(given.delta), assumed_strength=_as_one(given.strength))
    table.attrs = {"shock": describe_shock(data.goods, factors), "discount": discount, "assumed": given is not None}
    return table
