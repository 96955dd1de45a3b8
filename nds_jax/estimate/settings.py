"""Everything that defines one fit, apart from the data and the seed."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from nds_jax.data.first_stage import FORMS
from nds_jax.data.history import STATES, STOCKS, Memory
from nds_jax.errors import InputError, option, unknown
from nds_jax.models.base import Model, TrainedModel

RECIPES = ("fast", "paper")


def check_delta(delta: float) -> None:
    if not 0 <= delta < 1:
        raise InputError(f"δ is {delta}. A habit decay must be at least 0 and below 1.")


@dataclass(frozen=True)
class Settings:
    """None means not given. After selection it is left only where a setting does not apply, or takes its default."""

    model: Model
    recipe: str = "fast"
    state: str | None = None
    stock: str | None = None
    delta: float | None = None
    recent: bool | None = None  # beside the stock, the last share and price, and the usual price and expenditure
    fixed_effects: bool | None = None
    first_stage: str | None = None  # "levels" or "logs"
    shrinkage: float | None = None
    unit_shrinkage: float | None = None
    steps: int | None = None
    penalties: bool = True  # the monotonicity and symmetry penalties, for a network that is not rational
    dropout: float | None = None  # the part of a network left out of each row, where training is on mini-batches

    def check(self) -> None:
        """Refuses values that a user may not give."""
        for name, known in (("recipe", RECIPES), ("state", STATES), ("stock", STOCKS), ("first_stage", FORMS)):
            if (value := getattr(self, name)) is not None and value not in known:
                raise unknown(name.replace("_", " "), value, known)
        if self.delta is not None:
            check_delta(self.delta)
        for name in ("shrinkage", "unit_shrinkage", "steps"):
            if (value := getattr(self, name)) is not None and not 0 < value < float("inf"):
                raise InputError(f"{option(name)} is {value}. It must be above 0.")
        if self.dropout is not None and not 0 <= self.dropout < 1:
            raise InputError(f"{option('dropout')} is {self.dropout}. It must be at least 0 and below 1.")
        if self.dropout and not self.has_dropout:
            raise InputError(f"The {self.model.name} model has no dropout. Leave out {option('dropout')}.")
        if self.state in ("none", "window") and (self.stock or self.delta is not None or self.recent):
            raise InputError(
                f"{option('stock')}, {option('delta')} and {option('recent')} describe a habit stock, "
                f"and {option('state', self.state)} has none."
            )

    @property
    def memory(self) -> Memory:
        return Memory(self.state or "none", bool(self.recent))

    @property
    def has_dropout(self) -> bool:
        return isinstance(self.model, TrainedModel) and self.model.has_dropout

    def but(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def describe(self) -> dict[str, Any]:
        """The settings that apply, flat, with the model's options among them."""
        flat = dataclasses.asdict(self)
        options = flat.pop("model")
        return {
            name: value for name, value in {"model": self.model.name, **options, **flat}.items() if value is not None
        }
