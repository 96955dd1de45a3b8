"""The body of the report: a function for each section, which returns its parts, or none if it has nothing to show."""

import numpy as np
import pandas as pd

from nds_jax.errors import option
from nds_jax.questions.elasticities import are_chances
from nds_jax.questions.shocks import describe_shock, price_factors
from nds_jax.report import plots, words
from nds_jax.report.canvas import decimals
from nds_jax.report.findings import Findings
from nds_jax.report.markup import MOST_LINES, Html, figure, folded, table, tag, with_bounds

_MOST_CURVES = 12
_MOST_CURVE_CELLS = 2_000_000  # rows × goods; each curve takes a pass over them
_TITLES = {
    "first_stage": "First stage: how well the instruments predict what they stand in for",
    "exogeneity": "Test that prices are exogenous",
    "restriction_tests": "Tests of homogeneity and symmetry",
    "likelihood": "Likelihood of the training rows",
    "coefficients": "Coefficients",
}
_ABOUT_HABIT = (
    "Tastes that last make past purchases predict today's, just as habit does. But only with habit or stockpiling do "
    "past prices matter, so the verdict and the long run rest on those. Both assume that prices do not follow tastes."
)
_CONDITIONS = {
    "adding_up": "Adding-up: shares sum to 1",
    "homogeneity": "Homogeneity: only relative prices matter",
    "symmetry": "Symmetry of the Slutsky matrix",
    "curvature": "Negativity: compensated demand slopes down",
    "negative_shares": "No share is below zero",
}


def _largest(found: Findings, most: int) -> tuple[list[str], str]:
    """The goods with most spending, the focus among them, and words that say so if some were left out."""
    goods = list(found.shares.index[:most])
    if found.focus not in goods:
        return [*goods[:-1], found.focus], f" for “{found.focus}” and the {most - 1} largest goods"
    return goods, f" for the {most} largest goods" if len(found.shares) > most else ""


def checks(found: Findings) -> list[Html]:
    lines = [
        tag(
            "li",
            tag("strong", "Passed" if passed else "Failed"),
            " ",
            tag("span", tag("code", check), " ", message),
            class_="passed" if passed else "failed",
        )
        for check, passed, message in found.diagnostics.sort_values("passed", kind="stable").to_numpy()
    ]
    return [tag("ul", *lines, class_="checks")]


def accuracy(found: Findings) -> list[Html]:
    if found.comparison is None:
        return [table(found.fit.metrics)]
    about = "The baselines learn from the same training rows. The regressions have the same inputs as the fit."
    return [
        tag("p", words.verdict(found)),
        figure(plots.comparison(found.comparison), about),
        table(found.comparison.rename(columns=str.upper).rename_axis(["Model", "Rows"])),
    ]


def elasticities(found: Findings) -> list[Html]:
    (goods, which), order = _largest(found, plots.MOST_NUMBERED), found.shares.index
    replications, estimate = found.fit.replications, found.aggregate.estimate

    def heatmap(kind: str, names: list[str], about: str) -> Html:
        return figure(plots.elasticities(*(getattr(part, kind).loc[names, names] for part in found.aggregate)), about)

    joint = []
    if found.joint is not None:
        columns = {line: with_bounds((part[line] for part in found.joint), decimals) for line in found.joint.estimate}
        about = "The prices of these goods only move together. Each column is for 1% on all of them."
        joint = [tag("p", about), table(pd.DataFrame(columns).rename_axis("Good"))]
    if estimate.marshallian.isna().all(axis=None):
        return [tag("p", words.prices(found)), *joint]

    intervals = f"95% intervals come from {replications.describe()}." if replications else "This fit has no intervals."
    bold = " Under each is its interval; bold means that it excludes 0." if replications else ""
    is_choice = are_chances(found.fit)
    kind, fixed = (
        ("Elasticities of the chances", "")
        if is_choice
        else ("Marshallian elasticities", ", with total spending fixed")
    )
    parts = [
        tag("p", f"These are elasticities {estimate.marshallian.attrs['at']}, over the training rows. {intervals}"),
        heatmap("marshallian", goods, f"{kind}{which}{fixed}.{bold}"),
    ]
    if which:
        white = " A cell whose interval includes 0 is white." if replications else ""
        parts.append(heatmap("marshallian", list(order), f"All {len(order):,} goods, the largest first.{white}"))
    columns = {
        "Own price": [words.own(part.marshallian) for part in found.aggregate],
        "Own price, at the means": [words.own(part.marshallian) for part in found.elasticities],
        "Own price, compensated": [words.own(part.hicksian) for part in found.aggregate],
        "Expenditure": [part.expenditure for part in found.aggregate],
    }
    lines = {"Share (%)": 100 * found.shares}
    lines |= {name: with_bounds(parts, decimals) for name, parts in columns.items() if parts[0].notna().any()}
    parts += [table(pd.DataFrame(lines).loc[order].rename_axis("Good")), *joint]
    if is_choice:
        return parts
    compensated = heatmap("hicksian", goods, f"Hicksian elasticities{which}, with utility fixed.{bold}")
    return [*parts, folded("Compensated heatmap", compensated)]


