"""A Parquet file, or a folder of them, whose subfolders may be named as in `year=2020`."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from nds_jax.errors import InputError
from nds_jax.io import limits
from nds_jax.io.delimited import Opener
from nds_jax.io.frames import BATCH_ROWS, as_text_if_binary, to_arrow
from nds_jax.io.table import Block, Source, count


def _column(array: pa.Array) -> pa.Array:
    if isinstance(array.type, pa.BaseExtensionType):
        return to_arrow(array.to_pandas())
    return as_text_if_binary(array)


def _source(
    name: str,
    header: list[str],
    files: list[pyarrow.parquet.FileMetaData],
    read: Callable[[list[str]], Iterable[pa.RecordBatch]],
) -> Source:
    groups = (about.row_group(at) for about in files for at in range(about.num_row_groups))
    limits.check_unpacked(name, sum(group.total_byte_size for group in groups))

    def batches(positions: list[int]) -> Iterator[Block]:
        names, line = [header[position] for position in positions], 1
        for batch in filter(len, read(names)):
            yield [_column(batch[each]) for each in names], np.arange(line, line + len(batch), dtype=np.int32)
            line += len(batch)

    notes = [f"Read {count(len(files), 'Parquet file')}, in the order of their names."] if len(files) > 1 else []
    return Source(name, header, sum(about.num_rows for about in files), batches, "row", notes=notes)


def _learn_pandas_types() -> None:
    """Arrow takes pandas' periods for bare integers until pandas has handed it one."""
    pa.array(pd.period_range("2020", periods=1).array)


def open_parquet(name: str, opener: Opener) -> Source:
    _learn_pandas_types()

    with opener() as file:
        file.seek(-4, os.SEEK_END)
        if file.read() not in (b"PAR1", b"PARE"):
            raise EOFError("its end is missing")
        about = pyarrow.parquet.read_metadata(file)
    schema = about.schema.to_arrow_schema()
    # pandas keeps an evenly spaced index as its start and step alone.
    indices = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {each["name"]: each for each in indices if isinstance(each, dict) and each["name"]}

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        with opener() as file:
            parquet, done = pyarrow.parquet.ParquetFile(file, pre_buffer=False), 0
            for batch in parquet.iter_batches(BATCH_ROWS, columns=names, use_threads=False):
                rows, done = np.arange(done, done + len(batch)), done + len(batch)
                keys = {key: each["start"] + each["step"] * rows for key, each in ranges.items()}
                yield pa.record_batch(keys | dict(zip(batch.schema.names, batch.columns, strict=True)))

    return _source(name, [*schema.names, *(key for key in ranges if key not in schema.names)], [about], read)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def open_folder(folder: Path) -> Source:
    """Names that start with a dot or an underscore are the writer's own records, and are passed over."""
    _learn_pandas_types()
    if (folder / "_delta_log").is_dir():
        raise InputError(f"{folder}: a Delta table also keeps the files of its old versions. Export it as Parquet.")
    inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    paths = sorted(path for path in inside if not any(part[0] in "._" for part in path.parts))
    others = [path for path in paths if not _is_parquet(folder / path)]
    if others or not paths:
        problem = f"{others[0]} is not one" if others else "it is empty"
        raise InputError(f"{folder}: a folder must hold only Parquet files, and {problem}. Give the file to read.")
    files = [str(folder / path) for path in paths]
    schemas = [pyarrow.parquet.read_schema(file) for file in files]
    keys = dict.fromkeys(part.partition("=")[0] for path in paths for part in path.parts[:-1] if "=" in part)
    # As text, so that an id keeps its leading zeros.
    in_names = pa.schema([(key, pa.string()) for key in keys if key not in schemas[0].names])
    dataset = pyarrow.dataset.dataset(
        files,
        pa.unify_schemas([*schemas, in_names], promote_options="permissive"),
        format="parquet",
        partitioning=pyarrow.dataset.partitioning(in_names, flavor="hive"),
        partition_base_dir=str(folder),
    )

    def read(names: list[str]) -> Iterable[pa.RecordBatch]:
        return dataset.to_batches(columns=names, batch_size=BATCH_ROWS, use_threads=False)

    return _source(folder.name, dataset.schema.names, [pyarrow.parquet.read_metadata(file) for file in files], read)
