"""`Fit`: a fitted model, and every question that it answers. The work is done in the modules beside this one."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr
from tqdm import tqdm

from nds_jax.analysis import accuracy, dynamics, intervals, responses, summary, welfare
from nds_jax.analysis.intervals import Interval
from nds_jax.analysis.questions import Shock, mean_rows, training_groups
from nds_jax.data.panel import Panel
from nds_jax.data.read import Data, read_like
from nds_jax.errors import InputError, option
from nds_jax.estimate import kernels, profile
from nds_jax.estimate.bootstrap import Resamples
from nds_jax.estimate.system import System
from nds_jax.estimate.trials import Trial, Trials
from nds_jax.models.classic.aids_family import AIDSFamily

_BOUNDS_POINTS = 7


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(System):
    """Made by `nds_jax.fit` or `nds_jax.load`.

    Where a method takes `by`, it is a key column, a covariate, "expenditure" for its fifths, or labels: a Series
    indexed like `data.index`, or an array in that order.
    Means and averages of elasticities are over the training rows, with survey weights.
    """

    converged: bool
    metrics: pd.DataFrame  # rmse, mae and kl for `train` and, if rows were held out, `test`
    choices: pd.DataFrame  # each candidate that was tried, with its validation KL
    validation: str  # the rows on which they were compared
    curves: np.ndarray  # (seeds, checks) training KL
    first_stage: pd.DataFrame | None  # F, r2 and partial_r2 of each price
    resamples: Resamples | None
    notes: tuple[str, ...]
    caveats: tuple[str, ...]
    layout: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Fit({self.model.name}, {len(self.goods)} goods, state={self.settings.state})"

    def summary(self) -> str:
        """The model, its settings, its fit and its caveats, as text."""
        return summary.Text(summary.describe(self))

    def read(self, source: Data, **overrides: Any) -> Panel:
        """A new table with the columns that this fit was made with, whatever the order of its rows and goods."""
        return read_like(source, self.layout, **overrides)

    def predict(self, data: Panel, *, shock: Shock | None = None, withdraw: Sequence[Any] | str = ()) -> pd.DataFrame:
        """Shares, rows by goods, one step ahead: each row's history is what was really bought before it.

        `shock` changes prices in every row, and `withdraw` takes goods off sale, with the history left as it was.
        """
        return responses.predict(self, data, shock, withdraw)

    def compare(self, data: Panel) -> pd.DataFrame:
        """This fit's errors beside those of LA-AIDS, log-linear shares and each unit's mean, on the same inputs."""
        rows = self.rows(data)
        tables = {self.model.name: accuracy.scores(data, self.shares(rows))}
        own = tables[self.model.name]["rmse"]
        if not np.isclose(own.get("train", np.nan), self.metrics.loc["train", "rmse"], rtol=1e-3, atol=1e-6):
            raise InputError(
                "The rivals must learn from this fit's training rows, so give the data that it was made with."
            )
        for name, predicted in accuracy.rivals(data, rows, bool(self.settings.fixed_effects)):
            tables[name] = accuracy.scores(data, predicted)
        return pd.concat(tables, names=["model"])

    def elasticities(
        self, data: Panel, *, at: str = "means", by: Any = None, prices: Any = None
    ) -> responses.ElasticityTables:
        """From fitted shares, `at` the "means", at all "rows", their "average", or their "aggregate" by spending.

        `prices` replaces the sample's: one for each good, or a mapping for some of them.
        """
        return responses.elasticities(self, data, at, by, prices)

    def diversion(self, data: Panel, *, by: Any = None, prices: Any = None) -> pd.DataFrame:
        """At the means, the units that each column's good gains for each unit that a line's good loses to its price."""
        return responses.diversion(self, data, by, prices)

    def demand_curves(self, data: Panel, good: Any) -> pd.DataFrame:
        """Every good's share as one price runs over its training range, all else at the means."""
        return responses.demand_curves(self, data, good)

    def regularity(self, data: Panel) -> pd.Series:
        """Mean and largest departures from rationality, on the held-out rows if there are any."""
        return responses.regularity(self, data)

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

    def dynamics(self, data: Panel) -> dynamics.Dynamics:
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
            (dataclasses.replace(fit, params=kernels.entry(resamples.params, at)) for at in positions),
            resamples,
        )

    def interval(self, function: Callable[[Self], Any], *, level: float = 0.95) -> Interval:
        """A confidence interval for any function of a fit, such as `lambda fit: fit.elasticities(data)`."""
        return intervals.confidence(function, *self._refits(), level)

    def delta_bounds(self, function: Callable[[Self], Any], data: Panel, *, seed: int = 0) -> Interval:
        """The least and greatest value of any function of a fit, over refits across the identified set of δ."""
        if self.settings.state != "habit":
            raise InputError(f"This model has no habit stock, so it has no δ. Fit it with {option('state', 'habit')}.")
        found = profile.profile(self.settings.but(delta=None), [data], [seed], profile.GRID, self.compute)
        # Where habit adds nothing, no δ is rejected.
        lower, upper = (
            found.seeds[["lower", "upper"]].iloc[0] if found.habit_helps else (profile.GRID[0], profile.GRID[-1])
        )
        grid = [self.settings.but(delta=float(delta)) for delta in np.linspace(lower, upper, _BOUNDS_POINTS)]
        batch = [Trial(settings, data.train.weight, seed=(seed, 0)) for settings in grid]
        refits = (
            dataclasses.replace(
                self, settings=settings, params=each.params, calibration=each.calibration, endings=(), _rows=None
            )
            for settings, each in zip(grid, Trials([data.train], self.compute).run(batch, "bounds"), strict=True)
        )
        return intervals.extremes(function, self, refits)

    def exogeneity_test(self, data: Panel) -> pd.DataFrame:
        """Whether each good's share moves with its own first-stage residual, as it would not if prices were exogenous.

        The last line tests all goods together, by Bonferroni's bound.
        """
        if "first_stage" not in self.calibration:
            raise InputError(f"The test of exogeneity needs a control function. Fit with {option('instruments')}.")
        fit, refits, resamples = self._refits()
        rows, goods = fit.rows(data), len(self.goods)
        probes = kernels.entry(mean_rows(rows, training_groups(data)), np.zeros(2 * goods, int))
        step = np.diag(rows.context.residuals[~data.is_test].std(axis=0))
        probes = probes._replace(context=probes.context._replace(residuals=np.vstack([step, -step])))

        def effect(fit: Self) -> np.ndarray:
            up, down = np.split(fit.shares(probes), 2)
            return np.diag(up - down) / 2

        error = intervals.sampling_error(effect, refits, resamples)
        table = pd.DataFrame({"effect": effect(fit), "se": error.se}, pd.Index(self.goods, name="good"))
        table["p_value"] = 2 * stdtr(error.freedom, -(table["effect"] / table["se"]).abs())
        joint = pd.DataFrame({"p_value": min(1, goods * table["p_value"].min())}, pd.Index(["all goods"], name="good"))
        return pd.concat([table, joint])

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
            return model.restriction_tests(
                self.rows(train), train.weight.astype(self.compute.dtype), len(self.labels.units)
            )
