"""Saved fits: a zip of `fit.json` and one `.npy` file for each array. Nothing in it is ever executed."""

import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from nds_jax.errors import InputError
from nds_jax.estimators.requests import compute_for
from nds_jax.estimators.settings import Settings, Unsaved, is_plain
from nds_jax.fitted import Fit
from nds_jax.habit.base import HabitKernel
from nds_jax.models.base import Model, Params
from nds_jax.models.names import model_named
from nds_jax.models.networks import Ensemble
from nds_jax.runtime.atomic import atomic_write
from nds_jax.runtime.compute import Compute
from nds_jax.storage import integrity, own_code, schema
from nds_jax.storage.migrations import MIGRATIONS, Fields
from nds_jax.trees import as_type

FORMAT = 4
_MOST_BYTES = 8 * 2**30


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """As JSON, with its arrays appended to `arrays`. An object's one key is its kind, so no label passes for one."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        return {"table": encode(value.to_dict("tight"), arrays)}
    if isinstance(value, Ensemble):
        return {"ensemble": encode(value["members"], arrays)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {"dict": {key: encode(part, arrays) for key, part in value.items()}}
        return {"items": [encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, list):
        return [encode(part, arrays) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"A {type(value).__name__} cannot be saved. Parameters must be arrays, in dicts, lists or tuples.")


def decode(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    """`array` reads the array with a given number."""
    if not isinstance(value, dict):
        return [decode(part, array) for part in value] if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind == "array":
        return array(content)
    if kind == "table":
        return pd.DataFrame.from_dict(decode(content, array), orient="tight")
    if kind == "ensemble":
        return Ensemble(members=decode(content, array))
    if kind == "tuple":
        return tuple(decode(content, array))
    if kind == "items":
        return dict(decode(content, array))
    return {key: decode(part, array) for key, part in content.items()}


class _NotDamageError(InputError):
    """A reason to refuse a file that may well be whole."""


def _saved_settings(settings: Settings) -> Fields:
    """Code that only training needs is saved as its name."""
    words, own = settings.describe(), own_code.own_parts(settings)
    saved = {}
    for key, (name, _) in schema.entries(schema.SETTINGS).items():
        value = getattr(settings, name)
        saved[key] = value if is_plain(value) else {"unsaved": words[name]}
    if "model" not in own:
        saved["model"] = dataclasses.asdict(settings.model)
    return saved | {name: {"own": own_code.describe(part)} for name, part in own.items()}


def _check_comes_back(params: Params) -> None:
    arrays: list[np.ndarray] = []
    loaded: Any = jax.tree.structure(decode(encode(params, arrays), arrays.__getitem__))
    if loaded != jax.tree.structure(params):
        raise InputError(
            "The model's parameters would not load as they are. Keep them in plain dicts, lists or tuples."
        )


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Writes a fit, with its scaling, labels, last habit stocks and replications. The write is atomic.

    Your own model, Flax module or habit kernel is saved as the name of its class and its options; see `load`.

    Args:
        fit: From `fit` or `load`.
        path: The file, by custom ending in .nds.

    Examples:
        >>> nds.save(fit, "drinks.nds")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"`fit` is a {type(fit).__name__}. Only what `nds_jax.fit` returns can be saved.")
    fields = schema.to_saved(fit, schema.FIT) | {"settings": _saved_settings(fit.settings)}
    if own_code.own_parts(fit.settings):
        _check_comes_back(fit.params)
        fields["probe"] = own_code.probe(fit)
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": version("nds_jax"), "model": fit.model.name, "fit": encode(fields, arrays)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header))
        for position, array in enumerate(arrays):
            with archive.open(f"{position}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def _as_damage(name: str) -> Iterator[None]:
    """Damage can show in any step of loading, and as any exception."""
    try:
        yield
    except _NotDamageError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is cut short, damaged, or not a model saved by nds_jax. Copy or fit it again."
        ) from error


def _read_fields(archive: zipfile.ZipFile, name: str) -> tuple[str, Fields]:
    """The model's name, and the fit's fields in today's format."""
    if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
        raise _NotDamageError(f"{name} unpacks to more than the limit of {_MOST_BYTES >> 30} GB for a saved model.")
    header = json.loads(archive.read("fit.json"))
    if header["format"] > FORMAT:
        raise _NotDamageError(
            f"{name} was saved in format {header['format']} by a newer nds_jax ({header.get('version')}). This one "
            f"reads formats up to {FORMAT}: upgrade it."
        )
    unread = {member.filename: member for member in archive.infolist()}

    def array(number: int) -> np.ndarray:
        """Each is read once, as it was written, so the limit holds for all of them together."""
        return np.load(io.BytesIO(archive.read(unread.pop(f"{number}.npy"))), allow_pickle=False)

    fields = decode(header["fit"], array)
    for older in range(header["format"], FORMAT):
        MIGRATIONS[older](header["model"], fields)
    return header["model"], fields


