"""Stores that xarray copies or adds to, and that are replaced while they are open."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpuagg
from gpuagg import GpuaggError
from gpuagg.viewer.data import LiveStore
from tests.support.commands import command
from tests.support.stores import contents, facts
from tests.support.studies import thresholds

pytestmark = [
    pytest.mark.usefixtures("without_spot_check"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part"),
]

SOURCE = thresholds(uc=[6, 8, 10, 14], save=5, domain=[-0.2, 1.2])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "out.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 3)
        gpuagg.run(SOURCE, path, "numpy", workers=1)
    return path


@pytest.fixture(scope="module")
def expected():
    return gpuagg.run(SOURCE, backend="numpy")


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "out.zarr")


SELECTIONS = {
    "all": lambda ds: ds,
    "a slice": lambda ds: ds.isel(member=slice(1, 8), time=slice(1, None)),
    "a list": lambda ds: ds.isel(member=[7, 2, 3, 4])[["u", "peak", "status"]],
    "where": lambda ds: ds[["u", "peak", "status"]].where(ds["uc"] > 7, drop=True),
    "one member": lambda ds: ds.sel(member=5)[["u", "peak", "status"]],
    "one time": lambda ds: ds.isel(time=-1)[["u", "peak", "status"]],
    "no status": lambda ds: ds[["u", "peak"]].sel(x=slice(0, 1)),
    "no u": lambda ds: ds[["peak", "status"]],
    "by parameters": lambda ds: gpuagg.open(ds, by_parameters=True).sel(uc=[8, 10, 14])[["u", "peak", "status"]],
}


@pytest.mark.parametrize("selection", SELECTIONS)
def test_a_copy_of_any_selection_opens_plots_and_exports(original, expected, tmp_path, monkeypatch, selection):
    monkeypatch.setattr("gpuagg.store.reader._VALUES_A_TASK", 2100)
    select, copy = SELECTIONS[selection], tmp_path / "copy.zarr"
    select(gpuagg.open(original)).to_zarr(copy)
    wanted = select(expected)
    xr.testing.assert_equal(gpuagg.open(copy)[list(wanted)], wanted)

    found = facts(copy)
    assert (found["done"], "damage" in found) == (wanted["member"].size, False)
    assert "another program" in command("info", copy).stdout
    for kind in ("profiles", "phase"):
        assert command("plot", copy, "-o", tmp_path / "figure.png", "--kind", kind).exit_code == 0
    assert command("export", copy, "-o", tmp_path / "table.csv").exit_code == 0
    table = np.genfromtxt(tmp_path / "table.csv", delimiter=",", names=True, ndmin=1)
    np.testing.assert_array_equal(table["peak"], expected["peak"][table["member"].astype(int), -1])
    np.testing.assert_array_equal(LiveStore(copy).at("peak", time=-1), table["peak"])


@pytest.mark.parametrize(
    "copy",
    [
        lambda store, path: xr.open_zarr(store, chunks=None).to_zarr(path),
        lambda store, path: gpuagg.open(store).to_zarr(path, zarr_format=2),
        lambda store, path: gpuagg.open(store).to_zarr(path, consolidated=False),
    ],
    ids=["with our encodings", "zarr 2", "not consolidated"],
)
def test_a_copy_is_read_and_never_written(original, expected, tmp_path, copy):
    copy(original, tmp_path)
    before = contents(tmp_path)
    xr.testing.assert_equal(gpuagg.open(tmp_path), expected)
    for overwrite in (False, True):
        with pytest.raises(GpuaggError, match=r"never writes to it|never overwritten"):
            gpuagg.run(SOURCE, tmp_path, "numpy", overwrite=overwrite)
    assert contents(tmp_path) == before


def other_attributes(opened):
    return opened.attrs | {"study": opened.attrs["study"] | {"model": {"flux": "v", "diffusion": "u"}}, "note": "mine"}


ADDITIONS = {
    "alone": lambda ds, new: new.to_dataset(),
    "without coordinates": lambda ds, new: xr.Dataset({"excess": new.variable}),
    "with another result's attributes": lambda ds, new: new.to_dataset().assign_attrs(other_attributes(ds)),
    "with all the rest": lambda ds, new: ds.assign(excess=new).load(),
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_a_store_survives_an_added_variable_and_keeps_it_through_a_run(store, expected, addition):
    opened = gpuagg.open(store)
    excess = (opened["peak"].isel(time=-1, drop=True) - opened["uc"]).rename("excess").compute()
    ADDITIONS[addition](opened, excess).to_zarr(store, mode="a")
    xr.testing.assert_equal(opened["u"], expected["u"])
    for _ in range(2):
        again = gpuagg.open(store)
        xr.testing.assert_equal(again, expected.assign(excess=excess))
        assert (again.attrs["study"], "damage" in facts(store)) == (expected.attrs["study"], False)
        (store / "status/c.1").unlink()
        gpuagg.run(SOURCE, store, "numpy")
    plain = xr.open_zarr(store)
    assert (plain.attrs["study"], "excess" in plain) == (expected.attrs["study"], True)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_text("{")])
def test_a_store_survives_the_loss_of_its_top_file(store, original, expected, damage):
    damage(store / "zarr.json")
    xr.testing.assert_identical(gpuagg.open(store), expected)
    assert facts(store)["damage"] == {"members": 0, "files": {"zarr.json": "is missing or corrupt"}}
    with pytest.warns(gpuagg.GpuaggWarning, match="zarr.json is missing"):
        gpuagg.run(SOURCE, store, "numpy")
    assert contents(store) == contents(original)


def test_a_store_without_the_backup_gets_one_from_a_run(store, original):
    (store / "member/gpuagg.json").unlink()
    opened = gpuagg.open(store)
    gpuagg.run(SOURCE, store, "numpy")
    assert contents(store) == contents(original)
    assert opened["u"].notnull().all()


def test_members_that_xarray_has_appended_make_it_a_copy(store, expected):
    gpuagg.open(store).drop_vars("v").load().isel(member=[0]).assign_coords(member=[8]).to_zarr(
        store, append_dim="member"
    )
    assert gpuagg.open(store)["peak"][8].to_numpy().tolist() == expected["peak"][0].to_numpy().tolist()
    with pytest.raises(GpuaggError, match="never writes to it"):
        gpuagg.run(SOURCE, store, "numpy")


@pytest.mark.parametrize("has_backup", [True, False])
def test_what_was_opened_before_an_overwrite_is_an_error_and_not_the_new_numbers(store, monkeypatch, has_backup):
    monkeypatch.setattr("gpuagg.ensemble.batching.LARGEST_BATCH", 3)
    if not has_backup:
        (store / "member/gpuagg.json").unlink()
    opened, live = gpuagg.open(store), LiveStore(store)
    other = thresholds(uc=[7, 9, 11, 13], save=5, domain=[-0.2, 1.2])
    gpuagg.run(other, store, "numpy", workers=1, overwrite=True)
    for read in (
        opened["u"].compute,
        opened["v"][0].compute,
        opened["dt"].compute,
        lambda: live.at("peak", time=-1),
        live.refresh,
    ):
        with pytest.raises(GpuaggError, match="has been replaced"):
            read()
    assert live.up_to_date().result["uc"][0] == 7


def test_a_file_that_goes_after_the_opening_is_an_error_and_not_nan(store):
    opened = gpuagg.open(store)
    (store / "peak/c.1.0").unlink()
    with pytest.raises(GpuaggError, match=r"peak/c.1.0 is missing"):
        opened["peak"].compute()
    shutil.rmtree(store)
    with pytest.raises(GpuaggError, match="replaced or deleted"):
        opened["u"].compute()
