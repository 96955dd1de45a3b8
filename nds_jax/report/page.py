"""The report: one HTML file that needs no network, with the findings first."""

import os
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from nds_jax.data.account import account
from nds_jax.data.panel import Panel
from nds_jax.fitted import Fit
from nds_jax.io.table import count
from nds_jax.questions.shocks import Shock
from nds_jax.report import sections, units, words
from nds_jax.report.findings import Findings, gather
from nds_jax.report.markup import Html, bullets, tag
from nds_jax.runtime.atomic import atomic_write
from nds_jax.runtime.cache import caching

_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _head(title: str) -> Html:
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=_NOTHING_FROM_OUTSIDE, **{"http-equiv": "Content-Security-Policy"}),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html((files("nds_jax.report") / "page.css").read_text(encoding="utf-8"))),
    )


def headlines(found: Findings) -> dict[str, str]:
    """Each finding under its topic, the most useful first."""
    lines = {
        "Prices": words.prices(found) + words.doubt(found),
        "Accuracy": words.verdict(found),
        "Units": units.headline(found),
        "Habit": words.habit(found),
        "Welfare": words.loss(found),
        "Theory": words.rationality(found),
    }
    return {topic: text for topic, text in lines.items() if text}


def lead(findings: Mapping[str, str], caveats: Sequence[str]) -> list[Html]:
    """The findings under their topics, and a pointer to any warnings."""
    lines = (tag("span", tag("strong", f"{topic}. "), text) for topic, text in findings.items())
    link = tag("a", count(len(caveats), "warning"), href="#warnings")
    caution = tag("p", "Read these findings with the ", link, " below.", class_="caution")
    listed = bullets(lines, class_="findings")
    return [listed, caution] if caveats else [listed]


def _command(command: str) -> Html:
    """Lines break between flags, never after their dashes."""
    return tag("pre", tag("code", *(tag("span", part) for part in re.split("(?<= )(?=--)", command))))


def document(title: str, about: str, sections: Mapping[str, Sequence[Html]], command: str | None) -> str:
    """A whole page, of those sections that have content."""
    parts = {**sections, "Reproduce": [_command(command)] if command else []}
    anchors = {name: name.lower().replace(" ", "-") for name, content in parts.items() if content}
    links = (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())
    header = tag("header", tag("h1", title), tag("p", about), tag("nav", *links))
    main = tag("main", *(tag("section", tag("h2", name), *parts[name], id=anchor) for name, anchor in anchors.items()))
    body = tag("body", header, main, tag("footer", f"Made with nds_jax {version('nds_jax')}."))
    return f"<!DOCTYPE html>\n{tag('html', _head(title), body, lang='en')}\n"


def render(found: Findings, *, command: str | None = None, caveats: Sequence[str] = ()) -> str:
    """The page. `command` reproduces the fit, and `caveats` are shown beside those of the findings."""
    data, caveats = found.data, list(dict.fromkeys([*caveats, *found.caveats]))
    parts = {
        "Checks": sections.checks(found),
        "Findings": lead(headlines(found), caveats),
        "Accuracy": sections.accuracy(found),
        "Elasticities": sections.elasticities(found),
        "Unit values": sections.unit_values(found),
        "Units": units.section(found),
        "Demand curves": sections.curves(found),
        "Engel curves": sections.engel_curves(found),
        "Habit": sections.habit(found),
        "Welfare": sections.welfare(found),
        "Regularity": sections.regularity(found),
        "Warnings": [bullets(caveats) if caveats else tag("p", "None.")],
        "Data": [bullets(account(data))],
        "Model": sections.estimation(found),
    }
    source = f" of {data.layout.source}" if data.layout.source not in ("", "DataFrame") else ""
    about = f"The {found.fit.model.name} model, fitted to {count((~data.is_test).sum(), 'row')}{source}."
    return document(f"Demand for {len(data.goods):,} goods", about, parts, command)


@caching()
def write_report(
    fit: Fit,
    data: Panel,
    path: str | os.PathLike[str],
    *,
    shock: Shock | None = None,
    by: Any = None,
    focus: Any = None,
) -> Findings:
    """Writes one HTML page with a fit's findings, figures and tables.

    Args:
        fit: From `fit` or `load`.
        data: The panel that it was made from.
        path: The HTML file. The write is atomic.
        shock: A price change to cost, such as "tea:+10%". By default a 10% rise in each price alone.
        by: Groups to split its cost by, as in `Fit`.
        focus: The good that the sentences are about. By default the largest.

    Returns:
        The findings that the page shows.

    Examples:
        >>> findings = nds.write_report(fit, data, "report.html")
    """
    found = gather(fit, data, shock=shock, by=by, focus=focus)
    with atomic_write(path) as file:
        file.write(render(found).encode())
    return found
