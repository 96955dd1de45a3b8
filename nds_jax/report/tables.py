"""Tables as CSV and LaTeX, in which a user's text stays text."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.io.atomic import atomic_write

_FORMULA = re.compile(r"[=+\-@\t\r]")
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " ",
    "δ": r"$\delta$", "±": r"$\pm$", "−": "$-$", "²": "$^2$", "×": r"$\times$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}  # fmt: skip


def flat(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table with its named index levels as columns."""
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    return frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame


def _inert(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def for_csv(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """The table with an apostrophe before any text that a spreadsheet would run as a formula."""
    frame = flat(table).copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            codes, values = pd.factorize(frame.iloc[:, position])
            if (inert := [_inert(value) for value in values]) != list(values):
                frame.isetitem(position, np.array([*inert, None], object)[codes])
    return frame.set_axis([_inert(name) for name in frame.columns], axis=1)


def write_csv(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """UTF-8 CSV at full precision, written atomically."""
    with atomic_write(path) as file:
        for_csv(table).to_csv(file, index=False, lineterminator="\n", encoding="utf-8")


def to_latex(table: pd.DataFrame | pd.Series, *, digits: int = 4) -> str:
    """A `tabular` for the booktabs package, with numbers to `digits` significant digits."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float | np.floating):
            return "".join(_LATEX.get(letter, letter) for letter in str(value))
        if np.isinf(value):
            return r"$\infty$" if value > 0 else r"$-\infty$"
        number, _, power = (f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}").partition("e")
        return rf"${number} \times 10^{{{int(power)}}}$" if power else f"${number}$"

    frame = flat(table)
    columns = "".join("r" if pd.api.types.is_numeric_dtype(dtype) else "l" for dtype in frame.dtypes)
    header, *body = (" & ".join(map(cell, line)) + r" \\" for line in [frame.columns, *frame.itertuples(index=False)])
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
