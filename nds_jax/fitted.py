"""`Fit`: a thin front over the functions in `questions` and `pricing`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.data.read import Data
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.habit_test.results import HabitTest
from nds_jax.pricing import advice
from nds_jax.pricing.advice import Pricing
from nds_jax.questions import (
    accuracy,
    coefficients,
    confidence_intervals,
    delta_bounds,
    dynamics,
    elasticities,
    exogeneity_test,
    forecasts,
    incidence,
    predictions,
    regularity,
    sales,
    summary,
    tax,
    welfare,
    welfare_path,
)
from nds_jax.questions.checks.checklist import diagnostics
from nds_jax.questions.confidence_intervals import Interval
from nds_jax.questions.delta_bounds import DeltaBounds
from nds_jax.questions.dynamics import Dynamics
from nds_jax.questions.elasticities import ElasticityTables
from nds_jax.questions.incidence import Incidence
from nds_jax.questions.shocks import Shock
from nds_jax.theory.slutsky import ShareFn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(FittedSystem):
    """A fitted model, made by `fit` or `load`. Its methods take a panel of N rows and G goods.

    A `shock` is a relative change in prices: `{"tea": 0.1}`, `"tea:+10%"`, or a list of such texts. `by` is a key
    column, a covariate, "quintile" for those of spending per head, "expenditure" for those of a row's spending, or
    labels: a Series indexed like `data.index`, or an array in that order. Means and averages of elasticities are over
    the training rows, with survey weights.

    Attributes:
        settings: Those that were given or chosen.
        params: The model's parameters.
        solver: How it was trained, in words.
        converged: Whether the best seed had settled.
        metrics: RMSE, MAE and KL for `train` and, if rows were held out, `test`.
        choices: Each candidate that was tried, with its validation KL; then δ and the strength of each prior, with
            the number of `weights` that the data determine under it.
        caveats: The warnings of the fit.

    Examples:
        >>> data = nds.sample("habit", rows=200, noise=0.05).data
        >>> fit = nds.fit("laaids", data, stock="quantity", delta=0.7, bootstrap=10)
        >>> from importlib.resources import files
        >>> sales = pd.read_csv(files("nds_jax") / "shop.csv")
        >>> columns = dict(good="coffee", price="price", quantity="units", unit="store", time="week")
        >>> shop = nds.fit("laaids", nds.read(sales, **columns, features="display"), bootstrap=20)
    """

    def __repr__(self) -> str:
        return f"Fit({self.model.name}, {len(self.goods)} goods, state={self.settings.state})"

    def summary(self) -> str:
        """The model, its settings, its solver, its fit and its caveats.

        Returns:
            Lines of text.

        Examples:
            >>> text = fit.summary()
        """
        return summary.summary(self)

    def read(self, source: Data, **overrides: Any) -> Panel:
        """A new table with the columns that this fit was made with, whatever the order of its rows and goods.

        Its sales may be missing, or blank in its last periods. Those get forecasts, which feed the later ones' history.

        Args:
            source: A path, or a DataFrame.
            **overrides: Keywords of `read` that differ for this table; and for `price`, the columns `cost` or
                `margin`, `owner` and `new_owner`. `unweighted=True` does without the fit's column of weights.

        Returns:
            A `Panel`.

        Examples:
            >>> table = pd.DataFrame({"week": range(40)})
            >>> table = table.eval("price_a = 2 + sin(week)").eval("price_b = 2 + cos(week)")
            >>> table = table.eval("a = 30 / price_a").eval("b = 20 + price_a")
            >>> fitted = nds.read(table, prices="price_a,price_b", quantities="a,b", time="week")
            >>> nds.fit("cobb_douglas", fitted).read(table[["b", "a", "price_b", "price_a", "week"]]).goods
            ('a', 'b')
        """
        return forecasts.read(self, source, **overrides)

    def predict(self, data: Panel, *, shock: Shock | None = None, withdraw: Sequence[Any] | str = ()) -> pd.DataFrame:
        """Shares one step ahead: each row's history is what was really bought before it.

        Args:
            data: A panel with the fit's columns.
            shock: Changes prices in every row.
            withdraw: Goods to take off sale, with the history left as it was.

        Returns:
            Shares, N rows by G goods.

        Examples:
            >>> shares = fit.predict(data, shock="fuel:+10%")
        """
        return predictions.predict(self, data, shock, withdraw)

    def compare(self, data: Panel) -> pd.DataFrame:
        """This fit's errors beside those of a share logit with loyalty, LA-AIDS, log-linear shares and unit means.

        Args:
            data: The panel that the fit was made with.

        Returns:
            RMSE, MAE and KL, for each model and split.

        Examples:
            >>> errors = fit.compare(data)
        """
        return accuracy.compare(self, data)

    def elasticities(
        self, data: Panel, *, at: str = "means", by: Any = None, prices: Any = None, spending: str = "fixed"
    ) -> ElasticityTables:
        """Percent changes in quantity for one percent more of a price or of expenditure, from fitted shares.

        For single choices they are changes in the chance of choosing. What a failed check withholds is NaN.

        Args:
            data: A panel with the fit's columns.
            at: The "means", all "rows", their "average", or their "aggregate" by spending.
            by: Groups of rows; see `Fit`.
            prices: In place of the sample's: one for each good, or a mapping for some.
            spending: "fixed" gives conditional elasticities, which hold the total spent on the goods. "free" gives
                unconditional ones: that total responds too, as in `sales`. Only `.marshallian` changes, and comes from
                the model of quantities.

        Returns:
            `.marshallian` and `.hicksian`, G quantities by G prices, and `.expenditure`, for each group or row.

        Examples:
            >>> own = fit.elasticities(data).marshallian.loc["fuel", "fuel"]
        """
        return elasticities.elasticities(self, data, at, by, prices, spending=spending)

    def joint_elasticities(self, data: Panel, *, spending: str = "fixed") -> pd.DataFrame:
        """Aggregate elasticities for each set of goods whose prices only move together, and so have none of their own.

        Args:
            data: A panel with the fit's columns.
            spending: As in `elasticities`.

        Returns:
            A column for 1% on all the prices of each set, if there are any; a row for each set, and for each good.

        Examples:
            >>> fit.joint_elasticities(data).empty
            True
        """
        return elasticities.joint(self, data, spending)

    def diversion(self, data: Panel, *, by: Any = None, prices: Any = None) -> pd.DataFrame:
        """At the means, the units that each column's good gains for each unit that a row's good loses to its price.

        Args:
            data: A panel with the fit's columns.
            by: Groups of rows; see `Fit`.
            prices: In place of the sample's: one for each good, or a mapping for some.

        Returns:
            G goods by G goods, for each group.

        Examples:
            >>> ratios = fit.diversion(data)
        """
        return elasticities.diversion(self, data, by, prices)

    def demand_curves(self, data: Panel, good: Any) -> pd.DataFrame:
        """Every good's share as one price runs over its training range, all else at the means.

        Args:
            data: A panel with the fit's columns.
            good: The one whose price moves.

        Returns:
            Shares, 32 prices by G goods.

        Examples:
            >>> curves = fit.demand_curves(data, "fuel")
        """
        return predictions.demand_curves(self, data, good)

    def engel_curves(self, data: Panel) -> pd.DataFrame:
        """Every good's share as expenditure runs over the middle 98% of the training rows, all else at the means.

        Args:
            data: A panel with the fit's columns.

        Returns:
            Shares, 32 budgets by G goods.

        Examples:
            >>> curves = fit.engel_curves(data)
        """
        return predictions.engel_curves(self, data)

    def regularity(self, data: Panel) -> pd.Series:
        """Mean and largest departures from rationality, on the held-out rows if there are any.

        Args:
            data: A panel with the fit's columns.

        Returns:
            A Series, such as `symmetry_mean` and `curvature_max`.

        Examples:
            >>> departures = fit.regularity(data)
        """
        return regularity.regularity(self, data)

    def welfare(self, data: Panel, shock: Shock, *, at: str = "total", by: Any = None) -> pd.DataFrame:
        """The loss from a price change, in the units of expenditure. Any habit stock is fixed; see `welfare_path`.

        Args:
            data: A panel with the fit's columns.
            shock: A price change; see `Fit`.
            at: The "total" or "average" over all rows, all "rows", or the "means".
            by: Groups of rows; see `Fit`.

        Returns:
            `cv`, `ev` and `surplus` for each group or row. `cv` is `first_order` plus `substitution`.

        Examples:
            >>> loss = fit.welfare(data, {"fuel": 0.2})["cv"]
        """
        return welfare.welfare(self, data, shock, at, by)

    def welfare_path(
        self,
        data: Panel,
        shock: Shock,
        periods: int = 12,
        *,
        discount: float = welfare_path.DISCOUNT,
        delta: Any = None,
        strength: Any = None,
        stock: str | None = None,
    ) -> pd.DataFrame:
        """Each period's loss from a lasting price change as habits adapt, on average over the rows.

        The first is that of `welfare(at="average")`. The later ones add what past prices were found to do, as in
        `dynamics`, and are NaN where the long run is withheld, unless a habit is assumed.

        Args:
            data: A panel with the fit's columns.
            shock: A price change; see `Fit`.
            periods: How many to follow.
            discount: The factor for each period.
            delta: To assume a habit: its decay, for all goods or for each.
            strength: And its strength, likewise: the part of the stock that people feel they must buy.
            stock: And its kind, by default "quantity". One in logs adds `strength` times itself to each log share.

        Returns:
            For each period from 1: `cv`, and the `discounted_total` up to it. With replications, each has its 95%
            bounds, such as `cv_lower`. `assumed_delta` and `assumed_strength` mark an assumed habit.

        Examples:
            >>> path = fit.welfare_path(data, "fuel:+20%")
            >>> bool(path["cv"].iloc[-1] < path["cv"].iloc[0])
            True
        """
        given = welfare_path.assumed(data, delta, strength, stock)
        return welfare_path.welfare_path(self, data, shock, periods, discount, given)

    def tax(
        self,
        data: Panel,
        rates: Shock = (),
        *,
        at: str = "total",
        by: Any = None,
        unit_tax: Any = None,
        pass_through: float | str = 1.0,
        rebate: bool = False,
    ) -> pd.DataFrame:
        """What a tax raises, and what it costs. `incidence` adds the intervals.

        Args:
            data: A panel with the fit's columns.
            rates: Ad valorem, on the seller's price, and written as a shock.
            at: The "total" or "average" over all rows, all "rows", or the "means".
            by: Groups of rows; see `Fit`.
            unit_tax: Money on each physical unit, as a mapping or texts such as "cola:0.25".
            pass_through: The part of the tax at today's prices by which they rise, as 0.8 or "80%".
            rebate: Hand the revenue back, in equal sums for each head. It needs the whole budget.

        Returns:
            For each group or row: `revenue`, `cv`, `ev`, `deadweight_loss`, `expenditure`, and the taxed goods'
            `quantity_change` in percent. With a whole budget, `burden` is `cv` in percent of it. Where they apply,
            also `borne_by_sellers`, `rebate` and `net_burden`.

        Examples:
            >>> table = fit.tax(data, "fuel:+20%")
        """
        return tax.tax(self, data, tax.levy_of(data, rates, unit_tax, pass_through, rebate), at, by)

    def incidence(
        self,
        data: Panel,
        rates: Shock = (),
        *,
        by: Any = None,
        unit_tax: Any = None,
        pass_through: float | str = 1.0,
        rebate: bool = False,
    ) -> Incidence:
        """As `nds-jax tax`: the totals of `tax` for all rows and for each group, with 95% intervals.

        In a survey these allow for which households were drawn, as well as for the error in the fit.

        Args:
            data: A panel with the fit's columns.
            rates: As in `tax`.
            by: Groups of rows, such as "quintile"; see `Fit`.
            unit_tax: As in `tax`.
            pass_through: As in `tax`.
            rebate: As in `tax`.

        Returns:
            `.table`, by group and measure; `.quantities`, by group and good; and `.gaps`, the poorest quintile's
            burden less the richest's. Each has `estimate`, `se`, `lower` and `upper`.

        Examples:
            >>> revenue = fit.incidence(data, "fuel:+20%").table.loc["all", "revenue"]
        """
        return incidence.incidence(self, data, tax.levy_of(data, rates, unit_tax, pass_through, rebate), by)

    def cost_of_living(
        self, data: Panel, shock: Shock | None = None, *, at: str = "average", by: Any = None
    ) -> pd.DataFrame:
        """The true cost-of-living index beside Laspeyres, Paasche and Törnqvist.

        Args:
            data: A panel with the fit's columns.
            shock: Without one, each period is compared with the first.
            at: For a shock: the "average" over rows, all "rows", or the "means".
            by: Groups of rows; see `Fit`.

        Returns:
            The four indices, for each group, row or period.

        Examples:
            >>> indices = fit.cost_of_living(data, "fuel:+20%")
        """
        return welfare.cost_of_living(self, data, shock, at, by)

    def dynamics(self, data: Panel) -> Dynamics:
        """Aggregate elasticities at once and in the long run, and the half-life of the adjustment.

        The long run adds only what past prices were found to do; see `habit_test`. Where the data show no single
        stable one, it is NaN, `stable` is false, and a warning says why. With no such effect there is no half-life.

        Args:
            data: A panel with the fit's columns.

        Returns:
            `.steady_state` (G,), `.short_run` and `.long_run` (G, G), `.half_life`, `.stable` and `.unique`.

        Examples:
            >>> long_run = fit.dynamics(data).long_run
        """
        return dynamics.dynamics(self, data)

    def response(self, data: Panel, shock: Shock, *, periods: int = 26, duration: int | None = None) -> pd.DataFrame:
        """Shares of total spending in the training rows (period 0), and then as prices change in period 1.

        Args:
            data: A panel with the fit's columns.
            shock: A price change; see `Fit`.
            periods: How many to follow.
            duration: How many the change lasts; by default all.

        Returns:
            Shares, `periods` + 1 rows by G goods.

        Examples:
            >>> path = fit.response(data, "fuel:-10%", duration=2)
        """
        return dynamics.response(self, data, shock, periods, duration)

    def forecast(self, data: Panel) -> pd.DataFrame:
        """Shares of the held-out rows (or else of all), many steps ahead: their purchases never feed the history.

        Args:
            data: A panel with the fit's columns.

        Returns:
            Shares, those rows by G goods.

        Examples:
            >>> ahead = fit.forecast(data)
        """
        return predictions.forecast(self, data)

    def sales(self, data: Panel, shock: Shock | None = None, *, withdraw: Sequence[Any] | str = ()) -> pd.DataFrame:
        """Expected quantities one step ahead, from unconditional demand. No row's own sales are looked at.

        Args:
            data: A panel with the fit's columns. `read` takes a table with no sales too.
            shock: Changes prices in every row, with each row's history left as it was.
            withdraw: Goods to take off sale, likewise.

        Returns:
            Quantities, N rows by G goods; 0 for a good that is not on sale.

        Examples:
            >>> fit.sales(data, shock="fuel:+10%").shape
            (200, 3)
        """
        return sales.sales(self, data, shock, withdraw)

    def withdrawal_loss(self, data: Panel, withdraw: Sequence[Any] | str, *, choke: float) -> pd.Series:
        """What consumers lose when goods are taken off sale: the area under their demand, with spending free.

        Args:
            data: A panel with the fit's columns.
            withdraw: The goods.
            choke: The multiple of today's prices at which nobody is taken to buy. Data do not show it, and without one
                an inelastic good's loss has no bound.

        Returns:
            The loss in each row, in the units of expenditure.

        Examples:
            >>> loss = fit.withdrawal_loss(data, "fuel", choke=2).sum()
        """
        return sales.withdrawal_loss(self, data, withdraw, choke)

    def best_prices(
        self,
        data: Panel | Data,
        *,
        cost: Any = None,
        margin: Any = None,
        bounds: Any = None,
        rules: Data | None = None,
        cap: float | str | None = None,
        keep_revenue: bool = False,
        **situation: Any,
    ) -> Pricing:
        """The prices that earn most for one seller of all the goods.

        A fraction is written as 0.1 or "10%". Figures for goods are one for all, a mapping, or texts such as "tea:10%".

        Args:
            data: A panel with the fit's columns; or a path or DataFrame, whose columns may then be named below.
            cost: Of one more unit: a column, or figures.
            margin: In its place, price less cost as a fraction of the price: a column, or figures.
            bounds: The largest change in a price, by default 10%; a cut and a rise, such as (-0.05, 0.1); or "none".
                Prices also stay inside those seen, unless a rule forces one out.
            rules: A table with the column `good`, and any of `line`, `min_price`, `max_price`, `max_cut`, `max_rise`,
                `ending` and `step`. Goods with the same `line` share a price.
            cap: The most by which the average price may rise, with today's units as weights. 0 keeps it level.
            keep_revenue: Revenue may not fall.
            **situation: The keywords that `price` lists.

        Returns:
            A `Pricing`, with `.prices`, `.changes`, `.sensitivity`, `.curves` and `.caveats`.

        Examples:
            >>> rules = pd.DataFrame({"good": ["beans"], "step": [0.05]})
            >>> advice = shop.best_prices(sales, cost="cost", rules=rules, at="means", bounds="20%", hold="pods")
            >>> float(round(20 * advice.prices["new_price"][0], 9)).is_integer()
            True
        """
        costs, limits = {"cost": cost, "margin": margin}, {"bounds": bounds, "rules": rules}
        asked = costs | limits | {"cap": cap, "keep_revenue": keep_revenue} | situation
        return advice.price(self, data, asked, has_rivals=False)

    def equilibrium(
        self,
        data: Panel | Data,
        *,
        owner: Any = None,
        merge: Sequence[Any] | str = (),
        new_owner: Any = None,
        savings: float | str = 0.0,
        **situation: Any,
    ) -> Pricing:
        """The prices that rival owners set after a deal, a tax or a change in costs. Today's are an equilibrium.

        Args:
            data: As for `best_prices`.
            owner: Of each good: a column, or a mapping. A panel may have been read with it.
            merge: The owners that merge.
            new_owner: A column with each good's owner after a sale, or a mapping for the goods that are sold.
            savings: The fraction of their costs that the merging owners save.
            **situation: The keywords that `price` lists; and `cost` or `margin`, and `bounds`, which are not needed.

        Returns:
            A `Pricing`.

        Examples:
            >>> deal = shop.equilibrium(sales, owner="maker", new_owner={"decaf": "Acme"})
            >>> deal.prices["new_owner"][:4].tolist()
            ['Acme', 'Acme', 'Acme', 'Cove']
        """
        asked = {"owner": owner, "merge": merge, "new_owner": new_owner, "savings": savings} | situation
        return advice.price(self, data, asked, has_rivals=True)

    def price(self, data: Panel | Data, **options: Any) -> Pricing:
        """As `nds-jax price`: `equilibrium` if the goods have owners, and else `best_prices`.

        Args:
            data: As for `best_prices`.
            **options: The keywords of either, and those below, which both take.

        Other Parameters:
            vat (Any): The rates that the prices hold. Costs, margins, revenue and profit are without it.
            hold (Sequence): Goods whose prices stay as they are. One with no cost is taken to be someone else's.
            chain (bool): One price for each good in all units. Rivals change theirs by one percentage.
            run (str): "short", or "long" for prices that last.
            at (str): "latest" prices the rows that have no sales yet, or else each unit's last row. "means" prices
                each unit's mean row, and is the default for rivals unless some rows have no sales.
            periods (int): Price so many of each unit's last rows, each by itself.
            cost_shock (Any): Relative changes in costs.
            tax (Any): New ad valorem rates, on the seller's price.
            unit_tax (Any): New taxes on each unit, in money.
            category_elasticity (float): Of the volume of all the goods to all their prices, in place of the fitted one.

        Returns:
            A `Pricing`.

        Examples:
            >>> advice = shop.price(sales, cost="cost", at="means", bounds="20%", hold="pods")
            >>> advice.prices["good"][:4].tolist()
            ['beans', 'blend', 'decaf', 'pods']
        """
        return advice.price(self, data, options)

    def share_fn(self, data: Panel, row: int) -> ShareFn:
        """Shares as a function of prices and expenditure, with one row's context held fixed.

        A first-stage residual is set to zero, and the price of a good that is absent in that row is ignored.

        Args:
            data: A panel with the fit's columns.
            row: A position in it.

        Returns:
            A function from prices (G,), in the order of `data.goods`, and a scalar expenditure to shares (G,).

        Examples:
            >>> nds.slutsky_matrix(fit.share_fn(data, 0), data.prices[0], data.expenditure[0]).shape
            (3, 3)
        """
        return predictions.share_fn(self, data, row)

    def diagnostics(self, data: Panel) -> pd.DataFrame:
        """Checks of whether the training rows, and the training, can support the elasticities.

        Args:
            data: The panel that the fit was made with.

        Returns:
            A row for each check that applies, with the columns `check`, `passed` and `message`.

        Examples:
            >>> fit.diagnostics(data)["check"].tolist()[:2]
            ['price_variation', 'price_outliers']
        """
        return diagnostics(self, data)

    def interval(self, function: Callable[[Self], Any], *, level: float = 0.95) -> Interval:
        """A confidence interval for any function of a fit, from its replications.

        Args:
            function: From a fit to numbers, arrays, pandas objects, or tuples and dicts of them.
            level: Between 0 and 1.

        Returns:
            `.estimate`, `.lower` and `.upper`, each shaped like the function's result.

        Examples:
            >>> lower = fit.interval(lambda fit: fit.elasticities(data).marshallian).lower
        """
        return confidence_intervals.interval(function, self, level=level)

    def delta_bounds(
        self, function: Callable[[Self], Any], data: Panel, *, seed: int = 0, progress: bool = True
    ) -> DeltaBounds:
        """The least and greatest value of any function of a fit, over itself and refits across the identified set of δ.

        Args:
            function: From a fit to numbers, arrays, pandas objects, or tuples and dicts of them.
            data: The panel that the fit was made with.
            seed: Of the refits.
            progress: Show progress bars.

        Returns:
            `.estimate`, `.lower` and `.upper`, each shaped like the function's result; and `.by_delta`, a dict of that
            result under each δ.

        Examples:
            >>> bounds = fit.delta_bounds(lambda fit: fit.settings.delta, data)
            >>> bool(bounds.lower <= 0.7 <= bounds.upper)
            True
        """
        return delta_bounds.delta_bounds(self, function, data, seed, progress)

    def habit_test(self, data: Panel) -> HabitTest:
        """A test of state dependence: whether past prices move today's purchases as habit makes them do.

        It has the fit's calendar, instruments and clusters, and does not depend on the model. It assumes that prices,
        or their instruments, do not follow tastes.

        Args:
            data: A panel with a time column. Held-out rows are not used.

        Returns:
            A `HabitTest`, with `.verdict`, `.reason`, `.delta`, `.delta_interval` and `.by_good`.

        Examples:
            >>> fit.habit_test(data).verdict
            'habit'
        """
        return dynamics.habit_test(self, data)

    def exogeneity_test(self, data: Panel) -> pd.DataFrame:
        """Whether each share moves with its own first-stage residual, as it would not if prices were exogenous.

        Args:
            data: A panel with the fit's columns.

        Returns:
            `effect`, `se` and `p_value` for each good, and for all together by Bonferroni's bound.

        Examples:
            >>> endogenous = nds.sample("endogenous_ces", rows=200).data
            >>> table = nds.fit("laaids", endogenous, bootstrap=30).exogeneity_test(endogenous)
            >>> bool(table.loc["all goods", "p_value"] < 0.05)
            True
        """
        return exogeneity_test.exogeneity_test(self, data)

    def coefficients(self) -> pd.DataFrame:
        """The coefficients of Cobb–Douglas, LES, the translog, the AIDS family or EASI, with standard errors.

        Returns:
            A row for each coefficient.

        Examples:
            >>> table = fit.coefficients()
        """
        return coefficients.coefficients(self)

    def likelihood(self, data: Panel) -> pd.Series:
        """For a system with `coefficients`: the Gaussian likelihood of its errors in predicting the training rows.

        Args:
            data: The panel that the fit was made with.

        Returns:
            `log_likelihood`, `aic` and `bic`, with the numbers of free `coefficients` and of `rows`.

        Examples:
            >>> aic = fit.likelihood(data)["aic"]
        """
        return coefficients.likelihood(self, data)

    def restriction_tests(self, data: Panel) -> pd.DataFrame:
        """Wald and likelihood-ratio tests of homogeneity and symmetry, for LA-AIDS, AIDS or QUAIDS.

        Args:
            data: A panel with the fit's columns.

        Returns:
            A row for each test.

        Examples:
            >>> table = fit.restriction_tests(data)
        """
        return coefficients.restriction_tests(self, data)
