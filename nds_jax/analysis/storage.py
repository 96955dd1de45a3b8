"""Saved fits: a zip of `fit.json` and one `.npy` file for each array. Nothing in it is ever executed."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.analysis.fitted import Fit
from nds_jax.errors import InputError
from nds_jax.estimate.bootstrap import Resamples
from nds_jax.estimate.compute import Compute
from nds_jax.estimate.kernels import as_type
from nds_jax.estimate.settings import Settings
from nds_jax.io.atomic import atomic_write
from nds_jax.models.base import Labels
from nds_jax.models.names import MODELS, model_named

FORMAT = 2
_MOST_BYTES = 8 * 2**30
_NOT_SAVED = ("compute", "_rows")


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON in which every object has one key, its kind, so that a user's label can never be taken for one."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        return {"table": _encode(value.to_dict("tight"), arrays)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {"dict": {key: _encode(part, arrays) for key, part in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    return [_encode(part, arrays) for part in value] if isinstance(value, list) else value


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(value, dict):
        return [_decode(part, archive) for part in value] if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind == "array":
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    if kind == "table":
        return pd.DataFrame.from_dict(_decode(content, archive), orient="tight")
    if kind == "tuple":
        return tuple(_decode(content, archive))
    return {key: _decode(part, archive) for key, part in content.items()}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Writes a fit, with its scaling, labels, last habit stocks and resamples. The write is atomic."""
    if MODELS.get(fit.model.name) is not type(fit.model):
        raise InputError(
            f"{type(fit.model).__name__} is not in nds_jax.models.names.MODELS, so it could not be loaded again."
        )
    fields = {name: value for name, value in vars(fit).items() if name not in _NOT_SAVED}
    fields |= {"settings": dataclasses.asdict(fit.settings), "layout": dict(fit.layout)}
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": version("nds_jax"), "model": fit.model.name, "fit": _encode(fields, arrays)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", json.dumps(header))
        for position, array in enumerate(arrays):
            with archive.open(f"{position}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _from_format_1(model: str, fields: dict[str, Any]) -> None:
    """In format 1, a stock of log quantities commits the rational consumer to nothing, whatever the `habit` weights."""
    if model == "rational" and fields["settings"]["stock"] == "log_quantity":
        for params in (fields["params"], *([fields["resamples"]["params"]] if fields["resamples"] else [])):
            weights = params.get("members", params)["weights"]
            weights["habit"] = np.full_like(weights["habit"], -1000)  # its sigmoid is exactly 0


def _read(archive: zipfile.ZipFile, name: str, compute: Compute | None) -> Fit:
    if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {_MOST_BYTES >> 30} GB for a saved model.")
    header = json.loads(archive.read("fit.json"))
    if header["format"] > FORMAT:
        raise InputError(
            f"{name} was saved in format {header['format']} by a newer nds_jax ({header.get('version')}). This one "
            f"reads formats up to {FORMAT}: upgrade it."
        )
    fields = _decode(header["fit"], archive)
    if header["format"] < 2:
        _from_format_1(header["model"], fields)
    fields["settings"] = Settings(
        **fields["settings"] | {"model": model_named(header["model"], **fields["settings"]["model"])}
    )
    fields["labels"] = Labels(**fields["labels"])
    compute = compute or Compute(precision=fields["calibration"]["basket"].dtype.name)
    for part in ("params", "calibration"):
        fields[part] = as_type(fields[part], compute.dtype)
    if saved := fields["resamples"]:
        fields["resamples"] = Resamples(**saved | {"params": as_type(saved["params"], compute.dtype)})
    return Fit(**fields, compute=compute)


def load(path: str | os.PathLike[str], *, compute: Compute | None = None) -> Fit:
    """Reads a fit that `save` wrote, in this release or an earlier one."""
    name = Path(path).name
    if not Path(path).is_file():
        raise InputError(f"There is no saved model at {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive, name, compute)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, NotImplementedError) as error:
        raise InputError(
            f"{name} is cut short, damaged, or not a model saved by nds_jax. Copy or fit it again."
        ) from error
