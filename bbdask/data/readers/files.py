"""From paths, globs and folders to the source of their format."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from glob import has_magic
from typing import Any

from bbdask.data.locations import Location
from bbdask.data.table import Source
from bbdask.errors import InputError, StorageError, listing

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
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray", "_bbdask"}
_NOT_DATA = re.compile(
    r"(?i)^((readme|licen[cs]e)(\.txt)?|thumbs\.db|desktop\.ini|~\$.*)$"
    r"|\.(md|json|crc|log|pdf|html|ya?ml|py|r|do|ipynb)$"
)


def open_files(
    paths: Sequence[Any],
    names: Sequence[str] | None,
    storage_options: Mapping[str, Any] | None,
    text_options: Mapping[str, Any],
) -> Source:
    given = [Location.of(path, storage_options) for path in paths]
    found = [file for location in given for file in _expanded(location)]
    forms = {form: str(file) for file, form in reversed(found)}
    if len(forms) > 1:
        raise InputError(
            " and ".join(f"{path!r} is {form}" for form, path in forms.items())
            + "; the files of one table must have one format, so choose them with a glob"
        )
    [form], files = forms, [file for file, _ in found]
    if len({str(file) for file in files}) < len(files):
        raise InputError("the paths name some file twice, which would count its rows twice")
    if text_options and form != "text":
        raise InputError(f"{listing(text_options)} cannot be used with {form} files; leave it out")
    if form == "text":
        # A chained URL says more than its last file system knows.
        urls = [str(p) for p in paths] if any("::" in str(p) for p in paths) else None
        source = _open_text(urls or list(map(str, files)), storage_options, text_options)
    else:
        source = _open_binary(form, files, _common_root(given), names)
    source.locations = [*given, *files]
    return source


def _open_text(
    urls: list[str], storage_options: Mapping[str, Any] | None, options: Mapping[str, Any]
) -> Source:
    from bbdask.data.readers.spool import SpooledSource
    from bbdask.data.text import open_text

    text = open_text(urls, storage_options=dict(storage_options or {}) or None, **options)
    return SpooledSource(text.schema, text.batches)


def _open_binary(
    form: str, files: list[Location], root: str, names: Sequence[str] | None
) -> Source:
    if form == "Parquet":
        from bbdask.data.readers.parquet import ParquetSource

        return ParquetSource(files, root, names)
    if form == ".npy":
        from bbdask.data.readers.npy import NpySource

        return NpySource(files, names)
    if form == "Zarr":
        from bbdask.data.storage.manifest import is_store
        from bbdask.data.store import StoreSource

        if ours := [folder for folder in files if is_store(folder)]:
            if len(files) > 1:
                raise InputError(
                    f"{str(ours[0])!r} is a shuffled store, which cannot be read together with "
                    "others; shuffle their sources into one store"
                )
            return StoreSource(ours[0])
    from bbdask.data.readers import labelled

    return (labelled.from_zarr if form == "Zarr" else labelled.from_netcdf)(files, names)


def _expanded(location: Location) -> list[tuple[Location, str]]:
    """The files and Zarr stores that a path stands for, each with its format."""
    kind = location.kind()
    if kind == "file":
        return [(location, _format_of(location))]
    with location.guard("list"):
        if kind == "directory":
            found = _in_folder(location)
        elif has_magic(location.path):
            found = _matching(location)
        else:
            raise StorageError(f"there is no file or folder {str(location)!r}; check the path")
    if not found:
        raise StorageError(f"there are no data files in {str(location)!r}; check the path")
    return sorted(found, key=lambda item: _natural(item[0].path))


def _in_folder(folder: Location) -> list[tuple[Location, str]]:
    listed = {entry["name"].rstrip("/"): entry for entry in folder.fs.ls(folder.path, detail=True)}
    listed.pop(folder.path, None)
    if _ZARR_MARKS.intersection(map(posixpath.basename, listed)):
        return [(folder, "Zarr")]
    return _data_among(folder, listed)


def _matching(pattern: Location) -> list[tuple[Location, str]]:
    root = _common_root([pattern])
    matches = {
        path: entry
        for path, entry in pattern.fs.glob(pattern.path, detail=True).items()
        if not any(map(_is_hidden, path.removeprefix(root).split("/")[:-1]))
    }
    # "**" matches folders as well as the files in them.
    return list(dict(_data_among(pattern, matches)).items())


def _data_among(parent: Location, entries: Mapping[str, Any]) -> list[tuple[Location, str]]:
    found = []
    for path, entry in entries.items():
        place = Location(parent.fs, path)
        if _is_hidden(place.name):
            continue
        if (place.kind() if entry.get("islink") else entry["type"]) == "directory":
            found += _in_folder(place)
        elif not _NOT_DATA.search(place.name):
            found.append((place, _format_of(place)))
    return found


def _is_hidden(name: str) -> bool:
    """Such as Spark's _SUCCESS and _temporary, but not a folder for a column named _id."""
    return name.startswith((".", "_")) and "=" not in name


def _suffix(file: Location) -> str:
    return posixpath.splitext(file.name)[1].lower()


def _format_of(file: Location) -> str:
    suffix = _suffix(file)
    if suffix in _BY_SUFFIX and not file.name.lower().endswith(".parquet.gz"):
        return _BY_SUFFIX[suffix]
    with file.guard("read"):
        start = file.fs.cat_file(file.path, 0, 4)
    return _BY_START.get(start, "text")


def _natural(path: str) -> tuple[list[Any], str]:
    """Sort part.2 before part.10, as Dask does."""
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path


def _common_root(given: Sequence[Location]) -> str:
    """The deepest folder that holds all that was named."""
    fixed = [re.split(r"[*?\[]", f"{location.path}/")[0] for location in given]
    return posixpath.commonprefix(fixed).rpartition("/")[0]
