"""A Stata file. A labelled column holds its stored codes, and the labels are only names for them."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nds_jax.io.delimited import Opener
from nds_jax.io.frames import BATCH_ROWS, to_arrow
from nds_jax.io.numbers import are_numbers
from nds_jax.io.table import Block, Source, cell_text


def value_names(labels: Mapping[Any, str]) -> dict[str, str]:
    """Each code's name. A label that several codes share gets the code after it."""
    names = {cell_text(code): " ".join(label.split()) for code, label in labels.items() if label.strip()}
    uses = Counter(name.casefold() for name in names.values())
    return {code: name if uses[name.casefold()] == 1 else f"{name} ({code})" for code, name in names.items()}


def _are_encoded_numbers(names: Mapping[str, str]) -> bool:
    """Stata's `encode` turns the texts 2.50, 3.10 into the codes 1, 2, which are only their ranks."""
    ranks, texts = {str(rank) for rank in range(1, len(names) + 1)}, list(names.values())
    return set(names) == ranks and bool(re.search(r"\d", "".join(texts)) and are_numbers(pa.array(texts)).all())


def open_stata(name: str, opener: Opener) -> Source:
    with opener() as file, pd.read_stata(file, iterator=True) as reader, warnings.catch_warnings(action="ignore"):
        header, label_sets = list(reader.variable_labels()), reader.value_labels()
        # pandas has no public way to these, short of reading every row.
        rows, formats, set_names = reader._nobs, reader._fmtlist, reader._lbllist
    names = {at: value_names(label_sets[each]) for at, each in enumerate(set_names) if each in label_sets}
    encoded = {at: names.pop(at) for at in list(names) if _are_encoded_numbers(names[at])}

    def column(values: pd.Series, position: int) -> pa.Array:
        """In a type that does not depend on whether this batch has missing values."""
        if position in encoded:
            codes = values.astype("Int64").astype("str")
            return to_arrow(codes.map(encoded[position]).fillna(codes).astype("str"))
        return to_arrow(values.astype(float) if pd.api.types.is_numeric_dtype(values) else values)

    def batches(positions: list[int]) -> Iterator[Block]:
        wanted, line = [header[position] for position in positions], 1
        with (
            opener() as file,
            pd.read_stata(file, columns=wanted, chunksize=BATCH_ROWS, convert_categoricals=False) as reader,
        ):
            reader.variable_labels()  # reads the header, whose left-aligned formats pandas does not take for dates
            reader._fmtlist = [each.replace("%-", "%") for each in formats]
            while True:
                with warnings.catch_warnings(action="ignore"):
                    frame = next(reader, None)
                if frame is None or frame.empty:
                    return
                columns = [column(frame[header[position]], position) for position in positions]
                yield columns, np.arange(line, line + len(frame), dtype=np.int32)
                line += len(frame)

    weeks = frozenset(at for at, each in enumerate(formats) if re.match(r"%-?tw", each))
    return Source(name, header, int(rows), batches, "observation", value_names=names, stata_weeks=weeks)
