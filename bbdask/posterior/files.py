"""A posterior in one file: a zip of `posterior.json` and NumPy arrays. Nothing is evaluated."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, get_args
from uuid import uuid4

import numpy as np
import pandas as pd

from bbdask.errors import InputTypeError, StorageError
from bbdask.posterior.diagnostics import Check, Diagnostics, Status
from bbdask.posterior.record import Run, Sample, Step
from bbdask.posterior.result import Posterior

FORMAT = "bbdask-posterior"
VERSION = 1
HEADER = "posterior.json"
# These lists are format 1. They are spelt out so that a change to the records cannot alter it.
ARRAYS = (
    "estimate",
    "roots",
    "center_ratio",
    "subset_sizes",
    "subset_estimates",
    "normal_sd",
    "widened",
)
STEP_ARRAYS = ("estimate", "center_ratio")
RUN_FIELDS = {
    "method": str,
    "model": str,
    "seed": int,
    "n": int,
    "n_dropped": int,
    "sample_coverage": float,
    "elapsed": float,
    "options": dict,
    "reason": str,
    "with_prior": bool,
    "applied": tuple,
}
# What zipfile, json, NumPy and the checks below raise on bytes that are not as they were written.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    OverflowError,
    RuntimeError,
    OSError,
)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a file that `Posterior.save` wrote, in this release or an earlier one.

    Examples
    --------
    >>> import bbdask as bb, pandas as pd, tempfile
    >>> post = bb.lossless(bb.Mean("x"), pd.DataFrame({"x": range(101)}), seed=7)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     post.save(f"{folder}/mean.bbdask")
    ...     bb.load(f"{folder}/mean.bbdask").seed
    7
    """
    source = _local(path)
    try:
        stream = source.open("rb")
    except OSError as error:
        raise StorageError(
            f"cannot open '{source}': {error.strerror}; give a file that Posterior.save wrote"
        ) from error
    foreign = StorageError(f"'{source}' is not a saved posterior; give a file from Posterior.save")
    with stream:
        try:
            if stream.read(2) != b"PK":
                raise foreign
            with zipfile.ZipFile(stream) as archive:
                header = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else None
                if not isinstance(header, dict) or header.get("format") != FORMAT:
                    raise foreign
                if header["version"] > VERSION:
                    raise StorageError(
                        f"'{source}' has format {header['version']}, and this bbdask reads up to "
                        f"format {VERSION}; upgrade bbdask to open it"
                    )
                arrays = {
                    name: np.lib.format.read_array(
                        io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False
                    )
                    for name in header["arrays"]
                }
            return _decode(header, arrays)
        except StorageError:
            raise
        except DAMAGE as error:
            raise StorageError(
                f"'{source}' is damaged or cut short ({error}); restore it, or run the fit again"
            ) from error


