"""Fits on an S3 server, on loopback, that fails one request in ten."""

import itertools
import threading
from uuid import uuid4

import fsspec
import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

import bbdask as bb
from bbdask.data import retries
from tests.methods.support import people, quietly

MODEL = bb.Linear("y ~ x")
FAULTS = ("503 SlowDown", "cut short", "429 TooManyRequests", "500 InternalError", "502 Gateway")


class Flaky:
    """Fails each `every`-th request whose path holds `only`, and counts the bytes that it sends."""

    def __init__(self):
        self.app = DomainDispatcherApplication(create_backend_app)
        self.faults, self.requests = itertools.cycle(FAULTS), itertools.count(1)
        self.every, self.only, self.failed, self.sent = 0, "", 0, 0

    def __call__(self, environ, start_response):
        chosen = self.every and self.only in environ["PATH_INFO"]
        fault = chosen and next(self.requests) % self.every == 0 and next(self.faults)
        self.failed += bool(fault)
        if fault and fault != "cut short":
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response(fault, [("Content-Type", "application/xml")])
            return [f"<Error><Code>{fault[4:]}</Code><Message>busy</Message></Error>".encode()]
        body = b"".join(self.app(environ, start_response))
        self.sent += len(body)
        return [body[: len(body) // 2] if fault else body]


@pytest.fixture(scope="module")
def server():
    flaky = Flaky()
    listener = make_server("127.0.0.1", 0, flaky, threaded=True)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    # The libraries' own retries are turned off, so that every fault reaches bbdask.
    flaky.options = {
        "endpoint_url": f"http://127.0.0.1:{listener.port}",
        "key": "testing",
        "secret": "testing",
        "config_kwargs": {"proxies": {}, "retries": {"total_max_attempts": 1}},
    }
    yield flaky
    listener.shutdown()


@pytest.fixture
def bucket(server, monkeypatch):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    monkeypatch.setattr(retries, "FIRST_PAUSE", 0.001)
    server.every, server.only, server.failed, name = 0, "", 0, f"s3://{uuid4().hex}"
    fsspec.filesystem("s3", **server.options).mkdir(name)
    return name


WRITERS = {
    "a.parquet": lambda rows, path: rows.to_parquet(path, row_group_size=200),
    "a.csv": lambda rows, path: rows.to_csv(path, index=False),
    "a.npy": lambda rows, path: np.save(path, rows.to_records(index=False)),
    "a.nc": lambda rows, path: rows.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "a.zarr": lambda rows, path: rows.to_xarray().chunk(200).to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_fit_is_undisturbed(server, bucket, tmp_path, name):
    WRITERS[name](people()[["x", "y"]].head(1200), tmp_path / name)
    fsspec.filesystem("s3", **server.options).put(f"{tmp_path}/", bucket, recursive=True)
    want, server.every = bb.lossless(MODEL, tmp_path / name, draws=20, seed=0), 10
    while server.failed < len(FAULTS):
        rows = bb.table(f"{bucket}/{name}", storage_options=server.options)
        np.testing.assert_array_equal(bb.lossless(MODEL, rows, draws=20, seed=0).draws, want.draws)


def test_a_store_is_written_replaced_and_read_and_never_called_damaged(server, bucket, tmp_path):
    rows, options = people()[["x", "y"]], {"subset_size": 1200, "seed": 0, "overwrite": True}
    local, server.every = bb.shuffle(rows, tmp_path / "a", **options), 10
    for _ in range(2):
        store = bb.shuffle(rows, f"{bucket}/a", storage_options=server.options, **options)
    for method in (bb.lossless, bb.blbb, bb.sdbb):
        got, want = (quietly(method, MODEL, data, draws=8, seed=0) for data in (store, local))
        np.testing.assert_allclose(got.draws, want.draws, rtol=1e-5)
    assert server.failed > len(FAULTS)
    server.every, server.only = 1, "/x/c/"
    with pytest.raises(bb.BBDaskError, match="could not read the store") as caught:
        bb.lossless(MODEL, store)
    assert "damage" not in str(caught.value)


def test_a_pass_fetches_an_npy_file_once(server, bucket, tmp_path):
    np.save(tmp_path / "a.npy", np.arange(200_000.0))
    fsspec.filesystem("s3", **server.options).put_file(tmp_path / "a.npy", f"{bucket}/a.npy")
    rows = bb.table(f"{bucket}/a.npy", chunk_rows=20_000, storage_options=server.options)
    server.sent = 0
    assert rows["x0"].sum().compute() == 199_999 * 100_000
    assert 1.6e6 < server.sent < 1.7e6


@pytest.mark.parametrize("error", [FileNotFoundError(), PermissionError(), OSError(22, "range")])
def test_what_cannot_pass_is_not_tried_again(error):
    def request():
        tries.append(1)
        raise error

    tries = []
    with pytest.raises(type(error)):
        retries.retried(request)
    assert tries == [1]
