"""A user's own model, Flax module or habit kernel in a saved file.

The file holds the names of their classes and their options, never code. Loading imports nothing: it looks for those
names among the classes that the program has already defined.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from nds_jax.batch.batch import assemble
from nds_jax.batch.rows import PanelArrays
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares
from nds_jax.estimators.settings import Settings, is_plain
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.memory import Memory
from nds_jax.models import flax_model  # noqa: F401  (so that FlaxModel is among the classes that are defined)
from nds_jax.models.base import Model
from nds_jax.models.names import MODELS
from nds_jax.training.penalties import name_of

_BASES = (Model, HabitKernel, nn.Module)
_ACTIVATIONS = (
    "celu", "elu", "gelu", "identity", "leaky_relu", "log_sigmoid", "mish", "relu", "relu6", "selu", "sigmoid", "silu",
    "soft_sign", "softplus", "tanh",
)  # fmt: skip
_PROBE_PERIODS = 3


class MissingCodeError(Exception):
    """Its message says what could not be rebuilt."""


def own_parts(settings: Settings) -> dict[str, Any]:
    """The model and the habit kernel, where they are the user's own."""
    is_own = {
        "model": MODELS.get(settings.model.name) is not type(settings.model),
        "stock": isinstance(settings.stock, HabitKernel),
    }
    return {name: getattr(settings, name) for name in is_own if is_own[name]}


def describe(value: Any) -> Any:
    """Plain values from which `rebuild` makes the object again, as far as it can be told without code."""
    if is_plain(value) or isinstance(value, np.generic | np.ndarray):
        return value
    if type(value) in (tuple, list):
        return type(value)(describe(part) for part in value)
    if isinstance(value, _BASES):
        return {"class": type(value).__qualname__, "module": type(value).__module__, "options": _options(value)}
    for name in _ACTIVATIONS:
        if value is getattr(jax.nn, name) or value is getattr(nn, name, None):
            return {"activation": name}
    return {"code": name_of(value)}


def _options(value: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(value):
        return {name: describe(part) for name, part in vars(value).items()}
    options = {}
    for field in dataclasses.fields(value):
        part = getattr(value, field.name)
        is_flax_scope = isinstance(value, nn.Module) and field.name == "parent"
        # A default that is code, such as an initialiser, comes back with its class.
        if field.init and not is_flax_scope and (is_plain(part) or part is not field.default):
            options[field.name] = describe(part)
    return options


def rebuild(description: Any) -> Any:
    if type(description) in (tuple, list):
        return type(description)(rebuild(part) for part in description)
    if not isinstance(description, dict):
        return description
    if description.get("activation") in _ACTIVATIONS:
        return getattr(jax.nn, description["activation"])
    if "code" in description:
        raise MissingCodeError(f"it has an option that is code ({description['code']})")
    kind = _find(description["class"], description["module"])
    options = {name: rebuild(part) for name, part in description["options"].items()}
    try:
        return kind(**options)
    except TypeError as error:
        raise MissingCodeError(f"{kind.__name__} does not take the saved options ({error})") from None


def _subclasses(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for kind in children:
        yield kind
        yield from _subclasses(kind)


def _find(name: str, module: str) -> type:
    """The newest class of this name. It may be in another module, as a script's classes are once it is imported."""
    named = [kind for base in _BASES for kind in _subclasses(base) if kind.__qualname__ == name]
    in_module = [kind for kind in named if kind.__module__ == module]
    if not named:
        raise MissingCodeError(f"its class {name}, from {module}, has not been imported")
    return (in_module or named)[-1]


def made_up_periods(system: FittedSystem) -> PanelArrays:
    labels, size, dtype = system.labels, _PROBE_PERIODS, system.compute.dtype
    goods, periods = len(labels.goods), np.arange(size, dtype=np.int32)
    lowest, highest = np.nan_to_num(system.price_range, nan=1.0)
    position = np.add.outer(periods, np.arange(goods)) % size / (size - 1)
    prices = lowest + position * (highest - lowest)
    spending = system.calibration.basket * (2 - position)
    numbers: dict[str, Any] = {
        "prices": prices.astype(dtype),
        "expenditure": (10 * highest.sum() * (1 + periods)).astype(dtype),
        "shares": (spending / spending.sum(axis=1, keepdims=True)).astype(dtype),
        "available": np.ones((size, goods), bool),
        "features": np.repeat(position[..., None], len(labels.features), axis=2).astype(dtype),
        "covariates": np.repeat(position[:, :1], len(system.own_covariates), axis=1).astype(dtype),
        "instruments": np.ones((size, len(labels.instruments)), dtype),
        "effect": np.full(size, -1, np.int32),
        "unit": 0 * periods,
        "age": periods,
        "grid": periods[:, None],
        "cell": periods,
        "shuffle": periods,
        "calendar": np.zeros((size, len(system.calendar.names)), dtype),
        "spending_instrument": np.ones((size, int(system.calibration.spending_stage is not None)), dtype),
    }
    return PanelArrays(**numbers)


def probe(system: FittedSystem) -> np.ndarray:
    """The shares and histories of a few made-up periods. If they change, the code is not the one that was fitted."""
    with system.compute.scope():
        rows = jax.jit(assemble)(Memory((system.settings.kernel,)), made_up_periods(system), system.calibration)
    return np.append(fitted_shares(system, rows), np.asarray(rows.context.history))
