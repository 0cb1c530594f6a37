"""Selecting by value, and stores whose study came as arrays."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import gpuagg
from gpuagg import GpuaggError
from tests.support.stores import facts
from tests.support.studies import study, thresholds

pytestmark = pytest.mark.usefixtures("without_spot_check")

TENTHS = thresholds(uc=[6, 10], a0={"linspace": [0.1, 0.9, 9]}, dx=0.02, end=0.01)


@pytest.fixture(scope="module")
def tenths():
    return gpuagg.run(TENTHS)


def test_swept_values_and_places_select_as_they_are_typed(tenths):
    grid = gpuagg.open(tenths, by_parameters=True)
    assert grid.sel(a0=slice(0.1, 0.3))["a0"].data.tolist() == [0.1, 0.2, 0.3]
    assert grid["x"].sel(x=slice(0.11, 0.71)).data.tolist() == [i / 100 for i in range(11, 72, 2)]
    assert grid["u"].sel(uc=10, a0=0.3, time=0, x=0.15) == pytest.approx(5)
    np.testing.assert_array_equal(grid["u"].sel(uc=10, a0=0.7), tenths["u"][15])


def test_a_part_of_a_grid_is_arranged_if_it_is_a_grid(tenths):
    part = gpuagg.open(tenths.isel(member=[12, 3, 2, 11], time=-1), by_parameters=True)
    assert part["member"].data.tolist() == [[2, 3], [11, 12]]
    with pytest.raises(GpuaggError, match="not a whole grid"):
        gpuagg.open(tenths.isel(member=[0, 10]), by_parameters=True)


@pytest.mark.parametrize("chosen", [{}, {"uc": 10}, {"uc": 10, "a0": 0.3}, {"a0": slice(0.2, 0.4)}])
def test_draw_takes_a_result_by_parameters(tenths, chosen):
    part = gpuagg.open(tenths, by_parameters=True).transpose("a0", ...).sel(chosen)
    ours, expected = (
        gpuagg.draw(ds, "profiles", Figure().add_subplot(), member=11, steady=False) for ds in (part, tenths)
    )
    assert ours.get_title() == "member 11: uc = 10, a0 = 0.3"
    np.testing.assert_array_equal(ours.lines[-1].get_ydata(), expected.lines[-1].get_ydata())
    assert gpuagg.draw(part, "phase", Figure().add_subplot()).has_data()


def test_a_store_with_unrounded_values_selects_alike_and_resumes(tenths, tmp_path, monkeypatch):
    store = tmp_path / "out.zarr"
    with monkeypatch.context() as patch:
        for home in ("gpuagg.study.sweep", "gpuagg.model.grid"):
            patch.setattr(f"{home}.progression", lambda first, step, n: float(first) + float(step) * np.arange(n))
        gpuagg.run(TENTHS, store)
    assert 0.3 not in xr.open_zarr(store)["a0"]
    (store / "status" / "c.0").unlink()
    xr.testing.assert_allclose(gpuagg.run(TENTHS, store).sel(x=0.15), tenths.sel(x=0.15))
    assert gpuagg.open(store, by_parameters=True).sel(a0=0.3)["member"].data.tolist() == [2, 11]


@pytest.mark.parametrize("rows", [3, 2000])
def test_a_study_with_arrays_resumes_and_keeps_long_ones_out_of_the_attributes(tmp_path, rows):
    x, store = np.linspace(0, 1, rows), tmp_path / "out.zarr"
    table = pd.DataFrame({"k": np.linspace(1, 2, rows)})
    source = study("k * v", initial={"x": x, "u": 2 - np.abs(4 * x - 2)}, dx=0.1, end=0.01, sweep={"table": table})
    first = gpuagg.run(source, store).compute()
    assert float(first["mass"][0, 0]) == pytest.approx(1, rel=1e-6)
    assert len(json.dumps(first.attrs)) < 2000
    assert rows < 100 or (first["initial.x"] == x).all()
    (store / "status" / "c.0").unlink()
    assert facts(store)["pending"]
    xr.testing.assert_identical(gpuagg.run(source, store).compute(), first)
    for key, value in (("initial.u", 2 * source["initial"]["u"]), ("sweep.table", table + 1)):
        with pytest.raises(GpuaggError, match="holds a different study"):
            gpuagg.run(gpuagg.Study(source, {key: value}), store)


def test_the_study_in_the_attributes_repeats_a_run_or_says_what_is_missing():
    source = study("k * v", initial={"x": [0, 1], "u": [1, 1]}, dx=0.1, end=0.01, sweep={"table": {"k": [1, 2]}})
    assert gpuagg.Study(gpuagg.run(source).attrs["study"]).to_dict()["sweep"] == {"table": {"k": [1, 2]}}
    with pytest.raises(GpuaggError, match="too long for the store's attributes"):
        gpuagg.Study(gpuagg.run(source | {"sweep": {"table": {"k": np.ones(101)}}}).attrs["study"])
