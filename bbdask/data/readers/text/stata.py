"""Stata's .dta files, in chunks through pandas."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.readers.text.dates import TIMESTAMP
from bbdask.data.readers.text.labelled import LabelledColumn, LabelledTable, variable_of
from bbdask.data.readers.text.options import TextOptions
from bbdask.data.readers.text.streams import InputFile
from bbdask.errors import BBDaskError, StorageError

CHUNK_BYTES = 16 << 20
_FIRST_MISSING_CODE = 2_147_483_621  # labels from here on belong to ., .a, ..., .z


@contextmanager
def _reader(source: InputFile) -> Iterator[Any]:
    try:
        with (
            source.open() as stream,
            pd.read_stata(stream, iterator=True, convert_categoricals=False) as reader,
        ):
            yield reader
    except BBDaskError:
        raise
    except (ValueError, struct.error, KeyError, IndexError, OverflowError) as error:
        raise StorageError(
            f"{source.path!r} is not a whole Stata file ({error}); copy or save it again"
        ) from error


class StataTable(LabelledTable):
    def _variables(self, source: InputFile, options: TextOptions) -> dict[str, LabelledColumn]:
        with _reader(source) as reader:
            label_sets = reader.value_labels()
            # pandas has no public way to a variable's storage type or its set of labels.
            storage, set_names = list(reader._dtyplist), list(reader._lbllist)
            first = reader.read(1) if reader._nobs else reader.read()
        variables = {}
        for name, stored, set_name in zip(first.columns, storage, set_names, strict=True):
            labels: dict[float, str] = {
                int(code): label
                for code, label in label_sets.get(set_name, {}).items()
                if code < _FIRST_MISSING_CODE
            }
            if first[name].dtype.kind == "M":
                of = TIMESTAMP
            elif not isinstance(stored, np.dtype) or stored.kind not in "if":
                of = pa.string()
            else:
                of = pa.int64() if stored.kind == "i" else pa.from_numpy_dtype(stored)
            variables[name] = variable_of(source, name, of, labels, options)
        return variables

    def _frames(self, source: InputFile, columns: list[str]) -> Iterator[tuple[int, pd.DataFrame]]:
        with _reader(source) as reader:
            reader.variable_labels()  # reads the header
            rows = max(1, CHUNK_BYTES // reader._setup_dtype().itemsize)
            for start in range(0, reader._nobs, rows):
                yield start, reader.read(rows, columns=columns)