def unit_values(found: Findings) -> list[Html]:
    if found.deaton is None:
        return []
    lines = found.deaton.by_response.set_index("good")
    ours = [words.own(part.marshallian).reindex(lines.index) for part in found.elasticities]
    columns = {
        "Assumption": lines["assumption"],
        "Response": lines["response"].map(decimals),
        "Deaton's estimator": with_bounds((lines[end] for end in ("elasticity", "lower", "upper")), decimals),
        "This fit": with_bounds((lines["response"] * part for part in ours), decimals),
        "This fit, with quality": with_bounds((lines["response"] * (1 + part) - 1 for part in ours), decimals),
    }
    about = (
        "These are own-price elasticities at the means. If people trade down as a price rises, its unit value responds "
        "by less than 1, and unit values alone cannot show by how much. The rest of this page assumes 1. Deaton's "
        "assumption is that people trade down as they do when they are poorer. The first two columns of elasticities "
        "are of physical quantities; the last also counts a fall in quality as less of the good."
    )
    order = np.argsort(pd.factorize(lines.index)[0], kind="stable")
    return [tag("p", about), table(pd.DataFrame(columns).iloc[order].rename_axis("Good"))]


def curves(found: Findings) -> list[Html]:
    goods, which = _largest(found, _MOST_CURVES if found.data.prices.size <= _MOST_CURVE_CELLS else 3)
    unknown = found.aggregate.estimate.marshallian.isna().all()
    moves = dict(zip(found.fit.goods, np.ptp(found.fit.price_range, axis=0) > 0, strict=True))
    if not (goods := [good for good in goods if not unknown[good] and moves[good]]):
        return []
    figures = [
        figure(plots.demand_curve(found.fit, found.data, good), f"Share of {good} against its price", caption=False)
        for good in goods
    ]
    about = (
        f"Each line is the fitted share{which} as the good's own price moves, with all else at its mean. The dots are "
        "rows of the data, in which everything else moves too, so they need not follow the line."
    )
    return [tag("p", about), tag("div", *figures, class_="curves")]


def engel_curves(found: Findings) -> list[Html]:
    if (lines := found.engel_curves) is None or lines.estimate.isna().all(axis=None):
        return []
    goods, which = _largest(found, _MOST_CURVES)
    figures = [
        figure(
            plots.engel_curve(found.data, *(part[good] for part in lines)),
            f"Share of {good} against total spending",
            caption=False,
        )
        for good in goods
    ]
    band = " The band is its 95% interval." if found.fit.replications else ""
    about = (
        f"Each line is the fitted share{which} as total spending grows, with prices and all else at their means.{band} "
        "A dot is the mean of a twentieth of the training rows. Richer households differ in other ways too, so the "
        "dots need not follow the line."
    )
    return [tag("p", about), tag("div", *figures, class_="curves")]


def habit(found: Findings) -> list[Html]:
    parts = [tag("p", words.habit(found))]
    if found.habit is not None:
        parts.append(tag("p", _ABOUT_HABIT))
    if found.dynamics is not None and found.dynamics.estimate.long_run.notna().any(axis=None):
        goods, which = _largest(found, MOST_LINES)
        about = f"Own-price elasticities{which} in the short run and the long, of total demand."
        runs = {
            title: with_bounds((words.own(getattr(part, run)) for part in found.dynamics), show=decimals)
            for title, run in (("Short run", "short_run"), ("Long run", "long_run"))
        }
        parts += [
            figure(plots.long_run(found.dynamics.estimate, goods=goods), about),
            table(pd.DataFrame(runs).loc[found.shares.index].rename_axis("Good")),
        ]
    if found.response is not None and found.response.notna().all(axis=None):
        shock = describe_shock(found.data.goods, price_factors(found.data, found.shock))
        about = f"The goods that move most after a price change of {words.changes(shock)}, lasting from period 1 on."
        parts.append(figure(plots.response(found.response), about))
    return parts


