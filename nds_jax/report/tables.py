"""Tables as CSV and LaTeX, in which a user's text stays text."""

import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike
from pyarrow import compute, csv

from nds_jax.data.panel import Panel
from nds_jax.runtime.atomic import atomic_write

_FORMULA = re.compile(r"[=+\-@\t\r]")
_SIGNS = "αβγδεζηθικλμνξπρσςτυφχψωΓΔΘΛΞΠΣΥΦΨΩ±×≤≥≠≈∞→←"
_SIGN_NAMES = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma varsigma tau upsilon "
    "varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega pm times leq geq neq approx infty "
    "rightarrow leftarrow"
)
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " ",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    "\t": " ", "−": "$-$", "²": "$^2$", "′": "$'$", "″": "$''$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"$\\{name}$" for sign, name in zip(_SIGNS, _SIGN_NAMES.split(), strict=True)},
}  # fmt: skip
# What pdflatex can set by itself: most Latin letters with their accents, and common punctuation.
_SETTABLE = re.compile(
    "[ -~\xa0-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e\u0218-\u021b–—‘’‚“”„†‡•…‰‹›€™]"
)
_ROWS_AT_ONCE = 500_000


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


def _latex_letter(letter: str) -> str:
    """A letter that pdflatex lacks is set by XeLaTeX and LuaLaTeX, and shown by its number in pdflatex."""
    if letter in _LATEX or _SETTABLE.match(letter):
        return _LATEX.get(letter, letter)
    if not letter.isprintable():
        return " "
    plain = _LATEX.get(unicodedata.normalize("NFD", letter)[0], f"{{[}}U+{ord(letter):04X}{{]}}")
    return rf"\ifdefined\Umathchar {letter}\else {plain}\fi{{}}"


def latex_text(text: object) -> str:
    return "".join(map(_latex_letter, unicodedata.normalize("NFC", str(text))))


def to_latex(table: pd.DataFrame | pd.Series, *, digits: int = 4, right_from: int | None = None) -> str:
    """A `tabular` for the booktabs package, with numbers to `digits` significant digits.

    Numbers are set to the right, and so is text from the column `right_from` on.
    """

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float | np.floating):
            return latex_text(value)
        if np.isinf(value):
            return r"$\infty$" if value > 0 else r"$-\infty$"
        number, _, power = (f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}").partition("e")
        return rf"${number} \times 10^{{{int(power)}}}$" if power else f"${number}$"

    frame = flat(table)
    columns = "".join("r" if pd.api.types.is_numeric_dtype(dtype) else "l" for dtype in frame.dtypes)
    columns = columns[:right_from].ljust(len(columns), "r")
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


def _labels(table: pd.DataFrame) -> list[pa.Array]:
    """Each column as text that a spreadsheet will not run."""
    return [pa.array(column.astype(str).to_numpy(object), pa.string()) for _, column in for_csv(table).items()]


def write_predictions(
    data: Panel, shares: Mapping[str, ArrayLike], path: str | os.PathLike[str], *, split: str | None = None
) -> None:
    """A row for each good on sale in each row: the keys, `good`, `split`, `share`, then `shares`, each (N, G).

    NaN is written as a blank. `split` labels every row, in place of "train" and "test".
    """
    observed = np.where(data.planned[:, None], np.nan, data.shares)
    values = {name: np.asarray(table) for name, table in {"share": observed, **shares}.items()}
    ours = ["good", "split", *values]
    names = [*data.key_names(ours), *ours]
    keys, (goods,) = _labels(data.keys), _labels(pd.DataFrame({"good": data.goods}))
    (splits,) = _labels(pd.DataFrame({"split": np.where(data.is_test, split or "test", split or "train")}))
    # Arrow quotes all text or none.
    quoted = any(compute.match_substring_regex(text, '[",\r\n]').true_count for text in (*keys, goods, splits))
    options = csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    step = max(1, _ROWS_AT_ONCE // len(data.goods))
    with atomic_write(path) as file:
        for_csv(pd.DataFrame(columns=names)).to_csv(file, index=False, lineterminator="\n", encoding="utf-8")
        for start in range(0, len(data), step):
            row, good = np.nonzero(~np.isnan(data.prices[start : start + step]))
            row = row + start
            columns = [*(key.take(row) for key in keys), goods.take(good), splits.take(row)]
            columns += [pa.array(table[row, good], from_pandas=True) for table in values.values()]
            csv.write_csv(pa.table(columns, names), file, options)
