"""Ids and names: trimmed, with their leading zeros, in an order that does not depend on the order of rows."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import unknown
from nds_jax.io.table import SEPARATOR, Table, cell_text, count, is_text

_NO_KEY = ("N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".")


class Coded(NamedTuple):
    """A column as positions in its distinct names."""

    codes: np.ndarray
    names: pa.Array

    def take(self, rows: np.ndarray) -> "Coded":
        """The picked rows, without the names that they do not use."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        return Coded((np.cumsum(used, dtype=np.int32) - 1)[codes], self.names.filter(pa.array(used)))


def labels(
    table: Table, name: str, advice: str, *, ignore_case: bool = False, as_codes: bool = False, is_key: bool = False
) -> Coded:
    """A column of labels in natural order (2 before 10). A blank one is refused with `advice`, as is a key of NA.

    The labels of a key of several columns are joined by `SEPARATOR`. `as_codes` ignores a Stata column's labels.
    """
    found, *others = (_column(table, piece, advice, as_codes, is_key) for piece in table.pieces_of(name))
    for other in others:
        codes, pairs = pd.factorize(found.codes.astype(np.int64) * len(other.names) + other.codes)
        first, second = np.divmod(pairs, len(other.names))
        found = Coded(codes, pc.binary_join_element_wise(found.names.take(first), other.names.take(second), SEPARATOR))
    order = _natural_order(found.names)
    found = Coded(np.argsort(order).astype(np.int32)[found.codes], found.names.take(order))
    return respelled(table, name, found, pc.utf8_lower(found.names)) if ignore_case else found


def _column(table: Table, name: str, advice: str, as_codes: bool, is_key: bool) -> Coded:
    column = table.columns[name]
    if pa.types.is_nested(column.type):
        raise table.error(f"{name} holds values of type {column.type}. It must hold names or numbers.")
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    written = pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
    texts = _tidy(written.dictionary)
    if not as_codes and (named := table.value_names(name)):
        texts = _tidy(pa.array([named.get(code, code) for code in texts.to_pylist()], pa.string()))
    tidy = texts.dictionary_encode()
    codes, names = tidy.indices.to_numpy()[written.indices.to_numpy()], tidy.dictionary
    blanks = ["", *(_NO_KEY if is_key else ())]
    if is_key and 3 * (pc.match_substring_regex(names, "^[A-Z]{2,5}$").true_count - 1) < max(len(names) - 1, 1):
        blanks.append("NA")  # among other codes in capitals, it is Namibia or North America
    is_blank = pc.is_in(names, pa.array(blanks)).to_numpy(zero_copy_only=False)
    table.refuse(is_blank[codes], f"{name} is blank", advice, show=name if is_key else None)
    if is_text(column):
        rounded = pc.match_substring_regex(names, r"^\d[.,]\d+E\+\d\d$").to_numpy(zero_copy_only=False)
        problem = f"{name} was rounded by a spreadsheet"
        table.refuse(rounded[codes], problem, "Export the ids as text.", show=name, droppable=False)
    return Coded(codes, names)


def loosely(names: pa.Array) -> pa.Array:
    """The names without what typing and spreadsheets change: letter case, leading zeros, curly quotes and dashes."""
    text = pc.utf8_lower(names)
    for pattern, replacement in ((r"(^| / )0+(\d)", r"\1\2"), ("[‘’ʼ´`]", "'"), ("[“”]", '"'), ("[‐‑–—]", "-")):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def as_key(names: pa.Array) -> pa.Array:
    """The names as integers, if that loses nothing."""
    try:
        integers = names.cast(pa.int64())
    except pa.ArrowInvalid:
        return names
    return integers if integers.cast(pa.string()).equals(names) else names


def positions_in(names: pa.Array, known: Sequence[str]) -> np.ndarray:
    """Of each name as it is spelled, or else `loosely`; −1 if it is unknown."""
    own = pa.array([unicodedata.normalize("NFC", each) for each in known], pa.string())
    exact, loose = pc.index_in(names, own), pc.index_in(loosely(names), loosely(own))
    return pc.coalesce(exact, loose).fill_null(-1).to_numpy().astype(np.int32)


