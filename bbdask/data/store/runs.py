"""An external sort through scratch files.

Each task sorts its own rows by the top bits of their keys and writes them as one *run*.
The rows of a range of keys are then a slice of every run. Where runs are too many to visit,
passes in between merge them into *bands* of keys, each with at most `MAX_RUNS` runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from bbdask.data.chunking import ceil_div
from bbdask.data.columns import Column, Columns, concatenate
from bbdask.data.compute import run_all
from bbdask.data.convert import compacted, from_arrow, to_arrow, whole
from bbdask.data.profile import MAX_LEVELS
from bbdask.data.scratch import Scratch
from bbdask.data.store.order import stable_sort
from bbdask.runtime.jobs import Job

MAX_RUNS = 256


@dataclass(frozen=True)
class Runs:
    """`count` runs in each of `bands` equal ranges of keys. A *cell* is a key's top `bits` bits.

    Within a band, an earlier run holds earlier rows of the source.
    """

    scratch: Scratch
    columns: tuple[str, ...]
    bits: int
    count: int
    bands: int = 1

    @property
    def cells(self) -> int:
        return 1 << self.bits

    def write(self, band: int, index: int, keys: np.ndarray, columns: Columns) -> np.ndarray:
        """Write rows as a run, and count those in each cell."""
        cells = keys >> np.uint64(64 - self.bits)
        if self.bits <= 16:  # NumPy has a radix sort for 16 bits.
            order = np.argsort(cells.astype(np.uint16), kind="stable")
        else:
            order = stable_sort(keys)[0]
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        parts = [keys, *(columns[name] for name in self.columns)]
        self._write(band, index, [_to_scratch(_moved(part, order, places)) for part in parts])
        return np.bincount(cells.view(np.int64), minlength=self.cells)

    def read(
        self, low: int, high: int, columns: Sequence[str], runs: range | None = None
    ) -> tuple[np.ndarray, dict[str, list[pa.Array]]]:
        """The keys, and the pieces of some columns, of the cells from `low` up to `high`."""
        width = self.cells // self.bands
        slots = [0, *(self.columns.index(name) + 1 for name in columns)]
        found: list[list[pa.Array]] = [[] for _ in slots]
        for band in range(low // width, ceil_div(high, width)):
            for index in runs or range(self.count):
                run = self.scratch.read(self._name(band, index))
                keys = whole(run.column(0)).to_numpy()
                start, stop = (self._first_row(keys, cell) for cell in (low, high))
                for pieces, slot in zip(found, slots, strict=True):
                    if start < stop or not pieces:
                        pieces.append(_copied(whole(run.column(slot))[start:stop]))
        return joined(found[0]), dict(zip(columns, found[1:], strict=True))

    def merged(self) -> "Runs":
        """The same rows in few enough runs per band."""
        runs = self
        while runs.count > MAX_RUNS:
            ways = min(MAX_RUNS, 1 << (ceil_div(runs.count, MAX_RUNS) - 1).bit_length())
            after = replace(runs, count=ceil_div(runs.count, ways), bands=runs.bands * ways)
            jobs = [Job(partial(runs._merge, after, *place)) for place in after._places()]
            run_all(jobs)
            for place in runs._places():
                self.scratch.discard(runs._name(*place))
            runs = after
        return runs

    def _merge(self, after: "Runs", band: int, index: int) -> None:
        ways, width = after.bands // self.bands, self.cells // after.bands
        merging = range(index * ways, min((index + 1) * ways, self.count))
        keys, pieces = self.read(band * width, (band + 1) * width, self.columns, merging)
        order, keys = stable_sort(keys)
        arrays = [_to_scratch(joined(pieces.pop(name))[order]) for name in self.columns]
        after._write(band, index, [pa.array(keys), *arrays])

    def _write(self, band: int, index: int, arrays: list[pa.Array]) -> None:
        names = [str(slot) for slot in range(len(arrays))]
        self.scratch.write(self._name(band, index), pa.table(arrays, names=names))

    def _first_row(self, keys: np.ndarray, cell: int) -> int:
        if cell == self.cells:
            return len(keys)
        return int(np.searchsorted(keys, np.uint64(cell << (64 - self.bits))))

    def _places(self) -> list[tuple[int, int]]:
        return [(band, index) for index in range(self.count) for band in range(self.bands)]

    def _name(self, band: int, index: int) -> str:
        return f"run-{self.bands}-{band}-{index}"


def joined(pieces: list[pa.Array]) -> Column:
    """One column from the pieces that `Runs.read` found."""
    pieces = [piece for piece in pieces if len(piece)] or pieces[:1]
    if len({piece.type for piece in pieces}) == 1:
        return _from_scratch(pa.chunked_array(pieces))
    return concatenate([{"": _from_scratch(pa.chunked_array([piece]))} for piece in pieces])[""]


def _moved(column: Column, order: np.ndarray, places: np.ndarray) -> Column:
    """`column[order]`. Writing to the end of each cell is kinder to the cache than reading."""
    if not isinstance(column, np.ndarray):
        return column[order]
    moved = np.empty(len(column), column.dtype)
    moved[places] = column
    return moved


def _to_scratch(column: Column) -> pa.Array:
    """Every slice of a run brings the whole dictionary along, so a long one is not kept.

    Its values are wrapped in a struct, which marks them as text even if they are numbers.
    """
    if not isinstance(column, pd.Categorical):
        return to_arrow(column)
    coded = to_arrow(compacted(column))
    if len(coded.dictionary) <= MAX_LEVELS:
        return coded
    return pa.StructArray.from_arrays([coded.dictionary_decode()], ["text"])


def _from_scratch(values: pa.ChunkedArray) -> Column:
    if pa.types.is_struct(values.type):
        values = values.flatten()[0].dictionary_encode()
    return from_arrow(values)


def _copied(piece: pa.Array) -> pa.Array:
    """Let go of the file, whose mapped pages count against the worker's memory."""
    if isinstance(piece, pa.DictionaryArray):
        indices, dictionary = _copied(piece.indices), _copied(piece.dictionary)
        return pa.DictionaryArray.from_arrays(indices, dictionary, safe=False)
    return pa.concat_arrays([piece])
