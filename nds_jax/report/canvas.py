"""What every plot shares: its colours, its axes, and labels that stay text."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE = COLOURS[0]
GREY = "#6B6B6B"
_MARKERS = "os^Dv"
_LONGEST = 28


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    """The axes given, or new ones on a figure that pyplot does not track."""
    if ax is None:
        ax = Figure((width, height), layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def series_style(position: int) -> dict[str, Any]:
    """Markers change with the colours, so that lines can be told apart in grey."""
    return {"color": COLOURS[position % len(COLOURS)], "marker": _MARKERS[position % len(_MARKERS)]}


def literal(name: object) -> str:
    """A name as matplotlib must be given it to draw it as written. A long one loses its middle."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    text = text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2]}…{text[1 - _LONGEST // 2 :]}"
    return text.replace("$", r"\$")


def decimals(value: float) -> str:
    return "" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")


def legend(ax: Axes, entries: Iterable[tuple[Artist, str]], columns: int = 3) -> None:
    """A legend above the axes, where it covers no data."""
    handles, labels = zip(*entries, strict=True)
    box = ax.legend(
        handles, ["-"] * len(labels), loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False,
        fontsize="small", borderaxespad=0.2, columnspacing=1.2,
    )  # fmt: skip
    # Set afterwards, since some versions of matplotlib drop a label that starts with an underscore.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)


def plain_log_ticks(axis: Axis) -> None:
    """The default labels of a log scale are mathtext, which is slow to start."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def named_rows(ax: Axes | None, names: Sequence[object], label: str) -> tuple[Axes, np.ndarray]:
    """Axes with a row for each name, the first on top, and those lines' positions."""
    ax, positions = axes(ax, 5.2, 1.2 + 0.24 * len(names)), np.arange(len(names))
    ax.set_yticks(positions, [literal(name) for name in names])
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=label)
    ax.grid(axis="x", color="#E4E4E4")
    ax.set_axisbelow(True)
    return ax, positions
