"""From paths, globs and folders to the source of their format."""

import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

from bbdask.data.locations import Location
from bbdask.data.readers.discovery import DELTA, DataFile, FileFinder
from bbdask.data.readers.formats import FORMATS, SUFFIXES, FileSet
from bbdask.data.readers.partitions import PartitionedSource, folder_values
from bbdask.data.table import Source
from bbdask.errors import InputError, listing


def open_files(
    paths: Sequence[Any],
    names: Sequence[str] | None,
    storage_options: Mapping[str, Any] | None,
    text_options: Mapping[str, Any],
) -> Source:
    """The source of all data files under these paths, with the columns that folders give."""
    given, finder = [Location.of(path, storage_options) for path in paths], FileFinder()
    searches = [finder.find(location, alone=len(given) == 1) for location in given]
    found = [item for _, items in searches for item in items]
    finder.report()
    form, files = _common_format(found), [item.place for item in found]
    if len({str(file) for file in files}) < len(files):
        raise InputError("the paths name some file twice, which would count its rows twice")
    if text_options and form != "text":
        raise InputError(f"{listing(text_options)} cannot be used with {form} files; leave it out")
    if table := found[0].delta:
        from bbdask.data.readers.delta import from_delta

        source = from_delta(table, files, set(given).intersection(files))
        source.locations = [*given, table]
        return source
    if form == "Zarr" and (store := _store_among(files)):
        source = store
    else:
        partitions, lacking = folder_values(_folders(found, [base for base, _ in searches]))
        urls = list(map(str, paths if any("::" in str(path) for path in paths) else files))
        wanted = FileSet(files, urls, names, list(partitions), storage_options, text_options)
        source = _open(form, wanted)
        if partitions.keys() - source.schema.keys():
            source = PartitionedSource(source, partitions, lacking)
    source.locations = [*given, *files]
    return source


def _open(form: str, files: FileSet) -> Source:
    """Open files with the columns wanted or, failing that, without those that folders give."""
    opener = resolve_name(f"{__package__}.{FORMATS[form].opener}")
    try:
        return opener(files)
    except InputError:
        if not set(files.partition_columns).intersection(files.columns or ()):
            raise
    stored = [name for name in files.columns or () if name not in files.partition_columns]
    return opener(replace(files, columns=stored or None))


def _common_format(found: Sequence[DataFile]) -> str:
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


def _format_of(item: DataFile) -> str:
    if item.delta or item.is_zarr:
        return DELTA if item.delta else "Zarr"
    file = item.place
    suffix = posixpath.splitext(file.name)[1].lower()
    if suffix in SUFFIXES and not file.name.lower().endswith(".parquet.gz"):
        return SUFFIXES[suffix]
    with file.guard("read"):
        start = file.fs.cat_file(file.path, 0, 4)
    return next((name for name, entry in FORMATS.items() if start in entry.magic), "text")


def _folders(found: Sequence[DataFile], bases: Sequence[Location]) -> list[str]:
    """Each file's folder, from the deepest one that holds all that was named."""
    top = posixpath.commonprefix([f"{base.path}/" for base in bases]).rpartition("/")[0]
    # A Zarr store may itself be the folder key=value.
    own = [item.is_zarr and not item.place.name.endswith(".zarr") for item in found]
    paths = [item.place.path.removeprefix(top).lstrip("/") for item in found]
    return [
        path if is_own else posixpath.dirname(path) for path, is_own in zip(paths, own, strict=True)
    ]


def _store_among(folders: Sequence[Location]) -> Source | None:
    """The shuffled store, if that is what these Zarr folders are."""
    from bbdask.data.store.manifest import is_store
    from bbdask.data.store.source import StoreSource

    ours = next(filter(is_store, folders), None)
    if ours and len(folders) > 1:
        raise InputError(
            f"{str(ours)!r} is a shuffled store, which cannot be read together with "
            "others; shuffle their sources into one store"
        )
    return StoreSource(ours) if ours else None
