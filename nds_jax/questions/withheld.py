"""Which figures a fit's failed checks withhold. Each function warns with the reasons that apply."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning
from nds_jax.estimators.check import Check
from nds_jax.estimators.fitted_system import FittedSystem

_ROUNDING = 0.01  # of a log price
_OFF_LINE = 0.05  # between the log prices of goods that have only moved together


def _tell(reasons: Iterable[str]) -> None:
    for reason in reasons:
        warnings.warn(reason, DemandWarning, stacklevel=5)


def _checks(system: FittedSystem) -> list[Check]:
    return [check for check in system.failures if check.prices]


def prices(system: FittedSystem, line: np.ndarray | None = None) -> np.ndarray:
    """(G,) the goods whose prices' effects are unknown. It alone gives no warning.

    Goods with the same `line` (G,) are to share one price. If they always did, the effect of that price is known.
    """

    def stay_together(goods: tuple[str, ...]) -> bool:
        is_in = np.isin(system.goods, goods)
        were_equal = np.ptp(np.log(system.price_range[:, is_in]).mean(axis=0)) <= 2 * _ROUNDING
        return line is not None and bool(were_equal) and not np.ptp(line[is_in])

    unknown: set[str] = set()
    for check in system.failures:
        unknown |= set(check.prices).difference(*filter(stay_together, check.together))
    return np.isin(system.goods, list(unknown))


def of_quantities(system: FittedSystem) -> list[Check]:
    """The checks of the model of quantities. They withhold only advice."""
    return [system.quantities.agreement] if system.quantities and system.quantities.agreement else []


def advice(system: FittedSystem, line: np.ndarray | None = None) -> np.ndarray:
    """(G,) the goods that get no new price."""
    return prices(system, line) | np.isin(
        system.goods, [good for check in of_quantities(system) for good in check.prices]
    )


def everything(system: FittedSystem) -> str:
    """Why no figure that rests on a slope is given, if none is."""
    return " ".join(check.message for check in system.failures if len(check.quantities) == len(system.goods))


def quantities(system: FittedSystem) -> np.ndarray:
    """(G,) the goods whose responses are unknown."""
    _tell(check.message for check in _checks(system))
    return np.isin(system.goods, [good for check in system.failures for good in check.quantities])


def cells(system: FittedSystem) -> np.ndarray:
    """(G, G) of a matrix of quantities by prices. Not buying has no price."""
    columns = prices(system) | np.equal(system.goods, system.layout.no_purchase or "")
    return quantities(system)[:, None] | columns


def _is_unknown(system: FittedSystem, check: Check, moves: np.ndarray, tolerance: float) -> np.ndarray:
    """For changes (..., G) in log prices."""
    alone = np.isin(system.goods, check.prices) & ~np.isin(system.goods, [*sum(check.together, ())])
    apart = [np.ptp(moves[..., np.isin(system.goods, line)], axis=-1) > tolerance for line in check.together]
    return np.any([(np.abs(moves[..., alone]) > tolerance).any(axis=-1), *apart], axis=0)


def _own_prices_are_unknown(system: FittedSystem, check: Check, data: Panel) -> np.ndarray:
    """(N,) a price that never moved has moved, or a line has split. A fit with no slope at all can judge no plan."""
    if check.quantities:
        return data.planned & (len(check.quantities) == len(system.goods))
    logs, (lowest, highest) = np.log(data.prices), np.log(system.price_range)
    beyond = np.nan_to_num(logs - np.clip(logs, lowest, highest))
    apart = ((logs - (lowest + highest) / 2)[:, np.isin(system.goods, line)] for line in check.together)
    is_split = [np.ptp(line, axis=1) > np.where(data.planned, 2 * _ROUNDING, _OFF_LINE) for line in apart]
    return np.any([_is_unknown(system, check, beyond, _OFF_LINE if is_split else _ROUNDING), *is_split], axis=0)


def changes(system: FittedSystem, factors: np.ndarray) -> np.ndarray:
    """(...,) whether the effect of multiplying prices by `factors` (..., G) is unknown."""
    found = [(check, _is_unknown(system, check, np.log(factors), 1e-9)) for check in _checks(system)]
    _tell(check.message for check, is_unknown in found if is_unknown.any())
    return np.any([np.zeros(factors.shape[:-1], bool), *(is_unknown for _, is_unknown in found)], axis=0)


def rows(system: FittedSystem, data: Panel, factors: np.ndarray) -> np.ndarray:
    """(N,) whether a prediction rests on an unknown effect: of `factors` (G,), or of the row's own prices."""
    found = np.zeros(len(data), bool)
    for check in _checks(system):
        is_unknown = _own_prices_are_unknown(system, check, data) | _is_unknown(system, check, np.log(factors), 1e-9)
        _tell([check.message] if is_unknown.any() else [])
        found |= is_unknown
    return found


def lines(system: FittedSystem, table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates, with no numbers in the lines that are `with_respect_to` a withheld price, or in any."""
    is_unknown = np.full(len(table), bool(everything(system)))
    if "with_respect_to" in table:
        is_unknown |= table["with_respect_to"].isin(np.array(system.goods)[prices(system)]).to_numpy()
    _tell(check.message for check in _checks(system) if is_unknown.any())
    return table.assign(**{name: table[name].mask(is_unknown) for name in table.select_dtypes("float")})


def category(system: FittedSystem) -> str:
    """Why the response of the total spent to prices is unknown, if it is."""
    model = system.quantities or system.category
    reason = everything(system) or (model.why_withheld if model else "")
    _tell([reason] if reason else [])
    return reason