def write(
    path: str | os.PathLike[str],
    sample: Sample,
    run: Run,
    diagnostics: Diagnostics,
    overwrite: bool,
) -> None:
    target = _local(path)
    if not isinstance(overwrite, bool | np.bool_):
        raise InputTypeError(f"overwrite must be True or False, not {overwrite!r}")
    header, arrays = _encode(sample, run, diagnostics)
    text = json.dumps(header, indent=1, default=_plain)
    try:
        with atomic(target, overwrite) as stream, zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(zipfile.ZipInfo(HEADER), text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except FileExistsError as error:
        raise StorageError(
            f"'{target}' already exists; choose another name, or pass overwrite=True"
        ) from error
    except OSError as error:
        raise StorageError(
            f"cannot write '{target}': {error.strerror or error}; nothing was changed. "
            "Give a file's name in a folder that exists and has room"
        ) from error


def _local(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file's name, not {type(path).__name__}")
    if "://" in str(path):
        raise StorageError(f"'{path}' is a URL, but posteriors are local files; copy it yourself")
    return Path(path).expanduser()


@contextmanager
def atomic(target: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Write beside the target, and give the file its name once it is whole."""
    if target.is_dir():
        raise IsADirectoryError("it is a folder")
    if not overwrite and os.path.lexists(target):
        raise FileExistsError
    draft = target.with_name(f".bbdask-{uuid4().hex}.partial")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite:
            # Unlike a rename, a link fails if the name is taken. Not every disk has links.
            with suppress(OSError):
                os.link(draft, target)
                return
            if os.path.lexists(target):
                raise FileExistsError
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _plain(value: Any) -> Any:
    """What JSON has no form for: NumPy's values as Python's, and anything else as its text."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _encode(
    sample: Sample, run: Run, diagnostics: Diagnostics
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {name: getattr(sample, name) for name in ARRAYS}
    for name in STEP_ARRAYS:
        known = [getattr(step, name) for step in run.steps if getattr(step, name) is not None]
        arrays[f"step_{name}"] = np.stack(known) if known else None
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "arrays": list(arrays),
        "terms": sample.terms,
        "by": sample.by,
        "groups": [_encode_group(group) for group in sample.groups],
        "run": {name: kind(getattr(run, name)) for name, kind in RUN_FIELDS.items()},
        "steps": [
            {
                "elapsed": step.elapsed,
                "coverage": step.coverage,
                "draws": step.draws,
                "arrays": [name for name in STEP_ARRAYS if getattr(step, name) is not None],
            }
            for step in run.steps
        ],
        "checks": [
            {
                "name": check.name,
                "status": check.status,
                "message": check.message,
                "terms": check.terms,
                "value": None if check.value is None else repr(float(check.value)),
            }
            for check in diagnostics.values()
        ],
    }
    return header, arrays


def _encode_group(group: Any) -> Any:
    if isinstance(group, pd.Timestamp):
        zone = None if group.tz is None else str(group.tz)
        return {"time": group.isoformat(), "unit": group.unit, "zone": zone}
    if isinstance(group, pd.Timedelta):
        return {"duration": group.isoformat(), "unit": group.unit}
    return group


def _decode_group(group: Any) -> Any:
    if not isinstance(group, dict):
        return group
    if "duration" in group:
        return pd.Timedelta(group["duration"]).as_unit(group["unit"])
    time = pd.Timestamp(group["time"]).as_unit(group["unit"])
    if group["zone"] is not None:
        with suppress(LookupError, ValueError):  # an unknown zone keeps its offset from UTC
            return time.tz_convert(group["zone"])
    return time


def _decode(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Posterior:
    sample = Sample(
        terms=tuple(map(str, header["terms"])),
        by=header["by"],
        groups=tuple(map(_decode_group, header["groups"])),
        **{name: arrays[name] for name in ARRAYS if name in arrays},
    )
    rows = {name: list(arrays.get(f"step_{name}", ()))[::-1] for name in STEP_ARRAYS}
    steps = tuple(
        Step(
            elapsed=float(step["elapsed"]),
            coverage=float(step["coverage"]),
            draws=int(step["draws"]),
            **{name: rows[name].pop() for name in step["arrays"]},
        )
        for step in header["steps"]
    )
    checks = [
        Check(
            str(check["name"]),
            check["status"],
            str(check["message"]),
            tuple(map(str, check["terms"])),
            None if check["value"] is None else float(check["value"]),
        )
        for check in header["checks"]
    ]
    _check_shapes(sample, arrays)
    if any(check.status not in get_args(Status) for check in checks):
        raise ValueError("a check has an unknown status")
    fields = {name: kind(header["run"][name]) for name, kind in RUN_FIELDS.items()}
    return Posterior(sample, Run(steps=steps, **fields), Diagnostics(checks))


def _check_shapes(sample: Sample, arrays: dict[str, np.ndarray]) -> None:
    cell, draws = (len(sample.groups) or 1, len(sample.terms)), len(sample.roots)
    for name, array in arrays.items():
        if name == "subset_sizes":
            fits = array.ndim == 1 and array.size > 0 and draws % array.size == 0
        elif name in ("estimate", "center_ratio", "normal_sd"):
            fits = array.shape == cell
        else:
            fits = array.shape[1:] == cell and (name != "widened" or len(array) == draws)
        if not fits or array.dtype.kind not in "iuf":
            raise ValueError(f"its array {name!r} does not match the rest")
