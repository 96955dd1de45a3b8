"""The table of models: the names that `--model` takes, and that saved files hold."""

import dataclasses
from typing import Any

from nds_jax.errors import InputError, unknown
from nds_jax.models.base import Model
from nds_jax.models.classic.aids import AIDS
from nds_jax.models.classic.laaids import LAAIDS
from nds_jax.models.classic.linear import LinearGood, LinearOrth, LinearShared
from nds_jax.models.classic.logit_iv import LogitIV
from nds_jax.models.classic.quaids import QUAIDS
from nds_jax.models.classic.series import Series
from nds_jax.models.neural import Neural
from nds_jax.models.rational import Rational

_ALL: tuple[type[Model], ...] = (
    Rational, Neural, LAAIDS, AIDS, QUAIDS, Series, LogitIV, LinearShared, LinearGood, LinearOrth,
)  # fmt: skip
MODELS = {model.name: model for model in _ALL}


def model_named(name: str, **options: Any) -> Model:
    if name not in MODELS:
        raise unknown("model", name, MODELS)
    known = [field.name for field in dataclasses.fields(MODELS[name])]
    for option in options:
        if option not in known:
            raise unknown(f"option of {name}", option, known) if known else InputError(f"{name} has no options.")
    return MODELS[name](**{key: tuple(value) if isinstance(value, list) else value for key, value in options.items()})
