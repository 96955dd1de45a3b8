"""The one rule for every check. A fault ends in one of three ways, and never in a number that is known to be wrong.

- **Mended.** The cause is removed, and the account or the check's message says so. The check then passes.
- **Refused.** Only the user can settle it. An `InputError` says what was seen, and what each flag would mean.
- **Withheld.** The figures that rest on it are NaN, and each question that meets them warns with the reason.

A user who asks for the faulty form by name, such as the Stone index or no trend, gets it. Its check fails, and
withholds nothing. Nor does one that only finds a figure imprecise.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self


class Check(NamedTuple):
    check: str
    passed: bool
    message: str
    prices: tuple[str, ...] = ()  # the goods whose prices' effects are withheld
    quantities: tuple[str, ...] = ()  # those whose responses are withheld
    together: tuple[tuple[str, ...], ...] = ()  # sets among `prices` whose effect is known where they move alike
    remedy: tuple[tuple[str, Any], ...] = ()  # settings with which `fit` tries again

    @classmethod
    def withholding_all(cls, check: str, reason: str, goods: Sequence[str]) -> Self:
        message = f"{reason} Elasticities, welfare and price advice are withheld."
        return cls(check, False, message, tuple(goods), tuple(goods))
