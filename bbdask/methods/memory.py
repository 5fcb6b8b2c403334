"""How much memory work needs, and the refusal of work that cannot fit."""

from dask.utils import format_bytes

from bbdask.errors import InputError
from bbdask.methods.view import View
from bbdask.runtime.engine import Engine, local_memory

# Below this nothing is checked, which spares small fits a call to the scheduler.
ALWAYS_FITS = 2**25
# Copies of the encoded rows that a fit may hold, with its temporaries.
COPIES = 3


def row_bytes(view: View) -> int:
    """The peak bytes for each row that one task holds at once."""
    return 8 * (len(view.roles.columns) + COPIES * view.width + 4)


def units_that_fit(engine: Engine, view: View, wanted: int, rows_each: float) -> int:
    """As many of the wanted units as fit in half a task's memory."""
    each = rows_each * row_bytes(view)
    if wanted * each <= ALWAYS_FITS:
        return wanted
    return max(2, min(wanted, int(engine.task_memory / 2 / each)))


def require_room(engine: Engine, needed: float, what: str, advice: str) -> None:
    if needed > ALWAYS_FITS and needed > engine.task_memory:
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
