import json
import subprocess
import sys

import dask.array
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import gpuagg
from gpuagg import GpuaggError
from gpuagg.store import layout
from gpuagg.store.folder import LocalFolder
from gpuagg.store.layout import Tiling
from gpuagg.store.lock import Claim
from gpuagg.store.skeleton import Skeleton
from gpuagg.store.writer import BatchWriter, Destination
from tests.support.stores import small_batches, snapshot
from tests.support.studies import study, thresholds


@pytest.fixture
def store(tmp_path):
    gpuagg.run(thresholds(), tmp_path / "out.zarr", workers=2)
    return tmp_path / "out.zarr"


def test_a_profile_is_read_back_from_any_chunk_and_shard(tmp_path, monkeypatch):
    monkeypatch.setattr("gpuagg.store.layout._LARGE_CHUNK_VALUES", 64)
    monkeypatch.setattr("gpuagg.store.layout._SHARD_VALUES", 2000)
    u = gpuagg.run(thresholds(save=7, domain=[-0.5, 1.51]), tmp_path, workers=2)["u"].to_numpy()
    folder = LocalFolder(tmp_path)
    destination = Destination(Claim(folder, ""), Skeleton.load(folder, tmp_path).results, "")
    assert min(destination.arrays["u"].files[:2]) > 1
    np.testing.assert_array_equal([[destination.density(i, t) for t in range(7)] for i in range(6)], u)


def test_plain_xarray_reads_a_store_without_gpuagg_or_warnings(store):
    script = (
        "import sys, xarray; sys.modules['gpuagg'] = None; d = xarray.open_zarr(sys.argv[1]).load();"
        "print(d.u.dims, sorted(d.coords), d.status.dtype, d.status.values, d.uc.values, d.time.values)"
    )
    ran = subprocess.run([sys.executable, "-c", script, store], capture_output=True, text=True, check=True)
    assert ran.stderr == ""
    assert ran.stdout.strip() == (
        "('member', 'time', 'x') ['a0', 'member', 'time', 'uc', 'x'] int8 [1 1 1 1 1 1] "
        "[ 6.  6. 10. 10. 14. 14.] [0.   0.05 0.1 ]"
    )
    assert json.loads((store / "zarr.json").read_text())["zarr_format"] == 3


def test_a_store_opens_lazily_as_the_result_in_memory(store):
    opened = gpuagg.open(store)
    assert isinstance(opened["u"].data, dask.array.Array)
    xr.testing.assert_identical(opened, gpuagg.run(thresholds()))


def test_status_has_cf_flags(store):
    flags = gpuagg.open(store)["status"].attrs
    meanings = dict(zip(flags["flag_values"], flags["flag_meanings"].split(), strict=True))
    assert [meanings[code] for code in (0, 1, 2)] == ["pending", "done", "mass_at_edge"]


def test_the_attributes_hold_enough_to_repeat_the_run(store):
    opened = gpuagg.open(store)
    assert opened.attrs["gpuagg_format"] == 1
    assert opened.attrs["software"]["gpuagg"] == gpuagg.__version__
    assert opened.attrs["software"]["numpy"] == np.__version__
    xr.testing.assert_identical(gpuagg.run(opened.attrs["study"]), opened.assign_attrs(window="given"))


def test_during_a_run_a_member_is_done_only_with_its_data(tmp_path, monkeypatch):
    seen, write = [], BatchWriter.finish

    def looking(self, totals):
        now = xr.open_zarr(tmp_path / "out.zarr").load()
        seen.append(int((now["status"] == 1).sum()))
        assert now["u"][now["status"] == 1].notnull().all()
        write(self, totals)

    monkeypatch.setattr(BatchWriter, "finish", looking)
    small_batches(monkeypatch)
    gpuagg.run(thresholds(), tmp_path / "out.zarr", workers=1)
    assert seen == [0, 2, 4]


def test_a_long_history_is_written_in_parts(tmp_path, monkeypatch):
    source = study(save=47)
    whole = gpuagg.run(source)
    monkeypatch.setattr(layout, "_SHARD_VALUES", 1000)
    monkeypatch.setattr(layout, "_LARGE_CHUNK_VALUES", 40)
    xr.testing.assert_identical(gpuagg.run(source, tmp_path / "out.zarr"), whole)
    assert len(list((tmp_path / "out.zarr" / "u").glob("c.*"))) >= 5


@given(st.integers(1, 1024), st.integers(1, 10**6), st.integers(1, 10**7))
def test_a_shard_is_whole_chunks_and_whole_rows_of_bounded_size(batch, times, cells):
    shard, chunk = Tiling.of(batch, times, cells)
    assert all(s >= c >= 1 and s % c == 0 for s, c in zip(shard, chunk, strict=True))
    assert batch <= shard[0] < batch + chunk[0]
    assert shard[2] >= cells
    assert batch * chunk[1] * cells <= max(2**22, batch * cells)
    assert shard[0] * shard[1] * cells <= max(2**28, shard[0] * chunk[1] * cells)


def test_an_existing_store_is_kept_unless_overwrite_is_given(store):
    before = snapshot(store)
    with pytest.raises(GpuaggError, match="--overwrite"):
        gpuagg.run(study(), store)
    with pytest.raises(GpuaggError, match="decreasing"):
        gpuagg.run(study(diffusion="-u"), store, overwrite=True)
    assert snapshot(store) == before


def test_overwrite_replaces_the_store_and_keeps_other_files_in_it(store):
    (store / "notes.txt").write_text("mine")
    zarr.create_array(store / "derived", shape=(6,), dtype="f8", dimension_names=["member"])
    xr.testing.assert_identical(gpuagg.run(study(), store, overwrite=True), gpuagg.run(study()))
    assert (store / "notes.txt").read_text() == "mine"
    assert not (store / "uc").exists()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("target", ["", "thesis.tex", "thesis.tex/out.zarr", "other.zarr"])
def test_nothing_but_a_gpuagg_store_is_overwritten(tmp_path, target):
    (tmp_path / "thesis.tex").write_text("years of work")
    xr.Dataset({"u": ("x", [1.0])}).to_zarr(tmp_path / "other.zarr")
    before = snapshot(tmp_path)
    with pytest.raises(GpuaggError):
        gpuagg.run(study(), tmp_path / target, overwrite=True)
    assert snapshot(tmp_path) == before


def test_an_empty_or_missing_folder_is_fine(tmp_path):
    for target in (tmp_path, tmp_path / "new" / "deeper" / "out.zarr"):
        assert gpuagg.run(study(), target)["status"].to_numpy().tolist() == [1]


def test_open_says_what_is_wrong(store, tmp_path):
    with pytest.raises(GpuaggError, match="no store"):
        gpuagg.open(tmp_path / "absent.zarr")
    with pytest.raises(GpuaggError, match="not a gpuagg store"):
        gpuagg.open(tmp_path)
    root = store / "zarr.json"
    root.write_text(root.read_text().replace('"gpuagg_format": 1', '"gpuagg_format": 99'))
    with pytest.raises(GpuaggError, match="Upgrade gpuagg"):
        gpuagg.open(store)
