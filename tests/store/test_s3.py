"""Against a server of our own on loopback, with dummy credentials."""

import itertools
import json
import os
import random
import socket
import sys

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg.store.folder import read
from gpuagg.store.lock import HOLDER, Claim
from gpuagg.store.s3 import S3Folder
from tests.support.commands import command, started, wait_until
from tests.support.stores import SMALL, facts, run_small, unbroken


@pytest.fixture(scope="module")
def s3():
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        client = s3fs.S3FileSystem(use_listings_cache=False)
        client.mkdir("bucket")
        yield client
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_a_killed_run_goes_on_and_damage_is_repaired(s3, tmp_path):
    store, fewer = "s3://bucket/runs/out.zarr", "--set=sweep.grid.uc=[4, 5, 6, 7]"
    with started(tmp_path / "log", "run", *SMALL, fewer, "-o", store, "--workers=1") as process:
        wait_until(lambda: s3.glob(f"{store}/status/c.*") or not process.is_alive())
    assert 0 < facts(store)["done"] < 8, (tmp_path / "log").read_text()
    assert run_small(store, fewer).exit_code == 0

    s3.rm(f"{store}/u/c.1.0.0")
    s3.pipe(f"{store}/u/c.2.0.0", s3.cat(f"{store}/u/c.2.0.0")[:-9])
    assert facts(store)["damage"] == {"members": 4, "files": {"u/c.1.0.0": "is missing", "u/c.2.0.0": "is corrupt"}}
    assert "Solving 4 members" in run_small(store, fewer).stderr
    xr.testing.assert_equal(gpuagg.open(store)[["u", "status"]], unbroken()[["u", "status"]].isel(member=slice(8)))
    assert "different study" in run_small(store).stderr


def test_only_a_gpuagg_store_is_overwritten(s3):
    def run(store, *options):
        return command("run", "example1", "--backend=numpy", "--set=grid.dx=0.05", "-o", store, "--overwrite", *options)

    s3.pipe({"bucket/mine/thesis.tex": b"years of work", "bucket/one.zarr.bak": b"a neighbour"})
    assert [run(f"s3://bucket/{name}").exit_code for name in ("mine", "mine/thesis.tex", "one.zarr")] == [2, 2, 0]
    assert run("s3://bucket/one.zarr", "--set=time.save=2").exit_code == 0
    assert facts("s3://bucket/one.zarr")["times"] == 2
    assert [s3.cat(f"bucket/{name}") for name in ("mine/thesis.tex", "one.zarr.bak")] == [
        b"years of work",
        b"a neighbour",
    ]
    refused = run("s3://no-such-bucket/out.zarr")
    assert (refused.exit_code, s3.ls("")) == (2, ["bucket"])
    assert "bucket does not exist" in refused.stderr


def test_a_lease_holds_when_it_is_renewed_between_two_requests(s3, monkeypatch):
    claim, request, renewals = Claim(S3Folder("s3://bucket/lease"), "ours"), type(s3)._call_s3, itertools.count()

    def lease():
        return json.dumps({"token": "ours", "renewals": next(renewals)}).encode()

    async def then_renew(client, method, *args, **kwargs):
        answer = await request(client, method, *args, **kwargs)
        if method == "head_object":
            await request(client, "put_object", Bucket="bucket", Key=f"lease/{HOLDER}", Body=lease())
        return answer

    s3.pipe(f"bucket/lease/{HOLDER}", lease())
    monkeypatch.setattr(type(s3), "_call_s3", then_renew)
    assert claim.holds()


def test_a_run_survives_throttling_outages_and_lost_answers(s3, monkeypatch):
    from botocore.exceptions import ClientError, EndpointConnectionError
    from s3fs.errors import translate_boto_error

    def refusal(code, status):
        answer = {"Error": {"Code": code, "Message": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
        return translate_boto_error(ClientError(answer, "request"))

    faults = [
        lambda: refusal("SlowDown", 503),
        lambda: refusal("InternalError", 500),
        lambda: refusal("502", 502),
        lambda: refusal("RequestTimeout", 400),
        lambda: EndpointConnectionError(endpoint_url="ours"),
    ]
    request, rng, count = type(s3)._call_s3, random.Random(0), itertools.count()

    async def unreliable(*args, **kwargs):
        fails, too_late = next(count) > 2 and rng.random() < 0.2, rng.random() < 0.5
        answer = await request(*args, **kwargs) if too_late or not fails else None
        if fails:
            raise rng.choice(faults)()
        return answer

    monkeypatch.setattr(type(s3), "_call_s3", unreliable)
    monkeypatch.setattr("gpuagg.store.s3._FIRST_PAUSE", 0.001)
    monkeypatch.setattr("gpuagg.store.lock._RENEW_SECONDS", 0.2)
    store = "s3://bucket/flaky.zarr"
    ran = run_small(store, "--set=sweep.grid.uc=[4, 5]", "--checkpoint=0.01")
    assert ran.exit_code == 0, ran.stderr
    xr.testing.assert_equal(gpuagg.open(store)[["u", "status"]], unbroken()[["u", "status"]].isel(member=slice(4)))
    assert not [name for name in S3Folder(store).names() if name.startswith(".")]


def test_a_large_file_appears_whole_or_not_at_all(s3):
    folder, data = S3Folder("s3://bucket/large"), np.random.default_rng(0).bytes(9 * 2**20)

    def write(error):
        with folder.writing("file") as file:
            file.write(data)
            file.write(b"end")
            if error:
                raise error

    with pytest.raises(KeyboardInterrupt):
        write(KeyboardInterrupt)
    assert read(folder, "file") is None
    write(None)
    assert read(folder, "file") == data + b"end"


def test_a_server_that_does_not_answer_is_named(s3, monkeypatch):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{ours.getsockname()[1]}"
        options = {"endpoint_url": endpoint, "config_kwargs": {"retries": {"max_attempts": 0}}}
        monkeypatch.setattr("gpuagg.store.s3.OPTIONS", options)
        monkeypatch.setattr(type(s3), "retries", 1)
        ran = run_small("s3://bucket/out.zarr")
    assert ran.exit_code == 2
    assert "Could not connect" in ran.stderr


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(gpuagg.GpuaggError, match=r"gpuagg\[s3\]"):
        gpuagg.open("s3://bucket/out.zarr")
