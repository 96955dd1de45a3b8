"""A fit's standard answers, as the tables and the JSON of `nds-jax fit`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.fitted import Fit
from nds_jax.questions.confidence_intervals import Interval
from nds_jax.questions.findings import Answers, standard_answers
from nds_jax.questions.shocks import Shock
from nds_jax.questions.size_limits import cell_rows, elasticity_rows


@dataclass(frozen=True, eq=False)
class Findings(Answers):
    """What `gather` and `write_report` return."""

    fit: Fit

    def tables(self) -> dict[str, pd.DataFrame | pd.Series]:
        """Each part as a table, under the name of its file."""
        parts = {
            "diagnostics": self.diagnostics,
            "aggregate_elasticities": elasticity_rows(self.aggregate),
            "elasticities": elasticity_rows(self.elasticities),
            "free_elasticities": None if self.free is None else cell_rows(self.free._asdict()),
            "joint_elasticities": None if self.joint is None else cell_rows(self.joint._asdict()),
            "benchmarks": self.comparison,
            "deaton": self.deaton and self.deaton.by_response,
            "unit_errors": self.unit_errors,
            "welfare": self.welfare,
            "welfare_path": self.welfare_path,
            "regularity": None if self.regularity is None else self.regularity.rename_axis("measure").rename("value"),
            "engel_curves": None if self.engel_curves is None else cell_rows(self.engel_curves._asdict()),
            "long_run": None if self.dynamics is None else _long_run_rows(self.dynamics),
            "choices": self.fit.choices
            if len(self.fit.choices)
            else pd.DataFrame(columns=["choosing", "validation_kl"]),
        }
        return {name: table for name, table in parts.items() if table is not None} | self.estimation

    def metrics(self) -> dict[str, Any]:
        """The errors of the fit and of its baselines, with its settings and caveats."""

        def by_split(table: pd.DataFrame) -> dict[str, Any]:
            return {"train": None, "test": None} | table.to_dict("index")

        baselines = [] if self.comparison is None else self.comparison.index.unique("model")[1:]
        return by_split(self.fit.metrics) | {
            "converged": self.fit.converged,
            "solver": self.fit.solver,
            "habit": self.habit and self.habit.describe(),
            "benchmarks": {
                name: by_split(self.comparison.loc[name]) for name in baselines if self.comparison is not None
            },
            "category_elasticity": self.category and self.category.estimate,
            "settings": self.fit.settings.describe(),
            "warnings": list(self.caveats),
        }


def _long_run_rows(found: Interval) -> pd.DataFrame:
    suffixes = ("", "_lower", "_upper")
    return cell_rows(
        {
            run + suffix: getattr(part, run)
            for run in ("short_run", "long_run")
            for suffix, part in zip(suffixes, found, strict=True)
        }
    )


def gather(fit: Fit, data: Panel, *, shock: Shock | None = None, by: Any = None, focus: Any = None) -> Findings:
    """The answers to every standard question about the panel that a fit was made from."""
    return Findings(**vars(standard_answers(fit, data, shock=shock, by=by, focus=focus)))
