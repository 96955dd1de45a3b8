"""Everything that defines one fit, apart from the data and the seed."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import optax

from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import BY_GOOD, has_stock, kernel_for
from nds_jax.models.base import Model, SolvedModel, TrainedModel
from nds_jax.training.iteration import Solver
from nds_jax.training.losses import Loss
from nds_jax.training.penalties import GivenPenalty, name_of


class Options(TypedDict, total=False):
    """The keywords that `fit`, `fit_many` and `profile_delta` share. `fit` says what each means."""

    recipe: str
    state: str | None
    stock: str | HabitKernel | None
    delta: float | Sequence[float] | str | None
    recent: bool | None
    fixed_effects: bool | None
    first_stage: str | None
    shrinkage: float | None
    unit_shrinkage: float | None
    steps: int | None
    penalties: bool | Sequence[GivenPenalty]
    dropout: float | None
    solver: str | optax.GradientTransformation | Solver | None
    learning_rate: float | None
    batch_size: int | None
    monotonicity: str | None
    monotonicity_weight: float | None
    symmetry_weight: float | None
    loss: Loss | None
    smoothing: float | None
    trend: bool | None
    season: int | str | None
    time_effects: bool | None


@dataclass(frozen=True)
class Unsaved:
    """In a loaded fit, what stands for a solver, loss or penalties that were the user's own code."""

    name: str


@dataclass(frozen=True)
class Settings:
    """None means not given. After selection it is left only where a setting does not apply, or takes its default."""

    model: Model
    recipe: str = "fast"
    state: str | None = None
    stock: str | HabitKernel | None = None
    delta: Any = None  # a number, or a tuple with one for each good; as it is given, also `BY_GOOD`
    recent: bool | None = None
    fixed_effects: bool | None = None
    first_stage: str | None = None
    shrinkage: float | None = None
    unit_shrinkage: float | None = None
    steps: int | None = None
    penalties: bool | tuple[GivenPenalty, ...] = True
    dropout: float | None = None
    solver: str | optax.GradientTransformation | Solver | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    monotonicity_weight: float | None = None
    symmetry_weight: float | None = None
    loss: Loss | None = None
    smoothing: float | None = None
    trend: bool | None = None
    season: int | str | None = None
    time_effects: bool | None = None
    monotonicity: str | None = None

    @property
    def kernel(self) -> HabitKernel:
        return kernel_for(self.state or "none", self.stock, self.recent)

    @property
    def has_stock(self) -> bool:
        return has_stock(self.state)

    @property
    def is_delta_open(self) -> bool:
        return self.delta in (None, BY_GOOD)

    def with_delta(self, delta: Any) -> "Settings":
        """From one number, or an array with one for each good."""
        values = np.asarray(delta, float)
        return self.but(delta=tuple(values.tolist()) if values.ndim else float(values))

    @property
    def stock_name(self) -> str | None:
        """The stock, if it is one of the built-in kinds."""
        return self.stock if isinstance(self.stock, str) else None

    @property
    def is_tuned(self) -> bool:
        """Whether what the user left out is chosen on validation rows, rather than set by a rule."""
        return self.recipe == "fast" and not isinstance(self.model, SolvedModel)

    @property
    def has_own_code(self) -> bool:
        """Whether a model, module, kernel, loss, penalty or solver is the user's own."""
        values = [getattr(self.model, field.name) for field in dataclasses.fields(self.model)]
        values += [getattr(self, name) for name in NAMES]
        return not (type(self.model).__module__.startswith("nds_jax.") and all(map(is_plain, values)))

    @property
    def is_standardised(self) -> bool:
        """Whether its inputs may be rescaled. A user's own loss, penalty or kernel must see the data's."""
        return isinstance(self.model, TrainedModel) and self.model.is_standardised and not self.has_own_code

    def but(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def describe(self) -> dict[str, Any]:
        """The settings that apply, flat, with the model's options among them. Code is given by its name."""
        options = {field.name: getattr(self.model, field.name) for field in dataclasses.fields(self.model)}
        flat = {"model": self.model.name, **options, **{name: getattr(self, name) for name in NAMES}}
        if isinstance(self.penalties, tuple):
            flat["penalties"] = " + ".join(f"{plain(parts[0])} × {plain(parts[1])}" for parts in self.penalties)
        return {name: plain(value) for name, value in flat.items() if value is not None}


NAMES = tuple(field.name for field in dataclasses.fields(Settings))[1:]


def is_plain(value: Any) -> bool:
    """Whether a value is a number, text, a flag, None, or a tuple or list of such."""
    if type(value) in (tuple, list):
        return all(map(is_plain, value))
    return value is None or isinstance(value, str | int | float)


def plain(value: Any) -> Any:
    """The value itself if it is plain, and otherwise its name."""
    if is_plain(value):
        return value
    if isinstance(value, optax.GradientTransformation):
        return "an Optax transformation"
    return value.name if isinstance(value, Unsaved) else name_of(value)
