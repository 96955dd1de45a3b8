"""The models of a comparison, each under a label."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from nds_jax.analysis.coefficients import names_of
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError
from nds_jax.models.base import Model
from nds_jax.models.classic.parametric import Parametric
from nds_jax.models.names import MODELS, model_named, options_of
from nds_jax.training.arguments import check_model

_MANY_ZEROS = 0.01  # of the rows


def _forms(name: str, has_zeros: bool) -> list[str]:
    """The versions of one model that a whole comparison has."""
    forms = [name]
    if "committed" in options_of(name) and name not in ("cobb_douglas", "les"):  # the second is the first's
        forms.append(f"{name}:committed")
    if name == "quaids" and has_zeros:
        forms.append("quaids:censored")
    return forms


def _group(name: str, data: Panel) -> list[str]:
    """The names that "systems" or "all" stands for. Any other stands for itself."""
    if name not in ("systems", "all"):
        return [name]
    has_zeros = bool(((data.shares <= 0) & data.available).any(axis=1).mean() >= _MANY_ZEROS)
    models = MODELS if name == "all" else ["rational", *names_of(Parametric)]
    return [form for each in models for form in _forms(each, has_zeros)]


def _spelt(name: str, value: Any) -> str:
    """An option as it follows a model's name."""
    text = ",".join(map(str, value)) if isinstance(value, tuple) else "false" if value is False else value
    return f":{name}" if value is True else f":{name}={text}"


def _label(model: Model) -> str:
    """Its name, and the options that differ from their defaults, as `--model` would take them."""
    check_model(model)
    label = model.name
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, str | int | float | tuple) and value != field.default:
            label += _spelt(field.name, value)
    return label


def lineup(
    models: str | Model | Sequence[Model | str] | Mapping[str, Model | str], data: Panel, **options: Any
) -> dict[str, Model]:
    """Each of the `options` goes to the models that are given by name, and have it."""
    labelled: list[tuple[str, Model | str]] = []
    if isinstance(models, Mapping):
        labelled = [(str(label), model) for label, model in models.items()]
    else:
        for each in [models] if isinstance(models, str | Model) else models:
            if isinstance(each, str):
                labelled += [(name, name) for name in _group(each, data)]
            else:
                labelled.append((_label(each), each))
    if not labelled:
        raise InputError('There are no models to compare. Name some, or give "systems".')
    for name in options:
        if not any(isinstance(model, str) and name in options_of(model) for _, model in labelled):
            raise InputError(f'None of these models has the option "{name}".')

    named: dict[str, Model] = {}
    for label, model in labelled:
        if isinstance(model, str):
            taken = {name: value for name, value in options.items() if name in options_of(model)}
            plain, model = model_named(model), model_named(model, **taken)
            changed = (name for name in taken if getattr(model, name) != getattr(plain, name))
            label += "".join(_spelt(name, taken[name]) for name in changed)
        if named.setdefault(label, model) != model:
            raise InputError(f'Two models would be labelled "{label}". Give a mapping from labels to models.')
    return named
