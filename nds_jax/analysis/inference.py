"""The methods of `Fit` that say how far its answers can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from nds_jax.analysis import coefficients, intervals, withheld
from nds_jax.analysis.diagnostics.checklist import checklist
from nds_jax.analysis.exogeneity import exogeneity_test
from nds_jax.analysis.intervals import Interval
from nds_jax.carryover.inquiry import Inquiry, digest
from nds_jax.carryover.results import HabitTest
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimate.bootstrap import Resamples
from nds_jax.estimate.bounds import across_identified_set
from nds_jax.estimate.estimation import Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Inference(Estimate):
    resamples: Resamples | None
    first_stage: pd.DataFrame | None  # the strength of the instruments

    def diagnostics(self, data: Panel) -> pd.DataFrame:
        """Checks of whether the training rows, and the training, can support the elasticities.

        Args:
            data: The panel that the fit was made with.

        Returns:
            A line for each check that applies, with the columns `check`, `passed` and `message`.

        Examples:
            >>> fit.diagnostics(data)["check"].tolist()[:2]
            ['price_variation', 'price_outliers']
        """
        known, checks = {good for check in self.failures for good in check.prices}, []
        for check in checklist(self, data.train):
            late = " But this fit was made on other rows, or before that check, so it still gives them. Fit it again."
            checks.append(check if known >= set(check.prices) else check._replace(message=check.message + late))
        return pd.DataFrame(checks)[["check", "passed", "message"]]

    def interval(self, function: Callable[[Self], Any], *, level: float = 0.95) -> Interval:
        """A confidence interval for any function of a fit, from its resamples.

        Args:
            function: From a fit to numbers, arrays, pandas objects, or tuples and dicts of them.
            level: Between 0 and 1.

        Returns:
            `.estimate`, `.lower` and `.upper`, each shaped like the function's result.

        Examples:
            >>> lower = fit.interval(lambda fit: fit.elasticities(data).marshallian).lower
        """
        return intervals.confidence(function, intervals.Refits(self, self.resamples), level)

    def delta_bounds(self, function: Callable[[Self], Any], data: Panel, *, seed: int = 0) -> Interval:
        """The least and greatest value of any function of a fit, over refits across the identified set of δ.

        Args:
            function: From a fit to numbers, arrays, pandas objects, or tuples and dicts of them.
            data: The panel that the fit was made with.
            seed: Of the refits.

        Returns:
            `.estimate`, `.lower` and `.upper`, each shaped like the function's result.

        Examples:
            >>> bounds = fit.delta_bounds(lambda fit: fit.dynamics(data).half_life, data)  # doctest: +SKIP
        """
        return intervals.extremes(function, self, across_identified_set(self, data, seed))

    def habit_test(self, data: Panel) -> HabitTest:
        """Whether past prices move today's purchases, as habit makes them do and lasting tastes do not.

        It has the fit's calendar, instruments and clusters, and does not depend on the model. It assumes that prices,
        or their instruments, do not follow tastes.

        Args:
            data: A panel with a time column. Held-out rows are not used.

        Returns:
            A `HabitTest`, with `.verdict`, `.reason`, `.delta` and `.delta_interval`.

        Examples:
            >>> fit.habit_test(data).verdict
            'habit'
        """
        if not isinstance(data, Panel):
            raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `fit.read`.")
        train = data.train
        if self.carryover is not None and self.carryover.digest == digest(train):
            return self.carryover.test
        scheme = self.resamples.scheme if self.resamples else None
        return Inquiry(train, self.calendar, scheme, self.carryover.stock if self.carryover else None).test

    def exogeneity_test(self, data: Panel) -> pd.DataFrame:
        """Whether each share moves with its own first-stage residual, as it would not if prices were exogenous.

        Args:
            data: A panel with the fit's columns.

        Returns:
            `effect`, `se` and `p_value` for each good, and for all together by Bonferroni's bound.

        Examples:
            >>> table = fit.exogeneity_test(data)  # doctest: +SKIP
        """
        if self.calibration.first_stage is None:
            raise InputError(
                f"The test of exogeneity needs a control function for prices. Fit with {option('instruments')}."
            )
        return withheld.lines(self, exogeneity_test(data, intervals.Refits(self, self.resamples)))

    def coefficients(self) -> pd.DataFrame:
        """The coefficients of Cobb–Douglas, LES, the translog, the AIDS family or EASI, with standard errors.

        Returns:
            A line for each coefficient.

        Examples:
            >>> table = fit.coefficients()
        """
        return withheld.lines(self, coefficients.coefficients(self))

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
            A line for each test.

        Examples:
            >>> table = fit.restriction_tests(data)
        """
        return coefficients.restriction_tests(self, data)
