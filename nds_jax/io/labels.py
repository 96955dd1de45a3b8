"""Ids and names: trimmed, with their leading zeros, in an order that does not depend on the order of rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import unknown
from nds_jax.io.table import Table, cell_text, count, is_text


class Coded(NamedTuple):
    """A column as positions in its distinct names."""

    codes: np.ndarray
    names: pa.Array

    def take(self, rows: np.ndarray) -> "Coded":
        """The picked rows, without the names that they do not use."""
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        return Coded((np.cumsum(used, dtype=np.int32) - 1)[codes], self.names.filter(pa.array(used)))


def labels(table: Table, name: str, advice: str, *, ignore_case: bool = False) -> Coded:
    """A column of labels in natural order (2 before 10). A blank one is refused with `advice`."""
    column = table.columns[name]
    if pa.types.is_nested(column.type):
        raise table.error(f"{name} holds values of type {column.type}. It must hold names or numbers.")
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    written = pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
    tidy = _tidy(written.dictionary).dictionary_encode()
    codes, names = tidy.indices.to_numpy()[written.indices.to_numpy()], tidy.dictionary
    table.refuse(pc.equal(names, "").to_numpy(zero_copy_only=False)[codes], f"{name} is blank", advice)
    if is_text(column):
        rounded = pc.match_substring_regex(names, r"^\d[.,]\d+E\+\d\d$").to_numpy(zero_copy_only=False)
        table.refuse(rounded[codes], f"{name} was rounded by a spreadsheet", "Export the ids as text.", show=name)
    order = _natural_order(names)
    found = Coded(np.argsort(order).astype(np.int32)[codes], names.take(order))
    return _merge_cases(table, name, found) if ignore_case else found


def as_key(names: pa.Array) -> pa.Array:
    """The names as integers, if that loses nothing."""
    try:
        integers = names.cast(pa.int64())
    except pa.ArrowInvalid:
        return names
    return integers if integers.cast(pa.string()).equals(names) else names


def align(table: Table, name: str, found: Coded, known: Sequence[str], kind: str) -> np.ndarray:
    """Each row's position in `known`, the names that a model was fitted with. Any other name is refused."""
    positions = {each.lower(): position for position, each in enumerate(known)}
    codes = np.array([positions.get(each.lower(), -1) for each in found.names.to_pylist()], np.int32)[found.codes]
    if (codes < 0).any():
        first = found.names[int(found.codes[(codes < 0).argmax()])].as_py()
        table.refuse(
            codes < 0, f"{name} has a {kind} that the model was not fitted to", str(unknown(kind, first, known))
        )
    return codes


def _tidy(values: pa.Array) -> pa.Array:
    if pa.types.is_integer(values.type):
        return values.cast(pa.string()).fill_null("")
    if not is_text(values):
        texts = ["" if value != value else cell_text(value) for value in values.to_pylist()]
        values = pa.array(texts, pa.string())
    text = pc.utf8_trim_whitespace(values.cast(pa.string()).fill_null(""))
    if pc.all(pc.ascii_is_alnum(text)).as_py():
        return text
    text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFC"), r"[\x{feff}\x{200b}]", "")
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\s\x{a0}]+", " "))
    # Spreadsheets guard leading zeros as ="007" or '007.
    text = pc.replace_substring_regex(text, r"^=\"(\d+)\"$|^'(\d+)$", r"\1\2")
    if pc.all(pc.match_substring_regex(text, r"^(-?\d+([.,]0{1,2})?)?$")).as_py():
        return pc.replace_substring_regex(text, r"[.,]0+$", "")
    return text


def _natural_order(names: pa.Array) -> np.ndarray:
    key = as_key(names)
    if is_text(key):
        padded = pc.replace_substring_regex(pc.utf8_lower(names), r"\d+", "0" * 20 + r"\0")
        key = pc.replace_substring_regex(padded, r"0*(\d{20,})", r"\1")
    by = [("key", "ascending"), ("name", "ascending")]
    return pc.sort_indices(pa.table({"key": key, "name": names}), sort_keys=by).to_numpy()


def _merge_cases(table: Table, name: str, found: Coded) -> Coded:
    """Names that differ only in letter case, under their most frequent spelling."""
    lower = pc.utf8_lower(found.names).dictionary_encode()
    if len(lower.dictionary) == len(found.names):
        return found
    group, rows = lower.indices.to_numpy(), np.bincount(found.codes)
    ranked = np.lexsort((-rows, group))
    usual = ranked[np.unique(group[ranked], return_index=True)[1]]
    respelled = usual[group[found.codes]] != found.codes
    first = respelled.argmax()
    table.notes.append(
        f"Matched {name} regardless of letter case in {count(respelled.sum(), 'row')} (first: {table.where(first)}, "
        f'read as "{found.names[int(usual[group[found.codes[first]]])].as_py()}").'
    )
    return Coded(group[found.codes], found.names.take(usual))
