"""The table of habit kernels: what the options `state`, `stock` and `recent` stand for."""

from collections.abc import Hashable

from jax.typing import ArrayLike

from nds_jax.errors import InputError, option, unknown
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import LogQuantityStock, LogShareStock, NoHabit, Placebo, QuantityStock, Window, WithRecent
from nds_jax.trees import is_traced, with_shape

STOCKS: dict[str, HabitKernel] = {
    "quantity": QuantityStock(),
    "log_quantity": LogQuantityStock(),
    "log_share": LogShareStock(),
}
DEFAULT_STOCK = "log_share"
STATES = ("none", "habit", "window", "placebo")

_WITHOUT_STOCK: dict[str, HabitKernel] = {"none": NoHabit(), "window": Window()}


def has_stock(state: str | None) -> bool:
    """Whether `stock`, `delta` and `recent` apply in this state."""
    return state is not None and state not in _WITHOUT_STOCK


def kernel_for(state: str, stock: str | HabitKernel | None = None, recent: bool | None = False) -> HabitKernel:
    if not has_stock(state):
        return _WITHOUT_STOCK[state]
    kernel = stock if isinstance(stock, HabitKernel) else STOCKS[stock or DEFAULT_STOCK]
    if recent:
        kernel = WithRecent(kernel)
    return Placebo(kernel) if state == "placebo" else kernel


def check_delta(delta: ArrayLike) -> None:
    """Refuses a decay that is not one number from 0 to below 1. Only the shape of a traced one can be checked."""
    if is_traced(delta) or not isinstance(delta, int | float):
        with_shape(delta, (), option("delta"), "one number; use jax.vmap for many")
    if not is_traced(delta) and not 0 <= delta < 1:  # type: ignore[operator]
        raise InputError(f"{option('delta')} is {delta}. A habit decay δ must be at least 0 and below 1.")


def check_habit(
    state: str | None, stock: str | HabitKernel | None, delta: ArrayLike | None, recent: bool | None
) -> None:
    """Refuses options that are unknown or that contradict each other. None means not given."""
    if state is not None and state not in STATES:
        raise unknown("state", state, STATES)
    if isinstance(stock, HabitKernel):
        if not isinstance(stock, Hashable):
            raise InputError(f"The habit kernel {type(stock).__name__} must be hashable. Make it a frozen dataclass.")
    elif isinstance(stock, type):
        raise InputError(f"{option('stock')} is the class {stock.__name__}. Give an instance: {stock.__name__}().")
    elif stock is not None and not (isinstance(stock, str) and stock in STOCKS):
        raise unknown("stock", stock, STOCKS)
    if delta is not None:
        check_delta(delta)
    if state is not None and not has_stock(state) and (stock or delta is not None or recent):
        raise InputError(
            f"{option('stock')}, {option('delta')} and {option('recent')} describe a habit stock, "
            f"and {option('state', state)} has none."
        )
