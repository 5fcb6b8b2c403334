"""Column names: whatever labels a source has become distinct strings."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from bbdask.errors import InputError, listing, option, unknown_column


def name_of(label: Any) -> str:
    """A label as text. The levels of a pandas MultiIndex are joined by underscores."""
    if isinstance(label, tuple):
        return "_".join(str(part) for part in label if part != "")
    return str(label)


def positions(labels: Iterable[Any], wanted: Sequence[str] | None) -> dict[str, int]:
    """Where the wanted columns, or all, lie among the labels."""
    names = [name_of(label) for label in labels]
    where, counts = {name: index for index, name in enumerate(names)}, Counter(names)
    chosen = list(where) if wanted is None else wanted
    for name in chosen:
        if name not in where:
            raise unknown_column(name, where)
    if repeated := [name for name in chosen if counts[name] > 1]:
        raise InputError(
            f"the data has more than one column named {listing(repeated)}; "
            f"rename them, or leave them out with {option('columns=')}"
        )
    return {name: where[name] for name in chosen}


def array_columns(shape: Sequence[Any], names: Sequence[str] | None) -> dict[str, int | None]:
    """Name an array's columns. A one-dimensional array's only column has no index."""
    if len(shape) not in (1, 2) or shape[1:] != tuple(size for size in shape[1:] if size == size):
        raise InputError(
            f"an array must be one-dimensional or rows × columns, but its shape is {tuple(shape)}; "
            "reshape it"
        )
    indices: Sequence[int | None] = [None] if len(shape) == 1 else range(shape[1])
    if names is None:
        names = [f"x{index}" for index in range(len(indices))]
    if len(names) != len(indices):
        raise InputError(
            f"{option('columns=')} has {len(names)} names but the array has {len(indices)} "
            "columns; give one name for each"
        )
    return dict(zip(names, indices, strict=True))


def require_equal_lengths(lengths: dict[str, int]) -> None:
    first, rows = next(iter(lengths.items()), ("", 0))
    for name, length in lengths.items():
        if length != rows:
            raise InputError(
                f"column {name!r} has {length:,} rows but {first!r} has {rows:,}; "
                "all columns must be equally long"
            )