def align(
    table: Table, name: str, found: Coded, known: Sequence[str], kind: str, harmless: np.ndarray | None = None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names that a model was fitted with, and each row's position in them.

    Any other name is refused, unless it is masked as `harmless`. Then it comes after the `known` ones.
    """
    codes, names = positions_in(found.names, known), found.names.to_pylist()
    added = np.flatnonzero((codes < 0) & (False if harmless is None else harmless))
    codes[added] = len(known) + np.arange(len(added))
    if (is_new := (codes < 0)[found.codes]).any():
        advice = str(unknown(kind, names[found.codes[is_new.argmax()]], known))
        table.refuse(is_new, f"{name} has a {kind} that the model was not fitted to", advice)
    return (*known, *(names[at] for at in added)), codes[found.codes]


def _tidy(values: pa.Array) -> pa.Array:
    if pa.types.is_integer(values.type):
        return values.cast(pa.string()).fill_null("")
    if not is_text(values):
        texts = ["" if value != value else cell_text(value) for value in values.to_pylist()]
        values = pa.array(texts, pa.string())
    text = pc.utf8_trim_whitespace(values.cast(pa.string()).fill_null(""))
    if pc.all(pc.ascii_is_alnum(text)).as_py():
        return text
    text = pc.replace_substring_regex(_composed(text), r"[\x{feff}\x{200b}\x00]", "")
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\s\x{a0}]+", " "))
    # Spreadsheets guard leading zeros as ="007" or '007, and our own files guard a formula's first sign.
    text = pc.replace_substring_regex(text, r"^=\"(\d+)\"$|^'(\d+$|[-=+@])", r"\1\2")
    if pc.all(pc.match_substring_regex(text, r"^(-?\d+([.,]0{1,2})?)?$")).as_py():
        return pc.replace_substring_regex(text, r"[.,]0+$", "")
    return text


def _composed(text: pa.Array) -> pa.Array:
    """NFC. Before version 26, Arrow's own function takes accented letters apart instead."""
    accented = pc.invert(pc.string_is_ascii(text))
    composed = [unicodedata.normalize("NFC", each) for each in text.filter(accented).to_pylist()]
    return pc.replace_with_mask(text, accented, pa.array(composed, pa.string()))


def _natural_order(names: pa.Array) -> np.ndarray:
    key = as_key(names)
    if is_text(key):
        padded = pc.replace_substring_regex(pc.utf8_lower(names), r"\d+", "0" * 20 + r"\0")
        key = pc.replace_substring_regex(padded, r"0*(\d{20,})", r"\1")
    by = [("key", "ascending"), ("name", "ascending")]
    return pc.sort_indices(pa.table({"key": key, "name": names}), sort_keys=by).to_numpy()


def respelled(table: Table, name: str, found: Coded, alike: pa.Array, occasion: np.ndarray | None = None) -> Coded:
    """Names that are `alike`, under their most frequent spelling. Those that share a row's `occasion` stay apart."""
    group, size = alike.dictionary_encode().indices.to_numpy().astype(np.int64), len(found.names)
    if occasion is not None and group.max() + 1 < size:
        when, code = np.divmod(pd.unique(occasion.astype(np.int64) * size + found.codes), size)
        if (is_apart := np.isin(group, group[code][pd.Index(when * size + group[code]).duplicated()])).any():
            one, other = found.names.filter(pa.array(group == group[is_apart.argmax()])).to_pylist()[:2]
            names = f'{count(is_apart.sum(), "name")} in {name} are nearly alike, such as "{one}" and "{other}"'
            table.notes.append(f"{names}. They occur together, so they were kept apart.")
        group = pd.factorize(np.where(is_apart, size + np.arange(size), group))[0]
    if group.max() + 1 == size:
        return found
    ranked = np.lexsort((-pc.utf8_length(found.names).to_numpy(), -np.bincount(found.codes), group))
    usual = ranked[np.unique(group[ranked], return_index=True)[1]]
    is_other = usual[group[found.codes]] != found.codes
    first = is_other.argmax()
    table.notes.append(
        f"Matched another spelling of {name} in {count(is_other.sum(), 'row')} (first: {table.where(first)}, where "
        f'"{table.cell(name, first)}" was read as "{found.names[int(usual[group[found.codes[first]]])].as_py()}").'
    )
    return Coded(group[found.codes].astype(np.int32), found.names.take(usual))
