"""Sources and stores on an S3 server that runs in this process, on loopback."""

from uuid import uuid4

import fsspec
import numpy as np
import pyarrow as pa
import pytest
import xarray as xr
from deltalake import write_deltalake
from moto.server import ThreadedMotoServer

from bbdask.data.sources import table
from bbdask.data.store import manifest
from bbdask.data.store.shuffle import shuffle
from bbdask.errors import InputError, StorageError
from tests.data.tables import assert_holds, read, sample


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
        server.start()
        yield {
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "key": "testing",
            "secret": "testing",
            "config_kwargs": {"proxies": {}},
        }
        server.stop()


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", **options)


@pytest.fixture
def bucket(s3):
    name = f"s3://{uuid4().hex}"
    s3.mkdir(name)
    return name


def contents(s3, bucket):
    s3.invalidate_cache()
    return s3.cat(s3.find(bucket))


def test_workers_shuffle_from_s3_to_s3(client, bucket, options, tmp_path):
    frame = sample()
    frame[:20].to_parquet(f"{bucket}/raw/0.parquet", storage_options=options)
    frame[20:].to_parquet(f"{bucket}/raw/1.parquet", storage_options=options)
    assert_holds(table(f"{bucket}/raw", storage_options=options), frame)
    url = f"{bucket}/a.zarr"
    rows = shuffle(f"{bucket}/raw/*.parquet", url, seed=0, storage_options=options)
    assert rows.identity == shuffle(frame, tmp_path / "a", seed=0).identity
    order = xr.open_zarr(url, storage_options=options).place.values
    assert_holds(table(url, storage_options=options), frame.iloc[order])
    with pytest.raises(StorageError, match="overlaps the source"):
        shuffle(f"{bucket}/raw", f"{bucket}/raw/a.zarr", storage_options=options)


def test_other_formats(s3, bucket, options, tmp_path):
    frame = sample()[["place"]].rename(columns={"place": "x0"})
    data = xr.Dataset({"x0": ("row", frame.x0.to_numpy())})
    frame.to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "a.npy", frame.x0)
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    data.to_zarr(tmp_path / "a.zarr", consolidated=False)
    s3.put(f"{tmp_path}/", bucket, recursive=True)
    for name in ("a.csv", "a.npy", "a.nc", "a.zarr"):
        assert_holds(table(f"{bucket}/{name}", storage_options=options), frame)


def test_damage_and_replacement_are_noticed(s3, bucket, options):
    url, settings = f"{bucket}/a.zarr", {"subset_size": 50, "storage_options": options}
    rows = shuffle(np.arange(150), url, seed=0, **settings)
    wanted, reader = read(rows)["x0"], rows.reader(["x0"])
    assert reader.spans([(48, 53), (3, 5)]).call()["x0"].tolist() == wanted[48:53] + wanted[3:5]
    s3.rm_file(f"{url}/x0/c/1")
    with pytest.raises(StorageError, match="'x0/c/1' is missing"):
        reader.spans([(60, 62)]).call()
    s3.pipe_file(f"{url}/x0/c/2", b"\xff" + s3.cat_file(f"{url}/x0/c/2")[1:])
    with pytest.raises(StorageError, match="'x0/c/2' fails its checksum"):
        reader.spans([(100, 150)]).call()
    with pytest.raises(StorageError, match="overwrite=True"):
        shuffle(np.arange(150), url, **settings)
    new = shuffle(np.arange(150), url, seed=1, overwrite=True, **settings)
    with pytest.raises(StorageError, match="was replaced"):
        reader.spans([(3, 5)]).call()
    assert sorted(read(new)["x0"]) == list(range(150))
    assert s3.ls(bucket, refresh=True) == [url.removeprefix("s3://")]


