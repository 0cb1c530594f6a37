"""Zipped stores, and stores on a web server of our own on loopback."""

import shutil
import zipfile
from pathlib import Path

import pytest
import xarray as xr

import gpuagg
from gpuagg import GpuaggError
from gpuagg.viewer.data import LiveStore
from tests.support.commands import command
from tests.support.serving import Plain, WithRanges, serving
from tests.support.stores import facts
from tests.support.studies import thresholds

pytestmark = [
    pytest.mark.usefixtures("without_spot_check"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    opened = gpuagg.run(thresholds(save=5), folder / "my results.zarr", "numpy", workers=2)
    opened[["u", "peak", "status"]].to_zarr(folder / "copy.zarr")
    shutil.copytree(folder / "my results.zarr", folder / "torn.zarr")
    (folder / "torn.zarr/u/c.1.0.0").unlink()
    return folder


@pytest.fixture(params=["zip of the folder", "zip of its contents", Plain, WithRanges])
def publish(request, folder, tmp_path):
    if isinstance(request.param, str):
        inside = request.param.endswith("contents")
        yield lambda name: shutil.make_archive(tmp_path / name, "zip", *([folder / name] if inside else [folder, name]))
        return
    with serving(request.param, folder) as address:
        yield lambda name: f"{address}/{name}"


def test_it_opens_as_the_folder_does_and_is_never_written(publish, folder, tmp_path):
    for name in ("copy.zarr", "my results.zarr"):
        store = publish(name)
        xr.testing.assert_identical(gpuagg.open(store), gpuagg.open(folder / name))
        assert facts(store) | {"bytes": 0} == facts(folder / name) | {"bytes": 0}
    assert "6 done" in command("info", store).stdout
    assert command("plot", store, "-o", tmp_path / "figure.png").exit_code == 0
    assert (
        LiveStore(store).up_to_date().at("peak", time=-1).tolist() == gpuagg.open(store)["peak"][:, -1].values.tolist()
    )
    with pytest.raises(GpuaggError, match="can only be read"):
        gpuagg.run(thresholds(save=5), store, "numpy", overwrite=True)


@pytest.mark.filterwarnings("error")
def test_a_missing_file_is_named(publish):
    store = publish("torn.zarr")
    assert facts(store)["damage"] == {"members": 3, "files": {"u/c.1.0.0": "is missing"}}
    with pytest.raises((GpuaggError, gpuagg.GpuaggWarning), match=r"u/c.1.0.0 is missing"):
        gpuagg.open(store)["u"].compute()
    with pytest.raises(GpuaggError, match="there is no store"):
        gpuagg.open(store.replace("torn", "absent"))


def test_an_archive_that_is_of_no_use_is_refused_with_the_cause(folder, tmp_path):
    everything = shutil.make_archive(tmp_path / "all", "zip", folder)
    (tmp_path / "half.zip").write_bytes(Path(everything).read_bytes()[:5000])
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("notes.txt", "no results")
    for name, cause in {"all": "several stores", "half": "not a whole one", "other": "not a gpuagg store"}.items():
        with pytest.raises(GpuaggError, match=cause):
            gpuagg.open(tmp_path / f"{name}.zip")
