"""Candidates that share a compiled program with a wider one, their host.

The inputs that a candidate lacks are held at zero. It then runs a little slower than in a program of its own, but it
would take far longer to compile one.
"""

from nds_jax.estimate.settings import Settings
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.names import DEFAULT_STOCK, STOCKS, kernel_for
from nds_jax.habit.padded import Padded


def kernels_with(settings: Settings) -> tuple[HabitKernel, ...]:
    """Those that the program for these settings can choose from."""
    own = [settings.kernel]
    if settings.has_stock and not isinstance(settings.stock, HabitKernel):
        own = [settings.but(stock=stock).kernel for stock in STOCKS]
    guests: list[HabitKernel] = []
    if settings.is_standardised and settings.state == "window":
        guests = [kernel_for("habit", stock, recent=True) for stock in STOCKS]
    elif settings.is_standardised and settings.state == "habit" and not settings.recent:
        guests = [kernel_for("none")]
    return (*own, *(Padded(guest, len(settings.kernel.channels)) for guest in guests))


def host_for(candidate: Settings, start: Settings, *, is_state_free: bool) -> Settings | None:
    """A search's start has the most of the calendar, and usually unit effects. A host has those too."""
    if not candidate.is_standardised or candidate.model != start.model:
        return None
    effects = candidate.fixed_effects or start.fixed_effects
    host = candidate.but(trend=start.trend, season=start.season, fixed_effects=effects)
    if is_state_free and candidate.state == "none":
        return host.but(state="habit", stock=DEFAULT_STOCK, recent=False)
    if is_state_free and candidate.recent:
        return host.but(state="window", stock=None, recent=None)
    return host
