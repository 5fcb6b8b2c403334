"""Where a store goes: what may be replaced, and how the old one stays whole until then."""

import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from uuid import uuid4

from bbdask.data.locations import Location
from bbdask.data.scratch import remove_folder
from bbdask.data.storage import manifest as meta
from bbdask.errors import StorageError, listing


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
    if not overwrite:
        raise StorageError(
            f"there is a store at {name} already; open it with bb.table, "
            "or pass overwrite=True to replace it"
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
    # Moving is copying in an object store, so there a new store is written in its place.
    in_place = not target.local and not _is_occupied(target)
    draft = target if in_place else _beside(target, "partial")
    try:
        with target.guard("write the store"):
            draft.make_folder()
            meta.write_json(draft / meta.ROOT, meta.unfinished_metadata())
        yield draft
        if not in_place:
            check_target(target, (), overwrite)
            with target.guard("put the store at"):
                _replace(target, draft)
    except BaseException:
        _discard(draft)
        raise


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
    fs.invalidate_cache()
    files = [path.removeprefix(f"{source.path}/") for path in fs.find(source.path)]
    rest = [name for name in files if name != meta.ROOT]
    try:
        for folder in {posixpath.dirname((target / name).path) for name in files}:
            Location(fs, folder).make_folder()
        meta.write_json(target / meta.ROOT, meta.unfinished_metadata())
        if rest:
            fs.copy(
                [(source / name).path for name in rest], [(target / name).path for name in rest]
            )
        if meta.ROOT in files:
            fs.cp_file((source / meta.ROOT).path, (target / meta.ROOT).path)
    except BaseException:
        _discard(target)
        raise
    _discard(source)


def _discard(folder: Location) -> None:
    """Remove what can be removed. A failure here must not hide the one that led here."""
    if folder.local:
        remove_folder(folder.path)
        return
    with suppress(Exception):
        if folder.kind() is not None:
            folder.fs.rm(folder.path, recursive=True)


def _beside(target: Location, role: str) -> Location:
    return Location(target.fs, f"{target.path}.{role}-{uuid4().hex[:8]}")


def _is_occupied(target: Location) -> bool:
    kind = target.kind()
    with target.guard("list"):
        return kind == "file" or (kind is not None and bool(target.entries()))


def _foreign_entries(store: Location) -> list[str]:
    entries = set(store.entries()) - {meta.ROOT, meta.INDEX, ".DS_Store"}
    try:
        own = {column.array for column in meta.read_manifest(store)[0].columns}
    except StorageError:
        own = {name for name in entries if _looks_like_array(store / name)}
    return sorted(entries - own)


def _looks_like_array(folder: Location) -> bool:
    return folder.kind() == "directory" and set(folder.entries()) <= {"c", meta.ROOT}
