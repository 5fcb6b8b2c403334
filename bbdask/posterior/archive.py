"""A posterior in one file: a zip of `posterior.json` and NumPy arrays. Nothing is evaluated."""

import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, get_args
from uuid import uuid4

import numpy as np
import pandas as pd

from bbdask.errors import InputTypeError, Message, StorageError, option
from bbdask.posterior.diagnostics import Check, Diagnostics, Status
from bbdask.posterior.record import Run, Sample, Step

Contents: TypeAlias = tuple[Sample, Run, Diagnostics]

FORMAT = "bbdask-posterior"
VERSION = 2
HEADER = "posterior.json"
# These lists are the format. They are spelt out so that a change to the records cannot alter it.
PER_TERM = ("estimate", "center_ratio", "normal_sd")
ARRAYS = (*PER_TERM, "roots", "subset_sizes", "subset_estimates", "widened")
STEP_ARRAYS = ("estimate", "center_ratio")
STEP_FIELDS = {"elapsed": float, "coverage": float, "draws": int}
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
    "n_each": dict,
}


def read(path: str | os.PathLike[str]) -> Contents:
    source, save = _local(path), option("Posterior.save")
    try:
        stream = source.open("rb")
    except OSError as error:
        raise StorageError(
            f"cannot open '{source}': {error.strerror}; give a file that {save} wrote"
        ) from error
    foreign = StorageError(f"'{source}' is not a saved posterior; give a file from {save}")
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
                arrays = {name: _read_array(archive, name) for name in header["arrays"]}
            return _decode(header, arrays)
        except (StorageError, MemoryError):
            raise
        except Exception as error:  # zipfile, json and NumPy raise a dozen kinds on damaged bytes
            raise StorageError(
                f"'{source}' is damaged or cut short ({error}); restore it, or run the fit again"
            ) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def write(path: str | os.PathLike[str], contents: Contents, overwrite: bool) -> None:
    target = _local(path)
    if not isinstance(overwrite, bool | np.bool_):
        raise InputTypeError(f"{option('overwrite')} must be True or False, not {overwrite!r}")
    header, arrays = _encode(*contents)
    text = json.dumps(header, indent=1, default=_for_json)
    try:
        with atomic(target, overwrite) as stream, zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(zipfile.ZipInfo(HEADER), text)
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except FileExistsError as error:
        raise StorageError(
            f"'{target}' already exists; choose another name, or pass {option('overwrite', True)}"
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


def _for_json(value: Any) -> Any:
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
        "run": _typed(RUN_FIELDS, vars(run)),
        "steps": list(map(_encode_step, run.steps)),
        "checks": list(map(_encode_check, diagnostics.values())),
    }
    if run.design is not None:
        header["design"] = run.design
    return header, arrays


def _typed(fields: Mapping[str, type], values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: kind(values[name]) for name, kind in fields.items()}


def _encode_step(step: Step) -> dict[str, Any]:
    arrays = [name for name in STEP_ARRAYS if getattr(step, name) is not None]
    return _typed(STEP_FIELDS, vars(step)) | {"arrays": arrays}


def _encode_check(check: Check) -> dict[str, Any]:
    entry = {name: getattr(check, name) for name in ("name", "status", "message", "terms")}
    entry["value"] = None if check.value is None else repr(float(check.value))
    return entry | {"message_parts": Message(check.message).parts}


def _decode_check(entry: dict[str, Any]) -> Check:
    if entry["status"] not in get_args(Status):
        raise ValueError("a check has an unknown status")
    message = Message.from_parts(entry.get("message_parts", [str(entry["message"])]))
    value = None if entry["value"] is None else float(entry["value"])
    terms = tuple(map(str, entry["terms"]))
    return Check(str(entry["name"]), entry["status"], message, terms, value)


def _encode_group(group: Any) -> Any:
    if isinstance(group, tuple):
        return list(map(_encode_group, group))
    if isinstance(group, pd.Timestamp):
        zone = None if group.tz is None else str(group.tz)
        return {"time": group.isoformat(), "unit": group.unit, "zone": zone}
    if isinstance(group, pd.Timedelta):
        return {"duration": group.isoformat(), "unit": group.unit}
    return group


def _decode_group(group: Any) -> Any:
    if isinstance(group, list):
        return tuple(map(_decode_group, group))
    if not isinstance(group, dict):
        return group
    if "duration" in group:
        return pd.Timedelta(group["duration"]).as_unit(group["unit"])
    time = pd.Timestamp(group["time"]).as_unit(group["unit"])
    if group["zone"] is not None:
        with suppress(LookupError, ValueError):  # an unknown zone keeps its offset from UTC
            return time.tz_convert(group["zone"])
    return time


def _decode(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    sample = Sample(
        terms=tuple(map(str, header["terms"])),
        by=tuple(by) if isinstance(by := header["by"], list) else by,
        groups=tuple(map(_decode_group, header["groups"])),
        **{name: arrays[name] for name in ARRAYS if name in arrays},
    )
    rows = {name: list(arrays.get(f"step_{name}", ()))[::-1] for name in STEP_ARRAYS}
    steps = tuple(
        Step(**_typed(STEP_FIELDS, step), **{name: rows[name].pop() for name in step["arrays"]})
        for step in header["steps"]
    )
    _check_shapes(sample, arrays)
    absent: dict[str, Any] = {"n_each": {}} if header["version"] == 1 else {}
    design = dict(header["design"]) if "design" in header else None
    run = Run(steps=steps, design=design, **_typed(RUN_FIELDS, absent | header["run"]))
    return sample, run, Diagnostics(map(_decode_check, header["checks"]))


def _check_shapes(sample: Sample, arrays: dict[str, np.ndarray]) -> None:
    cell, draws = (len(sample.groups) or 1, len(sample.terms)), len(sample.roots)
    for name, array in arrays.items():
        if name == "subset_sizes":
            fits = array.ndim == 1 and array.size > 0 and draws % array.size == 0
        elif name in PER_TERM:
            fits = array.shape == cell
        else:
            fits = array.shape[1:] == cell and (name != "widened" or len(array) == draws)
        if not fits or array.dtype.kind not in "iuf":
            raise ValueError(f"its array {name!r} does not match the rest")
