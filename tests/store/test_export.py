"""netCDF files, and tables at other times. A block of height h on [0, 1] drifts at the speed c."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuagg
from tests.support.commands import command
from tests.support.studies import study

SOURCE = study(
    "c * v", "max(u - 99, 0) / 1e4", initial={"blocks": [[0, 1, "μ"]]}, dx=0.01, end=0.5, save=6,
    solver={"tolerance": 0.01}, sweep={"grid": {"c": [0, 1, 2], "μ": [-1, 1, 3]}},
)  # fmt: skip


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "out.zarr"
    with pytest.warns(gpuagg.GpuaggWarning):
        gpuagg.run(SOURCE, path)
    return path


def exported(store, path, *options):
    ran = command("export", store, "-o", path, *options)
    assert (ran.exit_code, "warning" in ran.stderr) == (0, False), ran.stderr
    return path


# The library's import warns of NumPy's headers.
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("values", [7, 1000, 2**16])
def test_netcdf_has_all_that_is_stored_whatever_its_blocks(store, tmp_path, monkeypatch, values):
    monkeypatch.setattr("gpuagg.store.netcdf._VALUES_A_CHUNK", values)
    monkeypatch.setattr("gpuagg.store.netcdf._VALUES_AT_ONCE", 200 * values)
    with xr.open_dataset(exported(store, tmp_path / "all.nc"), engine="netcdf4") as file:
        xr.testing.assert_equal(file, gpuagg.open(store).drop_vars("v"))
        assert json.loads(file.attrs["study"])["model"]["flux"] == "c * v"
        assert file["u"].encoding["zlib"]


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.skipif(not (shutil.which("ncdump") and shutil.which("Rscript")), reason="needs ncdump, and R with ncdf4")
def test_ncdump_and_r_read_it(store, tmp_path):
    path = exported(store, tmp_path / "all.nc")
    assert "c = 0, 0, 0, 1, 1, 1, 2, 2, 2" in subprocess.check_output(["ncdump", "-v", "c", path], encoding="utf-8")
    script = (
        """f <- ncdf4::nc_open("all.nc"); u <- ncdf4::ncvar_get(f, "u")[, 6, 9]; cat(sum(u * f$dim$x$vals) / sum(u))"""
    )
    assert float(subprocess.check_output(["Rscript", "-e", script], cwd=tmp_path)) == pytest.approx(1.5, abs=1e-4)


@pytest.mark.parametrize(("time", "times"), [("0.21", [0.2]), ("all", [0, 0.1, 0.2, 0.3, 0.4, 0.5])])
def test_a_table_takes_a_time(store, tmp_path, time, times):
    table = pd.read_csv(exported(store, tmp_path / "table.csv", "--time", time))
    assert (table["time"].tolist(), table["member"].tolist()) == (times * 9, np.repeat(range(9), len(times)).tolist())
    done = table[table["outcome"] == "done"]
    np.testing.assert_allclose(done["centre"], 0.5 + done["c"] * done["time"], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["a.csv", "--time", "7"], "outside the saved ones"),
        (["a.csv", "--time", "last"], "a number or all"),
        (["a.nc", "--time", "0"], "--time is for tables"),
        (["a.xlsx"], "or in .nc"),
        (["a.nc"], "gpuagg[netcdf]"),
    ],
)
def test_a_bad_request_writes_nothing(store, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    ran = command("export", store, "-o", *options)
    assert (ran.exit_code, cause in ran.stderr, list(tmp_path.iterdir())) == (2, True, [])
