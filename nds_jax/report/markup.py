"""Pieces of HTML. Text is escaped unless it is already `Html`."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes

from nds_jax.report.tables import flat
from nds_jax.report.words import number

MOST_LINES = 20  # of a table or a chart of goods; the rest of a table folds away
_MOST_FOLDED = 1000
_SHRINK = 0.72  # a figure scrolls rather than shrink further than this


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, /, *children: Any, **attributes: str) -> Html:
    """An element. A trailing underscore lets an attribute have a keyword's name, as in `class_`."""
    opening = name + "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inside = "".join(child if isinstance(child, Html) else escape(str(child)) for child in children)
    return Html(f"<{opening}>" if name in ("img", "meta", "link") else f"<{opening}>{inside}</{name}>")


def bullets(lines: Iterable[str], **attributes: str) -> Html:
    return tag("ul", *(tag("li", line) for line in lines), **attributes)


def folded(title: str, *children: Any) -> Html:
    return tag("details", tag("summary", title), *children)


def with_bounds(parts: Iterable[pd.Series], show: Callable[[float], str] = number) -> pd.Series:
    """Cells that hold a number and, where it has one, its interval. `parts` are the estimate and both bounds."""
    estimate, lower, upper = parts

    def cell(value: float, low: float, high: float) -> Html:
        bounds = [" ", tag("small", f"[{show(low)}, {show(high)}]")] if pd.notna(low) else []
        return tag("span", show(value) if pd.notna(value) else "", *bounds)

    return pd.Series(list(map(cell, estimate, lower, upper)), estimate.index, object)


def shown(values: pd.DataFrame, show: Callable[[float], str]) -> pd.DataFrame:
    """Numbers as cells that `show` has written."""
    cells = [[tag("span", show(value)) for value in line] for line in values.to_numpy()]
    return pd.DataFrame(cells, values.index, values.columns, object)


def _grid(frame: pd.DataFrame) -> Html:
    numeric = [pd.api.types.is_numeric_dtype(column) or isinstance(column.iloc[0], Html) for _, column in frame.items()]

    def line(kind: str, values: Any) -> Html:
        texts = (number(value) if isinstance(value, float) or value is None else value for value in values)
        sides = ({"class_": "number"} if right else {} for right in numeric)
        return tag("tr", *(tag(kind, text, **side) for text, side in zip(texts, sides, strict=True)))

    body = tag("tbody", *(line("td", values) for values in frame.itertuples(index=False)))
    return tag("div", tag("table", tag("thead", line("th", frame.columns)), body), class_="scroll", tabindex="0")


def table(values: pd.DataFrame | pd.Series) -> Html:
    frame = flat(values)
    if len(frame) <= MOST_LINES:
        return _grid(frame) if len(frame) else Html("")
    rest = frame.iloc[MOST_LINES : MOST_LINES + _MOST_FOLDED]
    title = f"{len(rest):,} more lines, of {len(frame):,} in all"
    return tag("div", _grid(frame.iloc[:MOST_LINES]), folded(title, _grid(rest)))


def figure(ax: Axes, description: str, *, caption: bool = True) -> Html:
    """The plot as an SVG image within the page, where the browser's fonts draw any script."""
    drawing, file = ax.figure.figure, io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "nds_jax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawing.savefig(file, format="svg", dpi=150, metadata={"Date": None})
    source, width = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode(), drawing.get_figwidth()
    smallest = f";--smallest:{96 * _SHRINK * width:.0f}px" if width > 5.5 else ""
    image = tag("img", src=source, alt=description, style=f"width:{105 * width:.0f}px{smallest}")
    return tag("figure", tag("div", image, class_="scroll"), tag("figcaption", description) if caption else "")
