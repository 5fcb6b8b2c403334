import json
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz

import bbdask as bb
from bbdask.data.labels import labels_of
from bbdask.data.store.shuffle import shuffled
from bbdask.data.zones import UNKNOWN_ZONE, zone_name
from tests.data.designs import design, refused

FIXTURE = Path(__file__).parent / "store/format-2.zarr"
ZONE = "America/New_York"


@pytest.fixture(scope="module")
def frame():
    """Every hour of the weekends on which summer time starts and ends."""
    weekends = [
        pd.date_range(day, periods=72, freq="h", tz=ZONE) for day in ("2024-03-09", "2024-11-02")
    ]
    t = pd.Series(weekends[0].append(weekends[1]))
    return pd.DataFrame({"t": t, "y": t.dt.hour * 1.0, "naive": t.dt.tz_localize(None)})


def parquet(frame, folder):
    frame.to_parquet(folder / "a.parquet")
    return folder / "a.parquet"


SOURCES = {
    "dateutil": lambda f, _: f.assign(t=f["t"].dt.tz_convert(tz.gettz(ZONE))),
    "objects": lambda f, _: {"t": [t.to_pydatetime() for t in f["t"]], "y": f["y"]},
    "arrow": lambda f, _: pa.table(f),
    "arrow in pandas": lambda f, _: pa.table(f).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda f, _: pl.from_pandas(f),
    "lazy polars": lambda f, _: pl.from_pandas(f).lazy(),
    "dask": lambda f, _: dd.from_pandas(f, npartitions=3),
    "xarray": lambda f, _: xr.Dataset.from_dataframe(f),
    "dask series": lambda f, _: {name: dd.from_pandas(f[name], npartitions=3) for name in f},
    "parquet": parquet,
    "store in xarray": lambda f, folder: xr.open_zarr(
        bb.shuffle(f, folder / "a").locations[0].path
    ),
    "store": lambda f, folder: bb.shuffle(f, folder / "a.zarr", seed=0),
}


@pytest.mark.parametrize("source", SOURCES)
def test_hours_are_local_from_every_source(frame, source, tmp_path):
    data = bb.table(SOURCES[source](frame, tmp_path))
    with shuffled(data, ["t", "y"], seed=0) as mixed:
        for rows in (data, mixed):
            found = design("t.dt.hour + I(t >= '2024-03-10')", rows)
            assert found["t.dt.hour"].equals(found["y"])
            assert found.iloc[:, 1].sum() == len(frame) - 24


def test_subsets_keep_the_zone(frame):
    model = bb.Linear("I(t.dt.hour - y + t.dt.day) ~ 1")
    post = bb.blbb(model, frame, subset_size=72, draws=200, seed=0)
    assert post.summary()["estimate"].iloc[0] == pytest.approx(frame["t"].dt.day.mean())


@pytest.mark.parametrize(
    "text",
    [
        "t.dt.day_of_week",
        "t.dt.day_name() == 'Sunday'",
        "t.dt.normalize() == '2024-11-03'",
        "t.between('2024-03-10', '2024-03-11')",
        "t < '2024-03-10 12:00+01:00'",
        "t > pd.Timestamp('2024-03-10', tz='Asia/Tokyo')",
        "(t + pd.Timedelta('1D')).dt.hour",
        "(t - t.dt.normalize()).dt.total_seconds()",
        "t.dt.tz_convert('Asia/Kolkata').dt.hour",
        "t.dt.tz_localize(None) == naive",
        "naive.dt.tz_localize('UTC') < t",
        "t.where(y > 5, t + pd.Timedelta('2h')).dt.hour",
        "t.dt.strftime('%d') == '10'",
    ],
)
def test_expressions_agree_with_pandas(frame, text):
    expected = eval(text, {"pd": pd}, dict(frame.items()))
    assert design(f"I({text})", frame).iloc[:, 0].tolist() == expected.tolist()


def test_a_fixed_time_without_a_zone_is_in_the_columns(frame):
    fixed = "pd.Timestamp('2024-03-10')"
    edges = f"[pd.Timestamp('2024'), {fixed}, pd.Timestamp('2025')]"
    found = design(
        f"I((t - {fixed}).dt.days) + I(t.isin([{fixed}])) + np.maximum(t, {fixed}).dt.hour".replace(
            "np.maximum", "I(np.maximum"
        )
        + f") + pd.cut(t, {edges})",
        frame,
    )
    assert found.iloc[22:26, :4].T.to_numpy().tolist() == [
        [-1, -1, 0, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 1],
        [1, 1, 1, 0],
    ]


