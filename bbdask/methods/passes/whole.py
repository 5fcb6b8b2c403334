"""Sweeps over every row of a table, for the methods that leave none out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bbdask.data.chunking import edges_of
from bbdask.data.columns import row_count, take
from bbdask.data.store.shuffle import shuffled
from bbdask.data.table import Reader, Table
from bbdask.errors import InputError, option
from bbdask.methods.passes.cells import Cell, FewUnits, units_by_cell
from bbdask.methods.passes.chunks import Chunk, encode, encode_atoms
from bbdask.methods.passes.fits import Fits, alongside, fit_groups, require_a_fit, resumed
from bbdask.methods.passes.sweeper import Opener, Sweeper, chunk_pieces, reader_for, sent_once
from bbdask.methods.setup import memory
from bbdask.methods.setup.prior import DirichletProcess, typical_atoms
from bbdask.methods.setup.problem import Problem
from bbdask.methods.setup.specification import LOSSLESS, PRIOR, SHUFFLE
from bbdask.rounds import Program
from bbdask.runtime.engine import Engine
from bbdask.runtime.jobs import Job, Loads, Piece

ATOMS_PER_PIECE = 2**17


@dataclass(frozen=True)
class WholeTable:
    """Opens a table's chunks, with Exp(1) weights. With `gathered`, no cluster spans two."""

    problem: Problem
    edges: Sequence[int]
    gathered: bool

    def open_chunk(self, loads: Loads, index: int) -> Iterator[Chunk]:
        columns, start = loads[0](), self.edges[index]
        rows, counted = row_count(columns), self.edges[index + 1] - start
        if rows != counted:
            raise InputError(
                f"the data changed while it was read: chunk {index} had {counted:,} rows, and now "
                f"has {rows:,}; write it to a file first, or persist it"
            )
        step = max(rows, 1) if self.gathered else memory.slice_rows(self.problem)
        for at in range(0, rows, step):
            positions = np.arange(start + at, start + min(at + step, rows), dtype=np.uint64)
            part = take(columns, slice(at, at + step))
            yield encode(self.problem, part, positions, key=self.problem.spec.key(LOSSLESS))

    def open_atoms(self, loads: Loads, draws: range) -> Iterator[Chunk]:
        yield encode_atoms(self.problem, self.problem.spec.key(PRIOR), draws)

    def sweeper(self, engine: Engine, reader: Reader) -> "Sweeper[WholeTable]":
        return Sweeper(engine, self, table_pieces(reader), reader.graph)


def table_pieces(reader: Reader) -> list[Piece]:
    return chunk_pieces(reader, lambda index: partial(WholeTable.open_chunk, index=index))


def prior_pieces(prior: DirichletProcess | None, draws: range) -> list[Piece]:
    """The pieces that a sweep for these draws needs beside the table's."""
    runs = [] if prior is None else atom_runs(prior, draws)
    return [Piece(partial(WholeTable.open_atoms, draws=run)) for run in runs]


def atom_runs(
    prior: DirichletProcess | None, draws: range, most: int = ATOMS_PER_PIECE
) -> list[range]:
    """The draws in runs whose atoms, if there are any, one task can hold."""
    step = most if prior is None else max(1, min(most, ATOMS_PER_PIECE // typical_atoms(prior)))
    return [draws[at : at + step] for at in range(0, len(draws), step)]


def fit_with_cells(
    problem: Problem, starts: Mapping[int, np.ndarray] | None = None
) -> Program[tuple[Fits, dict[Cell, FewUnits]]]:
    """Every group's fit under the mean weights, and the units that each level or term rests on."""
    return alongside(fit_groups(problem, starts), partial(units_by_cell, problem))


def fit_whole(
    rows: Sweeper[WholeTable],
    first_total: Any = None,
    starts: Mapping[int, np.ndarray] | None = None,
) -> tuple[Fits, dict[Cell, FewUnits]]:
    """Run `fit_with_cells`, whose first sweep may have been made already."""
    problem = rows.context.problem
    program = resumed(fit_with_cells(problem, starts), first_total)
    fits, cells = rows.run(program, "fitting", save=True)
    require_a_fit(problem, fits)
    return fits, cells


@contextmanager
def whole_table(
    engine: Engine, problem: Problem, table: Table, reader: Reader, gather: str | None = None
) -> Iterator[Sweeper[WholeTable]]:
    """The table ready to sweep. Equal values of `gather`, or else subjects, lie together."""
    functional, gather = problem.functional, gather or problem.functional.subjects
    if not functional.out_of_core:
        memory.require_room(
            engine,
            problem.census.rows * memory.row_bytes(problem),
            f"{type(functional).__name__} on all {problem.census.rows:,} rows",
            f"use blbb or sdbb, name its {option('columns=')}, or write it as Moments or "
            "MEstimator",
        )
    if gather is None or table.cluster in (gather, problem.spec.unit):
        edges = edges_of(problem.census.lengths)
        yield _held(WholeTable(problem, edges, gather is not None).sweeper(engine, reader))
        return
    with rearranged(engine, problem, table, gather) as (_, reader):
        yield _held(WholeTable(problem, reader.edges or (), True).sweeper(engine, reader))


def _held(rows: Sweeper[WholeTable]) -> Sweeper[WholeTable]:
    """Absorbed effects take so many sweeps that the rows are encoded once, if there is room."""
    engine, problem = rows.engine, rows.context.problem
    if not problem.layout.levels or not memory.can_hold_rows(engine, problem):
        return rows
    found = engine.map(partial(_encoded, rows.context), rows.pieces, rows.source, wait=False)
    if engine.client is None:
        jobs, source = [Job(partial(list, chunks)) for chunks in found], {}
    else:
        jobs, source = [Job(list, (each.key,)) for each in found], {f.key: f for f in found}
    return replace(rows, pieces=[Piece(_as_held, [job]) for job in jobs], source=source)


def _encoded(whole: WholeTable, opener: Opener, loads: Loads) -> list[Chunk]:
    names = whole.problem.encoder.factor_columns
    return [replace(c, columns={n: c.columns[n] for n in names}) for c in opener(whole, loads)]


def _as_held(whole: WholeTable, loads: Loads) -> list[Chunk]:
    return loads[0]()


@contextmanager
def rearranged(
    engine: Engine, problem: Problem, table: Table, cluster: str | None
) -> Iterator[tuple[Table, Reader]]:
    """The table in random order, with each cluster's rows together, for as long as needed."""
    columns = problem.roles.columns
    with shuffled(table, columns, seed=problem.spec.key(SHUFFLE), cluster=cluster) as mixed:
        yield mixed, sent_once(engine, mixed, reader_for(mixed, columns))
