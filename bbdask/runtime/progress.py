"""A progress bar for terminals and notebooks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def wanted(progress: bool | None) -> bool:
    """The user's choice, or else whether someone is watching."""
    if progress is not None:
        return progress
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (stream is not None and stream.isatty())


@contextmanager
def bar(label: str, progress: bool | None) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the share done. Unasked, the bar appears after a second."""
    if not wanted(progress):
        yield lambda share: None
        return
    from tqdm import tqdm

    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, desc=label, bar_format=layout, leave=False, delay=not progress) as shown:
        yield lambda share: shown.update(min(share, 1.0) - shown.n)
