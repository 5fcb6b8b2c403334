"""How much memory work needs, and the refusal of work that cannot fit."""

from dask.utils import format_bytes

from bbdask.errors import InputError
from bbdask.methods.setup.problem import Problem
from bbdask.runtime.engine import Engine, local_memory

# Below this nothing is checked, which spares small fits a call to the scheduler.
ALWAYS_FITS = 2**25
# Copies of the encoded rows that a fit may hold, with its temporaries.
COPIES = 3
# A long or wide chunk is encoded this many numbers at a time.
SLICE_CELLS = 2**20
MIN_SLICE_ROWS = 2**13


def slice_rows(problem: Problem) -> int:
    return max(MIN_SLICE_ROWS, SLICE_CELLS // problem.width)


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


def require_room(engine: Engine, needed: float, what: str, advice: str) -> None:
    if not fits(engine, needed):
        raise InputError(
            f"{what} needs about {format_bytes(int(needed))} in one task, and a task has "
            f"{format_bytes(engine.task_memory)}; {advice}"
        )


def require_room_for_draws(draws: int, values: int) -> None:
    """The result is held here, with a few copies while it is summarised."""
    needed = 4 * 8 * draws * values
    if needed > ALWAYS_FITS and needed > local_memory():
        raise InputError(
            f"{draws:,} draws of {values:,} values need about {format_bytes(needed)}, and this "
            f"process has {format_bytes(local_memory())}; ask for fewer draws"
        )
