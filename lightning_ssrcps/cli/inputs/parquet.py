"""Parquet, through pyarrow."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

from lightning_ssrcps.cli.inputs.columns import locate
from lightning_ssrcps.cli.inputs.input_file import LONGEST_FIELD, MOST_IN_MEMORY, InputFile, Record, seekable
from lightning_ssrcps.llm.models.loading import require_extra

_MOST_PACKED = 20  # times. Real texts pack to a third or so.


def parquet_records(source: InputFile, file: io.BufferedIOBase, columns: Sequence[str]) -> Iterator[Record]:
    require_extra("tables", "pyarrow")
    import pyarrow
    import pyarrow.parquet

    source.unit, number = "row", 0
    with seekable(source, file) as whole:
        try:
            # Without a buffer, pyarrow loads a row group at once, and pandas puts a million rows in one.
            table = pyarrow.parquet.ParquetFile(whole, buffer_size=2**20, pre_buffer=False)
            names = table.schema_arrow.names
            wanted = [names[place] for place in locate(source, None, names, columns).values()]
            # Of the other columns, only ids are worth the screen's while.
            ids = [name for name in names if source.screen and "id" in name.lower() and name not in wanted]
            size = _batch_size(source, table.metadata, wanted + ids)
            for batch in table.iter_batches(batch_size=size, columns=wanted + ids, use_threads=False):
                if source.screen is not None:
                    source.screen(str([batch[name].to_pylist() for name in ids]))
                for values in zip(*(batch[name].to_pylist() for name in wanted), strict=True):
                    number += 1
                    if any(isinstance(value, str | bytes) and len(value) > LONGEST_FIELD for value in values):
                        raise source.too_long(number, "a value")
                    yield Record(number, dict(zip(columns, map(_decoded, values), strict=True)))
        except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
            raise source.error(None, f"it is cut short, damaged or not Parquet ({error}).") from None


def _batch_size(source: InputFile, metadata: Any, names: Sequence[str]) -> int:
    """How many rows to unpack at once. A file tells the sizes of its chunks, but not of their values."""
    size = 256
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if not any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in names):
                continue
            unpacked = max(chunk.total_uncompressed_size, 1)
            is_dense = unpacked > _MOST_PACKED * chunk.total_compressed_size
            if unpacked > MOST_IN_MEMORY and (is_dense or unpacked > LONGEST_FIELD * group.num_rows):
                raise source.error(
                    None,
                    f"a row group's {chunk.path_in_schema!r} unpacks to {unpacked // 10**6:,} MB, over the "
                    f"limit of {MOST_IN_MEMORY // 10**6} MB for very long or repetitive texts.",
                )
            # At worst, one value takes up the chunk, and every row repeats it.
            size = min(size, max(MOST_IN_MEMORY // unpacked, 1 if is_dense else 8))
    return size


def _decoded(value: object) -> object:
    """Older writers store texts as bytes."""
    return value.decode() if isinstance(value, bytes) else value