def welfare(found: Findings) -> list[Html]:
    if (lines := found.welfare) is None:
        return []
    if each_good := lines["shock"].nunique() > 1:
        lines = lines.sort_values("cv", ascending=False)
    lines = lines.set_index("shock" if each_good else "group").rename_axis("Price change" if each_good else "Group")
    about = (
        "Compensating variation (CV) is the money that would leave consumers as well off as before, and equivalent "
        "variation (EV) what they would pay to avoid the change. CV is the first-order cost of the old basket, plus a "
        "substitution term for what switching saves."
    )
    if found.fit.settings.kernel.channels:
        about += " Habits are held where they were, so this is a short-run cost."
    parts = [tag("p", words.loss(found)), tag("p", about)]
    if len(bars := (lines if each_good else lines.iloc[1:]).dropna(subset="cv")):
        some = f" The {MOST_LINES} largest of {len(bars):,} are shown." if len(bars) > MOST_LINES else ""
        bars = bars.nlargest(MOST_LINES, "cv") if some else bars
        what = "a rise in each price alone, on the mean budget" if each_good else "each group"
        parts.append(figure(plots.welfare(bars["cv"], bars["cv_lower"], bars["cv_upper"]), f"CV for {what}.{some}"))
    columns = {
        name.upper(): with_bounds(lines[name + end] for end in ("", "_lower", "_upper")) for name in ("cv", "ev")
    }
    columns |= {"First order": lines["first_order"], "Substitution": lines["substitution"]}
    if found.fit.layout.has_income or len(lines) == 1 or each_good:
        columns["CV, % of spending"] = 100 * lines["cv"] / lines["expenditure"]
    else:
        parts.append(tag("p", f"Which group bears more depends on its whole budget, so it takes {option('income')}."))
    if "path_dependence" in lines and lines["path_dependence"].any():
        columns["Path dependence"] = lines["path_dependence"]
    return [*parts, table(pd.DataFrame(columns)), *_over_time(found.welfare_path)]


def _over_time(path: pd.DataFrame | None) -> list[Html]:
    if path is None or path["cv"].isna().any():
        return []
    last = path.iloc[-1]
    bounds = words.within(last.get("discounted_total_lower", np.nan), last.get("discounted_total_upper", np.nan))
    about = (
        f"A lasting price change of {words.changes(path.attrs['shock'])}, with each period judged by its own tastes. "
        "It is the mean of the rows' costs, which differs a little from the cost on the mean budget. "
        f"Discounted by {path.attrs['discount']:g} a period, the {len(path)} periods' CV for the average row adds "
        f"up to {words.number(last['discounted_total'])}{bounds}."
    )
    return [figure(plots.welfare_path(path), about)]


def regularity(found: Findings) -> list[Html]:
    if (measures := found.regularity) is None:
        return []
    lines = [(text, measures[f"{name}_mean"], measures[f"{name}_max"]) for name, text in _CONDITIONS.items()]
    failures = f" Negativity fails in {measures['curvature_violations']:.1%} of the rows checked."
    return [
        tag("p", words.rationality(found) + failures * bool(measures["curvature_violations"])),
        table(pd.DataFrame(lines, columns=["Condition", "Mean departure", "Largest"])),
    ]


def estimation(found: Findings) -> list[Html]:
    fit = found.fit
    settings = ", ".join(f"{name}={value}" for name, value in fit.settings.describe().items())
    parts = [tag("p", f"Settings: {settings}."), *(tag("p", note) for note in fit.notes)]
    if len(candidates := fit.candidates):
        varying = candidates.loc[:, candidates.nunique(dropna=False) > 1]
        parts.append(folded(f"The {len(candidates)} candidates, compared on {fit.validation}", table(varying)))
    if len(fit.estimates):
        names = {"choosing": "block", "weights": "weights that the data determine"}
        parts.append(folded("The priors' strengths, and any δ", table(fit.estimates.rename(columns=names))))
    for name, lines in found.estimation.items():
        parts += [tag("h3", _TITLES[name]), table(lines)]
    return parts