@pytest.mark.parametrize("text", ["t", "t.dt.date"])
def test_levels_are_local_and_the_repeated_hour_is_two(frame, text):
    expected = sorted(set(eval(text, dict(frame.items())).map(str)))
    found = design(f"C({text})", frame).columns[:-1]
    assert sorted(name.partition("[")[2][:-1] for name in found) == expected


def test_labels_are_local(frame):
    instants = frame["t"].dt.tz_convert(None).tolist()
    labels = labels_of(instants, bb.table(frame).schema["t"])
    assert list(map(str, labels)) == list(map(str, frame["t"]))
    assert len(set(labels)) == len(frame)


def test_groups_are_local(frame, tmp_path):
    night = frame[96:100]  # 1 o'clock comes twice
    bb.lossless(bb.Mean("y"), pd.concat([night] * 40), by="t", draws=50, seed=0).save(
        tmp_path / "a"
    )
    found = bb.load(tmp_path / "a").summary()["estimate"].droplevel("term")
    assert list(map(str, found.index)) == list(map(str, night["t"]))
    assert found.tolist() == [0, 1, 1, 2]


def test_a_users_function_gets_the_zone(frame):
    def hour(rows, weights):
        assert rows["t"].dtype == frame["t"].dtype
        return np.average(rows["t"].dt.hour, weights=weights)

    post = bb.lossless(bb.Statistic(hour), frame, draws=50, seed=0)
    assert post.summary()["estimate"].iloc[0] == pytest.approx(frame["y"].mean())


@pytest.mark.parametrize(
    "text", ["t == naive", "(naive - t).dt.days", "naive == '2024-03-10 00:00Z'"]
)
def test_zoned_and_naive_do_not_mix(frame, text):
    refused(f"I({text})", frame, "tz_localize")


def test_mixed_offsets_are_instants_without_an_hour():
    texts = ["2024-03-09T23:00-05:00", "2024-03-10T23:00-04:00"]
    data = {"t": list(map(datetime.fromisoformat, texts)), "y": [0.0, 1.0]}
    refused("t.dt.hour", data, "tz_convert")
    refused("I(t > '2024-03-10')", data, "tz_convert")
    found = design(f"I(t.dt.tz_convert('{ZONE}').dt.hour) + I(t > '2024-03-11 00:00Z')", data)
    assert found.to_numpy().tolist() == [[23, 0, 0], [23, 1, 1]]


def test_a_partition_in_another_zone_than_declared(frame):
    lazy = dd.from_pandas(frame, npartitions=2)
    lazy = lazy.map_partitions(lambda part: part.assign(naive=part["t"]), meta=frame[:0])
    refused("naive.dt.hour", lazy, "correct its meta")


@pytest.mark.parametrize(
    ("zone", "name"),
    [
        (UTC, "UTC"),
        (ZoneInfo("Asia/Kolkata"), "Asia/Kolkata"),
        (timezone(timedelta(hours=-3.5), "NST"), "-03:30"),
        (tz.tzoffset("CET", 3600), "+01:00"),
        (tz.tzstr("EST5EDT"), UNKNOWN_ZONE),
    ],
)
def test_names_of_zones(zone, name):
    assert zone_name(zone) == name


def test_only_a_store_that_needs_format_2_has_it(frame, tmp_path):
    for name, version in (("t", 2), ("naive", 1)):
        bb.shuffle(frame[[name]], tmp_path / name, seed=0)
        saved = json.loads((tmp_path / name / "zarr.json").read_text())["attributes"]["bbdask"]
        assert (saved["format"], "zone" in saved["columns"][0]) == (version, version == 2)


def test_a_store_of_format_2_opens_whole():
    found = design("t.dt.hour + I(half == 0.1)", FIXTURE).sort_values("y")
    assert found.to_numpy().tolist() == [[1, 1, 0], [3, 0, 1], [4, 1, 2]]
    refused("I(size > 'S')", FIXTURE, "unordered")
