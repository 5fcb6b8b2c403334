"""The forms of a block's data, and how rows are taken from them and joined."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bbdask.records import record


@record("parts")
@dataclass(frozen=True)
class Parts:
    """The data of several functionals, each of which has only its own complete rows."""

    tables: tuple[Any, ...]
    #: For each, every row's place in its table, or −1; None if it has them all.
    places: tuple[np.ndarray | None, ...]


def places_of(present: np.ndarray) -> np.ndarray | None:
    return None if present.all() else np.where(present, np.cumsum(present) - 1, -1)


def rows_in(data: Any) -> int:
    return data.shape[1] if isinstance(data, np.ndarray) else len(data)


def take_rows(data: Any, rows: np.ndarray | slice) -> Any:
    """Of an array of variables × rows, a DataFrame, or `Parts`."""
    if isinstance(data, np.ndarray):
        return data[:, rows] if isinstance(rows, slice) else data.take(rows, axis=1)
    if isinstance(data, pd.DataFrame):
        return data.iloc[rows].reset_index(drop=True)
    taken = [None if places is None else places[rows] for places in data.places]
    tables = (
        take_rows(table, rows if own is None else own[own >= 0])
        for table, own in zip(data.tables, taken, strict=True)
    )
    return Parts(tuple(tables), tuple(own if own is None else places_of(own >= 0) for own in taken))


def join_rows(tables: Sequence[Any]) -> Any:
    if isinstance(tables[0], np.ndarray):
        return np.concatenate(tables, axis=1)
    if isinstance(tables[0], pd.DataFrame):
        return pd.concat(tables, ignore_index=True)

    def present(parts: Parts, k: int) -> np.ndarray:
        places = parts.places[k]
        return np.ones(rows_in(parts.tables[k]), bool) if places is None else places >= 0

    members = range(len(tables[0].tables))
    return Parts(
        tuple(join_rows([parts.tables[k] for parts in tables]) for k in members),
        tuple(places_of(np.concatenate([present(parts, k) for parts in tables])) for k in members),
    )


def same_rows(one: Any, other: Any) -> bool:
    if isinstance(one, Parts):
        return all(map(same_rows, one.tables, other.tables))
    return pd.DataFrame(one).equals(pd.DataFrame(other))
