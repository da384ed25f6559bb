"""Parquet, through pyarrow."""

import io
from collections.abc import Iterator, Sequence

from lightning_ssrcps.cli.inputs.columns import locate
from lightning_ssrcps.cli.inputs.input_file import InputFile, Record, seekable
from lightning_ssrcps.llm.models.loading import require_extra


def parquet_records(source: InputFile, file: io.BufferedIOBase, columns: Sequence[str]) -> Iterator[Record]:
    require_extra("tables", "pyarrow")
    import pyarrow
    import pyarrow.parquet

    source.unit, number = "row", 0
    with seekable(file) as whole:
        try:
            # Without a buffer, pyarrow loads a row group at once, and pandas puts a million rows in one.
            table = pyarrow.parquet.ParquetFile(whole, buffer_size=2**20, pre_buffer=False)
            names = table.schema_arrow.names
            wanted = [names[place] for place in locate(source, None, names, columns).values()]
            for batch in table.iter_batches(batch_size=256, columns=wanted, use_threads=False):
                for values in zip(*(batch[name].to_pylist() for name in wanted), strict=True):
                    number += 1
                    yield Record(number, dict(zip(columns, map(_decoded, values), strict=True)))
        except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
            raise source.error(None, f"it is cut short, damaged or not Parquet ({error}).") from None


def _decoded(value: object) -> object:
    """Older writers store texts as bytes."""
    return value.decode() if isinstance(value, bytes) else value
