"""Reads a Parquet file as rows of text."""

import io
from collections.abc import Iterator
from datetime import datetime

from valleyfill.errors import InputError
from valleyfill.inputs.tables.sheet import Sheet, check_size
from valleyfill.inputs.wording import quote


def parquet_sheet(data: bytes, name: str, max_bytes: int) -> Sheet:
    return Sheet(name, enumerate(_rows(data, name, max_bytes)), "row", is_plain=True)


def _rows(data: bytes, name: str, max_bytes: int) -> Iterator[list[str]]:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(
            f"{name} is a Parquet file, which needs the extra valleyfill[parquet]; "
            "install that or pyarrow, or export the table as CSV"
        ) from None
    try:
        file = pq.ParquetFile(io.BytesIO(data))
        about = file.metadata
        check_size(name, about.num_rows, about.num_columns)
        if sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups)) > max_bytes:
            raise InputError(f"{name} unpacks to more than {max_bytes // 10**6} MB; cut it down")
        yield file.schema_arrow.names
        for batch in file.iter_batches(10_000):
            columns = []
            for column in batch.columns:
                if pa.types.is_timestamp(column.type):  # Python has no nanoseconds.
                    column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
                elif pa.types.is_floating(column.type):  # So that a float32 of 0.1 stays 0.1.
                    column = column.cast(pa.string())
                columns.append(map(_text, column.to_pylist()))
            yield from map(list, zip(*columns, strict=True))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: the Parquet file is damaged: {quote(str(error))}") from None


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat()
    return "" if value is None or isinstance(value, list | dict) else str(value).strip()
