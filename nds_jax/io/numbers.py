"""Numbers as people write them: 1,234.50, 1.234,50, $12, 12%, (3), TRUE."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import option
from nds_jax.io.table import Table, cell_text, count, is_text

BLANKS = r"^(|\.[a-z]?|na|n/a|n\.a\.|#n/a|#div/0!|#num!|<na>|nan|null|none|\\n)$"
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_FLAGS = ({"y": 1.0, "n": 0.0}, {"t": 1.0, "f": 0.0}, {"x": 1.0, "": 0.0})
_CURRENCY = r"(?:us|[acr]|hk|nz)?\p{Sc}|usd|eur|gbp|chf|cad|aud|jpy|cny|inr|sek|nok|dkk|pln|kr\.?|zł"
_SAMPLE = 1_000
_UNCLEAR = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def _pattern(decimal: str) -> str:
    thousands = "[, ']" if decimal == "." else "[. ']"
    whole = rf"\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+|[1-9]\d?({thousands}\d\d)+{thousands}\d{{3}}"
    return rf"^[+-]?((({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)$"


def numbers(table: Table, name: str, decimal: str | None) -> np.ndarray:
    """A column as floats, NaN where it is blank. Text that is no number is refused."""
    column = table.columns[name]
    if is_text(column):
        values = _parse(table, name, column.cast(pa.string()), decimal)
    else:
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy()
        except pa.ArrowException:
            raise table.error(f"{name} holds values of type {column.type}. It must hold numbers.") from None
    if name in table.parts.price_columns:  # what dividing by no units leaves
        return np.where(np.isinf(values), np.nan, values)
    table.refuse(np.isinf(values), f"{name} is infinite", "Correct or remove those rows.")
    return values


def holds_words(table: Table, name: str) -> bool:
    """Whether a column holds categories. One that is mostly numbers does not: its other values are mistakes."""
    column = table.columns[name]
    if pa.types.is_dictionary(column.type):
        return True
    if names := table.value_names(name):
        return all(cell_text(code) in names for code in column.drop_null().unique().to_pylist())
    if not is_text(column) or _cast(column.cast(pa.string())) is not None:
        return False
    counts = pc.value_counts(column.cast(pa.string()))
    text, rows = _bare(counts.field("values")), counts.field("counts").to_numpy()
    is_number = are_numbers(counts.field("values"))
    return rows[~is_number].sum() > rows[is_number & ~_mask(text.is_null())].sum() and "" not in flags_in(column)


def flags_in(column: pa.ChunkedArray) -> dict[str, float]:
    """What its letters stand for, if it holds only Y and N, T and F, or X and blanks."""
    letters = set(_bare(column.cast(pa.string()).unique()).drop_null().to_pylist())
    return next((flags for flags in _FLAGS if letters and letters <= set(flags)), {})


def are_numbers(written: pa.Array) -> np.ndarray:
    """Or blanks."""
    text = _bare(written)
    return _matches(text, _pattern(".")) | _matches(text, _pattern(",")) | _mask(text.is_null())


def _parse(table: Table, name: str, column: pa.ChunkedArray, decimal: str | None) -> np.ndarray:
    values = _cast(column)
    if values is not None:
        if decimal == "." or (decimal is None and _marks(_bare(column[:_SAMPLE])) == {"."}):
            return values
        if not pc.any(pc.match_substring(column, ".")).as_py():
            return values

    encoded = column.fill_null("").combine_chunks().dictionary_encode()
    rows, written = encoded.indices.to_numpy(), encoded.dictionary
    text, parts = _bare(written), table.parts
    may_be_flags = name in (*parts.features, *parts.covariates, *parts.available, parts.choice)
    if may_be_flags and (flags := flags_in(column)):
        return np.array([flags.get(letter, np.nan) for letter in text.fill_null("").to_pylist()])[rows]
    nothing = "0" if name in (*parts.amounts, *parts.features) else None  # accountants write 0 as a dash
    text = pc.if_else(pc.equal(text, "-"), pa.scalar(nothing, pa.string()), text)
    if name in parts.covariates and (is_open := _matches(text, r"^\d+\+$")).any():
        table.notes.append(f"Read {name} without its plus sign in {count(is_open[rows].sum(), 'row')}.")
        text = pc.utf8_rtrim(text, "+")
    mark = decimal or _decimal_mark(table, name, text, rows)
    bad = ~_matches(text, _pattern(mark)) & ~_mask(text.is_null())
    only_flags = pc.all(pc.is_in(text.drop_null(), pa.array(["0", "1"]))).as_py()
    if not (may_be_flags or only_flags):  # a "yes" among prices is not 1
        bad |= _mask(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(written)), pa.array(list(_WORDS))))
    advice = "Correct the value."
    if has_other_mark := bad.any() and _matches(text, _pattern("," if mark == "." else "."))[bad].all():
        advice = (
            f'The decimal mark was taken to be "{mark}". Use one mark throughout, and name it with {option("decimal")}.'
        )
    table.refuse(bad[rows], f"{name} is not a number", advice, show=name, droppable=not has_other_mark)
    _check_unit(table, name, written, rows)
    digits = pc.replace_substring_regex(text, "[, ']" if mark == "." else "[. ']", "")
    values = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(_mask(pc.match_substring(written, "%")), values / 100, values)[rows]


def _cast(column: pa.ChunkedArray) -> np.ndarray | None:
    """The column as floats, if it holds only plain numbers and blanks."""
    try:
        return column.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        pass
    try:
        return pc.if_else(pc.is_in(column, pa.array(["", "NA", "."])), None, column).cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _bare(written: pa.Array) -> pa.Array:
    """Text without currency and percent signs, with one kind of space and minus; null where it is blank."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(written))
    text = pc.if_else(pc.match_substring_regex(text, BLANKS), None, text)
    word = pc.index_in(text, pa.array(list(_WORDS)))
    text = pc.coalesce(pa.array(list(_WORDS.values())).take(word), text)
    rewrites = (
        (r"[\x{a0}\x{202f}\x{2009}]", " "),
        ("[−–—]", "-"),
        ("’", "'"),
        (r"^'|^=\"|\"$", ""),
        (rf"^([(+-]?) *(?:{_CURRENCY}) *", r"\1"),
        (rf"(\d|^-) *(?:{_CURRENCY}|%)(\)?)$", r"\1\2"),
        (r"^\((.*)\)$|^([\d.,]+)-$", r"-\1\2"),
    )
    if pc.any(pc.match_substring_regex(text, r"[^\d.,]")).as_py():
        for pattern, replacement in rewrites:
            text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _evidence(text: pa.Array) -> dict[str, np.ndarray]:
    """For each decimal mark, the values that are numbers with that mark only."""
    point, comma = _matches(text, _pattern(".")), _matches(text, _pattern(","))
    return {".": point & ~comma, ",": comma & ~point}


