"""The files that a command writes. None harms the input, or replaces a file unasked."""

import os
import stat
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bbdask.cli.parser import UsageError, flag
from bbdask.data.table import Table
from bbdask.errors import StorageError, require
from bbdask.posterior.archive import atomic
from bbdask.posterior.labels import group_rows
from bbdask.posterior.result import Posterior, record_of

PICTURES = (".png", ".pdf", ".svg")


def check_plot(args: Namespace) -> None:
    if args.plot is None:
        for option in ("plot_kind", "plot_terms", "plot_groups"):
            if getattr(args, option):
                raise UsageError(f"{flag(option)} needs --plot FILE")
    elif Path(args.plot).suffix.lower() not in PICTURES:
        raise UsageError(f"--plot {args.plot!r} must end in .png, .pdf or .svg")
    else:
        require("matplotlib", "plot", "--plot").use("agg")


def local_inputs(given: Sequence[str], table: Table) -> list[str]:
    """The files and folders that are read, the archive of `zip://a.csv::b.zip` among them."""
    archives = [url.rpartition("::")[2].removeprefix("file://") for url in given if "::" in url]
    return [*archives, *(place.path for place in table.locations if place.local)]


def check_paths(args: Namespace, inputs: Sequence[str]) -> None:
    """Find now, and not after hours of work, that an output cannot be written."""
    sources, taken = [_real(path) for path in (*inputs, args.predict) if path], dict[Path, str]()
    for option in ("checkpoint", "save", "plot"):
        if (given := vars(args).get(option)) is None:
            continue
        name, path = f"{flag(option)} {given!r}", _real(given)
        if "://" in given:
            raise UsageError(f"{name} is a URL; give a local path, and copy the result yourself")
        if any(path.is_relative_to(source) or _same(path, source) for source in sources):
            raise StorageError(f"{name} is the input or lies in it; choose another path")
        if path in taken:
            raise UsageError(f"{name} is also the path of {taken[path]}; give each its own")
        taken[path] = flag(option)
        if option == "checkpoint":  # which is made with its parents
            _require_writable(name, next(p for p in (path, *path.parents) if os.path.isdir(p)))
        else:
            target = Path(os.path.expanduser(given))
            _require_writable(name, target.parent)
            _require_free(name, target, args.overwrite)


def write_plot(posterior: Posterior, args: Namespace, level: float) -> None:
    from matplotlib import pyplot

    sample, _ = record_of(posterior)
    names = (",".join(map(str, row)) for row in group_rows(sample))
    labels = dict(zip(names, sample.groups, strict=True))
    groups = args.plot_groups and [labels.get(group, group) for group in args.plot_groups]
    kind: Any = args.plot_kind or "intervals"
    target = Path(os.path.expanduser(args.plot))
    figure = posterior.plot(kind, terms=args.plot_terms, groups=groups, level=level)
    try:
        with atomic(target, bool(args.overwrite)) as stream:
            figure.savefig(stream, format=target.suffix[1:].lower(), dpi=150)
    except OSError as error:
        cause = error.strerror or "something has taken that name meanwhile"
        raise StorageError(f"cannot write --plot {args.plot!r}: {cause}") from error
    finally:
        pyplot.close(figure)


def _real(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return False


def _require_writable(name: str, folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise StorageError(
            f"{name} cannot be written in {str(folder)!r}: {error.strerror}; "
            "choose a folder that exists and that you may write to"
        ) from error


def _require_free(name: str, target: Path, overwrite: bool) -> None:
    try:
        mode = target.lstat().st_mode
    except FileNotFoundError:
        return
    except OSError as error:
        raise StorageError(f"{name} cannot be written: {error.strerror}") from error
    if not stat.S_ISREG(mode):
        raise StorageError(f"{name} is a folder, a link or a device; give a file's name")
    if not overwrite:
        raise StorageError(f"{name} exists; choose another name, or add --overwrite")
