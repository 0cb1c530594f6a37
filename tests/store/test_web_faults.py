"""A read from a web server gives the stored values, or names the true cause."""

import re
import shutil
from pathlib import Path

import pytest
import xarray as xr

import gpuagg
from gpuagg import GpuaggError, GpuaggWarning
from gpuagg.store import web
from tests.support.commands import command
from tests.support.serving import Plain, WithRanges, serving
from tests.support.studies import thresholds

pytestmark = [
    pytest.mark.usefixtures("without_spot_check"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part"),
]

A_CHUNK_OF_U = r"/u/(c|\d)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    opened = gpuagg.run(thresholds(save=5), folder / "own.zarr", "numpy", workers=2)
    opened[["u", "peak", "status"]].to_zarr(folder / "copy.zarr")
    opened[["u", "peak", "status"]].to_zarr(folder / "copy2.zarr", zarr_format=2)
    opened[["u", "settling_time", "status"]].to_zarr(folder / "blank.zarr")
    shutil.copytree(folder / "own.zarr", folder / "unfinished.zarr")
    (folder / "unfinished.zarr/status/c.1").unlink()
    return folder


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(web, "_PAUSES", (0, 0, 0))


def refusing(pattern, code=403, missing=404):
    class Refusing(WithRanges):
        def do_GET(self):
            if re.search(pattern, self.path):
                return self.send_error(code)
            return super().do_GET() if Path(self.translate_path(self.path)).exists() else self.send_error(missing)

    return Refusing


def breaking(how, times):
    """It cuts short its next answers for a chunk of u, as many as `times` has entries."""

    class Breaking(Plain):
        def do_GET(self):
            if not (re.search(A_CHUNK_OF_U, self.path) and times):
                return super().do_GET()
            del times[-1:]
            data = Path(self.translate_path(self.path)).read_bytes()
            self.send_response(206 if how == "a short range" else 200)
            if how == "a short range":
                self.send_header("Content-Range", f"bytes 0-9/{len(data)}")
            if how != "no length":
                self.send_header("Content-Length", str(len(data) if how == "too few bytes" else 10))
            self.end_headers()
            return self.wfile.write(data[:10])

    return Breaking


@pytest.mark.parametrize(("code", "missing"), [(403, 404), (403, 403), (401, 404), (500, 404)])
@pytest.mark.parametrize("name", ["own.zarr", "copy.zarr"])
def test_a_refused_chunk_is_neither_nan_nor_damage(folder, name, code, missing, tmp_path):
    with serving(refusing(A_CHUNK_OF_U, code, missing), folder) as address:
        opened = gpuagg.open(f"{address}/{name}")
        xr.testing.assert_equal(opened["peak"], gpuagg.open(folder / name)["peak"])
        with pytest.raises(OSError, match=f"answers {code} .* for u/"):
            opened["u"].compute()
        said = [command("plot", f"{address}/{name}", "-o", tmp_path / "a.png")]
        said += [command("info", f"{address}/{name}")] * (name == "own.zarr")
    for outcome in said:
        assert outcome.exit_code != 0
        assert f"answers {code}" in outcome.stderr
        assert "damage" not in outcome.output


@pytest.mark.parametrize(
    ("name", "pattern"),
    [("own.zarr", "/status/c"), ("own.zarr", "/time/c"), ("copy.zarr", "/x/c"), ("copy2.zarr", r"/\.z")],
)
def test_a_refused_file_that_opening_needs_is_named(folder, name, pattern):
    with serving(refusing(pattern), folder) as address, pytest.raises(GpuaggError, match=r"cannot read .* answers 403"):
        gpuagg.open(f"{address}/{name}")


@pytest.mark.parametrize("handler", [refusing("never", missing=403), refusing(r"/\.|gpuagg\.json")])
@pytest.mark.parametrize("name", ["own.zarr", "copy.zarr"])
def test_a_bucket_that_forbids_missing_files_and_a_server_that_hides_some_serve_the_values(folder, name, handler):
    with serving(handler, folder) as address:
        xr.testing.assert_identical(gpuagg.open(f"{address}/{name}"), gpuagg.open(folder / name))


def test_a_file_that_may_be_absent_or_forbidden_counts_as_absent_with_a_warning(folder):
    with serving(refusing("never", missing=403), folder) as address:
        with pytest.warns(GpuaggWarning, match=r"403 .* status/c\.1, as it does for a missing file.* pending"):
            assert gpuagg.open(f"{address}/unfinished.zarr")["status"].data.tolist() == [1, 1, 1, 0, 0, 0]
        with pytest.warns(GpuaggWarning, match=r"403 .* settling_time/c/0.* read as NaN"):
            assert gpuagg.open(f"{address}/blank.zarr")["settling_time"].isnull().all()


@pytest.mark.parametrize("how", ["too few bytes", "no length", "a short range"])
@pytest.mark.parametrize("name", ["own.zarr", "copy.zarr"])
def test_a_download_that_ends_early_is_tried_again_and_never_kept(folder, name, how):
    stored, times = gpuagg.open(folder / name)["u"].compute(), [1]
    with serving(breaking(how, times), folder) as address:
        xr.testing.assert_equal(gpuagg.open(f"{address}/{name}")["u"].compute(), stored)
        opened = gpuagg.open(f"{address}/{name}")
        times += [1] * 1000
        # Without a length, an answer that is always cut alike cannot be told from a file that is.
        with pytest.raises(Exception, match=None if how == "no length" else r"the transfer of u/.* broke off"):
            opened["u"].compute(scheduler="synchronous")
        times.clear()
        xr.testing.assert_equal(opened["u"].compute(), stored)


def test_a_login_page_in_place_of_a_chunk_is_named(folder):
    class Login(Plain):
        def do_GET(self):
            if not re.search(A_CHUNK_OF_U, self.path):
                return super().do_GET()
            self.send_response(200)
            self.end_headers()
            return self.wfile.write(b"<!DOCTYPE html><title>Sign in</title>")

    with serving(Login, folder) as address, pytest.raises(OSError, match="a web page in place of u/"):
        gpuagg.open(f"{address}/own.zarr")["u"].compute()
