"""Training in units where the usual price of each good, and the usual budget, are 1.

The networks standardise their inputs, so the units would not matter in exact arithmetic. But much training is in
float32, and its rounding would make an elasticity depend on the currency in the third digit.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.habit.base import HabitKernel
from nds_jax.models.base import Params
from nds_jax.models.inputs import Scaling


class StandardUnits(NamedTuple):
    """What each input is divided by."""

    prices: np.ndarray  # (G,)
    money: float
    covariates: np.ndarray  # (C,)

    @classmethod
    def of(cls, data: Panel) -> "StandardUnits":
        logs = np.nansum(np.log(data.prices), axis=0) / np.maximum(data.available.sum(axis=0), 1)
        return cls(np.exp(logs), float(np.exp(np.log(data.expenditure).mean())), _sizes(data.covariates))

    def applied_to(self, data: Panel) -> Panel:
        spending = data.expenditure_instrument
        return dataclasses.replace(
            data,
            prices=data.prices / self.prices,
            expenditure=data.expenditure / self.money,
            covariates=data.covariates / self.covariates,
            instruments=data.instruments / _sizes(data.instruments),
            expenditure_instrument=None if spending is None else spending / _sizes(spending),
        )

    def convert(self, params: Params, kernel: HabitKernel, features: int, *, back: bool) -> Params:
        """A network's parameters for standard units or, with `back`, for the data's. Only its `scaling` differs."""
        scaling: Scaling = params["scaling"]
        lines = {"good": self._by_good(kernel, features, scaling), "row": self._by_row(scaling)}
        changed = dict(scaling)
        for kind, (factor, shift) in lines.items():
            factor, shift = (factor, shift) if back else (1 / factor, -shift / factor)
            centre, scale = (np.asarray(changed[f"{kind}_{part}"], float) for part in ("centre", "scale"))
            changed |= {f"{kind}_centre": factor * centre + shift, f"{kind}_scale": factor * scale}
        return params | {"scaling": changed}

    def _by_row(self, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        """An input in the data's units is factor × its standard value + shift."""
        factor, shift = np.ones(scaling["row_centre"].shape), np.zeros(scaling["row_centre"].shape)
        factor[1 : 1 + self.covariates.size], shift[0] = self.covariates, np.log(self.money)
        return factor, shift

    def _by_good(self, kernel: HabitKernel, features: int, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        factor, shift = np.ones(scaling["good_centre"].shape), np.zeros(scaling["good_centre"].shape)
        shift[:, 0] = np.log(self.prices)
        if kernel.channels:
            first = 1 + features
            history, ones = slice(first, first + len(kernel.channels)), np.ones(self.prices.size)
            if kernel.in_units:
                factor[:, first] = self.money / self.prices
            real, standard = (
                np.asarray(_signal(kernel, *budget, ones / ones.size))
                for budget in ((self.prices, self.money), (ones, 1.0))
            )
            shift[:, history] = real - factor[:, history] * standard
        return factor, shift


_signal = jax.jit(lambda kernel, *row: kernel.signal(*row), static_argnums=0)


def _sizes(columns: np.ndarray) -> np.ndarray:
    sizes = np.abs(columns).mean(axis=0)
    return np.where(sizes > 0, sizes, 1)
