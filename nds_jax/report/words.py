"""The findings in plain sentences, for the terminal and the page."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nds_jax.errors import listing, option
from nds_jax.questions.elasticities import are_chances
from nds_jax.questions.summary import ONE_STEP
from nds_jax.report.canvas import decimals

if TYPE_CHECKING:
    from nds_jax.report.findings import Findings

_TIE = 0.002  # errors this close, relative to ours, are level
_ROUNDING = {"float64": 1e-8, "float32": 1e-3}  # departures from rationality below this are not real


def number(value: Any) -> str:
    """Three significant digits, or all of the whole part; blank for a missing number."""
    if pd.isna(value):
        return ""
    return (f"{value:z,.0f}" if abs(value) >= 99.95 or value == 0 else f"{value:#.3g}").replace("-", "−")


def changes(shock: str) -> str:
    """`tea:+10%` as it reads in a sentence."""
    return re.sub(r"(.+?):([-+][\d.]+%)(, |$)", r"\2 on “\1”\3", shock)


def own(matrix: pd.DataFrame) -> pd.Series:
    """The diagonal: each good against its own price."""
    return pd.Series(np.diag(matrix), matrix.index)


def within(lower: float, upper: float, show: Any = number) -> str:
    return "" if np.isnan(lower) else f" (95% interval {show(lower)} to {show(upper)})"


def accuracy(comparison: pd.DataFrame) -> list[str]:
    """Whether the fit, which is the first model of `Fit.compare`, beats its baselines."""
    held_out = "test" in comparison.index.unique("split")
    errors = comparison.xs("test" if held_out else "train", level="split")
    name, ours, baselines = errors.index[0], errors.iloc[0], errors.iloc[1:]
    where, gaps = "On the held-out rows" if held_out else "On the training rows", baselines / ours - 1
    best = baselines["rmse"].idxmin()
    scores = f"RMSE of shares {ours['rmse']:#.3g}, against {baselines['rmse'][best]:#.3g} for {best}"
    if (winners := baselines.index[gaps["rmse"] < -_TIE]).size:
        lines = [f"{where} the {name} model loses to {listing(winners)}: {scores}."]
    else:
        verdict = "beats every baseline" if gaps["rmse"][best] > _TIE else "is level with the best baseline"
        lines = [f"{where} the {name} model {verdict}: {scores}."]
        if (winners := baselines.index[gaps["kl"] < -_TIE]).size:
            lines.append(
                f"By KL it loses to {listing(winners)}: {ours['kl']:#.3g} against {baselines['kl'].min():#.3g}."
            )
    if not held_out:
        lines.append(
            f"Nothing was held out, so this is in-sample and favours flexible models. "
            f"{option('test_from')} or {option('test_share')} is fairer."
        )
    return lines


def verdict(found: "Findings") -> str:
    """How well the fit predicts, and on what terms."""
    lines = ["The baselines could not be fitted."] if found.comparison is None else accuracy(found.comparison)
    if found.fit.settings.kernel.channels:
        lines.append(ONE_STEP)
    return " ".join(lines)


def doubt(found: "Findings") -> str:
    """What to add to a finding, for each failed check that withholds nothing."""
    failed = found.diagnostics.query("~passed")["check"].tolist()
    settled = {"budgets", *(check.check for check in found.fit.failures if check.prices)}
    if not (failed := [check for check in failed if check not in settled]):
        return ""
    checks = "checks" if len(failed) > 1 else "check"
    return f" Do not rely on this: it rests on the failed {checks} {listing(failed)}."


def checklist(diagnostics: pd.DataFrame) -> list[str]:
    return [
        f"{'passed' if passed else 'FAILED'}  {check}: {message}" for check, passed, message in diagnostics.to_numpy()
    ]


def _held_fixed(found: "Findings") -> str:
    is_free = found.data.layout.has_income or are_chances(found.fit)
    return "" if is_free else ", with the total spent on these goods held fixed"


def _withheld(found: "Findings") -> list[str]:
    sentences = [check.message for check in found.fit.failures if check.prices]
    for line in () if found.joint is None else found.joint.estimate:
        estimate, lower, upper = (part.loc[line, line] for part in found.joint or ())
        if np.isfinite(estimate):
            sentences.append(
                f"The joint elasticity of “{line}” is {decimals(estimate)}{within(lower, upper, decimals)}."
            )
    return sentences


def prices(found: "Findings") -> str:
    estimate, lower, upper = (own(part.marshallian) for part in found.aggregate)
    focus, sold = found.focus, estimate[found.shares.index[found.shares > 0]].dropna()
    if focus not in sold:
        return " ".join(_withheld(found)) or f"“{focus}” has no elasticity."
    which = "the largest good with" if focus == found.shares.index[0] else "which has"
    whole, what = (
        ("choices", "the chance of choosing it") if are_chances(found.fit) else ("spending", "its total quantity")
    )
    sentences = [
        f"A 1% rise in the price of “{focus}”, {which} {found.shares[focus]:.0%} of {whole}, changes {what} by "
        f"{decimals(estimate[focus])}%{within(lower[focus], upper[focus], decimals)}{_held_fixed(found)}.",
        _substitutes(found),
    ]
    if len(sold) > 1:
        sentences.append(
            f"Own-price elasticities run from {decimals(sold.min())} for “{sold.idxmin()}” to {decimals(sold.max())} "
            f"for “{sold.idxmax()}”."
        )
    if (rising := sold.index[sold > 0]).size:
        sentences.append(f"Demand rises with its own price for {listing(rising)}, which is implausible.")
    return " ".join([*sentences, *_withheld(found)])


def _substitutes(found: "Findings") -> str:
    estimate, lower, upper = (part.marshallian[found.focus].drop(found.focus) for part in found.aggregate)
    if not estimate.max() > 0:
        return f"No other good sells more when the price of “{found.focus}” rises, with total spending fixed."
    gainer = estimate.idxmax()
    return (
        f"The good that gains most from that rise, for its size, is “{gainer}”: {decimals(estimate[gainer])}%"
        f"{within(lower[gainer], upper[gainer], decimals)}."
    )


def _runs(found: "Findings") -> str:
    if found.dynamics is None:
        return "" if found.fit.settings.kernel.channels else " The model is static, so it has only a short run."
    focus, short = found.focus, own(found.dynamics.estimate.short_run)[found.focus]
    if not found.dynamics.estimate.stable or np.isnan(short):
        why = found.fit.carryover.why_withheld if found.fit.carryover else ""
        is_said = found.habit is not None and why == found.habit.reason
        return " The long run is withheld." + (f" {why}" if why and not is_said else "")
    estimate, lower, upper = (own(part.long_run)[focus] for part in found.dynamics)
    return (
        f" The own-price elasticity of “{focus}” is {decimals(short)} at once and {decimals(estimate)} in the long "
        f"run{within(lower, upper, decimals)}."
    )


def habit(found: "Findings") -> str:
    if found.fit.settings.state == "placebo":
        return "The habit stock is a placebo, so any gain from it is not habit."
    if found.habit is None:
        return "The model is static, so it has only a short run, and habit was not tested."
    return f"Verdict: {found.habit.verdict}. {found.habit.summary()}{_runs(found)}{doubt(found)}"


def cost(welfare: pd.DataFrame, position: int = 0) -> str:
    """The total in a `welfare_table` or, if it has a row for each good, the line at `position`."""
    line = welfare.iloc[position if welfare["shock"].nunique() > 1 else 0]
    change = f"A price change of {changes(line['shock'])}"
    if not np.isfinite(line["cv"]):
        return f"The cost of a price change of {changes(line['shock'])} is withheld, or is not finite in this model."
    size, bounds = abs(line["cv"]), sorted(np.copysign(1, line["cv"]) * line[["cv_lower", "cv_upper"]])
    return (
        f"{change} {'costs' if line['cv'] >= 0 else 'saves'} consumers {number(size)}"
        f"{within(*bounds)} {'over all rows' if line['at'] == 'total' else 'on the mean budget'}, or "
        f"{size / line['expenditure']:.2%} of spending (compensating variation, in the units of the data)."
    )


def loss(found: "Findings") -> str:
    return "" if found.welfare is None else cost(found.welfare, found.data.position(found.focus)) + doubt(found)


def rationality(found: "Findings") -> str:
    if found.regularity is None:
        return ""
    conditions = {
        "adding_up": "adding-up",
        "homogeneity": "homogeneity",
        "symmetry": "symmetry",
        "curvature": "negativity",
        "negative_shares": "the bound of zero on shares",
    }
    worst = {text: found.regularity[f"{name}_max"] for name, text in conditions.items()}
    limit = _ROUNDING[found.fit.compute.dtype.name]
    if broken := [f"{text} (by up to {size:.2g})" for text, size in worst.items() if not size <= limit]:
        return f"The fitted demand breaks {listing(broken)}, so its welfare figures are approximate."
    where = "at every price, by construction" if found.fit.model.rational else "on all rows checked"
    return f"The fitted demand is that of a rational consumer {where}."
