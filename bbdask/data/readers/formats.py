"""The table of file formats. A new one takes an entry here, and a module with its `Source`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bbdask.data.locations import Location


@dataclass(frozen=True)
class FileSet:
    """The files of one table, in order, and what the user said about them."""

    locations: Sequence[Location]
    #: The same files as fsspec URLs, which keep any chain such as "zip://a.csv::b.zip".
    urls: list[str]
    #: The columns wanted, or None for all.
    columns: Sequence[str] | None
    #: The columns that folders named key=value give, and that the files may hold too.
    partition_columns: Sequence[str]
    storage_options: Mapping[str, Any] | None
    text_options: Mapping[str, Any]


@dataclass(frozen=True)
class Format:
    #: "module.name" in this folder, imported on first use: it makes a `Source` of a `FileSet`.
    opener: str
    suffixes: tuple[str, ...] = ()
    #: The first four bytes, by which a file with another suffix is known.
    magic: tuple[bytes, ...] = ()


#: Of Stata, SAS and SPSS.
LABELLED_SUFFIXES = (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por")
FORMATS = {
    "Parquet": Format("parquet.from_parquet", (".parquet", ".parq", ".pq"), (b"PAR1",)),
    ".npy": Format("npy.NpySource", (".npy",), (b"\x93NUM",)),
    "NetCDF": Format(
        "xarrays.from_netcdf", (".nc", ".nc4", ".netcdf", ".cdf"), (b"CDF\1", b"CDF\2", b"\x89HDF")
    ),
    "Zarr": Format("xarrays.from_zarr"),  # a folder, known by its metadata
    "text": Format(
        "text.opening.from_text",
        (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xls", *LABELLED_SUFFIXES),
    ),
}
SUFFIXES = {suffix: name for name, entry in FORMATS.items() for suffix in entry.suffixes}