def _marks(text: pa.Array) -> set[str]:
    return {mark for mark, values in _evidence(text).items() if values.any()}


def _decimal_mark(table: Table, name: str, text: pa.Array, rows: np.ndarray) -> str:
    """The mark that this column shows, or else the one that the other columns show."""
    votes = {mark: values[rows].sum() for mark, values in _evidence(text).items()}
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    unclear = _matches(text, _UNCLEAR)
    if not unclear.any():
        return "."
    marks: set[str] = set()
    for other in table.parts.numeric:
        if other != name and other in table.columns and is_text(table.columns[other]):
            marks |= _marks(_bare(table.columns[other][: 100 * _SAMPLE].cast(pa.string()).unique()))
    if len(marks) == 1:
        return marks.pop()
    # Files with decimal commas are not delimited by commas, unless their other columns show it.
    if marks or table.source.delimiter not in (",", None) or _matches(text, ",")[unclear].any():
        advice = (
            f"If a comma marks decimals, give {option('decimal', 'comma')}; if a point does, "
            f"give {option('decimal', 'point')}."
        )
        table.refuse(
            unclear[rows], f"{name} is ambiguous between thousands and decimals", advice, show=name, droppable=False
        )
    return "."


def _check_unit(table: Table, name: str, written: pa.Array, rows: np.ndarray) -> None:
    """A column's cells share one unit, and it suits the column. Only a main currency's sign may be left off some."""
    signs = pc.struct_field(pc.extract_regex(pc.utf8_lower(written), f"(?P<sign>{_CURRENCY}|%)"), "sign").fill_null("")
    is_counted, parts = _matches(written, "[1-9]"), table.parts
    signs = np.where(is_counted, signs.to_numpy(zero_copy_only=False), "")
    if not (found := pd.unique(signs[signs != ""]).tolist()):
        return
    is_other = is_counted & (signs != found[0]) & ((signs != "") | (found[0] in "%¢"))
    advice = f'Other rows have "{found[0]}". Write the whole column in one unit.'
    table.refuse(is_other[rows], f"{name} is in another currency or unit", advice, show=name, droppable=False)
    if found[0] == "%" and name in (*parts.price_columns, *parts.cost, parts.expenditure, parts.income):
        raise table.error(f"{name} is in percent, and must be money. A margin in percent goes in {option('margin')}.")
    if found[0] != "%" and name in parts.margin:
        raise table.error(
            f"{name} is in money, and a margin is a fraction of the price. Give it so, or {option('cost')}."
        )


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(text, pattern))


def _mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)
