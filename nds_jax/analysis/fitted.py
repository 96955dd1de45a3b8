"""`Fit`: a fitted model, and every question that it answers. The work is done in the modules beside this one."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import pandas as pd
from tqdm import tqdm

from nds_jax.analysis import accuracy, dynamics, elasticities, intervals, predictions, regularity, summary, welfare
from nds_jax.analysis.dynamics import Dynamics
from nds_jax.analysis.elasticities import ElasticityTables
from nds_jax.analysis.exogeneity import exogeneity_test
from nds_jax.analysis.intervals import Interval
from nds_jax.analysis.shocks import Shock
from nds_jax.data.panel import Panel
from nds_jax.data.read import Data, read_like
from nds_jax.errors import InputError, option
from nds_jax.estimate.bootstrap import Resamples
from nds_jax.estimate.bounds import across_identified_set
from nds_jax.estimate.estimation import Estimate
from nds_jax.models.classic.aids_family import AIDSFamily
from nds_jax.trees import entry


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimate):
    """Made by `nds_jax.fit` or `nds_jax.load`.

    Where a method takes `by`, it is a key column, a covariate, "expenditure" for its fifths, or labels: a Series
    indexed like `data.index`, or an array in that order.
    Means and averages of elasticities are over the training rows, with survey weights.
    """

    metrics: pd.DataFrame
    resamples: Resamples | None
    layout: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Fit({self.model.name}, {len(self.goods)} goods, state={self.settings.state})"

    def summary(self) -> str:
        """The model, its settings, its fit and its caveats, as text."""
        return summary.Text(summary.describe(self, self.metrics, self.resamples))

    def read(self, source: Data, **overrides: Any) -> Panel:
        """A new table with the columns that this fit was made with, whatever the order of its rows and goods."""
        return read_like(source, self.layout, **overrides)

    def predict(self, data: Panel, *, shock: Shock | None = None, withdraw: Sequence[Any] | str = ()) -> pd.DataFrame:
        """Shares, rows by goods, one step ahead: each row's history is what was really bought before it.

        `shock` changes prices in every row, and `withdraw` takes goods off sale, with the history left as it was.
        """
        return predictions.predict(self, data, shock, withdraw)

    def compare(self, data: Panel) -> pd.DataFrame:
        """This fit's errors beside those of LA-AIDS, log-linear shares and each unit's mean, on the same inputs."""
        return accuracy.compare(self, data, self.metrics.loc["train", "rmse"])

    def elasticities(self, data: Panel, *, at: str = "means", by: Any = None, prices: Any = None) -> ElasticityTables:
        """From fitted shares, `at` the "means", at all "rows", their "average", or their "aggregate" by spending.

        `prices` replaces the sample's: one for each good, or a mapping for some of them.
        """
        return elasticities.elasticities(self, data, at, by, prices)

    def diversion(self, data: Panel, *, by: Any = None, prices: Any = None) -> pd.DataFrame:
        """At the means, the units that each column's good gains for each unit that a line's good loses to its price."""
        return elasticities.diversion(self, data, by, prices)

    def demand_curves(self, data: Panel, good: Any) -> pd.DataFrame:
        """Every good's share as one price runs over its training range, all else at the means."""
        return predictions.demand_curves(self, data, good)

    def regularity(self, data: Panel) -> pd.Series:
        """Mean and largest departures from rationality, on the held-out rows if there are any."""
        return regularity.regularity(self, data)

    def welfare(self, data: Panel, shock: Shock, *, at: str = "total", by: Any = None) -> pd.DataFrame:
        """The loss from a price change: its "total" or "average" over all rows, for all "rows", or at the "means".

        `cv` is `first_order` (fitted spending × the change) plus `substitution`. Any habit stock is held fixed.
        """
        return welfare.welfare(self, data, shock, at, by)

    def tax(self, data: Panel, rates: Shock, *, at: str = "total", by: Any = None) -> pd.DataFrame:
        """Revenue and deadweight loss (EV less revenue) of ad valorem taxes that consumers pay in full."""
        return welfare.tax(self, data, rates, at, by)

    def cost_of_living(
        self, data: Panel, shock: Shock | None = None, *, at: str = "average", by: Any = None
    ) -> pd.DataFrame:
        """The true index beside Laspeyres, Paasche and Törnqvist: for a shock, or for each period against the first."""
        return welfare.cost_of_living(self, data, shock, at, by)

    def dynamics(self, data: Panel) -> Dynamics:
        """The steady state at the means, short-run and long-run elasticities there, and the half-life."""
        return dynamics.dynamics(self, data)

    def response(self, data: Panel, shock: Shock, *, periods: int = 26, duration: int | None = None) -> pd.DataFrame:
        """Shares from the steady state (period 0) on, as prices change in period 1 for `duration` periods or all."""
        return dynamics.response(self, data, shock, periods, duration)

    def forecast(self, data: Panel) -> pd.DataFrame:
        """Shares of the held-out rows (or else of all), many steps ahead: their purchases never feed the history."""
        return dynamics.forecast(self, data)

    def _refits(self) -> tuple[Self, Iterator[Self], Resamples]:
        if (resamples := self.resamples) is None:
            raise InputError(f"This fit has no resamples. Fit it with {option('bootstrap', 200)}.")
        fit = self.remembering_rows()
        positions = tqdm(range(len(resamples.grouping)), "intervals", delay=2, disable=not self.compute.progress)
        return (
            fit,
            (dataclasses.replace(fit, params=entry(resamples.params, at)) for at in positions),
            resamples,
        )

    def interval(self, function: Callable[[Self], Any], *, level: float = 0.95) -> Interval:
        """A confidence interval for any function of a fit, such as `lambda fit: fit.elasticities(data)`."""
        return intervals.confidence(function, *self._refits(), level)

    def delta_bounds(self, function: Callable[[Self], Any], data: Panel, *, seed: int = 0) -> Interval:
        """The least and greatest value of any function of a fit, over refits across the identified set of δ."""
        return intervals.extremes(function, self, across_identified_set(self, data, seed))

    def exogeneity_test(self, data: Panel) -> pd.DataFrame:
        """Whether each good's share moves with its own first-stage residual, as it would not if prices were exogenous.

        The last line tests all goods together, by Bonferroni's bound.
        """
        if self.calibration.first_stage is None:
            raise InputError(f"The test of exogeneity needs a control function. Fit with {option('instruments')}.")
        return exogeneity_test(data, *self._refits())

    def _almost_ideal(self) -> AIDSFamily:
        if not isinstance(self.model, AIDSFamily):
            raise InputError(
                f"Coefficients and their tests are for laaids, aids and quaids, not for {self.model.name}."
            )
        return self.model

    def coefficients(self) -> pd.DataFrame:
        """The coefficients of LA-AIDS, AIDS or QUAIDS, with standard errors."""
        return self._almost_ideal().coefficients(self.params, self.labels)

    def restriction_tests(self, data: Panel) -> pd.DataFrame:
        """Wald and likelihood-ratio tests of homogeneity and symmetry, for LA-AIDS, AIDS or QUAIDS."""
        model, train = self._almost_ideal(), data.train
        with self.compute.scope():
            weight = jnp.asarray(train.weight, self.compute.dtype)
            return model.restriction_tests(self.rows(train), weight, len(self.labels.units))
