"""CSV, TSV, Excel and Stata files as a stream of Arrow batches."""

from collections.abc import Iterator
from typing import Any

import fsspec
import pyarrow as pa
import pyarrow.csv

from bbdask.data.columns import Field, Schema
from bbdask.data.text.options import TextOptions


class TextFile:
    def __init__(self, paths: list[str], storage_options: dict[str, Any] | None) -> None:
        self.files = [fsspec.open(p, compression="infer", **storage_options or {}) for p in paths]
        with self.files[0] as stream:
            self.types = pyarrow.csv.open_csv(stream).schema
        kinds: Any = {"string": "text", "bool": "boolean", "int64": "number", "double": "number"}
        self.schema: Schema = {f.name: Field(kinds.get(str(f.type), "time")) for f in self.types}

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        convert = pyarrow.csv.ConvertOptions(
            column_types=self.types, include_columns=columns, strings_can_be_null=True
        )
        for file in self.files:
            with file as stream:
                yield from pyarrow.csv.open_csv(stream, convert_options=convert)


def open_text(
    paths: list[str], *, storage_options: dict[str, Any] | None = None, **options: Any
) -> TextFile:
    TextOptions.from_keywords(options)
    return TextFile(paths, storage_options)
