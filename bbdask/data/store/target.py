"""Where a store goes: what may be replaced, and how the old one stays whole until then."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

from bbdask.data.locations import Location
from bbdask.data.owners import is_abandoned, owner_mark
from bbdask.data.scratch import remove_folder
from bbdask.data.store import manifest as meta
from bbdask.errors import StorageError, listing, option


def target_of(path: Any, storage_options: Mapping[str, Any] | None) -> Location:
    """Where a path leads, unless its file system would cut the name short and write elsewhere."""
    target, url = Location.of(path, storage_options), str(path)
    dropped = any(mark in url and mark not in target.path for mark in "?#")
    if not target.local and (dropped or re.search(r"\?(versionId|generation)=", url)):
        raise StorageError(
            f"the file system reads the end of {url!r} as an option and not as part of the name; "
            "choose a name without '?' or '#'"
        )
    return target


def check_target(target: Location, sources: Sequence[Location], overwrite: bool) -> None:
    """Refuse a path at which writing would harm the source, or anything but an old store."""
    name = repr(str(target))
    for source in sources:
        if target.holds(source) or source.holds(target):
            raise StorageError(
                f"the path {name} overlaps the source {str(source)!r}, which a shuffle never "
                "changes; choose a path outside it"
            )
    if not _is_occupied(target):
        return
    if target.kind() == "file" or not meta.is_store(target):
        raise StorageError(
            f"{name} exists and is not a bbdask store, so it is never replaced; choose another path"
        )
    if not overwrite and not meta.was_abandoned(target):
        raise StorageError(
            f"there is a store at {name} already; {option('open it with bb.table')}, "
            f"or pass {option('overwrite', True)} to replace it"
        )
    if foreign := _foreign_entries(target):
        raise StorageError(
            f"{name} holds {listing(foreign)}, which is no part of the store and would be lost; "
            "move it out, or choose another path"
        )


@contextmanager
def staged(target: Location, overwrite: bool) -> Iterator[Location]:
    """A folder to write a store in. It takes the target's place if all goes well."""
    target = target.resolved()
    _clear_abandoned(target, "partial")
    # Moving is copying in an object store, so there a new store is written in its place.
    in_place = not target.local and not _is_occupied(target)
    draft = target if in_place else _beside(target, "partial")
    try:
        with target.guard("write the store"):
            draft.make_folder()
            meta.mark_unfinished(draft)
        yield draft
        if not in_place:
            check_target(target, (), overwrite)
            with target.guard("put the store at"):
                _replace(target, draft)
    except BaseException:
        _discard(draft)
        raise
    if overwrite:  # or else it may be the only copy of a store that is still wanted
        _clear_abandoned(target, "old")


def _clear_abandoned(target: Location, role: str) -> None:
    """Remove what killed shuffles left beside the target."""
    with suppress(OSError):  # the folder above need not be open to the user
        for name in target.parent.entries():
            if is_abandoned(name, f"{target.name}.{role}-"):
                _discard(target.parent / name)


def _replace(target: Location, draft: Location) -> None:
    if target.kind() is None:
        _move(draft, target)
        return
    old = _beside(target, "old")
    _move(target, old)
    try:
        _move(draft, target)
    except BaseException:
        _move(old, target)
        raise
    _discard(old)


def _move(source: Location, target: Location) -> None:
    """Move a store. If that fails, the source is whole and nothing is at the target."""
    if source.local:
        os.rename(source.path, target.path)
        return
    fs = source.fs
    files = [name for name in _contents(source, "file") if posixpath.basename(name)]
    rest = [name for name in files if name != meta.ZARR_JSON]

    def copy(name: str) -> None:
        fs.cp_file((source / name).path, (target / name).path)

    try:
        for folder in {posixpath.dirname((target / name).path) for name in files}:
            Location(fs, folder).make_folder()
        meta.mark_unfinished(target)
        source.for_each(copy, rest)
        if meta.ZARR_JSON in files:
            copy(meta.ZARR_JSON)
    except BaseException:
        _discard(target)
        raise
    _discard(source)


def _discard(folder: Location) -> None:
    """Remove what can be removed. A failure here must not hide the one that led here."""
    if folder.local:
        remove_folder(folder.path)
        return
    fs = folder.fs
    with suppress(Exception):
        folder.for_each(lambda name: fs.rm_file((folder / name).path), _contents(folder, "file"))
        if not fs.async_impl:
            for name in reversed(_contents(folder, "directory")):
                fs.rmdir((folder / name).path)
            fs.rmdir(folder.path)


def _contents(folder: Location, kind: str) -> list[str]:
    """The files or the folders at any depth in a folder, by their paths within it."""
    folder.fs.invalidate_cache()
    prefix, found = f"{folder.path}/", folder.fs.find(folder.path, withdirs=True, detail=True)
    inside = (path for path in found if path.startswith(prefix) and found[path]["type"] == kind)
    return sorted(path.removeprefix(prefix) for path in inside)


def _beside(target: Location, role: str) -> Location:
    return Location(target.fs, f"{target.path}.{role}-{owner_mark()}-{uuid4().hex[:8]}")


def _is_occupied(target: Location) -> bool:
    kind = target.kind()
    with target.guard("list"):
        return kind == "file" or (kind is not None and bool(target.entries()))


def _foreign_entries(store: Location) -> list[str]:
    entries = set(store.entries()) - {meta.ZARR_JSON, meta.INDEX, ".DS_Store"}
    try:
        own = {column.array for column in meta.read_manifest(store)[0].columns}
    except StorageError:
        own = {name for name in entries if _looks_like_array(store / name)}
    return sorted(entries - own)


def _looks_like_array(folder: Location) -> bool:
    return folder.kind() == "directory" and set(folder.entries()) <= {"c", meta.ZARR_JSON}
