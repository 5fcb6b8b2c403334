"""NumPy's .npy files, read by byte range."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib import format as npy

from bbdask.data.chunking import FILE_CHUNK_ROWS, Span, edges_of, even_lengths, pieces_of
from bbdask.data.columns import Columns, Kind, concatenate
from bbdask.data.convert import as_column, field_of
from bbdask.data.locations import Location
from bbdask.data.readers.formats import FileSet
from bbdask.data.readers.names import array_columns, positions
from bbdask.data.table import Reader, Source
from bbdask.errors import InputError, StorageError
from bbdask.runtime.jobs import Job

_BLOCK_BYTES = 2**21

# Where a column lies in a block of rows: a field's name, or an index.
Place = str | int


@dataclass(frozen=True)
class _Header:
    location: Location
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def at(cls, location: Location, stream: Any) -> "_Header":
        try:
            version = npy.read_magic(stream)[0]
            read = npy.read_array_header_1_0 if version == 1 else npy.read_array_header_2_0
            shape, by_column, dtype = read(stream)
        except ValueError as error:
            raise StorageError(f"{str(location)!r} is not a .npy file: {error}") from error
        if dtype.hasobject:
            raise InputError(
                f"{str(location)!r} holds pickled Python objects, which are not safe to load; "
                "save the data as numbers, or as Parquet"
            )
        if version == 3 and dtype.names:
            # This header is UTF-8, which NumPy's public functions read as Latin-1.
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
        return cls(location, shape, by_column, dtype, stream.tell())

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def values(self, stream: Any, first: int, count: int) -> np.ndarray:
        stream.seek(self.offset + first * self.dtype.itemsize)
        data = stream.read(count * self.dtype.itemsize)
        if len(data) != count * self.dtype.itemsize:
            raise StorageError(f"{str(self.location)!r} is cut short; write it again")
        return np.frombuffer(data, self.dtype)


class NpySource(Source):
    lengths: tuple[int, ...]

    def __init__(self, files: FileSet) -> None:
        self._files, names = [], files.columns
        for location in files.locations:
            with (
                location.guard("read"),
                location.fs.open(location.path, cache_type="none") as stream,
            ):
                self._files.append(_Header.at(location, stream))
        first = self._files[0]
        self._places: dict[str, Place]
        if first.dtype.names and len(first.shape) == 1:
            self._places = {name: name for name in positions(first.dtype.names, names)}
        else:
            self._places = {n: i or 0 for n, i in array_columns(first.shape, names).items()}
        for file in self._files:
            if not file.shape or (file.shape[1:], file.dtype) != (first.shape[1:], first.dtype):
                raise InputError(
                    f"{str(file.location)!r} holds {file.dtype} of shape {file.shape}, but "
                    f"{str(first.location)!r} holds {first.dtype} of shape {first.shape}; "
                    "all files must have the same columns"
                )
        nothing = np.empty((0, first.width), first.dtype)
        self._blank = {name: _pick(nothing, place) for name, place in self._places.items()}
        self.schema = {name: field_of(values) for name, values in self._blank.items()}
        self._edges = edges_of(self.file_rows())
        self.lengths = even_lengths(self._edges[-1], FILE_CHUNK_ROWS)

    def file_rows(self) -> list[int]:
        return [file.shape[0] for file in self._files]

    def reader(self, columns: list[str]) -> Reader:
        wanted = {name: (self._places[name], self.schema[name].kind) for name in columns}
        for name in columns:
            if self._blank[name].ndim != 1:
                raise InputError(f"column {name!r} has several values in a row; leave it out")

        def cut(spans: list[Span]) -> Job:
            pieces = pieces_of(spans, self._edges)
            return Job(partial(_read, wanted, [(self._files[i], a, b) for i, a, b in pieces]))

        blank = {name: as_column(self._blank[name], kind) for name, (_, kind) in wanted.items()}
        return Reader(blank=blank, cut=cut, edges=edges_of(self.lengths))


def _pick(block: np.ndarray, place: Place) -> np.ndarray:
    return block[:, 0][place] if isinstance(place, str) else block[:, place]


def _read(wanted: dict[str, tuple[Place, Kind]], pieces: list[tuple[_Header, int, int]]) -> Columns:
    parts = []
    for file, start, stop in pieces:
        location = file.location
        with location.guard("read"), location.fs.open(location.path, cache_type="none") as stream:
            if _Header.at(location, stream) != file:
                raise StorageError(f"{str(location)!r} changed while in use; open it again")
            found = _columns(file, stream, [place for place, _ in wanted.values()], start, stop)
        parts.append({name: as_column(found[at], kind) for name, (at, kind) in wanted.items()})
    return concatenate(parts)


def _columns(
    file: _Header, stream: Any, places: list[Place], start: int, stop: int
) -> dict[Place, np.ndarray]:
    if file.by_column and file.width > 1:
        return {
            at: file.values(stream, int(at) * file.shape[0] + start, stop - start) for at in places
        }
    step = max(1, _BLOCK_BYTES // (file.width * file.dtype.itemsize))
    found = {
        at: np.empty(stop - start, file.dtype[at] if isinstance(at, str) else file.dtype)
        for at in places
    }
    for first in range(start, stop, step):
        rows = min(step, stop - first)
        block = file.values(stream, first * file.width, rows * file.width).reshape(rows, -1)
        for at in places:
            found[at][first - start :][:rows] = _pick(block, at)
    return found
