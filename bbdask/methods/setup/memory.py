"""How much memory work needs, and the refusal of work that cannot fit."""

from dask.utils import format_bytes

from bbdask.errors import InputError
from bbdask.methods.setup.problem import Problem
from bbdask.runtime.engine import Engine, local_memory

# Below this nothing is checked, which spares small fits a call to the scheduler.
ALWAYS_FITS = 2**25
# Copies of the encoded rows that a fit may hold, with its temporaries.
COPIES = 3
SOLVER_ARRAYS = 8
MAX_HELD = 2**30
# A long or wide chunk is encoded this many numbers at a time.
SLICE_CELLS = 2**20
MIN_SLICE_ROWS = 2**13


def slice_rows(problem: Problem) -> int:
    """More of them where a slice's sums are large, or many, whatever its length."""
    has_codes = problem.layout.levels or problem.layout.entries
    factor = 8 if has_codes else min(8, len(problem.spec.members) or 1)
    return max(MIN_SLICE_ROWS, SLICE_CELLS * factor // problem.width)


def sweep_bytes(problem: Problem, rows: int) -> int:
    """The peak bytes of a task that reads a chunk of so many rows, apart from its sums."""
    encoded = min(rows, slice_rows(problem)) * row_bytes(problem)
    return 8 * rows * len(problem.roles.columns) + encoded


def row_bytes(problem: Problem) -> int:
    """The peak bytes for each row that one task holds at once."""
    return 8 * (len(problem.roles.columns) + COPIES * problem.width + 4)


def units_that_fit(engine: Engine, problem: Problem, wanted: int, rows_each: float) -> int:
    """As many of the wanted units as fit in half a task's memory."""
    each = rows_each * row_bytes(problem)
    if wanted * each <= ALWAYS_FITS:
        return wanted
    return max(2, min(wanted, int(engine.task_memory / 2 / each)))


def fits(engine: Engine, needed: float) -> bool:
    return needed <= ALWAYS_FITS or needed <= engine.task_memory


def can_hold_rows(engine: Engine, problem: Problem) -> bool:
    """Whether the encoded table may stay in the workers' memory between sweeps."""
    needed = 8 * problem.census.rows * (problem.width + len(problem.encoder.factor_columns) + 4)
    processes = 1 if engine.client is None else engine.workers
    return needed <= min(MAX_HELD * processes, engine.task_memory * engine.workers / 4)


def require_room(engine: Engine, needed: float, what: str, advice: str) -> None:
    if not fits(engine, needed):
        raise InputError(
            f"{what} needs about {format_bytes(int(needed))} in one task, and a task has "
            f"{format_bytes(engine.task_memory)}; {advice}"
        )


def require_room_for_effects(engine: Engine, problem: Problem) -> None:
    if levels := sum(problem.layout.levels):
        variables, groups = problem.width - len(problem.layout.levels), problem.groups.count
        # A solver's arrays have a number for each level and variable, in four draws at the least.
        needed = 8 * levels * (SOLVER_ARRAYS * 4 * variables + SOLVER_ARRAYS * (groups - 1))
        what = f"absorbing {levels:,} levels from {variables} variables"
        what += f" in {groups:,} groups" * (groups > 1)
        require_room(engine, needed, what, "absorb coarser factors, or give a task more memory")


def require_room_for_draws(draws: int, values: int) -> None:
    """The result is held here, with a few copies while it is summarised."""
    needed = 4 * 8 * draws * values
    if needed > ALWAYS_FITS and needed > local_memory():
        raise InputError(
            f"{draws:,} draws of {values:,} values need about {format_bytes(needed)}, and this "
            f"process has {format_bytes(local_memory())}; ask for fewer draws"
        )
