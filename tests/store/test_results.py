"""What `open` and `export` add to a store."""

import csv

import dask.array
import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg.diagnostics.catalogue import DIAGNOSTICS
from gpuagg.store.export import member_table, write_table
from tests.store.test_format_1 import KEPT, STUDY
from tests.support.commands import command
from tests.support.studies import study, thresholds


def test_v_is_lazy_and_is_the_mass_to_the_left(tmp_path):
    opened = gpuagg.run(study(initial={"blocks": [[0, 1, 3]]}), tmp_path, "numpy")
    assert isinstance(opened["v"].data, dask.array.Array)
    np.testing.assert_allclose(opened["v"][0, 0], 3 * np.clip(opened["x"] + 0.005, 0, 1), atol=1e-12)


def test_a_grid_sweep_is_indexed_by_its_parameters(tmp_path):
    flat = gpuagg.run(thresholds(uc=[14, 6, 10], a0={"geomspace": [0.05, 0.2, 2]}), tmp_path, "numpy", workers=3)
    grid = gpuagg.open(tmp_path, by_parameters=True)
    assert (grid["u"].dims, grid["uc"].to_numpy().tolist()) == (("uc", "a0", "time", "x"), [14, 6, 10])
    assert isinstance(grid["u"].data, dask.array.Array)
    xr.testing.assert_equal(grid.sel(uc=6, a0=0.2), flat.isel(member=3))


def test_other_sweeps_say_that_they_have_no_such_index(tmp_path):
    gpuagg.run(study(), tmp_path, "numpy")
    with pytest.raises(gpuagg.GpuaggError, match="only a grid sweep"):
        gpuagg.open(tmp_path, by_parameters=True)


@pytest.mark.filterwarnings("ignore::gpuagg.GpuaggWarning")
def test_a_store_without_diagnostics_gets_them_and_can_be_exported_and_drawn(tmp_path):
    opened, fresh = gpuagg.open(KEPT), gpuagg.run(STUDY, backend="numpy")
    assert not (KEPT / "mass").exists()
    np.testing.assert_allclose(opened["centre"][1], [0.5, 0.5625, 0.625])
    xr.testing.assert_allclose(opened[list(DIAGNOSTICS)], fresh[list(DIAGNOSTICS)])
    assert command("export", KEPT, "-o", tmp_path / "t.csv").exit_code == 0
    assert command("plot", KEPT, "-o", tmp_path / "p.png", "--kind=phase").exit_code == 0


def test_export_has_a_row_a_member_and_no_numbers_for_the_unfinished(tmp_path):
    source = study(
        "θ * v", "(θ - 0.3) * u", initial={"blocks": [[0, 1, 2]]}, dx=0.05, sweep={"grid": {"θ": [1 / 3, 0.1, 2]}}
    )
    with pytest.warns(gpuagg.GpuaggWarning):
        gpuagg.run(source, tmp_path / "s", "numpy", workers=3)
    (tmp_path / "s/status/c.2").unlink()
    assert command("export", tmp_path / "s", "-o", tmp_path / "t.csv").exit_code == 0
    assert (tmp_path / "t.csv").read_bytes().startswith("\ufeffmember,θ,status".encode())
    done, failed, pending = csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())
    assert (float(done["θ"]), done["status"], done["outcome"], done["groups"]) == (1 / 3, "1", "done", "1")
    assert (float(done["mass"]), float(done["centre"])) == pytest.approx((2, 0.5 + 0.1 / 3))
    assert [(row["outcome"], row["peak"], row["width"]) for row in (failed, pending)] == [
        ("bad_diffusion", "", ""),
        ("pending", "", ""),
    ]
    assert command("export", tmp_path / "s", "-o", tmp_path / "t.xlsx").exit_code == 2


def test_a_parameter_called_outcome_keeps_its_column():
    table = member_table(gpuagg.run(study("outcome * v", sweep={"grid": {"outcome": [1, 2]}}), backend="numpy"))
    assert (table["outcome"].tolist(), table["outcome of the run"].tolist()) == ([1, 2], ["done", "done"])


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    write_table(
        tmp_path / "t.csv", {"=1+1": np.array(["-(1 - v)^2", " @a", "a,b"], object), "n": np.array([-1.5, 2, 3])}
    )
    assert (tmp_path / "t.csv").read_text().splitlines() == ["'=1+1,n", "'-(1 - v)^2,-1.5", "' @a,2", '"a,b",3']
