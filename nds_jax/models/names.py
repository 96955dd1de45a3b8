"""The table of models: the names that `--model` takes, and that saved files hold."""

import ast
import dataclasses
import pkgutil
from collections import UserDict
from typing import TYPE_CHECKING, Any

from nds_jax.errors import InputError, unknown

if TYPE_CHECKING:
    from nds_jax.models.base import Model


class _Classes(UserDict[str, Any]):
    """Each class is imported when it is asked for, so that `--help` can list the names without JAX."""

    def __getitem__(self, name: str) -> "type[Model]":
        found = super().__getitem__(name)
        return pkgutil.resolve_name(f"nds_jax.models.{found}") if isinstance(found, str) else found


MODELS = _Classes(
    rational="rational:Rational",
    neural="neural:Neural",
    cobb_douglas="classic.les:CobbDouglas",
    les="classic.les:LES",
    translog="classic.translog:Translog",
    laaids="classic.laaids:LAAIDS",
    aids="classic.aids:AIDS",
    quaids="classic.aids:QUAIDS",
    easi="classic.easi:EASI",
    series="classic.series:Series",
    logit_iv="classic.logit_iv:LogitIV",
    linear_shared="classic.linear:LinearShared",
    linear_good="classic.linear:LinearGood",
    linear_orth="classic.linear:LinearOrth",
)


def option_value(text: str) -> Any:
    """A flag, a number or a tuple where the text spells one, and otherwise the text."""
    try:
        return ast.literal_eval({"true": "True", "false": "False", "none": '"none"'}.get(text.lower(), text))
    except (ValueError, SyntaxError):
        return text


def options_of(name: str) -> list[str]:
    """The options that a model takes."""
    name = name.partition(":")[0]
    if name not in MODELS:
        raise unknown("model", name, MODELS)
    return [field.name for field in dataclasses.fields(MODELS[name])]


def model_named(name: str, **options: Any) -> "Model":
    """Options may follow the name too, each after a colon: `easi:order=5`, or `quaids:committed` for a true one."""
    known, (name, *parts) = options_of(name), name.split(":")
    for part in parts:
        option, equals, value = part.partition("=")
        options[option] = option_value(value) if equals else True
    for option in options:
        if option not in known:
            raise unknown(f"option of {name}", option, known) if known else InputError(f"{name} has no options.")
    return MODELS[name](**{key: tuple(value) if isinstance(value, list) else value for key, value in options.items()})