def _loaded_settings(saved: Fields, model: str, given: dict[str, Any], name: str) -> Settings:
    values = {}
    for setting, value in saved.items():
        kind = next(iter(value), None) if isinstance(value, dict) else None
        if kind == "own":
            try:
                values[setting] = given.pop(setting, None) or own_code.rebuild(value["own"])
            except own_code.MissingCodeError as error:
                raise _NotDamageError(
                    f"{name} was fitted with your own {setting}, and {error}. In Python, import its class before "
                    f"loading, or give it as `nds_jax.load(path, {setting}=...)`."
                ) from None
        elif setting == "model":
            values[setting] = model_named(model, **value)
        else:
            values[setting] = Unsaved(value["unsaved"]) if kind == "unsaved" else value
    for setting in given:
        raise _NotDamageError(f"{name} was not fitted with a {setting} of your own. Leave out `{setting}`.")
    return Settings(**schema.attributes(values, schema.SETTINGS))


def _as_fit(fields: Fields, settings: Settings, compute: Compute) -> Fit:
    """With its parameters in the precision of `compute`."""
    if missing := schema.FIT.keys.keys() - fields.keys():
        raise KeyError(missing)
    parts = schema.attributes(fields, schema.FIT)
    parts |= {name: as_type(parts[name], compute.dtype) for name in ("params", "calibration", "seeds")}
    if replications := parts["replications"]:
        params, centre = as_type((replications.params, replications.centre), compute.dtype)
        parts["replications"] = replications._replace(params=params, centre=centre)
    return Fit(**parts, settings=settings, compute=compute)


def _check_same_code(fit: Fit, saved: np.ndarray, name: str) -> None:
    own = " or ".join(type(part).__name__ for part in own_code.own_parts(fit.settings).values())
    problem = f"{name} was fitted with other code: this {own}"
    try:
        shares = own_code.probe(fit)
    except Exception as error:  # the user's code may fail in any way on another model's parameters
        raise InputError(f"{problem} cannot use its parameters ({error}).") from error
    if shares.shape != saved.shape or not np.allclose(shares, saved, rtol=1e-3, atol=1e-5, equal_nan=True):
        raise InputError(f"{problem} gives other shares from its parameters. Restore the code, or fit again.")


def load(
    path: str | os.PathLike[str],
    *,
    compute: Compute | None = None,
    model: Model | None = None,
    stock: HabitKernel | None = None,
) -> Fit:
    """Reads a fit that `save` wrote, in this release or an earlier one.

    A file holds no code. For a fit of your own model or habit kernel, import its class first, or give the object. It
    is refused if that code does not give the shares that it gave when the fit was saved.

    Args:
        path: The file.
        compute: Where and how questions are answered. By default in the precision that it was fitted in.
        model: Your own model, if it cannot be rebuilt from the name of its class and its options.
        stock: The same for your own habit kernel.

    Returns:
        The `Fit`.

    Examples:
        >>> nds.save(fit, "drinks.nds")
        >>> nds.load("drinks.nds").goods == fit.goods
        True
    """
    path = Path(path).expanduser()
    name = path.name
    if not path.is_file():
        raise InputError(f"There is no saved model at {path}.")
    given = {setting: part for setting, part in (("model", model), ("stock", stock)) if part is not None}
    with path.open("rb") as file, _as_damage(name):
        model_name, fields = _read_fields(zipfile.ZipFile(file), name)
        probe = fields.pop("probe", None)
        settings = _loaded_settings(fields.pop("settings"), model_name, given, name)
        as_saved = Compute(precision=fields["calibration"]["basket"].dtype.name)
    compute = compute_for(settings, compute or as_saved)
    with compute.scope(), _as_damage(name):
        fit = _as_fit(fields, settings, compute)
        integrity.check(fit)
    if probe is not None:
        _check_same_code(fit, probe, name)
    return fit
