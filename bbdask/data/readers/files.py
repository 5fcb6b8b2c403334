"""From paths, globs and folders to the source of their format."""

import posixpath
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bbdask.data.locations import Location
from bbdask.data.readers.catalogs import DELTA
from bbdask.data.readers.discovery import Finder, Found
from bbdask.data.readers.partitions import PartitionedSource, folder_values, in_zones
from bbdask.data.table import Source, Table
from bbdask.errors import InputError, listing

_BY_SUFFIX = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), "Parquet"),
    **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), "NetCDF"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".gz", ".zip", ".dta", ".xlsx", ".xls"), "text"),
    ".npy": ".npy",
}
_BY_START = {
    b"PAR1": "Parquet",
    b"\x93NUM": ".npy",
    **dict.fromkeys((b"CDF\1", b"CDF\2", b"\x89HDF"), "NetCDF"),
}


def open_files(
    paths: Sequence[Any],
    names: Sequence[str] | None,
    storage_options: Mapping[str, Any] | None,
    text_options: Mapping[str, Any],
) -> Source:
    given, finder = [Location.of(path, storage_options) for path in paths], Finder()
    searches = [finder.find(location, alone=len(given) == 1) for location in given]
    found = [item for _, items in searches for item in items]
    finder.report()
    form, files = _common_format(found), [item.place for item in found]
    if len({str(file) for file in files}) < len(files):
        raise InputError("the paths name some file twice, which would count its rows twice")
    if text_options and form != "text":
        raise InputError(f"{listing(text_options)} cannot be used with {form} files; leave it out")
    if root := found[0].delta:
        from bbdask.data.readers.delta import from_delta

        source = from_delta(root, files, set(given).intersection(files))
        source.locations = [*given, root]
        return source
    partitions, lacking = folder_values(_folders(found, [base for base, _ in searches]))
    file_rows: Callable[[], Sequence[int]]
    if form == "text":
        # A chained URL says more than its last file system knows.
        chained = any("::" in str(path) for path in paths)
        urls = list(map(str, paths if chained else files))
        source, file_rows = _open_text(urls, storage_options, text_options)
    elif form == "Zarr" and (store := _store_among(files)):
        source, partitions = store, {}
    else:
        source = _open_binary(form, files, names, list(partitions))
        file_rows = source.file_rows
        partitions = in_zones(partitions, source.zones if form == "Parquet" else {})
    if partitions.keys() - source.schema.keys():
        source = PartitionedSource(source, partitions, file_rows, lacking)
    source.locations = [*given, *files]
    return source


def _common_format(found: Sequence[Found]) -> str:
    if len(tables := dict.fromkeys(item.delta for item in found)) > 1:
        raise InputError(
            f"{str(next(filter(None, tables)))!r} is a Delta table, which cannot be read together "
            "with other data; give its path alone"
        )
    forms = {_format_of(item): str(item.place) for item in reversed(found)}
    if len(forms) > 1:
        raise InputError(
            " and ".join(f"{path!r} is {form}" for form, path in forms.items())
            + "; the files of one table must have one format, so choose them with a glob"
        )
    return next(iter(forms))


def _format_of(item: Found) -> str:
    if item.delta or item.is_zarr:
        return DELTA if item.delta else "Zarr"
    file = item.place
    suffix = posixpath.splitext(file.name)[1].lower()
    if suffix in _BY_SUFFIX and not file.name.lower().endswith(".parquet.gz"):
        return _BY_SUFFIX[suffix]
    with file.guard("read"):
        start = file.fs.cat_file(file.path, 0, 4)
    return _BY_START.get(start, "text")


def _folders(found: Sequence[Found], bases: Sequence[Location]) -> list[str]:
    """Each file's folder, from the deepest one that holds all that was named."""
    root = posixpath.commonprefix([f"{base.path}/" for base in bases]).rpartition("/")[0]
    # A Zarr store may itself be the folder key=value.
    own = [item.is_zarr and not item.place.name.endswith(".zarr") for item in found]
    paths = [item.place.path.removeprefix(root).lstrip("/") for item in found]
    return [
        path if is_own else posixpath.dirname(path) for path, is_own in zip(paths, own, strict=True)
    ]


def _open_text(
    urls: list[str], storage_options: Mapping[str, Any] | None, options: Mapping[str, Any]
) -> tuple[Source, Callable[[], list[int]]]:
    """The source, and a way to count each file's rows."""
    from bbdask.data.readers.spool import TextSource
    from bbdask.data.readers.text import TextFile, open_text
    from bbdask.data.readers.text.delimited import DelimitedTable
    from bbdask.data.readers.text.records import row_count

    def opened(paths: list[str]) -> TextFile:
        return open_text(paths, storage_options=dict(storage_options or {}) or None, **options)

    text = opened(urls)

    def file_rows() -> list[int]:
        if isinstance(text, DelimitedTable):
            return [sum(map(row_count, file.chunks([file.layout.names[0]]))) for file in text.files]
        alone = [opened([url]) for url in urls]
        return [len(Table(TextSource(file))) for file in alone]

    return TextSource(text), file_rows


def _store_among(folders: Sequence[Location]) -> Source | None:
    from bbdask.data.store.manifest import is_store
    from bbdask.data.store.source import StoreSource

    ours = next(filter(is_store, folders), None)
    if ours and len(folders) > 1:
        raise InputError(
            f"{str(ours)!r} is a shuffled store, which cannot be read together with "
            "others; shuffle their sources into one store"
        )
    return StoreSource(ours) if ours else None


def _open_binary(
    form: str, files: list[Location], names: Sequence[str] | None, keys: list[str]
) -> Any:
    """A source that has `file_rows`. Of `names`, those among `keys` need not be in the files."""
    if form == "Parquet":
        from bbdask.data.readers.parquet import ParquetSource

        return ParquetSource(files, names, keys)
    opener: Callable[..., Source]
    if form == ".npy":
        from bbdask.data.readers.npy import NpySource

        opener = NpySource
    else:
        from bbdask.data.readers import labelled

        opener = labelled.from_zarr if form == "Zarr" else labelled.from_netcdf
    try:
        return opener(files, names)
    except InputError:
        if not set(keys).intersection(names or ()):
            raise
    return opener(files, [name for name in names or () if name not in keys] or None)