@pytest.mark.parametrize("step", ["write", "move"])
def test_a_failure_leaves_the_old_store_whole(s3, bucket, options, monkeypatch, step):
    def fail(*_):
        raise ConnectionError("the line dropped")

    def copy(source, target):
        return fail() if ".partial-" in source else copy_file(source, target)

    url, copy_file = f"{bucket}/a.zarr", s3.cp_file
    shuffle(np.arange(9), url, subset_size=9, storage_options=options)
    before = contents(s3, bucket)
    monkeypatch.setattr("bbdask.data.retries.FIRST_PAUSE", 0)
    fault = (manifest, "write_metadata", fail) if step == "write" else (s3, "cp_file", copy)
    monkeypatch.setattr(*fault)
    with pytest.raises(StorageError, match="the line dropped"):
        shuffle(np.arange(5), url, subset_size=9, overwrite=True, storage_options=options)
    assert contents(s3, bucket) == before


@pytest.mark.parametrize("system", ["s3", "memory", "file"])
@pytest.mark.parametrize("name", ["run[12].zarr", "run?.zarr", "r*", "run[12].zarr/in"])
def test_a_name_is_never_a_pattern(bucket, options, tmp_path, monkeypatch, system, name):
    def neighbours():
        fs.invalidate_cache()
        return {path: fs.cat_file(path) for path in fs.find(root) if f"/{name}/" not in path}

    base = bucket if system == "s3" else f"{system}://{tmp_path}"
    settings = {"subset_size": 9, "storage_options": options if system == "s3" else {}}
    fs, root = fsspec.url_to_fs(base, **settings["storage_options"])
    shuffle(np.arange(3), f"{base}/run1.zarr", **settings)
    fs.makedirs(f"{root}/run2.zarr/in", exist_ok=True)
    fs.pipe_file(f"{root}/run2.zarr/in/notes", b"mine")
    before, url = neighbours(), f"{base}/{name}"
    shuffle(np.arange(5), url, **settings)
    for marker in ("/", "/x0/") if system == "s3" else ():
        fs.call_s3("put_object", Bucket=root, Key=name + marker)
    shuffle(np.arange(7), url, overwrite=True, **settings)
    monkeypatch.setattr(manifest, "write_metadata", lambda *_: 1 / 0)
    with pytest.raises((StorageError, ZeroDivisionError)):
        shuffle(np.arange(2), url, overwrite=True, **settings)
    assert neighbours() == before
    assert len(fs.ls(root)) == 3
    rows = table(url, storage_options=settings["storage_options"])
    assert sorted(read(rows)["x0"]) == list(range(7))


def test_a_name_that_would_be_cut_short(bucket, options, tmp_path):
    with pytest.raises(StorageError, match="as an option"):
        shuffle(np.arange(5), f"{bucket}/run?versionId=1", storage_options=options)
    with pytest.raises(InputError, match="chains URLs"):
        shuffle(np.arange(5), tmp_path / "run::2.zarr")


def test_folder_markers_are_not_data(s3, bucket, options):
    for key in ("t", "t/", "t/k=1", "t/k=1/", "t/k=2_$folder$", "t/k=3/"):
        s3.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key=key)
    for key in (1, 2):
        s3.pipe_file(f"{bucket}/t/k={key}/a.csv", b"y\n%d\n" % key)
    for path in ("t", "t/**", "t/*/*", "*/k=*", "**/*.csv"):
        rows = table(f"{bucket}/{path}", storage_options=options)
        assert read(rows) == {"y": [1, 2], "k": [1, 2]}


def test_a_delta_table(s3, bucket, options, tmp_path):
    for values in ([8, 9], [1, 2]):
        rows = pa.table({"y": values, "k": ["a b", "c"]})
        write_deltalake(tmp_path, rows, partition_by="k", mode="overwrite")
    s3.put(f"{tmp_path}/", f"{bucket}/t", recursive=True)
    for path in (bucket, f"{bucket}/t", f"{bucket}/t/*/*.parquet"):
        assert read(table(path, storage_options=options)) == rows.to_pydict()


def test_an_absent_bucket(options):
    with pytest.raises(StorageError, match="check the path"):
        table("s3://absent/a.parquet", storage_options=options)
    with pytest.raises(StorageError, match="s3://absent"):
        shuffle(np.arange(5), "s3://absent/a.zarr", storage_options=options)
