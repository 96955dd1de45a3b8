"""A DataFrame as a source, and pandas' columns as Arrow's."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from nds_jax.io.table import Block, Source, cell_text

BATCH_ROWS = 250_000


def open_frame(frame: pd.DataFrame, name: str = "DataFrame", *, from_one: bool = False) -> Source:
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]

    def column(position: int) -> pa.Array:
        if position < frame.shape[1]:
            return to_arrow(frame.iloc[:, position])
        return to_arrow(pd.Series(frame.index.get_level_values(levels[position - frame.shape[1]])))

    def batches(positions: list[int]) -> Iterator[Block]:
        columns = [column(position) for position in positions]
        for start in range(0, len(frame), BATCH_ROWS):
            stop = min(start + BATCH_ROWS, len(frame))
            yield [each[start:stop] for each in columns], np.arange(start, stop, dtype=np.int32) + from_one

    header = [str(each) for each in (*frame.columns, *levels)]
    return Source(name, header, len(frame), batches, "row" if from_one else "position")


def to_arrow(column: pd.Series) -> pa.Array:
    """A column in Arrow's types. One of mixed or unusual types becomes text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return pa.DictionaryArray.from_arrays(codes, to_arrow(pd.Series(column.cat.categories)), mask=codes < 0)
    if isinstance(column.dtype, pd.PeriodDtype) and column.dtype.name.startswith("period[W"):
        column = column.dt.start_time
    try:
        array = pa.array(column, from_pandas=True)
        if not pa.types.is_nested(array.type) and not isinstance(array.type, pa.BaseExtensionType):
            return as_text_if_binary(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    blank = column.isna().to_numpy()
    return pa.array([cell_text(value) for value in column], pa.string(), mask=blank)


def as_text_if_binary(array: pa.Array) -> pa.Array:
    """Some writers store text as bare bytes. Bytes that are not UTF-8, such as a UUID's, are shown in hex."""
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if not (pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind)):
        return array
    try:
        return array.cast(kind).cast(pa.binary()).cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([None if value is None else _decoded(value) for value in array.to_pylist()], pa.string())


def _decoded(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()
