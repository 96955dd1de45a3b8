"""A fitted demand system: a model, its parameters, and all that turns a panel into its rows."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from nds_jax.data.arrays import instrument_names, to_arrays
from nds_jax.data.context import Calibration, Past, without_residuals
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimate import kernels
from nds_jax.estimate.checks import require_goods
from nds_jax.estimate.compute import Compute
from nds_jax.estimate.settings import Settings
from nds_jax.models.base import Labels, Model, Params
from nds_jax.theory.slutsky import ShareFn

Ending = dict[str, Any]
"""Where units stood after their last row: `units` (labels), `period`, and the parts of a `Past`."""

_next_histories = jax.jit(jax.vmap(kernels.next_history, (None, None, 0)), static_argnums=0)


@dataclass(frozen=True, eq=False, repr=False)
class System:
    settings: Settings
    params: Params
    calibration: Calibration
    labels: Labels
    price_range: np.ndarray  # (2, G) over the training rows
    endings: tuple[Ending, ...] = ()  # after the training rows, and after all rows
    compute: Compute = field(default_factory=Compute)
    _rows: dict[Panel, Rows] | None = None

    @property
    def model(self) -> Model:
        return self.settings.model

    @property
    def goods(self) -> tuple[str, ...]:
        return self.labels.goods

    def remembering_rows(self) -> Self:
        """A copy for a burst of questions about the same panels, which builds their rows once."""
        return self if self._rows is not None else dataclasses.replace(self, _rows={})

    def _check(self, data: Panel) -> None:
        mine, used = self.labels, "first_stage" in self.calibration
        for kind, fitted, given in (
            ("goods", mine.goods, data.goods),
            ("features", mine.features, data.feature_names),
            ("covariates", mine.covariates, data.covariate_names),
            ("instruments", mine.instruments, instrument_names(data) if used else mine.instruments),
        ):
            if fitted != given:
                raise InputError(
                    f"The model was fitted with the {kind} {listing(fitted) or '(none)'}, but these data have "
                    f"{listing(given) or 'none'}. Read them with `fit.read`, which matches columns and goods by name."
                )
        if self.settings.memory.names and data.period is None:
            raise InputError("The model looks at earlier periods, so the data need a time column.")
        require_goods(self.model, data)

    def _past(self, data: Panel) -> Past:
        """A unit goes on from the latest ending before its first period here, or else starts at the training means."""
        units, first = np.unique(data.unit, return_index=True)
        history, basket = (
            np.repeat(self.calibration[part][None], len(units), axis=0) for part in ("history", "basket")
        )
        past = Past(history, basket, np.zeros(len(units), np.int32))
        for ending in self.endings if data.period is not None else ():
            assert data.period is not None
            positions = {label: position for position, label in enumerate(ending["units"])}
            saved = np.array([positions.get(data.units[unit] if data.units else "", -1) for unit in units])
            goes_on = (saved >= 0) & (ending["period"][saved] < data.period[first])
            for name, part in past._asdict().items():
                part[goes_on] = ending[name][saved[goes_on]]
        return past

    def rows(self, data: Panel) -> Rows:
        """The panel with its context. History comes from observed purchases, so predictions are one step ahead."""
        if self._rows is not None and data in self._rows:
            return self._rows[data]
        self._check(data)
        source = to_arrays(data, self.labels.units, self.compute.dtype)
        if (stage := self.calibration.get("first_stage")) and (
            bad := (source.instruments <= 0) & stage["logged"]
        ).any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"The instrument {self.labels.instruments[column]} is not positive at {data.describe_row(row)}, and "
                f"the first stage takes its log. Fit with {option('first_stage', 'levels')}."
            )
        if self.labels.units and (unseen := np.unique(data.unit[source.effect < 0])).size:
            names = listing(data.units[unit] for unit in unseen) if data.units else "all rows"
            message = f"Units not seen in training get the pooled prediction: {names}."
            warnings.warn(message, DemandWarning, stacklevel=3)
        with self.compute.scope():
            rows = jax.tree.map(
                np.asarray, kernels.assemble_rows(self.settings.memory, source, self.calibration, self._past(data))
            )
        if self._rows is not None:
            self._rows[data] = rows
        return rows

    def ending(self, data: Panel) -> Ending:
        """Where each unit stands after its last row."""
        assert data.period is not None
        memory, last = self.settings.memory, np.flatnonzero(np.append(np.diff(data.unit), 1))
        rows = kernels.entry(self.rows(data), last)
        with self.compute.scope():
            history = _next_histories(memory, self.calibration, rows) if memory.names else rows.context.history
        return {
            "units": [data.units[unit] if data.units else "" for unit in data.unit[last]],
            "period": data.period[last],
            **Past(np.asarray(history), rows.shares, rows.context.age + 1)._asdict(),
        }

    def shares(self, rows: Rows) -> np.ndarray:
        with self.compute.scope():
            return np.asarray(kernels.predict(self.model, self.params, rows))

    def share_fn(self, data: Panel, row: int) -> ShareFn:
        """Shares as a function of prices (in the order of `data.goods`) and expenditure, in one row's context.

        A first-stage residual is set to zero, and the price of a good that is absent in that row is ignored.
        """
        if not -len(data) <= row < len(data):
            raise InputError(f"There is no row {row}: the data have {len(data):,}.")
        one = kernels.entry(self.rows(data), row)
        with self.compute.scope():
            anchored = self.model.anchor(
                *jax.tree.map(jnp.asarray, (self.params, one.prices, one.expenditure, without_residuals(one.context)))
            )
        model, fixed = self.model, jax.tree.map(np.asarray, (self.params, anchored))

        def share_fn(prices: jax.Array, expenditure: jax.Array) -> jax.Array:
            prices = jnp.asarray(prices, jnp.result_type(jnp.asarray(prices), float))
            params, context = jax.tree.map(jnp.asarray, kernels.as_type(fixed, prices.dtype))
            prices = jnp.where(context.available, prices, 1)
            return model.shares(params, prices, jnp.asarray(expenditure, prices.dtype), context)

        return jax.jit(share_fn)
